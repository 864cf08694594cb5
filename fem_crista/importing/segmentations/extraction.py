"""A case's segmentation as flat triangles in nm, with all that its user should know."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from fem_crista.case.schema import Geometry
from fem_crista.frames import Floats, Indices
from fem_crista.importing.formats.content import FormatError
from fem_crista.importing.repair.defects import note
from fem_crista.importing.segmentations import boundary, mid_surface, solidity
from fem_crista.importing.segmentations.filled_lumens import sign_of_a_filled_lumen
from fem_crista.importing.segmentations.labels import (
    NoSuchLabelError,
    labelled_voxels,
    size_words,
    voxel_size,
)
from fem_crista.importing.segmentations.volumes import opened
from fem_crista.importing.segmentations.voxels import Voxels
from fem_crista.mesh.triangles import Triangles, place

type Labels = tuple[int, ...] | None
type Lengths = tuple[float, ...] | None
type Placing = Callable[[Floats], Floats]

# In nm. A bilayer's label is thinner than the second, or else only so many voxels thick.
_THICKNESSES, _FEW_VOXELS = (1.5, 9.0), 3.5
_UNEXPLAINED = 0.1  # the share of a label that may lie away from its mid-surface
_THICK = 7.0  # nm: a label that is thicker on average may be a narrow lumen
_LONG_CUT = 10  # vertices
# The default smoothing is so many blurs, but tight bends have a radius of so many smoothings.
_SMOOTHING, _BENDS = 1.9, 2.8
_MOST_SQUARES = 3e6  # of area, in blurs squared, which gives about the limit of triangles


@dataclass(frozen=True)
class Segmentation:
    mesh: Triangles
    filled: bool  # if so, the faces point out of the label
    voxel_size: Floats  # nm, along x, y and z
    origin: Floats  # the centre of the first voxel
    counts: Indices  # of the voxels
    report: dict[str, object]
    notes: list[str]
    warnings: list[str]
    smoothing: float = 0.0  # the default, in nm
    marks: Floats = field(default_factory=lambda: np.empty((0, 3)))  # places that warnings name


def _check_thickness(voxels: Voxels, stated: bool, warnings: list[str]) -> None:
    thickness, (thinnest, thickest) = voxels.thickness, _THICKNESSES
    if thickness > max(thickest, _FEW_VOXELS * voxels.size.max()):
        fault = (
            f"label is {thickness:.3g} nm thick or more, and a membrane's is about 4 to 5 nm. If "
            "it fills a compartment, set geometry.labelled = 'volume' (--labelled volume). If not, "
            "check geometry.voxel_size"
        )
        if not stated:
            raise FormatError(f"the {fault}, or state geometry.labelled = 'membrane'")
        warnings.append(f"The {fault}.")
    elif 1.5 * voxels.size.max() < thickness < thinnest or thickness > 3 * thickest:
        warnings.append(
            f"The label is {thickness:.3g} nm thick, and a membrane's is about 4 to 5 nm. Check "
            "geometry.voxel_size."
        )


def _left_out(voxels: Voxels, mesh: Triangles) -> tuple[float, Floats]:
    """The share of the label that lies away from the surface, and its farthest place."""
    places = voxels.sample(4000) * voxels.size
    gaps = KDTree(mesh.points).query(places)[0]
    return float(np.mean(gaps > 3.5 * mid_surface.blur(voxels))), places[gaps.argmax()]


def _read(
    path: Path, labels: Labels, given_size: Lengths, key: str, notes: list[str], warnings: list[str]
) -> tuple[Voxels, Floats]:
    """Also the centre of the first voxel."""
    with opened(path) as volume:
        try:
            size = voxel_size(volume, given_size, notes, warnings)
        except FormatError as fault:
            # A tomogram is refused as such, and all that is missing is asked for at once.
            try:
                labelled_voxels(volume, labels, np.ones(3), key)
            except FormatError as first:
                both = f"{first}. Also, {fault}"
                raise FormatError(both if key in str(first) else first) from None
            raise
        warnings += filter(None, [volume.origin_doubt])
        try:
            return labelled_voxels(volume, labels, size, key), volume.first_centre(size)
        except NoSuchLabelError as fault:
            if not (volume.shift and labels):
                raise
            # A case may name the bytes of an IMOD file as they are stored, 128 lower.
            shown = tuple(label + volume.shift for label in labels)
            with opened(path) as again, contextlib.suppress(NoSuchLabelError):
                voxels = labelled_voxels(again, shown, size, key)
                notes.append(f"{key} is a stored value. IMOD shows it as {shown[0]}.")
                return voxels, volume.first_centre(size)
            raise fault from None


def _of_membrane(
    found: Segmentation, voxels: Voxels, in_file: Placing, is_stated: bool, is_solid: bool
) -> Segmentation | None:
    """Add the mid-surface. `is_stated` says whether the case calls the label a membrane."""
    blur, thickness, volume = mid_surface.blur(voxels), voxels.thickness, voxels.volume
    if volume / thickness > _MOST_SQUARES * blur**2:
        raise FormatError(
            f"the membrane has about {volume / thickness:.2g} nm², and the limit at its thickness "
            f"is {_MOST_SQUARES * blur**2:.2g} nm². Cut out a part of the volume"
        )
    if (middle := mid_surface.mid_surface(voxels)) is None:
        return None
    found.notes.append(f"The label is {thickness:.2g} nm thick. Took its mid-surface.")
    note(found.notes, middle.pinholes, "Closed {} pinhole{s}.")
    share, where = _left_out(voxels, middle.mesh)
    found.report.update(thickness_nm=thickness, left_out_share=share)
    cuts = in_file(middle.cuts[: len(middle.cuts) * (len(middle.cuts) >= _LONG_CUT)])
    if len(cuts):
        found.warnings.append(
            f"The surface ends where the label goes on, as at {place(cuts[len(cuts) // 2])} nm. "
            "There sheets meet, or the label is too thick for its bend. Such cuts are open ends."
        )
    filled = "If the label fills a compartment, set geometry.labelled = 'volume'."
    if share > _UNEXPLAINED:
        found.warnings.append(
            f"{share:.0%} of the label lies away from the mid-surface, as at "
            f"{place(in_file(where))} nm. That is specks, or too thick for a sheet. {filled}"
        )
    elif (mean := volume / middle.mesh.areas.sum()) > max(_THICK, _FEW_VOXELS * voxels.size.max()):
        found.warnings.append(
            f"The label is {mean:.2g} nm thick on average, and a bilayer 4 to 5 nm. {filled}"
        )
    elif is_solid and (hollow := solidity.hollowness(middle.mesh)):
        found.warnings.append(f"{hollow}.")
    elif is_solid and not is_stated and (sign := sign_of_a_filled_lumen(middle.mesh, voxels)):
        found.warnings.append(
            f"{sign}. So it may be a thin filled lumen, whose mid-surface has under half of the "
            f"membrane's area. {filled} If not, state geometry.labelled = 'membrane'."
        )
    smoothing = float(np.clip(middle.tightest / _BENDS, blur, _SMOOTHING * blur))
    return replace(found, mesh=middle.mesh, smoothing=smoothing, marks=cuts[:: 1 + len(cuts) // 12])


def _of_volume(found: Segmentation, voxels: Voxels) -> Segmentation | None:
    found.notes.append("Took the label's boundary.")
    mesh, smoothing = boundary.boundary(voxels), _SMOOTHING * boundary.blur(voxels)
    return replace(found, mesh=mesh, smoothing=smoothing) if len(mesh.faces) else None


@functools.lru_cache(maxsize=2)  # a run imports its geometry several times
def _extract(
    path: Path, _version: object, labels: Labels, size: Lengths, labelled: str | None, key: str
) -> Segmentation:
    notes: list[str] = []
    warnings: list[str] = []
    voxels, origin = _read(path, labels, size, key, notes, warnings)
    notes.append(
        f"Read {voxels.count:,} labelled voxels of {size_words(voxels.size)}"
        + (f", with the origin at {place(origin)} nm." if origin.any() else ".")
    )
    report: dict[str, object] = {
        "labelled_voxels": voxels.count,
        "voxel_size_nm": voxels.size.tolist(),
        "origin_nm": origin.tolist(),
    }
    filled, nothing = labelled == "volume", Triangles.bare(np.empty((0, 3)), np.empty((0, 3), int))
    empty = Segmentation(
        nothing, filled, voxels.size, origin, voxels.counts, report, notes, warnings
    )
    # In an order of the label's own, so that the file's order of axes changes nothing.
    order = np.lexsort([voxels.counts, voxels.spreads().round(6)])
    voxels = voxels.transposed(order)

    def in_file(points: Floats) -> Floats:
        return origin + points[..., np.argsort(order)]

    if gaps := solidity.gaps_in(voxels, filled, order):
        warnings.append(f"{gaps}.")
    if not filled:
        _check_thickness(voxels, labelled is not None, warnings)
    known = labelled is not None, not gaps
    found = _of_volume(empty, voxels) if filled else _of_membrane(empty, voxels, in_file, *known)
    if found is None:
        raise FormatError(
            f"the label gives no surface: it is too small, or no {'volume' if filled else 'sheet'}"
            f". {gaps or f'Check {key} and geometry.labelled'}"
        )
    handedness = round(np.linalg.det(np.eye(3)[order]))
    mesh = Triangles.bare(in_file(found.mesh.points), found.mesh.faces[:, ::handedness])
    return replace(found, mesh=mesh, smoothing=float(f"{found.smoothing:.2g}"))


def extract(geometry: Geometry, outer: bool = False) -> Segmentation:
    """Of `geometry.label`, or of the `outer` membrane's label."""
    assert geometry.file is not None
    stat = geometry.file.stat()
    version = stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns
    file, size = geometry.file, geometry.voxel_size
    if outer:
        return _extract(file, version, (geometry.outer,), size, None, "geometry.outer")
    return _extract(file, version, geometry.label, size, geometry.labelled, "geometry.label")

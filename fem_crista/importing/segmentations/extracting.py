"""A case's segmentation as flat triangles in nm, with all that its user should know."""

import functools
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from fem_crista.case.schema import Geometry
from fem_crista.frames import Floats
from fem_crista.importing.formats.content import FormatError
from fem_crista.importing.repair.defects import note
from fem_crista.importing.segmentations import boundary, mid_surface
from fem_crista.importing.segmentations.labels import labelled_voxels, size_words, voxel_size
from fem_crista.importing.segmentations.volumes import opened
from fem_crista.importing.segmentations.voxels import Voxels
from fem_crista.mesh.triangles import Triangles, place

# In nm. A bilayer's label is thinner than the second, or else only so many voxels thick.
_THICKNESSES, _FEW_VOXELS = (1.5, 9.0), 3.5
_UNEXPLAINED = 0.1  # the share of a label that may lie away from its mid-surface
_UNEVEN = 1.45  # its volume over its area and its thickness, beyond which it is no slab
_SMOOTHING = 1.9  # blurs
_MOST_SQUARES = 3e6  # of area, in blurs squared, which gives about the limit of triangles


@dataclass(frozen=True)
class Segmentation:
    mesh: Triangles
    filled: bool  # if so, the faces point out of the label
    voxel_size: Floats  # nm, along x, y and z
    origin: Floats  # the centre of the first voxel
    counts: Floats  # of the voxels
    smoothing: float  # the default, in nm
    report: dict[str, object]
    notes: list[str]
    warnings: list[str]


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


@functools.lru_cache(maxsize=2)  # a run imports its geometry several times
def _extract(
    path: Path,
    _version: tuple[int, ...],
    labels: tuple[int, ...] | None,
    given_size: tuple[float, ...] | None,
    labelled: str | None,
    key: str,
) -> Segmentation:
    notes: list[str] = []
    warnings: list[str] = []
    with opened(path) as volume:
        try:
            size = voxel_size(volume, given_size, notes, warnings)
        except FormatError as fault:
            # A tomogram is refused as such, and all that is missing is asked for at once.
            try:
                labelled_voxels(volume, labels, np.ones(3), key)
            except FormatError as first:
                raise FormatError(
                    f"{first}. Also, {fault}" if key in str(first) else first
                ) from None
            raise
        voxels = labelled_voxels(volume, labels, size, key)
    origin, filled = volume.first_centre(size), labelled == "volume"
    # In an order of the label's own, so that the file's order of axes changes nothing.
    order = np.lexsort([voxels.counts, voxels.spreads().round(6)])
    voxels = voxels.transposed(order)
    report: dict[str, object] = {
        "labelled_voxels": voxels.count,
        "voxel_size_nm": size.tolist(),
        "origin_nm": origin.tolist(),
    }
    read = f"Read {voxels.count:,} labelled voxels of {size_words(size)}"
    read += f", with the origin at {place(origin)} nm" * bool(origin.any())
    if filled:
        mesh, blur = boundary.boundary(voxels), boundary.blur(voxels)
        notes.append(f"{read}, and took their boundary.")
    else:
        _check_thickness(voxels, labelled is not None, warnings)
        blur, thickness = mid_surface.blur(voxels), voxels.thickness
        if (area := voxels.count * size.prod() / thickness) > _MOST_SQUARES * blur**2:
            raise FormatError(
                f"the membrane has about {area:.2g} nm², and the limit at its thickness is "
                f"{_MOST_SQUARES * blur**2:.2g} nm². Cut out a part of the volume"
            )
        mesh, pinholes = mid_surface.mid_surface(voxels)
        report["thickness_nm"] = thickness
        notes.append(f"{read}, a slab {thickness:.2g} nm thick, and took its mid-surface.")
        note(notes, pinholes, "Closed {} pinhole{s}.")
    if not len(mesh.faces):
        raise FormatError(
            f"the label gives no surface: it is too small, or no {'volume' if filled else 'sheet'}"
            f". Check {key} and geometry.labelled"
        )
    back = np.argsort(order)
    if not filled:
        share, where = _left_out(voxels, mesh)
        report["left_out_share"] = share
        if share > _UNEXPLAINED:
            warnings.append(
                f"{share:.0%} of the label lies away from the mid-surface, as at "
                f"{place(origin + where[back])} nm. Those voxels are specks, or too thick for a "
                "sheet. If the label fills a compartment, set geometry.labelled = 'volume'."
            )
        elif (mean := voxels.count * size.prod() / mesh.areas.sum()) > _UNEVEN * thickness > 5:
            warnings.append(
                f"The label is {mean:.2g} nm thick on average, and no even slab. If it fills a "
                "compartment, set geometry.labelled = 'volume'."
            )
    mirrored = np.linalg.det(np.eye(3)[order]) < 0
    mesh = Triangles.bare(origin + mesh.points[:, back], mesh.faces[:, :: -1 if mirrored else 1])
    smoothing = float(f"{_SMOOTHING * blur:.2g}")
    return Segmentation(
        mesh, filled, size, origin, volume.counts, smoothing, report, notes, warnings
    )


def extract(geometry: Geometry, outer: bool = False) -> Segmentation:
    """Of `geometry.label`, or of the `outer` membrane's label."""
    assert geometry.file is not None
    stat = geometry.file.stat()
    version = stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns
    file, size = geometry.file, geometry.voxel_size
    if outer:
        return _extract(file, version, (geometry.outer,), size, None, "geometry.outer")
    return _extract(file, version, geometry.label, size, geometry.labelled, "geometry.label")

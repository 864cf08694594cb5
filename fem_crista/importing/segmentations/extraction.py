"""Extraction of a case's surface from its segmentation, with the notes and warnings for the user.

A membrane's label gives its mid-surface, and a filled label gives its boundary.
"""

import contextlib
import functools
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from fem_crista.case.tables.geometry import Geometry
from fem_crista.frames import Floats, Indices
from fem_crista.importing.formats.content import FormatError
from fem_crista.importing.repair.defects import add_count_note
from fem_crista.importing.segmentations import filled_boundary, mid_surface, solidity
from fem_crista.importing.segmentations.filled_lumens import describe_filled_lumen
from fem_crista.importing.segmentations.labels import (
    NoSuchLabelError,
    choose_voxel_size,
    labelled_voxels,
    voxel_size_text,
)
from fem_crista.importing.segmentations.volume_files import open_volume
from fem_crista.importing.segmentations.voxels import Voxels
from fem_crista.inputs.label_arrays import LabelArray
from fem_crista.inputs.zarr_stores import store_files
from fem_crista.mesh.triangles import Triangles, point_text

# In nm: the range of the thickness of a bilayer's label.
_MIN_THICKNESS = 1.5
_MAX_THICKNESS = 9.0
_MAX_MEAN_THICKNESS = 7.0  # nm: a label that is thicker on average may be a narrow lumen
_FEW_VOXELS = 3.5  # a label that is only so many voxels thick is never too thick for a membrane

_MAX_LEFT_OUT_SHARE = 0.1  # of a label, which may lie away from its mid-surface
_LEFT_OUT_DISTANCE = 3.5  # from the mid-surface, in standard deviations of the blur
_LEFT_OUT_SAMPLES = 4000
_MIN_CUT_VERTICES = 10  # fewer vertices on cut rims are not worth a warning
_MAX_MARKS = 12  # of those vertices, which the pictures mark

# The default of `geometry.smoothing` is so many standard deviations of the blur,
_SMOOTHING_PER_SIGMA = 1.9
# or less, so that tight bends have a radius of so many smoothing lengths.
_BEND_RADIUS_PER_SMOOTHING = 2.8
# The most area, in squared standard deviations of the blur. It gives about the limit of triangles.
_MAX_AREA_PER_SIGMA_SQUARED = 3e6

_FILLED_REMEDY = "If the label fills a compartment, set geometry.labelled = 'volume'."


@dataclass(frozen=True)
class Segmentation:
    """The surface that was extracted from a segmentation, in nm in the frame of the file.

    Attributes:
        mesh: Flat triangles.
        filled: Whether the label fills a compartment. If so, the normals point out of the label.
        voxel_size: Along x, y and z.
        origin: The centre of the first voxel.
        shape: The number of voxels along x, y and z.
        report: The figures for the entry "segmentation" of mesh.json.
        notes: Messages on what was done.
        warnings: Messages on what may be wrong.
        reading_warnings: Those of the warnings that are about the file, and not its label.
        smoothing: The default of `geometry.smoothing`.
        marks: The points (n, 3) that the warnings are about.
    """

    mesh: Triangles
    filled: bool
    voxel_size: Floats
    origin: Floats
    shape: Indices
    report: dict[str, object]
    notes: list[str]
    warnings: list[str]
    reading_warnings: list[str]
    smoothing: float
    marks: Floats


@dataclass(frozen=True)
class _LabelChoice:
    """Which voxels of which segmentation to read, as the keys of [geometry] say."""

    source: Path | LabelArray
    labels: tuple[int, ...] | None  # None for the file's only label
    voxel_size: tuple[float, ...] | None  # in nm; None for the header's
    labelled: str | None  # "membrane" or "volume", if the case states `geometry.labelled`
    key: str  # the key that gave `labels`, for messages


@dataclass(frozen=True)
class _Findings:
    """What is gathered for the user while a surface is extracted."""

    report: dict[str, object] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _WorkingFrame:
    """The frame in which a surface is extracted: its axes are the file's in another order.

    The order depends on the label alone, so that the file's order of axes changes nothing.
    """

    origin: Floats  # the centre of the first voxel, in nm in the file's frame
    axes: Indices  # which of the file's x, y and z each working axis is

    def points_to_file(self, points: Floats) -> Floats:
        """Convert points (..., 3) in nm from the working frame to the frame of the file."""
        return self.origin + points[..., np.argsort(self.axes)]

    def mesh_to_file(self, mesh: Triangles) -> Triangles:
        """Convert a mesh to the frame of the file, keeping the side to which its normals point."""
        is_mirrored = np.linalg.det(np.eye(3)[self.axes]) < 0
        faces = mesh.faces[:, ::-1] if is_mirrored else mesh.faces
        return Triangles.bare(self.points_to_file(mesh.points), faces)


def _read_label(choice: _LabelChoice, findings: _Findings) -> tuple[Voxels, Floats]:
    """Read the chosen label from its file, and return it with the first voxel's centre in nm."""
    labels, key = choice.labels, choice.key
    with open_volume(choice.source) as volume:
        try:
            size = choose_voxel_size(volume, choice.voxel_size, findings.notes, findings.warnings)
        except FormatError as size_error:
            # The labels are checked too, so that a tomogram is refused as such, and all the keys
            # that are missing are asked for at once.
            try:
                labelled_voxels(volume, labels, np.ones(3), key)
            except FormatError as label_error:
                if key in str(label_error):
                    raise FormatError(f"{label_error}. Also, {size_error}") from None
                raise FormatError(label_error) from None
            raise
        if volume.origin_doubt:
            findings.warnings.append(volume.origin_doubt)
        origin = volume.first_voxel_centre(size)

        try:
            voxels = labelled_voxels(volume, labels, size, key)
            findings.warnings.extend(volume.reading_warnings)
            return voxels, origin
        except NoSuchLabelError as missing_label:
            if not (volume.value_shift and labels):
                raise
            # A case may name the bytes of an IMOD file as they are stored, 128 lower.
            shown = tuple(label + volume.value_shift for label in labels)
            with open_volume(choice.source) as reopened, contextlib.suppress(NoSuchLabelError):
                voxels = labelled_voxels(reopened, shown, size, key)
                findings.notes.append(f"{key} is a stored value. IMOD shows it as {shown[0]}.")
                return voxels, origin
            raise missing_label from None


def _record_reading(voxels: Voxels, origin: Floats, findings: _Findings) -> None:
    """Add the number of labelled voxels, their size and their origin to the notes and report."""
    text = f"Read {voxels.count:,} labelled voxels of {voxel_size_text(voxels.size)}"
    if origin.any():
        text += f", with the origin at {point_text(origin)} nm"
    findings.notes.append(f"{text}.")
    findings.report.update(
        labelled_voxels=voxels.count, voxel_size_nm=voxels.size.tolist(), origin_nm=origin.tolist()
    )


def _check_thickness(voxels: Voxels, stated_as_membrane: bool, warnings: list[str]) -> None:
    """Warn if a membrane's label is much thinner or thicker than a bilayer.

    Raises:
        FormatError: If the label is too thick, and the case does not state that it is a membrane.
    """
    thickness = voxels.thickness
    longest_edge = voxels.size.max()
    if thickness > max(_MAX_THICKNESS, _FEW_VOXELS * longest_edge):
        fault = (
            f"label is {thickness:.3g} nm thick or more, and a membrane's is about 4 to 5 nm. If "
            "it fills a compartment, set geometry.labelled = 'volume' (--labelled volume). If not, "
            "check geometry.voxel_size"
        )
        if not stated_as_membrane:
            raise FormatError(
                f"the {fault}, or state geometry.labelled = 'membrane'. That key does not act on "
                "geometry.outer, whose label must be a thin membrane"
            )
        warnings.append(f"The {fault}.")
    # A label under 1.5 voxels thick is too coarse to show that the membrane is thin.
    elif 1.5 * longest_edge < thickness < _MIN_THICKNESS or thickness > 3 * _MAX_THICKNESS:
        warnings.append(
            f"The label is {thickness:.3g} nm thick, and a membrane's is about 4 to 5 nm. Check "
            "geometry.voxel_size."
        )


def _check_area(voxels: Voxels) -> None:
    """Raise FormatError if a membrane's label would give a mid-surface with too many triangles."""
    area = voxels.volume / voxels.thickness
    max_area = _MAX_AREA_PER_SIGMA_SQUARED * mid_surface.blur_sigma(voxels) ** 2
    if area > max_area:
        raise FormatError(
            f"the membrane has about {area:.2g} nm², and the limit at its thickness "
            f"is {max_area:.2g} nm². Cut out a part of the volume"
        )


def _label_left_out(voxels: Voxels, mesh: Triangles) -> tuple[float, Floats]:
    """Return the share of a label that lies far from its mid-surface, and its farthest point."""
    samples = voxels.sample(_LEFT_OUT_SAMPLES) * voxels.size
    distances, _ = KDTree(mesh.points).query(samples)
    is_far = distances > _LEFT_OUT_DISTANCE * mid_surface.blur_sigma(voxels)
    return float(np.mean(is_far)), samples[distances.argmax()]


def _not_a_membrane_warning(
    voxels: Voxels, mesh: Triangles, stated_as_membrane: bool, is_solid: bool
) -> str | None:
    """Return a warning if a label and its mid-surface `mesh` do not look like one membrane.

    The label may be too thick on average, be hollow, or fill a thin lumen. The last two are checked
    only if the label `is_solid`, with no skipped slices or pores.
    """
    mean_thickness = voxels.volume / mesh.areas.sum()
    if mean_thickness > max(_MAX_MEAN_THICKNESS, _FEW_VOXELS * voxels.size.max()):
        return (
            f"The label is {mean_thickness:.2g} nm thick on average, and a bilayer 4 to 5 nm. "
            f"{_FILLED_REMEDY}"
        )
    if not is_solid:
        return None
    if hollowness := solidity.describe_hollowness(mesh):
        return f"{hollowness}."
    if not stated_as_membrane and (symptom := describe_filled_lumen(mesh, voxels)):
        return (
            f"{symptom}. So it may be a thin filled lumen, whose mid-surface has under half of the "
            f"membrane's area. {_FILLED_REMEDY} If not, state geometry.labelled = 'membrane'."
        )
    return None


def _report_cuts(cut_points: Floats, warnings: list[str]) -> Floats:
    """Warn if a mid-surface ends at many `cut_points` (n, 3) where its label goes on.

    Returns:
        A few of those points, to be marked in pictures. There are none if there is no warning.
    """
    if len(cut_points) < _MIN_CUT_VERTICES:
        return np.empty((0, 3))
    example = cut_points[len(cut_points) // 2]
    warnings.append(
        f"The surface ends where the label goes on, as at {point_text(example)} nm. "
        "There sheets meet, or the label is too thick for its bend. Such cuts are open ends."
    )
    return cut_points[:: 1 + len(cut_points) // _MAX_MARKS]


def _surface_of_membrane(
    voxels: Voxels,
    frame: _WorkingFrame,
    stated_as_membrane: bool,
    is_solid: bool,
    findings: _Findings,
) -> tuple[Triangles, float, Floats] | None:
    """Extract the mid-surface of a membrane's label, and add any doubts about it to `findings`.

    Args:
        voxels: The label, in the working frame.
        frame: Converts points from the working frame to the file's.
        stated_as_membrane: Whether the case sets `geometry.labelled` to "membrane".
        is_solid: Whether the label has neither skipped slices nor pores.
        findings: The report, the notes and the warnings so far.

    Returns:
        The mesh in the working frame, its default smoothing length in nm, and the points to mark in
        the file's frame. None if the label has no sheet.
    """
    _check_thickness(voxels, stated_as_membrane, findings.warnings)
    _check_area(voxels)
    surface = mid_surface.mid_surface(voxels)
    if surface is None:
        return None
    findings.notes.append(f"The label is {voxels.thickness:.2g} nm thick. Took its mid-surface.")
    add_count_note(findings.notes, surface.pinhole_count, "Closed {} pinhole{s}.")
    marks = _report_cuts(frame.points_to_file(surface.cut_points), findings.warnings)

    left_out_share, farthest = _label_left_out(voxels, surface.mesh)
    findings.report.update(thickness_nm=voxels.thickness, left_out_share=left_out_share)
    if left_out_share > _MAX_LEFT_OUT_SHARE:
        findings.warnings.append(
            f"{left_out_share:.0%} of the label lies away from the mid-surface, as at "
            f"{point_text(frame.points_to_file(farthest))} nm. That is specks, or too thick for a "
            f"sheet. {_FILLED_REMEDY}"
        )
    elif warning := _not_a_membrane_warning(voxels, surface.mesh, stated_as_membrane, is_solid):
        findings.warnings.append(warning)

    sigma = mid_surface.blur_sigma(voxels)
    for_tight_bends = surface.tight_bend_radius / _BEND_RADIUS_PER_SMOOTHING
    smoothing = float(np.clip(for_tight_bends, sigma, _SMOOTHING_PER_SIGMA * sigma))
    return surface.mesh, smoothing, marks


def _surface_of_filled_label(
    voxels: Voxels, notes: list[str]
) -> tuple[Triangles, float, Floats] | None:
    """Extract the boundary of a label that fills a compartment, and say so in the `notes`.

    Returns:
        The mesh, its default smoothing length in nm, and an empty array of points to mark. None if
        the label is too small to give a surface.
    """
    notes.append("Took the label's boundary.")
    mesh = filled_boundary.boundary_surface(voxels)
    if not len(mesh.faces):
        return None
    return mesh, _SMOOTHING_PER_SIGMA * filled_boundary.blur_sigma(voxels), np.empty((0, 3))


def _extract_surface(choice: _LabelChoice) -> Segmentation:
    """Read the chosen label of a segmentation file, check it, and extract its surface.

    Raises:
        FormatError: If the file cannot be read, or the label gives no surface.
    """
    findings = _Findings()
    file_voxels, origin = _read_label(choice, findings)
    reading_warnings = list(findings.warnings)
    _record_reading(file_voxels, origin, findings)
    axes = np.lexsort([file_voxels.shape, file_voxels.position_variances().round(6)])
    frame = _WorkingFrame(origin, axes)
    voxels = file_voxels.transposed(axes)

    is_filled = choice.labelled == "volume"
    gaps = solidity.describe_gaps(voxels, is_filled, axes)
    if gaps:
        findings.warnings.append(f"{gaps}.")
    if is_filled:
        surface = _surface_of_filled_label(voxels, findings.notes)
    else:
        stated_as_membrane = choice.labelled is not None
        is_solid = not gaps
        surface = _surface_of_membrane(voxels, frame, stated_as_membrane, is_solid, findings)
    if surface is None:
        expected = "volume" if is_filled else "sheet"
        advice = gaps or f"Check {choice.key} and geometry.labelled"
        raise FormatError(
            f"the label gives no surface: it is too small, or no {expected}. {advice}"
        )

    mesh, smoothing, marks = surface
    return Segmentation(
        mesh=frame.mesh_to_file(mesh),
        filled=is_filled,
        voxel_size=file_voxels.size,
        origin=origin,
        shape=file_voxels.shape,
        report=findings.report,
        notes=findings.notes,
        warnings=findings.warnings,
        reading_warnings=reading_warnings,
        smoothing=float(f"{smoothing:.2g}"),
        marks=marks,
    )


@functools.lru_cache(maxsize=2)  # for the inner and the outer membrane
def _extract_surface_cached(choice: _LabelChoice, file_version: object) -> Segmentation:
    """Extract a label's surface, or return the last result for that label and `file_version`.

    A run needs the surface several times: for its mesh, and again for each list of particles.
    """
    return _extract_surface(choice)


def _file_version(source: Path | LabelArray) -> object:
    """Return a value that changes whenever a file, or any file of a Zarr store, is written to."""
    if isinstance(source, LabelArray):
        return None  # an array cannot change, and is itself a part of the cache's key
    files = store_files(source) if source.is_dir() else {"": source}
    stats = {name: path.stat() for name, path in files.items()}
    return tuple(
        (name, stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)
        for name, stat in stats.items()
    )


def extract(geometry: Geometry, outer: bool = False) -> Segmentation:
    """Return the surface of the label `geometry.label` in a case's segmentation.

    With `outer`, return that of `geometry.outer`, which is another label or a file of one label.
    The result is cached while the file is unchanged, so it must not be modified.
    """
    source, size = geometry.file or geometry.voxels, geometry.voxel_size
    if not outer:
        choice = _LabelChoice(source, geometry.label, size, geometry.labelled, "geometry.label")
    elif isinstance(geometry.outer, Path):
        choice = _LabelChoice(geometry.outer, None, size, None, "geometry.outer")
    else:
        assert geometry.outer is not None
        choice = _LabelChoice(source, (geometry.outer,), size, None, "geometry.outer")
    return _extract_surface_cached(choice, _file_version(choice.source))

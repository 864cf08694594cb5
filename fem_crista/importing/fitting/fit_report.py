"""Measuring how well curved cells fit a repaired mesh: the report, its note, and its warnings."""

from dataclasses import replace

import numpy as np

from fem_crista.case.tables.geometry import Geometry
from fem_crista.importing import progress
from fem_crista.importing.cleaning.cleaned_mesh import Cleaned
from fem_crista.importing.fitting.fit_warnings import WarningLog
from fem_crista.importing.smoothing import subdivision
from fem_crista.mesh.closest_points import FlatLocator, split_into_flat_triangles
from fem_crista.mesh.enclosure import capped_volumes, enclosing_pieces
from fem_crista.mesh.intersections import find_contact
from fem_crista.mesh.quality import cell_qualities
from fem_crista.mesh.surface import Samples, Surface, sample
from fem_crista.mesh.triangles import Triangles, norm

_MAX_SMOOTHING_OVER_RADIUS = 0.45  # of curvature: more smoothing blurs real features
_POOR_QUALITY = 0.15  # a cell below this spoils the accuracy
_MIN_EXTENT, _MAX_EXTENT = 1, 1e6  # nm: no membrane lies outside these
# A peak depends on a part of the surface. This is four standard errors of a sixteenth of it.
_STANDARD_ERRORS = 16
_AXIS_ALIGNED_COSINE = np.cos(np.radians(2))  # of a normal that counts as along a voxel axis


def _distances_moved(original: Triangles, surface: Surface, offset: float) -> tuple[float, float]:
    """Return the rms and the largest distance, in nm, from curved cells to the original facets.

    The cells are first moved back by the `offset` that was applied along their normals.
    """
    samples = sample(surface, 2)
    points = (samples.points - offset * samples.normals).reshape(-1, 3)
    max_edge = subdivision.max_edge_length(original)
    if original.edge_lengths.max() > max_edge:
        # The locator needs faces of like size. With its own normal at its corners, each stays flat.
        normals = np.repeat(original.area_vectors[:, None], 3, axis=1)
        normals = normals / norm(normals)[..., None]
        original = subdivision.refine(replace(original, values=normals), max_edge)
    faces, barycentric = FlatLocator(original, 12).locate(points, samples.normals.reshape(-1, 3))
    closest = (barycentric[:, None] @ original.points[original.faces[faces]])[:, 0]
    distances = norm(closest - points)
    rms = np.sqrt(np.average(distances**2, weights=samples.areas.ravel()))
    return float(rms), float(distances.max())


def _position_error(
    cleaned: Cleaned, samples: Samples, removed_rms: float, smoothing: float
) -> float:
    """Estimate how far, in nm, a part of a rough surface may lie off along its normal.

    The noise is taken to be white: as strong in long waves as in the short ones that the smoothing
    removed, whose rms height was `removed_rms`. A segmentation adds half a voxel, times the share
    of the area that lies in planes of voxels. `samples` are quadrature points of the fitted cells.
    """
    nyquist_wave_number = np.pi / subdivision.typical_edge_length(cleaned.mesh)
    cutoff_wave_number = min(nyquist_wave_number / 2, 1 / (smoothing or 1e-9))
    band = nyquist_wave_number**2 - cutoff_wave_number**2
    # That band holds band × area / 4π modes, and the mean position is one more such mode.
    error = _STANDARD_ERRORS * removed_rms * np.sqrt(4 * np.pi / (band * samples.areas.sum()))
    if cleaned.segmentation:
        # Where it lies in a plane of voxels, their rounding is the same throughout.
        is_along_axis = np.abs(samples.normals) > _AXIS_ALIGNED_COSINE
        voxel_heights = is_along_axis @ cleaned.segmentation.voxel_size
        error += np.average(voxel_heights, weights=samples.areas) / 2
    return float(error)


def _enclosed_volume(mesh: Triangles) -> float:
    """Return the volume that flat triangles enclose, in nm³, with their boundary loops capped."""
    return float(abs(capped_volumes(mesh).sum()))


def measure_fit(
    cleaned: Cleaned,
    geometry: Geometry,
    flat: Triangles,
    surface: Surface,
    smoothing: float,
    is_rough: bool,
) -> dict[str, float]:
    """Return the report of an import: how far the surface moved, and its area before and after.

    The volumes are included if every piece encloses one, and `geometry.flip` is not set.

    Args:
        cleaned: The repaired mesh, before smoothing.
        geometry: The case's [geometry] table.
        flat: The corners of the curved cells, as flat triangles.
        surface: The curved cells.
        smoothing: The smoothing length that was used, in nm.
        is_rough: Whether the file has noise. If not, its position error is 0.
    """
    progress.begin(progress.Stage.MEASURING)
    samples = sample(surface)
    moved_rms, moved_max = _distances_moved(cleaned.mesh, surface, geometry.offset or 0)
    position_error = _position_error(cleaned, samples, moved_rms, smoothing) if is_rough else 0.0
    report = {
        "smoothing_nm": float(smoothing),
        "resolution_nm": subdivision.typical_edge_length(cleaned.mesh),
        "position_error_nm": position_error,
        "moved_rms_nm": moved_rms,
        "moved_max_nm": moved_max,
        "area_before_nm2": float(cleaned.mesh.areas.sum()),
        "area_after_nm2": float(samples.areas.sum()),
        "worst_cell_quality": float(cell_qualities(surface).min()),
        "guessed_sides_share": cleaned.sides.guessed_share(cleaned.mesh),
    }
    if enclosing_pieces(cleaned.mesh).all() and not geometry.flip:
        # Richardson extrapolation: the volume that flat faces miss falls by 4 on quartering them.
        coarse, fine = _enclosed_volume(flat), _enclosed_volume(split_into_flat_triangles(surface))
        report["volume_before_nm3"] = _enclosed_volume(cleaned.mesh)
        report["volume_after_nm3"] = (4 * fine - coarse) / 3
    return report


def notes_on_fit(report: dict[str, float], cell_count: int, offset: float | None) -> list[str]:
    """Put an import's report into words: the smoothing, the distance moved, and the changes."""
    smoothing = report["smoothing_nm"]
    action = f"Smoothed below {smoothing:.3g} nm and fitted" if smoothing else "Fitted"
    area_change = report["area_after_nm2"] / report["area_before_nm2"] - 1
    changes = f"its area changed by {100 * area_change:+.2f}%"
    if report.get("volume_before_nm3"):
        volume_change = report["volume_after_nm3"] / report["volume_before_nm3"] - 1
        changes += f" and its volume by {100 * volume_change:+.2f}%"
    notes = [
        f"{action} {cell_count} curved cells. The surface moved by {report['moved_rms_nm']:.2g} nm "
        f"(rms), at most {report['moved_max_nm']:.2g} nm, and {changes}."
    ]
    if offset:
        notes.append(f"Moved it by {offset:g} nm towards the matrix, which those changes include.")
    return notes


def warn_of_poor_fit(
    flat: Triangles, surface: Surface, smoothing: float, extent: float, log: WarningLog
) -> None:
    """Log warnings of too much smoothing, an unlikely size, self-intersection or a distorted cell.

    `flat` holds the corners of the curved cells in `surface`. The `smoothing` length and the
    `extent` of the surface are in nm.
    """
    radius = sample(surface).curvature_radius()
    if smoothing > _MAX_SMOOTHING_OVER_RADIUS * radius:
        log.warnings.append(
            f"Smoothing below {smoothing:.3g} nm is coarse beside the radius of curvature, "
            f"{radius:.3g} nm, and may have blurred real features. Lower geometry.smoothing."
        )
    if not _MIN_EXTENT < extent < _MAX_EXTENT:
        log.warnings.append(f"The surface is {extent:.3g} nm across. Check geometry.unit.")
    intersection = find_contact(surface)
    if intersection is not None:
        log.warnings.append(f"The surface passes through itself at {log.mark(intersection)}.")
    qualities = cell_qualities(surface)
    if qualities.min() < _POOR_QUALITY:
        where = log.mark(flat.centres[qualities.argmin()])
        log.warnings.append(
            f"A cell at {where} is distorted (quality {qualities.min():.2g}), so results near "
            "it are less accurate. The surface has a sharp fold or a pointed corner there."
        )

"""From a user's rough mesh to the smooth curved surface that the solver needs."""

from dataclasses import dataclass, replace

import numpy as np

from fem_crista.case.schema import Case, Geometry
from fem_crista.errors import InputError
from fem_crista.frames import Floats, Indices
from fem_crista.importing import field_transfer
from fem_crista.importing.alarms import REMEDY, Alarms, FitError
from fem_crista.importing.formats.content import FormatError
from fem_crista.importing.formats.fields import left_out
from fem_crista.importing.import_cache import recalled
from fem_crista.importing.particle_lists import particle_list
from fem_crista.importing.pieces import cover_pieces, joined_surface, named_ends, piece_numbers
from fem_crista.importing.repair.manifold import Cleaned, clean, source_name
from fem_crista.importing.smoothing import subdivision
from fem_crista.importing.smoothing.preparation import Planes, smoothed, without_spikes
from fem_crista.importing.walls.double_walls import double_wall
from fem_crista.importing.walls.particle_sides import Markers
from fem_crista.inputs.limits import check_cells
from fem_crista.mesh import isotropic
from fem_crista.mesh.closest_points import FlatLocator, quartered
from fem_crista.mesh.enclosure import capped_volumes, enclosing_pieces
from fem_crista.mesh.intersections import find_contact
from fem_crista.mesh.quality import cell_qualities
from fem_crista.mesh.surface import Samples, Surface, sample
from fem_crista.mesh.triangles import Triangles, norm, place
from fem_crista.terms.placement import placements

# Warnings: smoothing beyond this share of the radius of curvature blurs features, and a cell below
# this quality spoils the accuracy. No membrane lies outside these extents, in nm.
_MOST_SMOOTHING, _POOR_CELL, _EXTENTS = 0.45, 0.15, (1, 1e6)
# A peak depends on a part of the surface. This is four standard errors of a sixteenth of it.
_STANDARD_ERRORS = 16
_LEVEL = np.cos(np.radians(2))


@dataclass(frozen=True)
class Imported:
    surface: Surface
    size: float  # nm: as `mesh.size`, it gives this same mesh
    own_size: float  # nm: the default, were it not for narrow sources
    notes: list[str]
    warnings: list[str]
    report: dict[str, float]
    numbers: Indices  # of each cell's piece, as `geometry.pieces` takes them
    marks: Floats  # the places that the warnings name
    roughness: float  # nm: the default of `geometry.smoothing`
    uncut: Triangles | None  # the file's whole surface, if only a part was kept


def _distances(before: Triangles, surface: Surface, offset: float) -> tuple[float, float]:
    """The rms and the largest distance from the curved cells, less the offset, to the facets."""
    samples = sample(surface, 2)
    points = (samples.points - offset * samples.normals).reshape(-1, 3)
    if before.edge_lengths.max() > (longest := subdivision.longest_edge(before)):
        flat = np.repeat(before.area_vectors[:, None], 3, axis=1)  # these normals bend nothing
        before = subdivision.refine(replace(before, values=flat / norm(flat)[..., None]), longest)
    faces, weights = FlatLocator(before, 12).locate(points, samples.normals.reshape(-1, 3))
    gaps = norm((weights[:, None] @ before.points[before.faces[faces]])[:, 0] - points)
    return float(np.sqrt(np.average(gaps**2, weights=samples.areas.ravel()))), float(gaps.max())


def _position_error(cleaned: Cleaned, at: Samples, removed: float, smoothing: float) -> float:
    """How far a part of a rough surface may lie off along its normal.

    Noise is taken to be as strong in long waves as in the short ones that the smoothing `removed`.
    """
    shortest = np.pi / subdivision.resolution(cleaned.mesh)
    band = shortest**2 - min(shortest / 2, 1 / (smoothing or 1e-9)) ** 2
    error = _STANDARD_ERRORS * removed * np.sqrt(4 * np.pi / (band * at.areas.sum()))
    if cleaned.segmentation:
        # Where it lies in a plane of voxels, their rounding is the same throughout.
        level = (np.abs(at.normals) > _LEVEL) @ cleaned.segmentation.voxel_size
        error += np.average(level, weights=at.areas) / 2
    return float(error)


def _check_uses(case: Case, cleaned: Cleaned, carried: field_transfer.Carried) -> list[str]:
    """Warnings about the fields that the case uses. One that was left out is refused, with why."""
    content, labels = cleaned.content, case.geometry.region_field
    skipped = [*content.skipped, *carried.skipped]
    warnings = field_transfer.caveats_of(content, labels, as_labels=True) if labels else []
    for path, item in placements(case):
        for key, known in (("field", carried.fields), ("region", carried.regions)):
            if (wanted := getattr(item, key)) is not None:
                field_transfer.check_name(f"{path}.{key}", str(wanted), known, skipped)
        if item.field is not None:
            warnings += field_transfer.caveats_of(content, item.field, as_labels=False)
    return list(dict.fromkeys(warnings))


def _check_walls(cleaned: Cleaned, geometry: Geometry, alarms: Alarms) -> None:
    if geometry.double_wall or (cleaned.segmentation and not cleaned.segmentation.filled):
        return
    if (wall := double_wall(cleaned.mesh, 2 * abs(geometry.offset or 0))) is None:
        return
    message = wall.message(alarms.at(wall.where), cleaned.segmentation is not None)
    if wall.certain:
        raise FitError(f"{source_name(geometry)}: {message}.", cleaned.centre + wall.where)
    alarms.warnings.append(f"In part, {message}.")


def _fit(cleaned: Cleaned, case: Case, finest: float | None, mirrors: Planes) -> Imported:
    geometry, segmentation = case.geometry, cleaned.segmentation
    size: float | None = case.mesh.size
    notes, warnings = list(cleaned.notes), list(cleaned.warnings)
    if geometry.region_field:
        field_transfer.region_field_name(cleaned.content, geometry.region_field)
    alarms = Alarms(cleaned.centre, warnings, [*segmentation.marks] if segmentation else [])
    cleaned = replace(cleaned, mesh=without_spikes(cleaned.mesh, alarms))
    before = float(cleaned.mesh.areas.sum())
    if size or finest:
        check_cells(case, (subdivision.edge_for_count(before, 1) / (size or finest or np.inf)) ** 2)
    _check_walls(cleaned, geometry, alarms)
    extent = float(np.ptp(cleaned.mesh.points, axis=0).max())
    if geometry.smoothing and geometry.smoothing > extent / 4:
        raise FormatError(
            f"geometry.smoothing would erase a surface that is only {extent:.3g} nm across. Lower "
            "it, or check geometry.unit"
        )
    whole, roughness = smoothed(cleaned, geometry, mirrors, notes)
    smoothing = roughness if geometry.smoothing is None else geometry.smoothing
    size = float(size or min(whole.default_size(), finest or np.inf))
    check_cells(case, isotropic.expected_cells(whole.mesh, whole.sizes(size)))
    pieces = cover_pieces(cleaned, whole, size, alarms)
    source = Triangles.joined([piece.target.mesh for piece in pieces])
    surface, flat = joined_surface(pieces), Triangles.joined([piece.flat for piece in pieces])
    carried = field_transfer.carry_over(cleaned, source, surface, geometry.region_field)
    warnings += [*carried.warnings, *_check_uses(case, cleaned, carried)]
    ends = named_ends(cleaned, whole, pieces)
    notes += left_out([*carried.skipped, *field_transfer.unused_curves(cleaned.content, source)])
    warnings += field_transfer.misleading_names(cleaned.content, source)

    samples = sample(surface)
    after = float(samples.areas.sum())
    typical, largest = _distances(cleaned.mesh, surface, geometry.offset or 0)
    # Flat faces miss a volume that falls by 4 when they are quartered.
    rough, coarse, fine = (
        abs(capped_volumes(m).sum()) for m in (cleaned.mesh, flat, quartered(surface))
    )
    volume = (4 * fine - coarse) / 3
    encloses = bool(enclosing_pieces(cleaned.mesh).all()) and not geometry.flip
    notes.append(
        (f"Smoothed below {smoothing:.3g} nm and fitted" if smoothing else "Fitted")
        + f" {len(surface.cells)} curved cells. The surface moved by {typical:.2g} nm (rms), at "
        f"most {largest:.2g} nm, and its area changed by {100 * (after / before - 1):+.2f}%"
        + (f" and its volume by {100 * (volume / rough - 1):+.2f}%." if encloses and rough else ".")
    )
    if geometry.offset:
        notes.append(
            f"Moved it by {geometry.offset:g} nm towards the matrix, which those changes include."
        )
    radius = samples.curvature_radius()
    if smoothing > _MOST_SMOOTHING * radius:
        warnings.append(
            f"Smoothing below {smoothing:.3g} nm is coarse beside the radius of curvature, "
            f"{radius:.3g} nm, and may have blurred real features. Lower geometry.smoothing."
        )
    if not _EXTENTS[0] < extent < _EXTENTS[1]:
        warnings.append(f"The surface is {extent:.3g} nm across. Check geometry.unit.")
    if (contact := find_contact(surface)) is not None:
        warnings.append(f"The surface passes through itself at {alarms.at(contact)}.")
    qualities = cell_qualities(surface)
    if qualities.min() < _POOR_CELL:
        where = alarms.at(flat.centres[qualities.argmin()])
        warnings.append(
            f"A cell at {where} is distorted (quality {qualities.min():.2g}), so results near "
            "it are less accurate. The surface has a sharp fold or a pointed corner there."
        )
    report = {
        "smoothing_nm": float(smoothing),
        "resolution_nm": subdivision.resolution(cleaned.mesh),
        "position_error_nm": roughness and _position_error(cleaned, samples, typical, smoothing),
        "moved_rms_nm": typical,
        "moved_max_nm": largest,
        "area_before_nm2": before,
        "area_after_nm2": after,
        "worst_cell_quality": float(qualities.min()),
        "guessed_sides_share": cleaned.sides.guessed_share(cleaned.mesh),
    }
    if encloses:
        report |= {"volume_before_nm3": float(rough), "volume_after_nm3": float(volume)}
    points = surface.points + cleaned.centre
    surface = Surface(points, surface.cells, ends, carried.regions, carried.fields)
    numbers = np.concatenate([piece_numbers(cleaned, piece) for piece in pieces])
    marks = np.reshape(alarms.marks, (-1, 3))
    found = notes, warnings, report, numbers, marks, roughness, cleaned.uncut
    return Imported(surface, size, whole.default_size(), *found)


def fit_surface(
    cleaned: Cleaned, case: Case, finest: float | None = None, mirrors: Planes = ()
) -> Imported:
    """Curved cells on the case's repaired mesh."""
    geometry = case.geometry
    try:
        return _fit(cleaned, case, finest, mirrors)
    except FormatError as error:
        raise FitError(f"{source_name(geometry)}: {error}.") from None
    except isotropic.RemeshingError as error:
        where = None if error.where is None else cleaned.centre + error.where
        near = "" if where is None else f" near {place(where)} nm"
        raise FitError(
            f"{source_name(geometry)}: no smooth surface could be fitted{near}. {REMEDY}", where
        ) from None


def _before_smoothing(geometry: Geometry) -> Geometry:
    return geometry.model_copy(update={"smoothing": None, "offset": None})


def _markers(case: Case) -> list[Markers]:
    """Read the case's STAR lists, as evidence for sides."""
    lists = []
    for path, item in placements(case):
        if item.is_star:
            found = particle_list(item, case.geometry, f"{case.origin}: {path}")
            synthases = path.startswith("energetics.synthases.")
            lists.append(Markers(found.points, found.rotations, synthases))
    return lists


def _cleaned(case: Case, lists: list[Markers]) -> Cleaned:
    geometry = _before_smoothing(case.geometry)
    source = geometry, [markers.fingerprint for markers in lists]
    _, cleaned = recalled(
        "repaired", lambda kept: kept[0] == source, lambda: (source, clean(geometry, lists))
    )
    if cleaned.choices:
        raise InputError(
            f"{case.origin}: {source_name(case.geometry)} leaves choices that change the physics "
            "(places are in nm):" + "".join(f"\n  {choice}" for choice in cleaned.choices)
        )
    return cleaned


def import_surface(case: Case, finest: float | None = None, mirrors: Planes = ()) -> Imported:
    """The case's mesh as curved cells. The default size is at most `finest`.

    The surface is made to meet the `mirrors` at a right angle.
    """
    geometry, size = case.geometry, case.mesh.size
    uses = [(item.field, item.region) for _, item in placements(case)]
    lists = _markers(case)
    particles = [markers.fingerprint for markers in lists]
    source = _before_smoothing(geometry), geometry.offset, set(mirrors), uses, particles

    def serves(kept: tuple[object, object, Imported]) -> bool:
        """A default that is stated gives the same mesh."""
        made_from, sized_by, found = kept
        smoothing = found.roughness if geometry.smoothing is None else geometry.smoothing
        same_size = size == found.size or sized_by == (size, finest)
        return same_size and smoothing == found.report["smoothing_nm"] and made_from == source

    def fitted() -> tuple[object, object, Imported]:
        return source, (size, finest), fit_surface(_cleaned(case, lists), case, finest, mirrors)

    found = recalled("fitted", serves, fitted)[2]
    return replace(found, notes=list(found.notes), warnings=list(found.warnings))

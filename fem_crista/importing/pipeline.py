"""From a user's rough mesh to the smooth curved surface that the solver needs."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree

from fem_crista.case.schema import Case, Geometry
from fem_crista.errors import InputError
from fem_crista.frames import Floats, Indices
from fem_crista.importing import tagging
from fem_crista.importing.formats.content import FormatError
from fem_crista.importing.formats.fields import left_out
from fem_crista.importing.repair.cropping import box_corners, on_planes
from fem_crista.importing.repair.defects import note
from fem_crista.importing.repair.manifold import Cleaned, clean, source_name
from fem_crista.importing.repair.orientation import capped_volumes, encloses_clearly
from fem_crista.importing.smoothing import boundaries, subdividing
from fem_crista.importing.smoothing.covering import Covered, covered
from fem_crista.importing.smoothing.denoising import default_smoothing, smooth
from fem_crista.importing.smoothing.quadrics import Patches
from fem_crista.importing.smoothing.smooth_surface import Target, default_size, natural_size
from fem_crista.importing.walls.double_walls import double_wall
from fem_crista.inputs.limits import check_cells
from fem_crista.mesh import isotropic
from fem_crista.mesh.intersections import find_contact
from fem_crista.mesh.locating import FlatLocator, quartered
from fem_crista.mesh.quality import cell_qualities
from fem_crista.mesh.surface import Surface, sample
from fem_crista.mesh.triangles import Mask, Triangles, norm, place
from fem_crista.terms.placement import placements

_FINE_TURN = 0.18  # radians an edge, of the flat mesh that the quadrics are fitted to
# Warnings: smoothing beyond this share of the radius of curvature blurs features, and a cell below
# this quality spoils the accuracy. No membrane lies outside these extents, in nm.
_MOST_SMOOTHING, _POOR_CELL, _EXTENTS = 0.45, 0.15, (1, 1e6)
# In radians: the angles round a spike add up to less, and a spline would swing wide of this turn.
_SPIKE_ANGLE, _HAIRPIN = 0.8, 1.6
# Faces of a shape below this smooth badly. With a fifth of them so, all are replaced.
_NEEDLE = 0.3
_REMEDY = (
    "It may be folded, spiky or too thin there. Change geometry.smoothing, lower mesh.size, or "
    "leave the place out with geometry.crop."
)


@dataclass(frozen=True)
class Imported:
    surface: Surface
    size: float  # nm: as `mesh.size`, it gives this same mesh
    notes: list[str]
    warnings: list[str]
    report: dict[str, float]
    numbers: Indices  # of each cell's piece, as `geometry.pieces` takes them
    marks: Floats  # the places that the warnings name
    roughness: float  # nm: the default of `geometry.smoothing`


class FitError(InputError):
    """`where` is the place at fault, in nm, if one is known."""

    def __init__(self, message: str, where: Floats | None = None) -> None:
        super().__init__(message)
        self.where = where


@dataclass(frozen=True)
class _Alarms:
    centre: Floats
    warnings: list[str]
    marks: list[Floats]

    def at(self, places: Floats) -> str:
        """Words for the first of these places about `centre`. All will be marked."""
        self.marks.extend(self.centre + np.atleast_2d(places))
        return f"{place(self.centre + np.atleast_2d(places)[0])} nm"


def _without_ragged_boundaries(mesh: Triangles, box: Floats | None, notes: list[str]) -> Triangles:
    def ragged(mesh: Triangles) -> Mask:
        return boundaries.ragged_vertices(mesh, on_planes(mesh.points, box).any(axis=1))

    if not (zigzag := ragged(mesh)).any():
        return mesh
    loops = len([sides for sides in mesh.loops if zigzag[mesh.tails[sides]].any()])
    faces = len(mesh.faces)
    for _ in range(10):
        ears = boundaries.ears(mesh, zigzag)
        # A strip one face wide would be eaten whole.
        ears &= (np.bincount(mesh.pieces) > 4 * np.bincount(mesh.pieces, ears))[mesh.pieces]
        if not ears.any():
            break
        zigzag = zigzag[np.unique(mesh.faces[~ears])]
        mesh = mesh.select(~ears)
        zigzag = (zigzag | (mesh.neighbours @ zigzag > 1)) & mesh.on_boundary
        zigzag &= ~on_planes(mesh.points, box).any(axis=1)
    note(notes, faces - len(mesh.faces), "Removed {} face{s} that dangled from a ragged edge.")
    note(notes, loops, "Smoothed the zigzag out of {} boundary loop{s}.")
    return boundaries.straighten(mesh, zigzag)


def _without_spikes(mesh: Triangles, alarms: _Alarms) -> Triangles:
    """A vertex far off the surface is damage: smoothing would turn it into a false bump."""
    narrow = (mesh.to_vertices(mesh.angles) < _SPIKE_ANGLE) & ~mesh.on_boundary
    means = mesh.neighbour_mean(mesh.points)
    tips = narrow & (norm(means - mesh.points) > 6 * np.median(mesh.edge_lengths))
    if not tips.any():
        return mesh
    alarms.warnings.append(
        f"Flattened {tips.sum()} spike{'s' * int(tips.sum() > 1)}, the first with its foot at "
        f"{alarms.at(means[tips])}. The file may be damaged."
    )
    return mesh.moved(np.where(tips[:, None], means, mesh.points))


def _targets(
    cleaned: Cleaned, smoothing: float | None, notes: list[str]
) -> tuple[list[Target], float]:
    """One for each piece, and the default smoothing."""
    mesh = cleaned.mesh
    resolution, longest = subdividing.resolution(mesh), subdividing.longest_edge(mesh)
    mesh = _without_ragged_boundaries(mesh, cleaned.box, notes)
    faces = len(mesh.faces)
    if mesh.edge_lengths.max() > longest:
        mesh = subdividing.without_normals(
            subdividing.refine(subdividing.with_normals(mesh), longest)
        )
    segmentation = cleaned.segmentation
    roughness = segmentation.smoothing if segmentation else default_smoothing(mesh, resolution)
    smoothing = roughness if smoothing is None else smoothing
    if smoothing > 0 and np.quantile(mesh.shapes, 0.2) < _NEEDLE and len(mesh.faces) > faces:
        with contextlib.suppress(isotropic.RemeshingError):
            mesh = isotropic.without_needles(mesh, 0.4 * longest)
    corners = box_corners(mesh, cleaned.box)
    if smoothing < resolution:
        corners |= boundaries.sharp_corners(mesh)
    shortest = max(0.75 * smoothing, 0.3 * resolution)
    if (mesh.edge_lengths > shortest).any():
        mesh = subdividing.with_normals(mesh, Patches(mesh).normals[mesh.faces])
        mesh = subdividing.refine(mesh, np.inf, _FINE_TURN, shortest)
        mesh = subdividing.without_normals(mesh)

    def padded() -> Mask:  # splitting appends vertices
        return np.pad(corners, (0, len(mesh.points) - len(corners)))

    if smoothing > 0:
        mesh = smooth(
            mesh.moved(boundaries.smooth_boundaries(mesh, padded(), smoothing)), smoothing
        )
    corners = padded() | (mesh.on_boundary & (np.abs(mesh.boundary_turning()) > _HAIRPIN))
    return [
        Target(piece, corners[np.unique(mesh.faces[mesh.pieces == k])])
        for k, piece in enumerate(mesh.each_piece())
    ], roughness


def _cover(
    cleaned: Cleaned, targets: list[Target], size: float, alarms: _Alarms
) -> list[tuple[Target, Covered]]:
    """The pieces that could be covered, each with its cells."""
    done, failures, natural = [], [], natural_size(targets)
    for target in targets:
        number = cleaned.numbers[target.mesh.origins[0]]
        try:
            piece = covered(target, size, natural)
        except isotropic.RemeshingError as error:
            failures.append(error)
            where = alarms.at(target.sharpest() if error.where is None else error.where)
            alarms.warnings.append(
                f"Piece {number}, of {target.area:.4g} nm², was left out: no smooth surface could "
                f"be fitted near {where}. {_REMEDY}"
            )
            continue
        done.append((target, piece))
        if piece.remedy:
            alarms.warnings.append(
                f"Piece {number} has a fold or a sharp point at {alarms.at(piece.spots)}, so "
                f"{piece.area:.3g} nm² round such places were {piece.remedy}."
                + " The cut is an end of the membrane."
                * (piece.remedy == "cut out")
            )
    if sum(target.area for target, _ in done) < sum(target.area for target in targets) / 2:
        raise failures[0]
    return done


def _named_ends(cleaned: Cleaned, pieces: list[tuple[Target, Covered]]) -> dict[str, Indices]:
    """In the numbering of `_joined`. Loops that mending made are named `cut_1`, `cut_2`."""
    before = Triangles.joined([target.mesh for target, _ in pieces])
    names = iter(tagging.loop_names(cleaned.content, before) if before.loops else [])
    ends, cuts = {}, []
    for (target, piece), nodes in zip(pieces, _node_numbers(pieces), strict=True):
        old, loops = target.mesh, [nodes[loop] for loop in isotropic.loop_nodes(piece.flat)]
        votes = np.zeros((len(old.loops), len(loops)))
        if votes.size:
            sides = np.concatenate(old.loops)
            owners = np.repeat(np.arange(len(old.loops)), [len(loop) for loop in old.loops])
            steps = np.linspace(0, 1, 8)[:, None, None] * old.sides.reshape(-1, 3)[sides]
            tree = KDTree((old.points[old.tails[sides]] + steps).reshape(-1, 3))
            for k, loop in enumerate(piece.flat.loops):
                gaps, found = tree.query(piece.flat.points[piece.flat.tails[loop]])
                near = found[gaps < old.edge_lengths.max()] % len(sides)
                votes[:, k] = np.bincount(owners[near], minlength=len(votes))
        matched = dict(zip(*linear_sum_assignment(votes, maximize=True), strict=True))
        own = {k: name for k, name in zip(range(len(votes)), names, strict=False)}
        matched = {new: own[k] for k, new in matched.items() if votes[k, new]}
        ends |= {name: loops[new] for new, name in matched.items()}
        cuts += [loop for new, loop in enumerate(loops) if new not in matched]
    ends |= {f"cut_{k + 1}": loop for k, loop in enumerate(cuts)}
    return dict(sorted(ends.items(), key=lambda end: (len(end[0]), end[0])))


def _node_numbers(pieces: list[tuple[Target, Covered]]) -> list[Indices]:
    counts = np.cumsum([len(piece.surface.points) for _, piece in pieces])
    return np.split(np.arange(counts[-1]), counts[:-1])


def _joined(pieces: list[tuple[Target, Covered]]) -> Surface:
    surfaces = [piece.surface for _, piece in pieces]
    cells = [nodes[s.cells] for s, nodes in zip(surfaces, _node_numbers(pieces), strict=True)]
    return Surface(np.vstack([surface.points for surface in surfaces]), np.vstack(cells))


def _distances(before: Triangles, surface: Surface) -> tuple[float, float]:
    """The rms and the largest distance from the curved cells to the file's facets."""
    samples = sample(surface, 2)
    points = samples.points.reshape(-1, 3)
    if before.edge_lengths.max() > (longest := subdividing.longest_edge(before)):
        flat = np.repeat(before.area_vectors[:, None], 3, axis=1)  # these normals bend nothing
        before = subdividing.refine(replace(before, values=flat / norm(flat)[..., None]), longest)
    faces, weights = FlatLocator(before, 12).locate(points, samples.normals.reshape(-1, 3))
    gaps = norm((weights[:, None] @ before.points[before.faces[faces]])[:, 0] - points)
    return float(np.sqrt(np.average(gaps**2, weights=samples.areas.ravel()))), float(gaps.max())


def _check_uses(case: Case, cleaned: Cleaned, carried: tagging.Carried) -> list[str]:
    """Warnings about the fields that the case uses. One that was left out is refused, with why."""
    content, labels = cleaned.content, case.geometry.region_field
    skipped = [*content.skipped, *carried.skipped]
    warnings = tagging.caveats_of(content, labels, as_labels=True) if labels else []
    for path, item in placements(case):
        for key, known in (("field", carried.fields), ("region", carried.regions)):
            if (wanted := getattr(item, key)) is not None:
                tagging.check_name(f"{path}.{key}", str(wanted), known, skipped)
        if item.field is not None:
            warnings += tagging.caveats_of(content, item.field, as_labels=False)
    return list(dict.fromkeys(warnings))


def _check_walls(cleaned: Cleaned, geometry: Geometry, alarms: _Alarms) -> None:
    if geometry.double_wall or (cleaned.segmentation and not cleaned.segmentation.filled):
        return
    if (wall := double_wall(cleaned.mesh)) is None:
        return
    message = wall.message(alarms.at(wall.where), cleaned.segmentation is not None)
    if wall.certain:
        raise FitError(f"{source_name(geometry)}: {message}.", cleaned.centre + wall.where)
    alarms.warnings.append(f"In part, {message}.")


def _fit(cleaned: Cleaned, case: Case, finest: float | None) -> Imported:
    geometry = case.geometry
    size: float | None = case.mesh.size
    notes, warnings = list(cleaned.notes), list(cleaned.warnings)
    if geometry.region_field:
        tagging.region_field_name(cleaned.content, geometry.region_field)
    alarms = _Alarms(cleaned.centre, warnings, [])
    cleaned = replace(cleaned, mesh=_without_spikes(cleaned.mesh, alarms))
    before = float(cleaned.mesh.areas.sum())
    if size or finest:
        check_cells(case, (subdividing.edge_for_count(before, 1) / (size or finest or np.inf)) ** 2)
    _check_walls(cleaned, geometry, alarms)
    extent = float(np.ptp(cleaned.mesh.points, axis=0).max())
    if geometry.smoothing and geometry.smoothing > extent / 4:
        raise FormatError(
            f"geometry.smoothing would erase a surface that is only {extent:.3g} nm across. Lower "
            "it, or check geometry.unit"
        )
    targets, roughness = _targets(cleaned, geometry.smoothing, notes)
    smoothing = roughness if geometry.smoothing is None else geometry.smoothing
    size, natural = (
        float(size or min(default_size(targets), finest or np.inf)),
        natural_size(targets),
    )
    check_cells(
        case, sum(isotropic.expected_cells(t.mesh, t.sizes(size, natural)) for t in targets)
    )
    pieces = _cover(cleaned, targets, size, alarms)
    source = Triangles.joined([piece.target.mesh for _, piece in pieces])
    surface, flat = _joined(pieces), Triangles.joined([piece.flat for _, piece in pieces])
    carried = tagging.carry_over(cleaned, source, surface, geometry.region_field)
    warnings += [*carried.warnings, *_check_uses(case, cleaned, carried)]
    ends = _named_ends(cleaned, pieces)
    notes += left_out([*carried.skipped, *tagging.unused_curves(cleaned.content, source)])
    warnings += tagging.misleading_names(cleaned.content, source)

    samples = sample(surface)
    after = float(samples.areas.sum())
    typical, largest = _distances(cleaned.mesh, surface)
    # Flat faces miss a volume that falls by 4 when they are quartered.
    rough, coarse, fine = (
        abs(capped_volumes(m).sum()) for m in (cleaned.mesh, flat, quartered(surface))
    )
    volume = (4 * fine - coarse) / 3
    encloses = bool(encloses_clearly(cleaned.mesh).all())
    notes.append(
        (f"Smoothed below {smoothing:.3g} nm and fitted" if smoothing else "Fitted")
        + f" {len(surface.cells)} curved cells. The surface moved by {typical:.2g} nm (rms), at "
        f"most {largest:.2g} nm, and its area changed by {100 * (after / before - 1):+.2f}%"
        + (f" and its volume by {100 * (volume / rough - 1):+.2f}%." if encloses and rough else ".")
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
        "resolution_nm": subdividing.resolution(cleaned.mesh),
        "moved_rms_nm": typical,
        "moved_max_nm": largest,
        "area_before_nm2": before,
        "area_after_nm2": after,
        "worst_cell_quality": float(qualities.min()),
    }
    if encloses:
        report |= {"volume_before_nm3": float(rough), "volume_after_nm3": float(volume)}
    points = surface.points + cleaned.centre
    surface = Surface(points, surface.cells, ends, carried.regions, carried.fields)
    numbers = np.concatenate(
        [np.full(len(p.flat.faces), cleaned.numbers[t.mesh.origins[0]]) for t, p in pieces]
    )
    marks = np.reshape(alarms.marks, (-1, 3))
    return Imported(surface, size, notes, warnings, report, numbers, marks, roughness)


def fit_surface(cleaned: Cleaned, case: Case, finest: float | None = None) -> Imported:
    """Curved cells on the case's repaired mesh."""
    geometry = case.geometry
    try:
        return _fit(cleaned, case, finest)
    except FormatError as error:
        raise FitError(f"{source_name(geometry)}: {error}.") from None
    except isotropic.RemeshingError as error:
        where = None if error.where is None else cleaned.centre + error.where
        near = "" if where is None else f" near {place(where)} nm"
        raise FitError(
            f"{source_name(geometry)}: no smooth surface could be fitted{near}. {_REMEDY}", where
        ) from None


def import_surface(case: Case, finest: float | None = None) -> Imported:
    """The case's mesh as curved cells. The default size is at most `finest`."""
    cleaned = clean(case.geometry)
    if cleaned.choices:
        raise InputError(
            f"{case.origin}: {source_name(case.geometry)} leaves choices that change the physics "
            "(places are in nm):" + "".join(f"\n  {choice}" for choice in cleaned.choices)
        )
    return fit_surface(cleaned, case, finest)

"""From a case to its problem: the initial mesh, and what lies on it."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from operator import call
from typing import Any

import numpy as np

from fem_crista.case.model_kinds import is_paper_model
from fem_crista.case.placements import unscaled_placements
from fem_crista.case.resources import check_cells
from fem_crista.case.schema import Case
from fem_crista.case.species import fixed_shaping_species
from fem_crista.case.tables.ends import End
from fem_crista.case.tables.placement import Place
from fem_crista.case_reader import with_values
from fem_crista.configuration.distributions import distribute, within_curvatures
from fem_crista.configuration.ends import Ends, end_conditions
from fem_crista.configuration.meshed_case import is_imported
from fem_crista.configuration.numerics import USUAL_NUMERICS, Numerics
from fem_crista.configuration.poles import pulled_poles
from fem_crista.configuration.profile import profile
from fem_crista.configuration.spots import PlacementContext
from fem_crista.configuration.wall import read_wall
from fem_crista.errors import InputError
from fem_crista.frames import Floats, Indices, State
from fem_crista.importing.import_cache import imports_kept
from fem_crista.mesh.measures import VolumeRule, node_normals, resize
from fem_crista.mesh.meridian import Meridian, curve_mesh, node_parameters, spacing
from fem_crista.mesh.revolution import revolve
from fem_crista.mesh.sizing_function import Sizing
from fem_crista.mesh.surface import Surface, sample
from fem_crista.mesh.triangles import Triangles, unit
from fem_crista.problem.boundary_layers import (
    Layer,
    bending_layers,
    bending_length,
    graded,
    layer_warnings,
    wall_layers,
)
from fem_crista.problem.decay_lengths import (
    affordable_size,
    domain_edge_size,
    field_sizes,
    proton_edge_size,
)
from fem_crista.problem.initial_mesh import KNOWS_ALL_LENGTHS, other_initial_mesh
from fem_crista.problem.mesh_sizes import SHARES, UNRESOLVED, gaussians, imported_sizing, sizing
from fem_crista.problem.parameter_changes import Changes, with_parameter_values
from fem_crista.problem.problem import Problem

type Share = Callable[[Callable[[], Any]], Any]

_CURVATURE_SCALE = 6.0  # nm: half the width of a respiratory complex or an ATP synthase
_MOST_LEAN = 1.5, 10  # degrees: of a mesh, and of a label, whose noise is smoothed across a mirror
_COARSE = 1.5  # times the default size, which uses up the margin of the stated accuracy
_HELD: tuple[End, ...] = "clamped", "hinged"


@dataclass(frozen=True)
class _Request:
    """The arguments of `set_up` that bear on the mesh."""

    domain: str | None
    end_layer: float
    share: Share
    also: Sequence[Changes]
    numerics: Numerics


@dataclass(frozen=True)
class _Meshed:
    surface: Surface
    sizing: Sizing
    normals: Floats
    volume: VolumeRule | None  # None: the caps of an imported mesh are still to be measured
    warnings: list[str] = field(default_factory=list)
    report: dict[str, Any] = field(default_factory=dict)
    uncut: Triangles | None = None
    unresolved: list[str] = field(default_factory=list)  # warnings about boundary layers


def mesh_of_revolution(
    case: Case, domain: str, meridian: Meridian, sizes: Sizing
) -> tuple[Surface, Floats]:
    """The mesh and its exact normals. Those of the cells would blur a clamped end's slope, and
    make the displacement of a scaffolded shape five times less accurate."""
    along = spacing(meridian, lambda _, points, curvedness: sizes(points, curvedness))
    if domain == "axisymmetric":
        check_cells(case, int(along.segments.sum()))
        surface, t = curve_mesh(meridian, along.vertices()), node_parameters(along.vertices())
    else:
        check_cells(case, int(along.triangles))
        surface, t = revolve(meridian, along)
    across, tangents = surface.points[:, :-1], meridian.tangent(t)
    radial = across / np.maximum(np.linalg.norm(across, axis=1, keepdims=True), 1e-300)
    return surface, unit(np.column_stack([tangents[:, 1:] * radial, -tangents[:, 0]]))


def _curvature_radius(surface: Surface) -> float:
    """As `Samples.curvature_radius`, but finite on a plane."""
    at = sample(surface)
    return min(at.curvature_radius(), math.sqrt(at.areas.sum()))


def _with_anchoring(case: Case, surface: Surface) -> Case:
    if not case.model.scaffold or case.model.anchoring_length is not None:
        return case
    return with_values(case, {"model.anchoring_length": f"{_curvature_radius(surface):.4g} nm"})


def _layers(cases: list[Case], domain: str, meridian: Meridian, exact: Surface) -> list[Layer]:
    """Return the boundary layers of a shape of revolution, as thin as any of the cases has them."""
    case = cases[0]
    if case.model.mechanics == "rigid" or is_paper_model(case):
        return []
    length = min((bending_length(each, exact) for each in cases), key=lambda found: found.value)
    layers = [*bending_layers(case, domain, meridian, length)] if length.value < math.inf else []
    if (wall := read_wall(case)) and wall.points.shape[1] == 2:
        gap = min(each.contact.gap for each in cases if each.contact)
        layers += wall_layers(gap, domain, wall, exact)
    return layers


def _revolved(case: Case, request: _Request, others: list[Case]) -> tuple[Case, _Meshed]:
    domain, end_layer = request.domain or case.model.domain, request.end_layer
    shape = case.geometry.built_in
    meridian, length = (shape.meridian(), shape.typical_length()) if shape else (profile(case), 0)
    exact = curve_mesh(
        meridian, np.linspace(0, len(meridian.pieces), 300 * len(meridian.pieces) + 1)
    )
    case = _with_anchoring(case, exact)
    length = length or _curvature_radius(exact)
    sizes, *rest = (sizing(each, domain, length, end_layer, meridian) for each in (case, *others))
    features = dict.fromkeys(feature for each in (sizes, *rest) for feature in each.features)
    sizes = replace(sizes, features=tuple(features))
    layers = _layers([case, *others], domain, meridian, exact)
    if request.numerics.knows_all_lengths:
        sizes = graded(sizes, layers, meridian, domain, request.numerics.mesh_refinement)
    surface, normals = mesh_of_revolution(case, domain, meridian, sizes)
    volume = VolumeRule.about_axis(surface)
    if shape and (wanted := shape.area_and_volume()) and case.model.mechanics != "rigid":
        # The constraints keep the initial area and volume, so those must be the ones asked for.
        surface = resize(surface, volume, np.array(wanted), normals)
    unresolved = layer_warnings(sizes, layers, domain)
    return case, _Meshed(surface, sizes, normals, volume, unresolved=unresolved)


def _curvature_scale(
    entries: dict[str, Place], surface: Surface, roughness: float, warnings: list[str]
) -> float:
    """It follows the file and not geometry.smoothing, so that the proteins stay where they are."""
    usual = float(f"{max(_CURVATURE_SCALE, 1.5 * roughness):.2g}")
    for scale in usual, usual / 2:
        with contextlib.suppress(InputError):
            for key, entry in entries.items():
                within_curvatures(entry.model_copy(update={"curvature_scale": scale}), surface, key)
            break
    else:
        scale = 0.0
    if scale < usual:
        warnings.append(
            f"Averaged over {usual:g} nm, the curvature nowhere passes one of the limits that "
            f"place proteins, so curvature_scale is {scale:g} nm. They may sit on mere roughness."
        )
    return scale


def _mirrors(case: Case, surface: Surface) -> tuple[set[tuple[int, float]], list[str]]:
    """The planes of the mirror ends, and warnings of those at which the image has a kink."""
    normals, planes, warnings = node_normals(surface), set(), []
    for name, axis in end_conditions(case, surface, normals).mirror_axes.items():
        nodes = surface.ends[name]
        planes.add((axis, round(float(surface.points[nodes, axis].mean()), 4)))
        lean = math.degrees(math.asin(np.sqrt(np.mean(normals[nodes, axis] ** 2))))
        if lean > _MOST_LEAN[case.geometry.is_segmentation]:
            warnings.append(
                f"The membrane leans by {lean:.2g}° (rms) at the mirror end {name}. With its image "
                "it has a bend there that the file does not show, so results near it are off."
            )
    return planes, warnings


def _imported(case: Case, share: Share, others: list[Case]) -> tuple[Case, _Meshed]:
    from fem_crista.importing.pipeline import import_surface

    features = [*dict.fromkeys(f for each in (case, *others) for f in gaussians(each))]
    finest = min((feature.size for feature in features), default=None)
    imported = share(lambda: import_surface(case, finest))
    mirrors, leaning = _mirrors(case, imported.surface)
    if mirrors and case.geometry.is_segmentation:
        imported = share(lambda: import_surface(case, finest, mirrors))
    imported.warnings.extend(leaning)
    surface = imported.surface
    length = _curvature_radius(surface)
    sizes = imported_sizing(imported.size, imported.own_size, length, features)
    report: dict[str, Any] = imported.report | {"notes": imported.notes}
    shape = _Meshed(
        surface, sizes, node_normals(surface), None, imported.warnings, report, imported.uncut
    )
    if imported.roughness and (unscaled := unscaled_placements(case)):
        scale = _curvature_scale(unscaled, surface, imported.roughness, imported.warnings)
        case = with_values(case, {f"{key}.curvature_scale": f"{scale} nm" for key in unscaled})
        report["curvature_scale_nm"] = scale
        imported.notes.append(f"Proteins are placed by the curvature's mean over {scale:g} nm.")
    if case.geometry.smoothing is None:
        case = with_values(case, {"geometry.smoothing": f"{report['smoothing_nm']!r} nm"})
    return _with_anchoring(case, surface), shape


def _volume_rule(case: Case, shape: _Meshed, ends: Ends) -> VolumeRule:
    axes = set(ends.mirror_axes.values())
    if len(axes) == 3:
        raise InputError(
            f"{case.origin}: ends: mirror planes along all three axes are not supported. "
            "Make the loops of one axis clamped or hinged, or give more of the membrane."
        )
    return shape.volume or VolumeRule.with_caps(shape.surface, axes)


def _held_tip(case: Case, surface: Surface) -> Indices:
    held = getattr(case.geometry.built_in, "holds_tip", False) and not case.model.scaffold
    return surface.points[:, -1].argmax(keepdims=True)[: int(held)]


def _problem(case: Case, request: _Request) -> Problem:
    others = [with_values(case, changes) for changes in request.also]
    case, shape = (
        _imported(case, request.share, others)
        if is_imported(case)
        else _revolved(case, request, others)
    )
    surface, sizes, warnings = shape.surface, shape.sizing, list(shape.warnings)
    if case.mesh.size is None:
        case = with_values(case, {"mesh.size": f"{sizes.size!r} nm"})
    elif sizes.size > _COARSE * sizes.default:
        # In the case's own domain, which may not be the one that is solved.
        default = sizes.default * case.mesh.size / sizes.size
        warnings.append(
            f"mesh.size is above the default of {default:g} nm, so the stated accuracy "
            "may not hold. `run --error-estimate` measures it."
        )
    warnings += shape.unresolved
    ends, director = end_conditions(case, surface, shape.normals), shape.normals.copy()
    if surface.is_meridian and len(surface.ends) == 2 and not np.ptp(surface.points[[0, -1], 1]):
        radius = surface.points[surface.ends["junction"][0], 0]
        warnings.append(f"Both ends lie at one height. The junction is that at r = {radius:g} nm.")
    for name, axis in ends.mirror_axes.items():
        director[surface.ends[name], axis] = 0
    held = _held_tip(case, surface)
    if case.pull is not None:
        held = pulled_poles(case, surface, director, ends)
        director[held, :-1] = 0
    return Problem(
        case=case,
        surface=surface,
        sizing=sizes,
        director=unit(director),
        ends=ends,
        held=held,
        volume=_volume_rule(case, shape, ends),
        distributions=distribute(case, surface, PlacementContext(shape.uncut, warnings)),
        wall=read_wall(case),
        warnings=warnings,
        report=shape.report,
        uncut=shape.uncut,
        numerics=request.numerics,
    )


def set_up(
    case: Case,
    domain: str | None = None,
    end_layer: float = math.inf,
    share: Share = call,
    also: Sequence[Changes] = (),
    resumed: State | None = None,
    numerics: Numerics = USUAL_NUMERICS,
) -> Problem:
    """Mesh a case so that all of its lengths are resolved, and place its proteins.

    Args:
        case: What to set up.
        domain: In place of the case's own, for a shape of revolution.
        end_layer: A thickness that a linear tube's mesh must resolve at its ends.
        share: Gets the import of a mesh done, and its result to every rank.
        also: Other values of the keys, for which the mesh must serve too.
        resumed: A stored state. The mesh is then the one that the stored job began on.
        numerics: For an error estimate.
    """
    if resumed is not None and KNOWS_ALL_LENGTHS not in resumed:
        numerics = replace(numerics, knows_all_lengths=False)
    request = _Request(domain, end_layer, share, also, numerics)
    with imports_kept():
        problem = _resolved(case, request)
        begun = resumed and is_imported(case) and other_initial_mesh(resumed, problem.surface)
        if not begun:
            return problem
        return _resolved(
            case, replace(request, share=lambda work: replace(share(work), surface=begun))
        )


def _further_needs(problem: Problem) -> Iterator[tuple[str, float]]:
    """Yield the name of each length that may matter anywhere, and the edge length for it."""
    case, surface = problem.case, problem.surface
    yield from field_sizes(problem)
    if not problem.moves or is_paper_model(case):
        return
    if case.contact is not None:
        # Beyond this a cell bulges by more than the gap, and its samples no longer tell of it.
        yield "contact.gap", math.sqrt(8 * case.contact.gap * problem.sizing.length) / UNRESOLVED
    steps = [species for species in fixed_shaping_species(case) if species.width is None]
    if is_imported(case):
        has_layers = bool(steps or case.pull or len(problem.ends.nodes(surface, *_HELD)))
    else:
        has_layers = any(species.region is None for species in steps)
    if has_layers:
        length = bending_length(case, surface)
        domain = "axisymmetric" if surface.is_meridian else "surface"
        yield length.name, SHARES[domain].of_width * length.value


def _resolved(case: Case, request: _Request) -> Problem:
    """Return the problem on a mesh that is fine enough for the lengths which matter anywhere."""
    problem = _problem(case, request)
    served = [problem, *(with_parameter_values(problem, changes) for changes in request.also)]
    # Only on a mesh do the enzymes have densities, on which this depends.
    needs = {
        "the protons' decay length": min(map(proton_edge_size, served)),
        "the edge of a species' domain": min(map(domain_edge_size, served)),
    }
    finest = thinnest = min(needs.values())
    for what, needed in (need for each in served for need in _further_needs(each)):
        needs[what] = min(needed, needs.get(what, math.inf))
        if request.numerics.knows_all_lengths:
            thinnest = min(thinnest, UNRESOLVED * needed)
            finest = min(finest, needed) if problem.sizing.size > UNRESOLVED * needed else finest
    size = max(finest, affordable_size(problem))
    if case.mesh.size is None and size < problem.sizing.size:
        if request.domain not in (None, case.model.domain):
            size *= (
                sizing(case, case.model.domain, problem.sizing.length).size / problem.sizing.size
            )
        problem = _problem(with_values(case, {"mesh.size": f"{size:.3g} nm"}), request)
    problem.warnings.extend(
        f"Edges of {problem.sizing.size:.3g} nm are too long for {what}, which needs about "
        f"{needed:.2g} nm. Lower mesh.size, or measure the error with `run --error-estimate`."
        for what, needed in needs.items()
        if problem.sizing.size > UNRESOLVED * needed
    )
    thinnest = problem.sizing.size if problem.anchored else thinnest
    slack = min(problem.sizing.slack, max(1.0, thinnest / problem.sizing.size))
    if slack == problem.sizing.slack:
        return problem
    return replace(problem, sizing=replace(problem.sizing, slack=slack))

"""The update of the reference configuration: how distorted a mesh is, and a new one for it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fem_crista.case.resources import check_cells
from fem_crista.configuration.distributions import Attached
from fem_crista.configuration.poles import director_near_poles
from fem_crista.configuration.reference import Reference
from fem_crista.frames import Floats, Indices
from fem_crista.mesh.measures import exact_samples, node_means, node_normals, resize_pieces
from fem_crista.mesh.meridian import (
    Meridian,
    curve_mesh,
    evaluate,
    locate,
    node_parameters,
    spacing,
)
from fem_crista.mesh.quality import quality
from fem_crista.mesh.sizing_function import Sizing
from fem_crista.mesh.surface import Samples, Surface
from fem_crista.mesh.triangles import dot, unit
from fem_crista.problem.problem import Problem

# Takes data on the nodes or the cells of one mesh, and returns them on those of another.
type TransferMap = Callable[[Floats], Floats]

# Beyond these limits the error of a mesh is about twice that of a new mesh.
_LONGEST_SEGMENT = 1.6  # on a curve: a cell's length over the length that is wanted
_LARGEST_JUMP = 2.5  # on a curve: a cell's length over its neighbour's
_LARGEST_OFFSET = 0.12  # on a curve: see `_midnode_offsets`
_LONGEST_EDGE = 1.8  # on triangles: an edge's length over the length that is wanted
_LEAST_QUALITY = 0.45  # on triangles: see `quality`
# Triangles that sliding their nodes leaves more distorted than this would soon be due again.
_SLIDING_SUFFICES = 0.85
# A mesh is renewed when it has this many times the cells that a new one would.
_MOST_SURPLUS = 1.7
_SPARE = 1.12  # the cells that a growing curve gets, over those that it needs
_CENTRING_ITERATIONS = 8  # fixed-point iterations that move a curve's middle nodes to the middle
_CELL_SAMPLES = 16  # the points in a new cell of a curve over which old cell data are averaged


def _least_stretch(surface: Surface, origin: Floats) -> Floats:
    """Return for each cell the least ratio of an edge's length to its length at the start.

    `origin` holds the place of each node at the start of the run.
    """
    before = replace(surface, points=origin).edge_lengths()
    return (surface.edge_lengths() / np.maximum(before, 1e-100)).min(axis=1)


def _midnode_offsets(curve: Surface) -> Floats:
    """Return how far each cell's middle node lies off centre along its chord, in half chords."""
    first, last, middle = curve.points[curve.cells.T]
    return dot(2 * middle - first - last, last - first) / dot(last - first, last - first)


def _wanted_edges(surface: Surface, origin: Floats, sizing: Sizing, at: Samples) -> Floats:
    """Return the edge length in nm that a sizing asks for in each cell of a deformed mesh.

    `origin` holds the place of each node at the start, and `at` the surface's quadrature samples.
    """
    now, before = (points[surface.cells].mean(axis=1) for points in (surface.points, origin))
    return sizing(now, at.cell_means(at.curvedness), before, _least_stretch(surface, origin))


def _cell_surplus(surface: Surface, origin: Floats, sizing: Sizing) -> float:
    """Return the number of cells that a mesh has, over the number that a sizing asks for."""
    at = exact_samples(surface)
    wanted = _wanted_edges(surface, origin, sizing, at)
    if surface.is_meridian:
        return float(1 / np.mean(surface.edge_lengths()[:, 0] / wanted))
    equilateral_areas = 3**0.5 / 4 * wanted**2
    return float(1 / np.mean(at.areas.sum(axis=1) / equilateral_areas))


def initial_reference(problem: Problem) -> Reference:
    """Return the reference configuration with which a run begins: the problem's initial mesh."""
    surface, sizing = problem.surface, problem.sizing
    distorted = 0.0 if problem.anchored else distortion(surface, surface.points, sizing)
    # Only a mesh with slack begins finer than it should stay.
    is_as_meant = not problem.anchored and sizing.slack == 1
    surplus = _cell_surplus(surface, surface.points, sizing) if is_as_meant else 1.0
    attached = problem.distributions.attached
    return Reference(
        surface,
        problem.director,
        surface.points,
        attached,
        problem.held,
        distorted,
        max(surplus, 1.0),
    )


def has_too_many_cells(reference: Reference, surface: Surface, sizing: Sizing) -> bool:
    """Whether a new mesh on `surface`, which is the reference displaced, would be much smaller."""
    return _cell_surplus(surface, reference.origin, sizing) > _MOST_SURPLUS * reference.surplus


def distortion(
    surface: Surface, origin: Floats, sizing: Sizing, at: Samples | None = None
) -> float:
    """Return the distortion of a mesh, as a share of the limit at which it is remeshed.

    Above 1, some cell is too long for the shape or for a source, or is too misshapen. `origin`
    holds the place of each node at the start, and `at` the surface's quadrature samples, if known.
    """
    at = at or exact_samples(surface)
    lengths = surface.edge_lengths().max(axis=1)
    wanted = _wanted_edges(surface, origin, sizing, at)
    if surface.is_meridian:
        jump = np.exp(np.abs(np.diff(np.log(lengths))).max(initial=0))
        offset = np.abs(_midnode_offsets(surface)).max() / _LARGEST_OFFSET
        return float(max((lengths / wanted).max() / _LONGEST_SEGMENT, jump / _LARGEST_JUMP, offset))
    return float(
        max((lengths / wanted).max() / _LONGEST_EDGE, _LEAST_QUALITY / max(quality(surface), 1e-9))
    )


def _remeshed_curve(
    curve: Surface, origin: Floats, problem: Problem
) -> tuple[Surface, TransferMap, TransferMap]:
    """Divide a meridian into new cells of the lengths that the problem's sizing asks for.

    Returns the new mesh, and the maps of nodal data and of cell data onto it.
    """
    meridian = Meridian.of(curve)
    stretch = node_means(curve, _least_stretch(curve, origin))

    def sizes(t: Floats, points: Floats, curvedness: Floats) -> Floats:
        """Return the wanted edge lengths at the points of the curve with the parameters `t`."""
        local_stretch = np.interp(t, np.linspace(0, 1, len(stretch)), stretch)
        return problem.sizing(points, curvedness, evaluate(curve, origin, t), local_stretch)

    along = spacing(meridian, sizes, samples=len(curve.cells))
    needed, count = along.segments.sum(), len(curve.cells)
    check_cells(problem.case, int(needed))
    # With the same number of cells, the forms need not be set up again.
    if not needed <= count <= _SPARE**2 * needed:
        count = int(np.ceil(needed * _SPARE if needed > count else needed))
    vertices = along.vertices(needed / count)
    new, t = curve_mesh(meridian, vertices), node_parameters(vertices)
    if np.abs(_midnode_offsets(new)).max() > _LARGEST_OFFSET:
        # The offsets are the old mesh's. Handed on, they would grow until a cell folds.
        for _ in range(_CENTRING_ITERATIONS):
            t[1::2] -= _midnode_offsets(new) * np.diff(vertices) / 2
            new = replace(new, points=meridian.at(t))
    midpoints = np.arange(_CELL_SAMPLES) + 0.5
    inside = vertices[:-1, None] + np.diff(vertices)[:, None] * midpoints / _CELL_SAMPLES
    return (
        new,
        lambda values: evaluate(curve, values, t),
        lambda values: values[locate(curve, inside)[0]].mean(axis=1),
    )


def _remeshed(
    old: Reference, surface: Surface, problem: Problem
) -> tuple[Surface, Indices, TransferMap, TransferMap]:
    """Make a better mesh on `surface`, which is the reference `old` displaced.

    Triangles first have their nodes slid along the surface, and get new cells only if that is not
    enough. Returns the new mesh, its held nodes, and the maps of nodal and of cell data onto it.
    """
    origin, held = old.origin, old.held
    if surface.is_meridian:
        new, at_nodes, in_cells = _remeshed_curve(surface, origin, problem)
        return new, np.where(held > 0, len(new.points) - 1, 0), at_nodes, in_cells
    from fem_crista.mesh import remeshing

    sizing = problem.sizing
    new = remeshing.smooth_tangentially(surface, held)
    at_nodes = remeshing.interpolation(surface, new)
    is_distorted = distortion(new, at_nodes @ origin, sizing) > _SLIDING_SUFFICES
    if is_distorted or has_too_many_cells(old, surface, sizing):
        sizes = sizing(
            surface.points, 0.0, origin, node_means(surface, _least_stretch(surface, origin))
        )
        new, held = remeshing.remesh(surface, sizes, sizing.turn, held)
        check_cells(problem.case, len(new.cells))
        at_nodes = remeshing.interpolation(surface, new)
    return new, held, at_nodes.dot, remeshing.cell_transfer(surface, new).dot


def updated_reference(
    old: Reference, surface: Surface, sizes: Floats, problem: Problem, renew: bool
) -> tuple[Reference, TransferMap]:
    """Return a new reference configuration on a deformed surface, and the map of nodal data.

    Args:
        old: The reference configuration so far.
        surface: The mesh of `old`, displaced.
        sizes: The area and the volume that each piece keeps: see `resize_pieces`. A piece also
            keeps the totals of the proteins that are attached to it.
        problem: The problem that is being solved.
        renew: Whether to remesh, by sliding the nodes along the surface or by making new cells.
    """
    new, held = surface, old.held
    initial, surplus = old.distortion, old.surplus
    at_nodes: TransferMap = np.copy
    in_cells: TransferMap = np.copy
    thinned = old.attached.stretched(old.surface, surface)
    if renew:
        new, held, at_nodes, in_cells = _remeshed(old, surface, problem)
        initial = distortion(new, at_nodes(old.origin), problem.sizing)
        if len(new.cells) != len(surface.cells):
            surplus = _cell_surplus(new, at_nodes(old.origin), problem.sizing)
    director = node_normals(new)
    # On these ends the director is part of the boundary condition.
    kept = problem.ends.nodes(new, "clamped", "mirror")
    if problem.hints.has_singular_poles:
        director = director_near_poles(held, new, director)
    director[kept] = unit(at_nodes(old.director)[kept])
    director[held] = old.director[old.held]
    movable = director.copy()
    movable[problem.ends.nodes(new, "clamped", "hinged")] = movable[held] = 0
    new = resize_pieces(new, problem.volume, sizes, movable)
    attached = Attached(at_nodes(thinned.at_nodes), in_cells(thinned.in_cells))
    attached = attached.scaled_to(problem.distributions.attached.totals(problem.surface), new)
    origin = at_nodes(old.origin)
    return Reference(new, director, origin, attached, held, initial, surplus), at_nodes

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

type TransferMap = Callable[[Floats], Floats]

# The limits of a mesh, beyond which its error is about twice that of a new one. On a curve: a
# cell's length over that wanted, over its neighbour's, and its middle node's offset.
_LONGEST_SEGMENT, _LARGEST_JUMP, _LARGEST_OFFSET = 1.6, 2.5, 0.12
_LONGEST_EDGE, _LEAST_QUALITY = 1.8, 0.45
# Triangles that sliding their nodes leaves more distorted than this would soon be due again.
_SLIDING_SUFFICES = 0.85
# A mesh is renewed when it has this many times the cells that a new one would.
_MOST_SURPLUS = 1.7
_SPARE = 1.12  # the cells that a growing curve gets, over those that it needs


def _squeeze(surface: Surface, origin: Floats) -> Floats:
    """For each cell, the least factor by which an edge's length has changed since the start."""
    before = replace(surface, points=origin).edge_lengths()
    return (surface.edge_lengths() / np.maximum(before, 1e-100)).min(axis=1)


def _offsets(curve: Surface) -> Floats:
    """Of each middle node from the middle of its chord, in half chords."""
    first, last, middle = curve.points[curve.cells.T]
    return dot(2 * middle - first - last, last - first) / dot(last - first, last - first)


def _wanted_edges(surface: Surface, origin: Floats, sizing: Sizing, at: Samples) -> Floats:
    now, before = (points[surface.cells].mean(axis=1) for points in (surface.points, origin))
    return sizing(now, at.cell_means(at.curvedness), before, _squeeze(surface, origin))


def _surplus(surface: Surface, origin: Floats, sizing: Sizing) -> float:
    """The cells that it has, over those that it needs."""
    at = exact_samples(surface)
    wanted = _wanted_edges(surface, origin, sizing, at)
    if surface.is_meridian:
        return float(1 / np.mean(surface.edge_lengths()[:, 0] / wanted))
    return float(1 / np.mean(at.areas.sum(axis=1) / (3**0.5 / 4 * wanted**2)))


def initial_reference(problem: Problem) -> Reference:
    """Return the reference configuration with which a run begins: the problem's initial mesh."""
    surface, sizing = problem.surface, problem.sizing
    distorted = 0.0 if problem.anchored else distortion(surface, surface.points, sizing)
    # Only a mesh with slack begins finer than it should stay.
    is_as_meant = not problem.anchored and sizing.slack == 1
    surplus = _surplus(surface, surface.points, sizing) if is_as_meant else 1.0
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
    return _surplus(surface, reference.origin, sizing) > _MOST_SURPLUS * reference.surplus


def distortion(
    surface: Surface, origin: Floats, sizing: Sizing, at: Samples | None = None
) -> float:
    """Above 1, some cell is too long for the shape or for a source, or too misshapen."""
    at, lengths = at or exact_samples(surface), surface.edge_lengths().max(axis=1)
    wanted = _wanted_edges(surface, origin, sizing, at)
    if surface.is_meridian:
        jump = np.exp(np.abs(np.diff(np.log(lengths))).max(initial=0))
        offset = np.abs(_offsets(surface)).max() / _LARGEST_OFFSET
        return float(max((lengths / wanted).max() / _LONGEST_SEGMENT, jump / _LARGEST_JUMP, offset))
    return float(
        max((lengths / wanted).max() / _LONGEST_EDGE, _LEAST_QUALITY / max(quality(surface), 1e-9))
    )


def _redivided(
    curve: Surface, origin: Floats, problem: Problem
) -> tuple[Surface, TransferMap, TransferMap]:
    meridian, squeeze = Meridian.of(curve), node_means(curve, _squeeze(curve, origin))

    def sizes(t: Floats, points: Floats, curvedness: Floats) -> Floats:
        there = np.interp(t, np.linspace(0, 1, len(squeeze)), squeeze)
        return problem.sizing(points, curvedness, evaluate(curve, origin, t), there)

    along = spacing(meridian, sizes, samples=len(curve.cells))
    needed, count = along.segments.sum(), len(curve.cells)
    check_cells(problem.case, int(needed))
    # With the same number of cells, the forms need not be set up again.
    if not needed <= count <= _SPARE**2 * needed:
        count = int(np.ceil(needed * _SPARE if needed > count else needed))
    vertices = along.vertices(needed / count)
    new, t = curve_mesh(meridian, vertices), node_parameters(vertices)
    if np.abs(_offsets(new)).max() > _LARGEST_OFFSET:
        # The offsets are the old mesh's. Handed on, they would grow until a cell folds.
        for _ in range(8):
            t[1::2] -= _offsets(new) * np.diff(vertices) / 2
            new = replace(new, points=meridian.at(t))
    inside = vertices[:-1, None] + np.diff(vertices)[:, None] * (np.arange(16) + 0.5) / 16
    return (
        new,
        lambda values: evaluate(curve, values, t),
        lambda values: values[locate(curve, inside)[0]].mean(axis=1),
    )


def _renewed(
    old: Reference, surface: Surface, problem: Problem
) -> tuple[Surface, Indices, TransferMap, TransferMap]:
    """A better mesh on the same surface, and the maps of nodal and of cell data onto it."""
    origin, held = old.origin, old.held
    if surface.is_meridian:
        new, at_nodes, in_cells = _redivided(surface, origin, problem)
        return new, np.where(held > 0, len(new.points) - 1, 0), at_nodes, in_cells
    from fem_crista.mesh import remeshing

    sizing = problem.sizing
    new = remeshing.smooth_tangentially(surface, held)
    at_nodes = remeshing.interpolation(surface, new)
    is_distorted = distortion(new, at_nodes @ origin, sizing) > _SLIDING_SUFFICES
    if is_distorted or has_too_many_cells(old, surface, sizing):
        sizes = sizing(surface.points, 0.0, origin, node_means(surface, _squeeze(surface, origin)))
        new, held = remeshing.remesh(surface, sizes, sizing.turn, held)
        check_cells(problem.case, len(new.cells))
        at_nodes = remeshing.interpolation(surface, new)
    return new, held, at_nodes.dot, remeshing.cell_transfer(surface, new).dot


def updated_reference(
    old: Reference, surface: Surface, sizes: Floats, problem: Problem, renew: bool
) -> tuple[Reference, TransferMap]:
    """The reference on `surface`, which is `old` displaced, and the map of nodal data onto it.

    With `renew` the nodes slide along the surface, or the surface gets new cells. Each piece
    keeps the totals of what is attached to it, and its row of `sizes`: see `resize_pieces`.
    """
    new, held, initial, surplus = surface, old.held, old.distortion, old.surplus
    at_nodes: TransferMap = np.copy
    in_cells: TransferMap = np.copy
    thinned = old.attached.stretched(old.surface, surface)
    if renew:
        new, held, at_nodes, in_cells = _renewed(old, surface, problem)
        initial = distortion(new, at_nodes(old.origin), problem.sizing)
        if len(new.cells) != len(surface.cells):
            surplus = _surplus(new, at_nodes(old.origin), problem.sizing)
    director = node_normals(new)
    # There the director is part of the boundary condition.
    kept = problem.ends.nodes(new, "clamped", "mirror")
    if problem.hints.has_singular_poles:
        director = director_near_poles(held, new, director)
    director[kept], director[held] = unit(at_nodes(old.director)[kept]), old.director[old.held]
    movable = director.copy()
    movable[problem.ends.nodes(new, "clamped", "hinged")] = movable[held] = 0
    new = resize_pieces(new, problem.volume, sizes, movable)
    attached = Attached(at_nodes(thinned.at_nodes), in_cells(thinned.in_cells))
    attached = attached.scaled_to(problem.distributions.attached.totals(problem.surface), new)
    origin = at_nodes(old.origin)
    return Reference(new, director, origin, attached, held, initial, surplus), at_nodes

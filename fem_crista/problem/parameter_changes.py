"""A problem with other parameter values on the same mesh, as along a branch of steady states."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from fem_crista.case.placements import placements
from fem_crista.case_reader import with_values
from fem_crista.configuration.distributions import Attached, distribute
from fem_crista.configuration.reference import Reference
from fem_crista.configuration.spots import PlacementContext
from fem_crista.mesh.meridian import evaluate, locate
from fem_crista.problem.problem import Problem
from fem_crista.problem.reference_update import TransferMap

type Changes = Mapping[str, Any]  # new values by dotted key, as for `with_values`

_SAMPLES = 200  # the points on each initial segment among which a node's origin is sought


def with_parameter_values(problem: Problem, changes: Changes) -> Problem:
    """Return a copy of a problem with the same mesh, other values of some keys and no warnings.

    The proteins are placed anew only if the changes bear on a placement or on a species.
    """
    old = problem.case
    new = with_values(old, changes)
    distributions = problem.distributions
    if placements(old) != placements(new) or old.species != new.species:
        distributions = distribute(new, problem.surface, PlacementContext(problem.uncut, []))
    return replace(problem, case=new, distributions=distributions, warnings=[], volume_meshes={})


def are_proportional(one: Attached, other: Attached) -> bool:
    """Whether two sets of densities on one mesh differ only by a factor for each column."""
    shapes = [np.vstack([each.at_nodes, each.in_cells]) for each in (one, other)]
    first, second = (shape / np.abs(shape).max(axis=0, initial=1e-300) for shape in shapes)
    return bool(np.allclose(first, second, 0, 1e-9))


class DensityTransfer:
    """Moves the proteins' densities from the initial mesh onto a later reference configuration.

    A node of the later mesh takes the value at its origin, the place where it lay at the start.
    """

    def __init__(self, problem: Problem, reference: Reference) -> None:
        self._initial, self.reference = problem.surface, reference
        self._at_start = replace(reference.surface, points=reference.origin)

    @cached_property
    def _maps(self) -> tuple[TransferMap, TransferMap]:
        """The maps of nodal data and of cell data from the initial mesh to the reference's mesh."""
        initial, at_start = self._initial, self._at_start
        if not initial.is_meridian:
            from fem_crista.mesh import remeshing

            at_nodes = remeshing.interpolation(initial, at_start)
            return at_nodes.dot, remeshing.cell_transfer(initial, at_start).dot
        from scipy.spatial import KDTree

        samples = np.linspace(0, 1, _SAMPLES * len(initial.cells) + 1)
        tree = KDTree(evaluate(initial, initial.points, samples))
        t = samples[tree.query(at_start.points)[1]]  # each node's parameter on the initial curve
        # A later cell takes the mean over 16 evenly spaced points within it.
        inside = np.linspace(t[:-2:2], t[2::2], 33, axis=1)[:, 1::2]
        return (
            lambda values: evaluate(initial, values, t),
            lambda values: values[locate(initial, inside)[0]].mean(axis=1),
        )

    def attached(self, problem: Problem, is_proportional: bool) -> Attached:
        """Return the densities that a problem would have on the reference configuration.

        Args:
            problem: A problem on the initial mesh, which may have other parameter values.
            is_proportional: Whether its densities are multiples of those that the reference was
                made with. The reference's are then only rescaled, which is more accurate.
        """
        wanted = problem.distributions.attached
        found = self.reference.attached
        surface = self.reference.surface
        if np.array_equal(surface.points, self._initial.points):
            return wanted
        if not is_proportional:
            at_nodes, in_cells = self._maps
            found = Attached(at_nodes(wanted.at_nodes), in_cells(wanted.in_cells))
            found = found.stretched(self._at_start, surface)
        return found.scaled_to(wanted.totals(self._initial), surface)

"""A problem with other values of its keys, on the same mesh."""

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

type Changes = Mapping[str, Any]

_SAMPLES = 200  # of each segment, among which a node's origin is sought


def with_parameter_values(problem: Problem, changes: Changes) -> Problem:
    old, new, distributions = (
        problem.case,
        with_values(problem.case, changes),
        problem.distributions,
    )
    if ([*placements(old)], old.species) != ([*placements(new)], new.species):
        distributions = distribute(new, problem.surface, PlacementContext(problem.uncut, []))
    return replace(problem, case=new, distributions=distributions, warnings=[])


def are_proportional(one: Attached, other: Attached) -> bool:
    """Whether each list lies alike in both, whatever its total."""
    shapes = [np.vstack([each.at_nodes, each.in_cells]) for each in (one, other)]
    first, second = (shape / np.abs(shape).max(axis=0, initial=1e-300) for shape in shapes)
    return bool(np.allclose(first, second, 0, 1e-9))


class DensityTransfer:
    """Brings what a problem attaches to its initial shape onto a later reference configuration."""

    def __init__(self, problem: Problem, reference: Reference) -> None:
        self._initial, self.reference = problem.surface, reference
        self._at_start = replace(reference.surface, points=reference.origin)

    @cached_property
    def _maps(self) -> tuple[TransferMap, TransferMap]:
        initial, at_start = self._initial, self._at_start
        if not initial.is_meridian:
            from fem_crista.mesh import remeshing

            at_nodes = remeshing.interpolation(initial, at_start)
            return at_nodes.dot, remeshing.cell_transfer(initial, at_start).dot
        from scipy.spatial import KDTree

        samples = np.linspace(0, 1, _SAMPLES * len(initial.cells) + 1)
        t = samples[KDTree(evaluate(initial, initial.points, samples)).query(at_start.points)[1]]
        inside = np.linspace(t[:-2:2], t[2::2], 33, axis=1)[:, 1::2]
        return (
            lambda values: evaluate(initial, values, t),
            lambda values: values[locate(initial, inside)[0]].mean(axis=1),
        )

    def attached(self, problem: Problem, is_proportional: bool) -> Attached:
        """If it `is_proportional` to what the reference has, only the totals change."""
        wanted, found, surface = (
            problem.distributions.attached,
            self.reference.attached,
            self.reference.surface,
        )
        if np.array_equal(surface.points, self._initial.points):
            return wanted
        if not is_proportional:
            at_nodes, in_cells = self._maps
            found = Attached(at_nodes(wanted.at_nodes), in_cells(wanted.in_cells))
            found = found.stretched(self._at_start, surface)
        return found.scaled_to(wanted.totals(self._initial), surface)

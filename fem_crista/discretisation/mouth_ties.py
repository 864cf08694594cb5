"""The condition at a free mouth, where the lumen has the cytosol's concentration."""

from typing import NamedTuple

import numpy as np

from fem_crista.discretisation.layout import Layout
from fem_crista.frames import Floats, Indices
from fem_crista.problem.problem import Problem
from fem_crista.solvers.ties import HELD
from fem_crista.terms.unknowns import Unknown


class MouthTies(NamedTuple):
    """The condition c = c_cytosol at a free mouth, over the entries of a flat state.

    Attributes:
        masters: For each entry, the entry whose value it has. That is itself but at a free mouth,
            where it is the cytosol's, or `HELD` if the cytosol is.
        held: The stored number of each entry that is `HELD`, and 0 for all others.
    """

    masters: Indices
    held: Floats

    def applied(self, flat: Floats) -> Floats:
        """Return a copy of a state in which the mouth has the cytosol's values."""
        return np.where(self.masters == HELD, self.held, flat[self.masters])

    def are_met(self, flat: Floats) -> bool:
        """Whether a state obeys the condition. An initial one need not."""
        return bool(np.array_equal(flat, self.applied(flat)))


def mouth_entries(problem: Problem, layout: Layout, field: Unknown) -> Indices:
    """Return the entries of a flat state that a field of the lumen has at the mouth.

    A mixed lumen has one value, which is that of its mouth too.
    """
    entries = np.atleast_1d(layout.entries[field.name])
    if not field.is_in_volume:
        return entries
    return entries[np.unique(problem.volume_meshes[field.space].mouth)]


def mouth_ties(problem: Problem, layout: Layout) -> MouthTies:
    """Return the ties of all fields that have a free mouth."""
    ties = MouthTies(np.arange(layout.size), np.zeros(layout.size))
    for field in problem.compartment_fields:
        if (mouth := field.free_mouth) is not None:
            entries = mouth_entries(problem, layout, field)
            ties.masters[entries] = layout.entries[mouth.joins] if mouth.joins else HELD
            ties.held[entries] = 0 if mouth.joins else mouth.held / field.scale
    return ties

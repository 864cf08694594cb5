"""The equilibrium of a network that nothing drives, in which each step balances by itself."""

import math

import numpy as np

from fem_crista.case.schema import Case
from fem_crista.chemistry.conserved import mouth_passages
from fem_crista.chemistry.cycles import conversions
from fem_crista.chemistry.network import network, stoichiometry
from fem_crista.inputs.equations import Reactant

_ROUND_OFF = 1e-9  # in kT. A cycle that gains more is driven


def equilibrium_logarithms(case: Case) -> dict[Reactant, float] | None:
    """Return ln c* for each state, and each solute that is not held, in one detailed balance.

    In such a state Σ ν ln c* = ln(forward / backward) for every step. Each conserved sum leaves
    one ln c* free, and the solution of least norm is taken. The result is None if there is no such
    state, because protons, a one-way step, a cycle or the held solutes drive the network.
    """
    if case.protons is not None:
        return None
    reactions, steps, passages = network(case), conversions(case), mouth_passages(case)
    changes = [step.equation.changes for step in steps] + passages
    constants = [step.log_constant for step in steps] + [0.0] * len(passages)
    for row, change in enumerate(changes):
        for solute in reactions.held & change.keys():
            held = reactions.initial[solute]
            constants[row] -= change[solute] * (math.log(held) if held else -math.inf)
    if not np.isfinite(constants).all():
        return None
    reactants = [*reactions.free_solutes, *reactions.all_states]
    matrix = stoichiometry(changes, reactants).T
    logarithms = np.linalg.lstsq(matrix, np.array(constants))[0]
    if np.abs(matrix @ logarithms - constants).max(initial=0) > _ROUND_OFF:
        return None
    return dict(zip(reactants, logarithms.tolist(), strict=True))

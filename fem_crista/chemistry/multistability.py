"""Whether a network may have several steady states, by a sampled test of injectivity.

Two steady states with the same conserved amounts are possible only if the Jacobian of the reactions
is singular somewhere between them (Craciun and Feinberg 2005, SIAM J. Appl. Math. 65, 1526). So its
determinant must change sign. That is looked for at random states. Diffusion only adds a drain to
each solute, so the states have random drains too.
"""

import numpy as np

from fem_crista.case.schema import Case
from fem_crista.chemistry.network import network, stoichiometry
from fem_crista.frames import Floats

_SAMPLES = 400
_DECADES = 3  # by which the rates and the concentrations range, either way


def may_be_multistable(case: Case) -> bool:
    """Whether some rate constants would give a case's network more than one steady state.

    False is no proof, since only samples are tested. It holds for carriers and for binding.
    """
    reactions = network(case)
    solutes = [each for each in reactions.initial if each not in reactions.held]
    reactants = solutes + reactions.all_states
    one_way = [(s.equation.left, s.equation.changes) for s in reactions.steps]
    one_way += [
        (step.equation.right, {each: -change for each, change in step.equation.changes.items()})
        for step in reactions.steps
        if step.backward
    ]
    orders, changes = (stoichiometry([step[k] for step in one_way], reactants) for k in (0, 1))
    random = np.random.default_rng(0)

    def sampled(count: int) -> Floats:
        """Return rows of positive numbers whose logarithms are spread evenly."""
        return 10 ** random.uniform(-_DECADES, _DECADES, (_SAMPLES, count))

    # Each rate is a product of powers, so its derivative by ln c is its order times itself.
    jacobians = np.einsum("is,ns,js->nij", changes, sampled(len(one_way)), orders, optimize=True)
    drains = sampled(len(reactants))[:, None] * np.eye(len(reactants))
    return bool((np.linalg.slogdet(drains - jacobians).sign < 0).any())

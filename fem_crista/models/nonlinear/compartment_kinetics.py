"""What the reactions conserve, and how fast they are, where the fields lie on several meshes.

Each pool (one field in one connected region) is raised by a random, uniform amount, and its rows of
the residual are summed. Diffusion cancels in such a sum, unless it leaves through a held boundary.
So a weighted sum of pools that vanishes in every probe is a conservation law, and a linear fit to
the probes gives the rates.
"""

from functools import cached_property

import numpy as np

from fem_crista.discretisation.discretisation import Discretisation
from fem_crista.discretisation.pools import POOL_AMOUNTS
from fem_crista.frames import Floats
from fem_crista.models.nonlinear.kinetics import Kinetics
from fem_crista.solvers.ties import HELD
from fem_crista.terms.solution import Solution, Values

_PROBE = 0.1  # the share of its size by which a pool is raised, at most
_SPARE_PROBES = 3  # beyond one for each pool
_ROUND_OFF = 1e-12  # below this share of the gross rates, a net rate is zero


class CompartmentKinetics(Kinetics):
    """The `Kinetics` of a problem with compartments, near one solution. All is collective."""

    def __init__(self, discretisation: Discretisation, solution: Solution) -> None:
        """Find the mean of each pool, about which it is probed."""
        super().__init__(discretisation, solution)
        self._pools, ties = discretisation.pools, discretisation.mouth_ties
        self._means = self._pools.means(discretisation.to_vector(solution.stored))
        self._outside_pools = np.where(ties.masters == HELD, ties.held, solution.flat)
        self._outside_pools[self._pools.of_entry >= 0] = 0

    def _state(self, rises: Floats | float) -> Floats:
        """Return the flat state in which each pool is uniform, and above its mean by its rise."""
        return self._outside_pools + self._pools.spread(self._means + rises, self._pools.of_entry)

    @cached_property
    def _evolves(self) -> np.ndarray:
        """Whether each pool holds an amount of its own field.

        An inextensible membrane's tension does not: its balance is that of the area, which no rise
        changes. So that pool has no loss, and 1 stands in for its capacity and its gross rate.
        """
        return self._by_pool({field.name: float(field.evolves) for field in self._fields}) > 0

    @cached_property
    def _capacities(self) -> Floats:
        """The derivative of each pool's amount by its rise."""
        return np.where(self._evolves, self._discretisation.pool_capacities(self._state(0.0)), 1.0)

    def _by_pool(self, by_field: dict[str, float]) -> Floats:
        """Return for each pool the number that is given for its field."""
        values = self._discretisation.layout.unpack()
        for name, number in by_field.items():
            values[name][...] = number
        return self._pools.means(self._discretisation.to_vector(values))

    @cached_property
    def _relaxation(self) -> Floats:
        """Each pool's loss per rise by its `Balance.relaxation_rate`, which no probe can show."""
        per_s = {f.name: f.balance.relaxation_rate for f in self._fields if f.balance}
        return self._by_pool(per_s) * self._discretisation.problem.scales.time * self._capacities

    @cached_property
    def _samples(self) -> tuple[Floats, Floats, Floats]:
        """The pools' rises and net losses, with a row for each probe, and their gross rates."""
        shape = self._pools.count + _SPARE_PROBES, self._pools.count
        sizes = np.maximum(1, np.abs(self._means))
        rises = np.random.default_rng(0).uniform(0, _PROBE, shape) * sizes
        losses, gross = [], np.zeros(self._pools.count)
        for rise in rises:
            flat, relaxing = self._state(rise), self._relaxation * rise
            residual = self._discretisation.residual(flat, flat, drive=1.0, rate=0.0)
            losses.append(self._pools.sums(residual) + relaxing)
            gross = np.maximum(gross, self._pools.sums(np.abs(residual)) + relaxing)
        return (
            rises,
            np.array(losses) * self._evolves,
            np.where(self._evolves & (gross > 0), gross, 1),
        )

    @cached_property
    def _conserved_weights(self) -> Floats:
        """Rows of weights for the pools, with which their equations add up to nothing."""
        _, losses, gross = self._samples
        _, singular, sums = np.linalg.svd(losses / gross, full_matrices=False)
        weights = sums[singular < _ROUND_OFF] / gross
        return weights / np.abs(weights).max(axis=1, keepdims=True, initial=0)

    @cached_property
    def conserved(self) -> list[Values]:
        """The conservation laws: for each, weights of the equations whose reactions then cancel."""
        unpack, pools = self._discretisation.layout.unpack, self._pools
        return [unpack(pools.spread(row, pools.of_equation)) for row in self._conserved_weights]

    def conserved_amounts(
        self, totals: dict[str, Floats], time_scaling: dict[str, float]
    ) -> Floats:
        """Return the amount that each conservation law keeps, from `Discretisation.amounts`.

        They are in the units of the damping matrix that has the same `time_scaling`.
        """
        by_pool = self._by_pool({f.name: time_scaling.get(f.name, 1.0) for f in self._fields})
        return self._conserved_weights @ (by_pool * totals[POOL_AMOUNTS])

    @cached_property
    def rates(self) -> list[float]:
        """The moduli of the eigenvalues of the pools' exchange per s, but for conserved modes."""
        rises, losses, _ = self._samples
        jacobian = np.linalg.lstsq(np.column_stack([np.ones(len(rises)), rises]), losses)[0][1:]
        moduli = np.sort(np.abs(np.linalg.eigvals(jacobian / self._capacities)))
        per_s = moduli[len(self._conserved_weights) :] / self._discretisation.problem.scales.time
        return per_s[per_s > 0].tolist()

    @cached_property
    def slowest_rate(self) -> float:
        """Roughly the least rate, per s, at which a field reacts or diffuses from end to end."""
        diffusivities = [field.diffusivity for field in self._fields if field.diffusivity]
        rates = [*self.rates, *np.divide(diffusivities, self._squared_extent)]
        return self._discretisation.problem.hints.slowing * min(rates, default=np.inf)

    @cached_property
    def has_one_steady_state(self) -> bool:
        """Whether the fields can be solved for with no time derivative. That is never assumed."""
        return False


def kinetics_near(discretisation: Discretisation, solution: Solution) -> Kinetics:
    """Return the rates and the conservation laws of a problem's reactions near a solution."""
    kind = CompartmentKinetics if discretisation.problem.compartment_fields else Kinetics
    return kind(discretisation, solution)

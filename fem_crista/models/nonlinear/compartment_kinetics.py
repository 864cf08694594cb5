"""What the reactions conserve, and how fast they are, where the fields lie on several meshes.

A *pool* is one field in one connected region: of a volume, of the membrane, or a mixed compartment.
The pools are raised by random, uniform amounts, and each pool's rows of the residual are summed.
Diffusion cancels in such a sum, unless it leaves through a held boundary. So a weighted sum of
pools that vanishes in every probe is a conservation law, and a linear fit gives the rates.
"""

from functools import cached_property

import numpy as np

from fem_crista.discretisation.discretisation import Discretisation
from fem_crista.frames import Floats, Indices
from fem_crista.mesh.measures import pieces
from fem_crista.models.nonlinear.kinetics import Kinetics
from fem_crista.solvers.ties import HELD
from fem_crista.terms.solution import Solution, Values
from fem_crista.terms.unknowns import SITES, Unknown

_PROBE = 0.1  # the share of its size by which a pool is raised, at most
_SPARE_PROBES = 3  # beyond one for each pool
_ROUND_OFF = 1e-12  # below this share of the gross rates, a net rate is zero
_NO_POOL = -1


class CompartmentKinetics(Kinetics):
    """The `Kinetics` of a problem with compartments, near one solution. All is collective."""

    def __init__(self, discretisation: Discretisation, solution: Solution) -> None:
        """Number the pools, and make each uniform at its mean."""
        super().__init__(discretisation, solution)
        layout, ties = discretisation.layout, discretisation.mouth_ties
        labels = layout.unpack(np.full(layout.size, _NO_POOL))
        for field in self._fields:
            labels[field.name][...] = labels.flat.max() + 1 + self._regions(field)
        labels.flat[discretisation.functions.unknowns.fixed.flat != 0] = _NO_POOL
        # A free mouth belongs to the cytosol's pool, or to none.
        is_held = ties.masters == HELD
        labels.flat[:] = np.where(is_held, _NO_POOL, labels.flat[ties.masters])
        self._in_pool = labels.flat != _NO_POOL
        _, labels.flat[self._in_pool] = np.unique(labels.flat[self._in_pool], return_inverse=True)
        self._pool_of_entry = labels.flat[self._in_pool]
        self._pool_of_row = discretisation.to_vector(labels).astype(int)
        self._count = int(labels.flat.max()) + 1
        sums = np.bincount(self._pool_of_entry, solution.flat[self._in_pool])
        self._means = sums / np.bincount(self._pool_of_entry)
        self._base = np.where(is_held, ties.held, solution.flat)

    def _regions(self, field: Unknown) -> Indices | int:
        """Return the number of the connected region that each of a field's values belongs to."""
        problem = self._discretisation.problem
        if field.is_in_volume:
            return problem.volume_meshes[field.space].regions
        if field.space == SITES:
            return pieces(problem.surface)[problem.sites.nodes]
        if field.space == "global":
            return np.arange(field.size) if field.size > 1 else 0
        return self._piece

    def _state(self, rises: Floats) -> Floats:
        """Return the flat state in which each pool is uniform, and above its mean by its rise."""
        flat = self._base.copy()
        flat[self._in_pool] = (self._means + rises)[self._pool_of_entry]
        return flat

    def _by_pool(self, rows: Floats) -> Floats:
        """Return the sum of each pool's rows of a solver vector, over all ranks."""
        local = np.bincount(self._pool_of_row + 1, rows, self._count + 1)[1:]
        return np.sum(self._discretisation.functions.spaces.comm.allgather(local), axis=0)

    @cached_property
    def _samples(self) -> tuple[Floats, Floats, Floats]:
        """The pools' rises and their net losses, with a row for each probe, and their gross rates."""
        shape = self._count + _SPARE_PROBES, self._count
        sizes = np.maximum(1, np.abs(self._means))
        rises = np.random.default_rng(0).uniform(0, _PROBE, shape) * sizes
        losses, gross = [], np.zeros(self._count)
        for flat in map(self._state, rises):
            residual = self._discretisation.residual(flat, flat, drive=1.0, rate=0.0)
            losses.append(self._by_pool(residual))
            gross = np.maximum(gross, self._by_pool(np.abs(residual)))
        return rises, np.array(losses), np.where(gross > 0, gross, 1)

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
        laws = [self._discretisation.layout.unpack() for _ in self._conserved_weights]
        for law, weights in zip(laws, self._conserved_weights, strict=True):
            law.flat[self._in_pool] = weights[self._pool_of_entry]
        return laws

    @cached_property
    def rates(self) -> list[float]:
        """The moduli of the eigenvalues of the pools' exchange per s, but for the conserved modes."""
        rises, losses, _ = self._samples
        jacobian = np.linalg.lstsq(np.column_stack([np.ones(len(rises)), rises]), losses)[0][1:]
        before, after = self._state(np.zeros(self._count)), self._state(rises[0] + _PROBE)
        with_storage = self._discretisation.residual(after, before, drive=1.0, rate=1.0)
        storage = with_storage - self._discretisation.residual(after, before, drive=1.0, rate=0.0)
        # A field that does not evolve, or a pool that round-off hides, has no capacity.
        capacities = np.maximum(self._by_pool(storage) / (rises[0] + _PROBE), _ROUND_OFF)
        moduli = np.sort(np.abs(np.linalg.eigvals(jacobian / capacities)))
        per_s = moduli[len(self._conserved_weights) :] / self._discretisation.problem.scales.time
        return per_s[per_s > 0].tolist()

    @cached_property
    def slowest_rate(self) -> float:
        """Roughly the least rate, per s, at which a field reacts or diffuses from end to end."""
        diffusivities = [field.diffusivity for field in self._fields if field.diffusivity]
        return min([*self.rates, *np.divide(diffusivities, self._squared_extent)], default=np.inf)

    @cached_property
    def has_one_steady_state(self) -> bool:
        """Whether the fields can be solved for with no time derivative. That is never assumed."""
        return False


def kinetics_near(discretisation: Discretisation, solution: Solution) -> Kinetics:
    """Return the rates and the conservation laws of a problem's reactions near a solution."""
    kind = CompartmentKinetics if discretisation.problem.compartment_fields else Kinetics
    return kind(discretisation, solution)

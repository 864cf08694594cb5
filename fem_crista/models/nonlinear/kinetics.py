"""What the reactions conserve, and how fast they are, found by probing them near one state.

The fields are raised by random amounts, and the integrals of their rates are measured. A sum of
rates that vanishes in every probe is a conservation law. A least-squares fit to the probes gives
the Jacobian of the reactions, and its eigenvalues their rates.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy  # loads a subpackage at first use, which a small run never gets to

from fem_crista.discretisation.discretisation import Discretisation
from fem_crista.frames import Floats
from fem_crista.mesh.measures import pieces
from fem_crista.terms.solution import Solution, Values
from fem_crista.terms.unknowns import MOMENT, SHAPE

# Each field is raised by up to this share of its size, which keeps a fraction below 1.
_PROBE = 0.1
# The shape moves by less, in its entries length, so that no cell folds.
_SHAPE_PROBE = 1e-4
# The bending moment changes the curvature, on which a reaction may depend.
_MOMENT_PROBE = 1e-2
# Below this share of the gross rates, a net rate is round-off.
_ROUND_OFF = 1e-13
# An unknown with less than this weight in a conserved sum is no part of it.
_ABSENT = 1e-6


class _LinearFit(NamedTuple):
    """The reactions on one connected piece, to first order in the stored values of the fields.

    Attributes:
        jacobian: Entry (i, j) is the derivative by field i of the net rate of field j, per area.
        capacities: The derivative of each field's amount per area by that field.
        conserved_sums: Rows of weights, for which the weighted sum of the rates vanishes.
    """

    jacobian: Floats
    capacities: Floats
    conserved_sums: Floats


class Kinetics:
    """The reactions of a problem near one solution, at full drive. Every method is collective.

    A global unknown counts as one more field on each piece.
    """

    def __init__(self, discretisation: Discretisation, solution: Solution) -> None:
        """Draw the seeded random changes of the fields with which the reactions are probed."""
        self._discretisation = discretisation
        self._solution = solution
        self._fields = [u for u in discretisation.problem.unknowns.values() if u.balance]
        self._piece = pieces(solution.surface)  # of each node
        sizes = [
            1 if field.solver.is_exponent else max(1, np.abs(solution.stored[field.name]).max())
            for field in self._fields
        ]
        # Twice as many probes as a linear fit has coefficients. Each row raises every field.
        count = len(self._fields)
        self._probes = np.random.default_rng(0).uniform(0, _PROBE, (2 * count + 2, count)) * sizes
        # The square of the distance over which a field diffuses from end to end, in nm².
        width = np.ptp(solution.surface.points, 0).max()
        self._squared_extent = max(solution.totals["area"], width**2)

    def _probe(self, probe: Floats, random: np.random.Generator | None) -> Floats:
        """Return the net rates, the gross rates and the amounts per area, by field and piece.

        The fields are first raised by `probe`: uniformly, or with `random` node by node.
        """
        functions, solution = self._discretisation.functions, self._solution
        values = functions.layout.unpack(solution.flat.copy())
        rises = {field.name: rise for field, rise in zip(self._fields, probe, strict=True)}
        if random and functions.problem.moves:
            rises[SHAPE] = _SHAPE_PROBE * random.uniform()
            rises[MOMENT] = _MOMENT_PROBE * random.uniform()
        for name, rise in rises.items():
            values[name][...] += rise * (random.uniform(size=values[name].shape) if random else 1)
        totals = self._discretisation.diagnostics.by_piece(solution.reference, values.flat, 1.0)
        zero = 0 * totals["area"]
        tables = []
        for table in "net", "gross", "amount":
            tables.append([totals.get(f"{field.name} {table}", zero) for field in self._fields])
        sample = np.array(tables) / totals["area"]
        for index, (field, rise) in enumerate(zip(self._fields, probe, strict=True)):
            if field.balance and field.balance.relaxation_rate:
                loss = field.balance.relaxation_rate * field.scale * rise / totals["area"]
                sample[:2, index] += [-loss, loss]
            if field.diffusivity:
                # A field drains through a Dirichlet boundary about as fast as it diffuses there.
                is_open = np.bincount(self._piece, functions.unknowns.fixed[field.name]) > 0
                drain = is_open * field.diffusivity / self._squared_extent * field.scale * rise
                sample[:2, index] += [-drain, drain]
        return sample

    def _probe_all(self, random: np.random.Generator | None = None) -> Floats:
        """Return the results of all probes, with the axes (piece, table, probe, field).

        The three tables are the net rates, the gross rates and the amounts, per area. With `random`
        the fields are raised node by node. The result is empty if any value is not finite.
        """
        if not self._fields:
            return np.zeros(0)
        samples = np.transpose([self._probe(p, random) for p in self._probes], (3, 1, 0, 2))
        return samples if np.isfinite(samples).all() else np.zeros(0)

    def _cancelling_sums(self, net: Floats, gross: Floats) -> tuple[Floats, Floats]:
        """Return the sums of rates that vanish in every probe, by an SVD, and each rate's size.

        The sums are orthonormal rows of weights for the rates over their sizes.
        """
        test_scales = self._discretisation.functions.unknowns.test_scale
        scales = np.array([test_scales[field.name].value for field in self._fields])
        size = np.where(gross.any(axis=0), gross.max(axis=0), 1 / scales)
        _, singular, sums = np.linalg.svd(net / size)
        return sums[singular < _ROUND_OFF], size * scales

    @cached_property
    def conserved(self) -> list[Values]:
        """The conservation laws: for each, weights of the equations whose reactions then cancel."""
        is_global = np.array([field.space == "global" for field in self._fields], dtype=bool)
        laws = []
        with_global: dict[int, Floats] = {}  # by piece, the sum that includes a global unknown
        samples = self._probe_all(np.random.default_rng(1))
        for piece, (net, gross, _) in enumerate(samples):
            sums, sizes = self._cancelling_sums(net, gross)
            global_weights = sums[:, is_global].sum(axis=1)
            if global_weights @ global_weights > _ABSENT**2:
                # Split the sums into one with the global unknown, and the others without it.
                weights = global_weights @ sums / sizes
                with_global[piece] = weights / weights[is_global]
                sums = scipy.linalg.null_space([global_weights]).T @ sums
            laws += [self._weights_as_state({piece: row / sizes * ~is_global}) for row in sums]
        if with_global:
            laws += self._laws_across_pieces(with_global, len(samples))
        return laws

    def _laws_across_pieces(self, weights: dict[int, Floats], piece_count: int) -> list[Values]:
        """Return the conservation laws that include a global unknown, from each piece's `weights`.

        A global unknown is conserved only together with what its group's pieces trade for it.
        """
        laws = []
        for field in self._fields:
            if field.space != "global":
                continue
            groups = field.group_of_each(piece_count)
            for group in np.unique(groups):
                members = np.flatnonzero(groups == group).tolist()
                if all(piece in weights for piece in members):
                    laws.append(self._weights_as_state({p: weights[p] for p in members}))
        return laws

    def conserved_amounts(
        self, totals: dict[str, Floats], time_scaling: dict[str, float]
    ) -> Floats:
        """Return the amount that each conservation law keeps, from `Discretisation.amounts`.

        They are in the units of the damping matrix that has the same `time_scaling`.
        """
        functions = self._discretisation.functions
        conserved_amounts = np.zeros(len(self.conserved))
        _, first_nodes = np.unique(self._piece, return_index=True)
        for field in self._fields:
            amounts = totals.get(f"{field.name} amount", 0.0) + field.baseline * totals["area"]
            test_scale = functions.unknowns.test_scale[field.name].value
            amounts *= test_scale * functions.step.per_time.value
            amounts *= time_scaling.get(field.name, 1.0)
            # A law's weight is uniform on a piece, so one entry stands for each piece.
            is_global = field.space == "global"
            entries = field.group_of_each(len(first_nodes)) if is_global else first_nodes
            for index, law in enumerate(self.conserved):
                weights = np.atleast_1d(law[field.equation_rows])[entries]
                conserved_amounts[index] += (amounts * weights).sum()
        return conserved_amounts

    def _weights_as_state(self, by_piece: dict[int, Floats]) -> Values:
        """Return weights of the equations as a state, from each field's weight on some pieces."""
        values = self._discretisation.functions.layout.unpack()
        for piece, weights in by_piece.items():
            for field, weight in zip(self._fields, weights, strict=True):
                entries = np.atleast_1d(values[field.equation_rows])
                if field.space == "global":
                    entries[field.group_of_each(int(self._piece.max()) + 1)[piece]] = weight
                else:
                    entries[self._piece == piece] = weight
        values.flat[:] /= np.abs(values.flat).max()
        return values

    @cached_property
    def _linear_fits(self) -> list[_LinearFit]:
        """For each connected piece, the least-squares fit of its reactions to uniform probes."""
        design = np.column_stack([np.ones(len(self._probes)), self._probes])
        scales = np.array([field.scale for field in self._fields])
        fits = []
        for net, gross, amounts in self._probe_all():
            # The first row of a fit is its constant part.
            jacobian = np.linalg.lstsq(design, net)[0][1:]
            amount_slopes = np.diag(np.linalg.lstsq(design, amounts)[0][1:])
            capacities = np.where(amount_slopes > 0, amount_slopes, scales)
            conserved_sums, _ = self._cancelling_sums(net, gross)
            fits.append(_LinearFit(jacobian, capacities, conserved_sums))
        return fits

    @cached_property
    def rates(self) -> list[float]:
        """The moduli of the eigenvalues of the reactions, per s, but for the conserved modes."""
        rates = []
        for fit in self._linear_fits:
            moduli = sorted(np.abs(np.linalg.eigvals(fit.jacobian / fit.capacities)))
            # Each conservation law has an eigenvalue of zero, to within round-off.
            rates += [rate for rate in moduli[len(fit.conserved_sums) :] if rate]
        return rates

    @cached_property
    def slowest_rate(self) -> float:
        """Roughly the least rate, per s, at which a field reacts or diffuses from end to end."""
        rates = list(self.rates)
        for index, field in enumerate(self._fields):
            if field.diffusivity > 0:
                # A buffer slows diffusion: only the free share of an added amount moves.
                mean_stored = self._solution.stored[field.name].mean()
                free = field.scale * np.exp(field.is_logarithmic * mean_stored)
                free_shares = [free / fit.capacities[index] for fit in self._linear_fits]
                rates.append(field.diffusivity * min([1.0, *free_shares]) / self._squared_extent)
        return self._discretisation.problem.hints.slowing * min(rates, default=np.inf)

    @cached_property
    def has_one_steady_state(self) -> bool:
        """Whether the fields have one steady state: all is linear, diffuses and decays."""
        if not all(field.diffusivity for field in self._fields if field.evolves):
            return False
        if not self._linear_fits:
            return False
        evolves = np.array([field.evolves for field in self._fields], dtype=bool)
        for fit in self._linear_fits:
            all_decay = (np.diag(fit.jacobian)[evolves] < 0).all()
            none_is_conserved = (np.abs(fit.conserved_sums[:, evolves]) < _ABSENT).all()
            if not (all_decay and none_is_conserved):
                return False
        return (
            self._discretisation.problem.guarantees.linear_transport
            and self._discretisation.has_linear_reactions
        )

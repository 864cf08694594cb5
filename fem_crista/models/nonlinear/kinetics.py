"""What the reactions conserve, and how fast they are, found by probing them near one state.

The fields are raised by random amounts, and the integrals of their rates are measured. A sum of
rates that vanishes in every probe is a conservation law. A least-squares fit to the probes gives
the Jacobian of the reactions, and its eigenvalues their rates.
"""

from functools import cached_property

import numpy as np
import scipy  # loads a subpackage at first use, which a small run never gets to

from fem_crista.discretisation.discretisation import Discretisation
from fem_crista.frames import Floats
from fem_crista.mesh.measures import pieces
from fem_crista.terms.solution import Solution, Values
from fem_crista.terms.unknowns import MOMENT, SHAPE

# Each field is raised by up to this share of its size, which keeps a fraction below 1. The shape
# moves by less, in its own length, so that no cell folds.
_PROBE, _SHAPE_PROBE = 0.1, 1e-4
_MOMENT_PROBE = 1e-2  # it changes the curvature, on which a reaction may depend
# Below this share of the gross rates, a net rate is round-off.
_ROUND_OFF = 1e-13
# An unknown with less than this weight in a conserved sum is no part of it.
_ABSENT = 1e-6


class Kinetics:
    """The reactions of a problem near one solution, at full drive. Every method is collective.

    A global unknown counts as one more field on each piece.
    """

    def __init__(self, discretisation: Discretisation, solution: Solution) -> None:
        self._discretisation, self._solution = discretisation, solution
        self._fields = [u for u in discretisation.problem.unknowns.values() if u.balance]
        self._piece = pieces(solution.surface)
        count, stored = len(self._fields), solution.stored
        sizes = [
            1 if f.solver.is_exponent else max(1, np.abs(stored[f.name]).max())
            for f in self._fields
        ]
        self._probes = np.random.default_rng(0).uniform(0, _PROBE, (2 * count + 2, count)) * sizes
        # Of the membrane from end to end, squared.
        self._extent = max(solution.totals["area"], np.ptp(solution.surface.points, 0).max() ** 2)

    def _sample(self, probe: Floats, random: np.random.Generator | None) -> Floats:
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
        zero, parts = 0 * totals["area"], ("net", "gross", "amount")
        sample = np.array(
            [[totals.get(f"{f.name} {p}", zero) for f in self._fields] for p in parts]
        )
        sample /= totals["area"]
        for index, (field, rise) in enumerate(zip(self._fields, probe, strict=True)):
            if field.diffusivity:
                # Where it is fixed, it drains about as fast as it diffuses there.
                is_open = np.bincount(self._piece, functions.unknowns.fixed[field.name]) > 0
                drain = is_open * field.diffusivity / self._extent * field.scale * rise
                sample[:2, index] += [-drain, drain]
        return sample

    def _samples(self, random: np.random.Generator | None = None) -> Floats:
        """Return the samples of all probes, with the axes (piece, table, probe, field).

        The tables are those of `_sample`. The result is empty if any value is not finite.
        """
        if not self._fields:
            return np.zeros(0)
        samples = np.transpose([self._sample(p, random) for p in self._probes], (3, 1, 0, 2))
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
        found, shared = [], {}
        samples = self._samples(np.random.default_rng(1))
        for piece, (net, gross, _) in enumerate(samples):
            sums, size = self._cancelling_sums(net, gross)
            if (share := sums[:, is_global].sum(axis=1)) @ share > _ABSENT**2:
                weights = share @ sums / size
                shared[piece] = weights / weights[is_global]
                sums = scipy.linalg.null_space([share]).T @ sums
            found += [self._weights({piece: row / size * ~is_global}) for row in sums]
        # A global unknown is conserved only together with what each piece trades for it.
        for field in (field for field in self._fields if field.space == "global" and shared):
            groups = field.group_of_each(len(samples))
            for members in (
                np.flatnonzero(groups == group).tolist() for group in np.unique(groups)
            ):
                if shared.keys() >= set(members):
                    found.append(self._weights({piece: shared[piece] for piece in members}))
        return found

    def conserved_amounts(
        self, totals: dict[str, Floats], time_scaling: dict[str, float]
    ) -> Floats:
        """Return the amount that each conservation law keeps, from the `totals` of each piece.

        They are in the units of the damping matrix that has the same `time_scaling`.
        """
        functions, found = self._discretisation.functions, np.zeros(len(self.conserved))
        firsts = np.unique(self._piece, return_index=True)[1]
        for field in self._fields:
            amounts = totals.get(f"{field.name} amount", 0.0) + field.baseline * totals["area"]
            amounts *= (
                functions.unknowns.test_scale[field.name].value * functions.step.per_time.value
            )
            amounts *= time_scaling.get(field.name, 1.0)
            for index, weights in enumerate(self.conserved):
                own = np.atleast_1d(weights[field.equation_rows])
                at = field.group_of_each(len(firsts)) if field.space == "global" else firsts
                found[index] += (amounts * own[at]).sum()
        return found

    def _weights(self, by_piece: dict[int, Floats]) -> Values:
        """Return weights of the equations as a state, from each field's weight on some pieces."""
        values = self._discretisation.functions.layout.unpack()
        for piece, weights in by_piece.items():
            for field, weight in zip(self._fields, weights, strict=True):
                own = np.atleast_1d(values[field.equation_rows])
                if field.space == "global":
                    own[field.group_of_each(int(self._piece.max()) + 1)[piece]] = weight
                else:
                    own[self._piece == piece] = weight
        values.flat[:] /= np.abs(values.flat).max()
        return values

    @cached_property
    def _slopes(self) -> list[tuple[Floats, Floats, Floats]]:
        """For each piece: the Jacobian of the rates, the amounts' slopes, the cancelling sums."""
        design, found = np.column_stack([np.ones(len(self._probes)), self._probes]), []
        for net, gross, amounts in self._samples():
            rates, capacities = (np.linalg.lstsq(design, y)[0][1:] for y in (net, amounts))
            scales = np.array([field.scale for field in self._fields])
            capacity = np.where(np.diag(capacities) > 0, np.diag(capacities), scales)
            found.append((rates, capacity, self._cancelling_sums(net, gross)[0]))
        return found

    @cached_property
    def rates(self) -> list[float]:
        """The moduli of the eigenvalues of the reactions, per s, but for the conserved modes."""
        return [
            rate
            for slopes, capacity, still in self._slopes
            for rate in sorted(np.abs(np.linalg.eigvals(slopes / capacity)))[len(still) :]
            if rate
        ]

    @cached_property
    def slowest_rate(self) -> float:
        """Roughly the least rate, per s, at which a field reacts or diffuses from end to end."""
        rates = list(self.rates)
        for index, field in enumerate(self._fields):
            free = field.scale * np.exp(
                field.is_logarithmic * self._solution.stored[field.name].mean()
            )
            mobile = min([1.0, *(free / capacity[index] for _, capacity, _ in self._slopes)])
            rates += [field.diffusivity * mobile / self._extent] * (field.diffusivity > 0)
        return min(rates, default=np.inf)

    @cached_property
    def has_one_steady_state(self) -> bool:
        """Whether the fields forget their past: all is linear, and each diffuses and decays."""
        evolves = np.array([field.evolves for field in self._fields], dtype=bool)
        return (
            all(field.diffusivity for field in self._fields if field.evolves)
            and bool(self._slopes)
            and all(
                (np.diag(slopes)[evolves] < 0).all() and (np.abs(still[:, evolves]) < _ABSENT).all()
                for slopes, _, still in self._slopes
            )
            and self._discretisation.problem.guarantees.linear_transport
            and self._discretisation.has_linear_reactions
        )

"""The mechanics about a state at rest: its equations, and its outputs to first order."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from fem_crista.frames import Floats
from fem_crista.laws import Moduli
from fem_crista.models.nonlinear import economies
from fem_crista.models.nonlinear.diagnostics import Solution
from fem_crista.models.nonlinear.discretisation import Discretisation
from fem_crista.models.nonlinear.unknowns import Values
from fem_crista.solvers.first_order import LinearEvolution
from fem_crista.solvers.jacobian_factors import (
    Block,
    pad_to_square,
    submatrix,
    submatrix_without_zeros,
)
from fem_crista.terms.built_in import SHAPE
from fem_crista.terms.coupling import Coupling

# Outputs are the nonlinear model's, at a change of this size in the stored unknowns, scaled back.
_PROBE = 1e-6


def _scaled_back(probed: Mapping[str, Any], rest: Mapping[str, Any], factor: float) -> dict:
    return {key: rest[key] + (probed[key] - rest[key]) / factor for key in probed}


class Tangent:
    """A change is this rank's part of the mechanical unknowns. Every method is collective."""

    def __init__(self, discretisation: Discretisation, rest: Floats, drag: float) -> None:
        self.discretisation, self._drag = discretisation, drag
        self.problem = problem = discretisation.problem
        found = discretisation.diagnostics.solution(discretisation.reference, rest, 0.0)
        self.rest = replace(found, reference=replace(found.reference, origin=found.surface.points))
        mechanical = [
            u for u in problem.unknowns.values() if u.block != "fields" and u not in problem.fields
        ]
        self._rows = self._rows_of(*(u.name for u in mechanical))
        self._shape = np.searchsorted(self._rows.rows, self._rows_of(SHAPE).rows)
        self.nothing = np.zeros(len(self._rows.rows))

    def _rows_of(self, *names: str) -> Block:
        functions, owned = self.discretisation.functions, self.discretisation.newton.owned_sizes
        return economies.rows_of([self.problem.unknowns[n] for n in names], functions, owned)

    @cached_property
    def _protons(self) -> Block:
        return self._rows_of("h")

    @cached_property
    def equations(self) -> LinearEvolution:
        discretisation, rows = self.discretisation, self._rows
        stiffness, damping = discretisation.matrices(self.rest.flat, {}, self._drag, 0.0, False)
        # Only the shape has a time derivative. Taking its columns alone keeps the memory low.
        narrow = submatrix_without_zeros(damping, rows, self._rows_of(SHAPE))
        damping.destroy()
        coupling = submatrix_without_zeros(stiffness, rows, self._protons)
        # With its zeros: on a pattern that is not symmetric, MUMPS pivots badly.
        own = submatrix(stiffness, rows, rows)
        stiffness.destroy()
        parts = pad_to_square(narrow, self._shape), coupling
        blocks = {
            name: block._replace(rows=np.searchsorted(rows.rows, block.rows), is_symmetric=True)
            for name, block in discretisation.blocks.items()
            if name != "fields"
        }
        problem, drag = self.problem, self._drag
        return LinearEvolution(
            own, *parts, lambda rate: blocks if economies.splits(problem, rate, drag) else {}
        )

    def cause(self, fields: Values) -> Floats:
        """At each node, what the mechanics is linear in."""
        return self.problem.term(Coupling).straightened(fields["h"])

    def own_part(self, cause: np.ndarray) -> np.ndarray:
        values = self.discretisation.functions.unpack(np.zeros(len(self.rest.flat), cause.dtype))
        values["h"][:] = cause
        return self.discretisation.to_vector(values)[self._protons.rows]

    def reach(self, change: Floats) -> float:
        """The largest displacement, as stored."""
        return self.equations.max_norm(change[self._shape])

    def whole(self, change: Floats) -> Values:
        vector = np.zeros(sum(self.discretisation.newton.owned_sizes))
        vector[self._rows.rows] = change
        return self.discretisation.to_values(vector)

    def part(self, flat: Floats) -> Floats:
        """The inverse of `whole`."""
        values = self.discretisation.functions.unpack(flat)
        return self.discretisation.to_vector(values)[self._rows.rows]

    def point_data(self, solution: Solution) -> dict[str, Floats]:
        return {k: v for t in self.problem.built_ins for k, v in t.point_data(solution).items()}

    @cached_property
    def data_at_rest(self) -> dict[str, Floats]:
        return self.point_data(self.rest)

    def outputs(self, change: Floats, cause: Floats | None) -> "Outputs":
        values = self.whole(change)
        if cause is not None:
            values["h"][:] = cause
        return Outputs(self, values.flat)

    def second_order(
        self, change: Floats, before: Floats, fields: Values, drive: float, rate: float
    ) -> float:
        """How far one correction by the nonlinear equations would move a step's end, relative."""
        now, past = (self.whole(each) for each in (change, before))
        now["h"][:] = fields["h"]
        states = self.rest.flat + now.flat, self.rest.flat + past.flat
        at_rest = self.discretisation.residual(self.rest.flat, self.rest.flat, drive, rate)
        left = (self.discretisation.residual(*states, drive, rate) - at_rest)[self._rows.rows]
        if not self.equations.max_norm(np.nan_to_num(left, nan=np.inf)) < 1e100:
            return np.inf
        return self.reach(self.equations.solve(rate, left)) / self.reach(change)


class Outputs:
    """Of the state at rest plus `change`."""

    def __init__(self, tangent: Tangent, change: Floats) -> None:
        self._tangent, rest = tangent, tangent.rest
        diagnostics = tangent.discretisation.diagnostics
        self._factor = factor = _PROBE / (np.abs(change).max() or _PROBE)
        self._probed = probed = diagnostics.solution(rest.reference, rest.flat + factor * change, 0)
        stored = tangent.discretisation.functions.unpack(rest.flat + change)
        unknowns = tangent.problem.unknowns
        self.solution = replace(
            rest,
            stored=stored,
            values=rest.values
            | {name: u.value(stored[name]) for name, u in unknowns.items() if not u.exponent},
            surface=diagnostics.surface(rest.reference, stored.flat),
            moduli=Moduli(**_scaled_back(probed.moduli._asdict(), rest.moduli._asdict(), factor)),
            attached=_scaled_back(probed.attached, rest.attached, factor),
            totals=_scaled_back(probed.totals, rest.totals, factor),
            forces=_scaled_back(probed.forces, rest.forces, factor),
        )

    def point_data(self) -> dict[str, Floats]:
        tangent, solution = self._tangent, self.solution
        data = _scaled_back(tangent.point_data(self._probed), tangent.data_at_rest, self._factor)
        return data | {"displacement_nm": solution.surface.points - solution.reference.origin}

"""The mechanics of a membrane, linearised about its state at rest: equations and outputs."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from fem_crista.discretisation.blocks import rows_of, uses_blocks
from fem_crista.discretisation.discretisation import Discretisation
from fem_crista.frames import Floats
from fem_crista.laws import Moduli
from fem_crista.models.nonlinear.measures import term_data
from fem_crista.solvers.first_order import LinearEvolution
from fem_crista.solvers.jacobian_factors import (
    Block,
    pad_to_square,
    submatrix,
    submatrix_without_zeros,
)
from fem_crista.terms.solution import Solution, Values
from fem_crista.terms.unknowns import SHAPE

# Outputs are the nonlinear model's at a change of this size in the stored numbers, scaled back up.
_PROBE = 1e-6


def _scaled_back(probed: Mapping[str, Any], rest: Mapping[str, Any], factor: float) -> dict:
    """Extrapolate values linearly to a whole change, from those `probed` at `factor` times it."""
    return {key: rest[key] + (probed[key] - rest[key]) / factor for key in probed}


class LinearMechanics:
    """The equations M ẏ + K y + B c = 0 for a small change y of the shape, the flow and the forces.

    c are the *inputs*: the nodal fields through which the terms act on the mechanics, one after
    the other in one whole array. A *change* is this rank's part of y. Every method is collective.

    Attributes:
        rest: The state about which the equations are linearised.
        drag: The artificial drag on normal motion. It may be set until `equations` is first read.
        no_change: The change that is zero.
    """

    def __init__(self, discretisation: Discretisation, rest: Floats, drag: float) -> None:
        """Linearise the equations of a discretisation about `rest`, a flat steady state."""
        self.discretisation = discretisation
        self.drag = drag
        self.problem = problem = discretisation.problem
        solution = discretisation.diagnostics.solution(discretisation.reference, rest, 0.0)
        from_rest = replace(solution.reference, origin=solution.surface.points)
        self.rest = replace(solution, reference=from_rest)
        fields = [field.name for field in problem.fields]
        mechanical = [
            name
            for name, unknown in problem.unknowns.items()
            if unknown.solver.block != "fields" and name not in fields
        ]
        self._rows = self._rows_of(*mechanical)
        self._shape_rows = np.searchsorted(self._rows.rows, self._rows_of(SHAPE).rows)
        # By a field's name, the function that gives its input from its stored values.
        self._inputs: dict[str, Callable[[Floats], Floats]] = {}
        for term in problem.terms:
            self._inputs |= term.linear_inputs()
        self.no_change = np.zeros(len(self._rows.rows))

    def _rows_of(self, *names: str) -> Block:
        """Return this rank's rows of some unknowns in the nonlinear model's matrices."""
        unknowns = [self.problem.unknowns[name] for name in names]
        return rows_of(
            unknowns, self.discretisation.functions, self.discretisation.newton.system.owned_sizes
        )

    @cached_property
    def _input_rows(self) -> Block:
        """This rank's rows of the input fields in the nonlinear model's matrices."""
        return self._rows_of(*self._inputs)

    @cached_property
    def equations(self) -> LinearEvolution:
        """The solver of the linear equations, with K, M and B cut from the nonlinear Jacobian."""
        discretisation, rows = self.discretisation, self._rows
        drag = self.drag
        stiffness, damping = discretisation.matrices(
            self.rest.flat, time_scaling={}, drag=drag, drive=0.0, for_modes=False
        )
        problem = self.problem
        # Only the shape has a time derivative. Taking its columns alone keeps the memory low.
        shape_columns = submatrix_without_zeros(damping, rows, self._rows_of(SHAPE))
        damping.destroy()
        coupling = submatrix_without_zeros(stiffness, rows, self._input_rows)
        # With its zeros: on a pattern that is not symmetric, MUMPS pivots badly.
        mechanical = submatrix(stiffness, rows, rows)
        stiffness.destroy()
        blocks = {
            name: block._replace(rows=np.searchsorted(rows.rows, block.rows), is_symmetric=True)
            for name, block in discretisation.blocks.items()
            if name != "fields"
        }
        return LinearEvolution(
            mechanical,
            pad_to_square(shape_columns, self._shape_rows),
            coupling,
            lambda rate: blocks if uses_blocks(problem, rate, drag) else {},
        )

    @property
    def largest_expected_input(self) -> float:
        """The most that the step control expects the stored number of any input to reach."""
        return min(
            (self.problem.unknowns[name].solver.largest_expected for name in self._inputs),
            default=0.0,
        )

    def inputs(self, fields: Mapping[str, Floats]) -> Floats:
        """Return the inputs that belong to a state of the fields, as one whole array."""
        return np.ravel([linear(fields[name]) for name, linear in self._inputs.items()])

    def _put_inputs(self, values: Values, inputs: np.ndarray) -> None:
        """Write an array of inputs into their fields of a state, in place."""
        for name, part in zip(
            self._inputs, inputs.reshape(-1, len(self.rest.surface.points)), strict=True
        ):
            values[name][:] = part

    def local_inputs(self, inputs: np.ndarray) -> np.ndarray:
        """Return this rank's part of a whole array of inputs, real or complex, for `equations`."""
        values = self.discretisation.layout.unpack(np.zeros(len(self.rest.flat), inputs.dtype))
        self._put_inputs(values, inputs)
        return self.discretisation.to_vector(values)[self._input_rows.rows]

    def largest_displacement(self, change: Floats) -> float:
        """Return the largest |ξ| in a change, over the typical length."""
        local = np.abs(change[self._shape_rows]).max(initial=0)
        return float(max(self.discretisation.functions.spaces.comm.allgather(local)))

    def as_whole_state(self, change: Floats) -> Values:
        """Return a change as a whole state, in which all that is not mechanical is zero."""
        vector = np.zeros(sum(self.discretisation.newton.system.owned_sizes))
        vector[self._rows.rows] = change
        return self.discretisation.to_values(vector)

    def local_change(self, flat: Floats) -> Floats:
        """Return this rank's part of the mechanical unknowns in a whole flat state."""
        values = self.discretisation.layout.unpack(flat)
        return self.discretisation.to_vector(values)[self._rows.rows]

    def outputs(self, change: Floats, inputs: Floats | None) -> "FirstOrderOutputs":
        """Return the outputs of the state at rest plus a change, under given inputs or none."""
        values = self.as_whole_state(change)
        if inputs is not None:
            self._put_inputs(values, inputs)
        return FirstOrderOutputs(self.discretisation, self.rest, values.flat)

    def second_order_share(
        self,
        change: Floats,
        before: Floats,
        fields: Mapping[str, Floats],
        drive: float,
        rate: float,
    ) -> float:
        """Return how far the nonlinear equations would move the end of a step, relative to it.

        That is the size of one Newton correction with the linear matrices. The step is one of
        backward Euler at `rate`, from the change `before` to `change`, under the given fields.
        """
        now, past = self.as_whole_state(change), self.as_whole_state(before)
        for name in self._inputs:
            now[name][:] = fields[name]
        rest, residual = self.rest.flat, self.discretisation.residual
        at_rest = residual(rest, rest, drive, rate)
        left = (residual(rest + now.flat, rest + past.flat, drive, rate) - at_rest)[self._rows.rows]
        if not self.equations.max_norm(np.nan_to_num(left, nan=np.inf)) < 1e100:
            return np.inf
        correction = self.equations.solve(rate, left)
        return self.largest_displacement(correction) / self.largest_displacement(change)


class FirstOrderOutputs:
    """The outputs of a state at rest plus a whole flat `change`, to first order in that change.

    They are found by a finite difference of the nonlinear model's outputs.

    Attributes:
        solution: The changed state, with its moduli, totals and forces to first order.
    """

    def __init__(self, discretisation: Discretisation, rest: Solution, change: Floats) -> None:
        """Measure the state at a small multiple of `change`, and scale the differences back up."""
        self._problem, self._rest = discretisation.problem, rest
        diagnostics = discretisation.diagnostics
        self._factor = factor = _PROBE / (np.abs(change).max() or _PROBE)
        self._probed = probed = diagnostics.solution(rest.reference, rest.flat + factor * change, 0)
        stored = discretisation.layout.unpack(rest.flat + change)
        linear_values = {
            name: unknown.value(stored[name])
            for name, unknown in self._problem.unknowns.items()
            if not unknown.solver.is_exponent
        }
        self.solution = replace(
            rest,
            stored=stored,
            values=rest.values | linear_values,
            surface=diagnostics.surface(rest.reference, stored.flat),
            moduli=Moduli(**_scaled_back(probed.moduli._asdict(), rest.moduli._asdict(), factor)),
            attached=_scaled_back(probed.attached, rest.attached, factor),
            totals=_scaled_back(probed.totals, rest.totals, factor),
            forces=_scaled_back(probed.forces, rest.forces, factor),
        )

    def point_data(self) -> dict[str, Floats]:
        """Return the terms' output fields at the nodes, to first order."""
        probed, at_rest = (term_data(self._problem, each) for each in (self._probed, self._rest))
        displacement = self.solution.surface.points - self.solution.reference.origin
        return _scaled_back(probed, at_rest, self._factor) | {"displacement_nm": displacement}

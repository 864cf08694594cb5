"""A problem on one set of cells: its residual, solved for a step, and its two matrices."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from petsc4py import PETSc

from fem_crista.configuration.distributions import Attached
from fem_crista.errors import InputError
from fem_crista.fem.jit_cache import compile_expression
from fem_crista.frames import Floats, Indices
from fem_crista.laws import Law
from fem_crista.mesh.measures import exact_samples, node_means
from fem_crista.models.nonlinear import economies
from fem_crista.models.nonlinear.diagnostics import Diagnostics
from fem_crista.models.nonlinear.forms import is_linear, residuals
from fem_crista.models.nonlinear.safeguards import check_stiffness
from fem_crista.models.nonlinear.state import FormState
from fem_crista.models.nonlinear.unknowns import Functions, Values
from fem_crista.problem.problem import Problem
from fem_crista.problem.reference import Reference
from fem_crista.solvers.jacobian_factors import Block
from fem_crista.solvers.newton import Newton
from fem_crista.solvers.projection import Projection
from fem_crista.solvers.time_stepper import StepFailed
from fem_crista.terms.built_in import SHAPE

# The iterations that cost as much as a new Jacobian: on triangles, and where it is cheap, which is
# on a curve or beside the residual of nonlinear reactions alone.
_JACOBIAN_LAG = 16, 3
# A Jacobian serves for steps within these factors of its own. With a drag, all that are this many
# times the membrane's own time have much the same one.
_SIMILAR_STEPS, _LONG_STEP = (0.55, 1.8), 100
# A power of two, so that a state less itself is exactly nothing. It lifts the damping far above
# the stiffness's round-off.
_LARGE_RATE = 2.0**60
_AT_POLE = 0.25


class Discretisation:
    """BDF coefficients and the drag are in the problem's scales. Every method is collective."""

    def __init__(
        self, problem: Problem, reference: Reference, law: Law | None, comm: MPI.Intracomm
    ) -> None:
        self.problem, self.functions = problem, Functions(problem, reference, comm)
        self._state = FormState(self.functions, law)
        with self.functions.recording() as self._constants:
            self._forms = forms = residuals(self._state)
            self.is_driven = any(self.functions.drive in form.constants() for form in forms)
            if problem.case.drive and not self.is_driven:
                raise InputError(
                    f"{problem.case.origin}: drive: no term uses it. Remove the table."
                )
            self.diagnostics = Diagnostics(self._state)
        is_cheap = reference.surface.is_meridian or not (problem.moves or self.is_linear)
        lag = _JACOBIAN_LAG[is_cheap]
        self.newton = Newton(forms, list(self.functions.now.values()), self.functions.bcs, lag)
        exponents = self.functions.unpack()
        for name, unknown in problem.unknowns.items():
            exponents[name][...] = unknown.exponent and unknown.mean is None
        self.newton.damped_rows = np.flatnonzero(self.to_vector(exponents))
        self.solves_loosely = True  # where that is safe. Off where states are to be subtracted
        self.newton.likely_solves = economies.likely_solves(problem)
        self._inexact_tolerance = economies.InexactNewtonTolerance(problem)
        self._rebalancing = economies.Rebalancing(self.functions, forms[0])
        self._linearised_at: dict[str, Floats] = {}
        self.set_reference(reference)

    def set_reference(self, reference: Reference) -> None:
        self.reference, self.newton.jacobian_outdated = reference, True
        self.functions.set_reference(reference)
        at = exact_samples(reference.surface)
        curvedness = node_means(reference.surface, at.cell_means(at.curvedness))
        if self.problem.case.pull is not None:
            # A tip that is lifted whole turns only where it slopes, and not at its singular pole.
            curvedness *= np.maximum(np.linalg.norm(reference.director[:, :-1], axis=1), _AT_POLE)
        self.sharpness = np.maximum(1, curvedness * self.problem.scales.length)

    def constants_for(self, problem: Problem, verify: bool = False) -> Floats | None:
        """Those of the forms for a problem that differs in its values alone, found by writing the
        forms again. None if they are other forms, which only `verify` is sure to see."""
        with self.functions.rehearsing(problem) as constants:
            state = FormState(self.functions, self._state.law)
            forms = residuals(state)
            self.diagnostics.formulas(state)
        if [c.value.shape for c in constants] != [c.value.shape for c in self._constants] or (
            verify and [f.signature() for f in forms] != [f.signature() for f in self._forms]
        ):
            return None
        return np.concatenate([constant.value.ravel() for constant in constants])

    def set_problem(self, problem: Problem, attached: Attached, constants: Floats) -> None:
        """With what it attaches to the reference, and its constants. NaN leaves one as it is."""
        functions = self.functions
        functions.set_problem(problem)
        stops = np.cumsum([constant.value.size for constant in self._constants])
        for index in np.unique(
            np.searchsorted(stops, np.flatnonzero(~np.isnan(constants)), "right")
        ):
            old = self._constants[index].value.reshape(-1)
            new = constants[stops[index] - old.size : stops[index]]
            old[:] = np.where(np.isnan(new), old, new)
        self.problem, self.newton.jacobian_outdated = problem, True
        if attached is not self.reference.attached:
            self.reference = replace(self.reference, attached=attached)
            functions.set_attached(attached)
        vars(self).pop("_stationary", None)
        if any(data.equation for data, _ in functions.data.values()):
            self._find_data()

    def relative_displacement(self, flat: Floats) -> float:
        """The largest in a state, over the reference's local radius of curvature."""
        if not self.problem.moves:
            return 0.0
        return float(np.abs(self.functions.unpack(flat)[SHAPE] * self.sharpness).max())

    def _find_data(self) -> Values:
        """On the initial shape, whose uniform state it returns."""
        functions, values = self.functions, self.functions.unpack()
        for name, unknown in self.problem.unknowns.items():
            values[name][...] = unknown.initial / unknown.scale
        for data, function in functions.data.values():
            if data.equation is not None:
                self.settle(values, 0.0)
                functions.load(values.flat, 0.0)
                test = ufl.TestFunction(function.function_space)
                Projection(data.equation(self._state, test), function).solve()
        return values

    def initial_state(self, drive: float) -> Values:
        """At rest on the initial shape. It also finds the terms' data, which belong to no drive."""
        functions, values = self.functions, self._find_data()
        # Only now, or a scaffold would hold on to them.
        for term in self.problem.built_ins:
            for name, seed in term.seeds().items():
                values[name][:] = seed
        functions.load(values.flat, drive)
        for term in self.problem.built_ins:
            for name, value in term.given(self._state).items():
                given = functions.nodal_function()
                given.interpolate(compile_expression(value, given.function_space))
                values[name][:] = functions.get(given)[:, 0] / self.problem.unknowns[name].scale
        self.settle(values, drive)
        return values

    @functools.cached_property
    def _stationary(self) -> dict[str, tuple[fem.Function, Projection]]:
        found = {}
        for name, unknown in self.problem.unknowns.items():
            if unknown.dual_to:
                function = self.functions.function_for(name)
                state = replace(self._state, placeholders={name: function})
                residual = state.stationarity(name, ufl.TestFunction(function.function_space))
                found[name] = function, Projection(residual, function)
        return found

    def settle(self, values: Values, drive: float) -> None:
        """Sets the unknowns that follow from the others, by making the energy stationary."""
        for name, (function, projection) in self._stationary.items():
            self.functions.load(values.flat, drive)
            self.check_stiffness()
            fixed, stored = (
                v[name].reshape(len(v[name]), -1) for v in (self.functions.fixed, values)
            )
            projection.solve(
                self.functions.numbering(function).blocks(np.flatnonzero(fixed.all(axis=1)))
            )
            found = self.functions.get(function)
            stored[: len(found)] = found
            stored[fixed != 0] = 0

    def check_stiffness(self) -> None:
        check_stiffness(self.diagnostics.moduli(), self.reference.surface)

    def _set_step(
        self,
        past: Sequence[Floats],
        drive: float,
        bdf: Floats,
        time_scaling: Mapping[str, float],
        drag: float,
    ) -> None:
        functions = self.functions
        for function, numbers, flat in zip(
            functions.past, functions.global_past, past, strict=False
        ):
            spaces = functions.unpack(flat).spaces
            functions.put(function, spaces["nodes"])
            numbers.value[:] = spaces["global"]
        functions.drive.value, functions.bdf.value[:], functions.drag.value = drive, bdf, drag
        for name, constant in functions.time_scaling.items():
            constant.value = time_scaling.get(name, 1.0)
        self._choose_blocks()

    @functools.cached_property
    def blocks(self) -> dict[str, Block]:
        return economies.blocks(self.functions, self.newton.owned_sizes)

    def _choose_blocks(self) -> None:
        functions = self.functions
        splits = economies.splits(self.problem, functions.bdf.value[0], float(functions.drag.value))
        self.newton.jacobian_outdated |= bool(self.newton.blocks) and not splits
        self.newton.blocks = self.blocks if splits else {}

    def solve(
        self,
        guess: Floats,
        past: Sequence[Floats],
        drive: float,
        bdf: Floats,
        time_scaling: Mapping[str, float],
        drag: float,
        tolerance_factor: float,
    ) -> Values:
        """The state after one step from `past`."""
        self._set_step(past, drive, bdf, time_scaling, drag)
        if self._linearised_at:
            then, now = self._linearised_at["rates"][0], bdf[0]
            both_long = max(then, now) < 1 / _LONG_STEP and self.problem.moves and drag
            similar = _SIMILAR_STEPS[0] * then <= now <= _SIMILAR_STEPS[1] * then
            self.newton.jacobian_outdated |= not (both_long or similar)
        self.functions.load(guess)
        loose = bool(
            self.solves_loosely and self.problem.anchored and self._inexact_tolerance and not drag
        )
        self._inexact_tolerance.begin()
        guessed = self.functions.now["nodes"].x.array.copy()
        norm = functools.partial(self._convergence_norm, tolerance_factor, loose, guessed)
        try:
            self.newton.solve(norm, self._note_linearisation, self.check_stiffness, not loose)
            if loose:
                self._rebalancing.apply()
            self.check_stiffness()
        except StepFailed:
            self.newton.jacobian_outdated = True
            raise
        return self.functions.collect()

    @functools.cached_property
    def is_linear(self) -> bool:
        return is_linear(self._state)

    def escaping(self, name: str, flat: Floats, drive: float) -> float:
        """What leaves per time where an unknown is fixed, in the state that ends the last step."""
        functions = self.functions
        if not functions.fixed[name].any():
            return 0.0
        where = functions.unpack()
        where[name][...] = functions.fixed[name]
        functions.load(flat, drive)
        entering = self.newton.unconstrained_residual() @ functions.local(where)[0]
        return -functions.comm.allreduce(entering) / float(functions.test_scale[name].value)

    def linear_response(self, past: Sequence[Floats], drive: float, bdf: Floats) -> Values:
        """The first of Newton's updates in a step. It is not finite if that fails."""
        self._set_step(past, drive, bdf, {}, 0.0)
        self.functions.load(past[0])
        self.newton.take_linear_step()
        return self.functions.collect()

    def matrices(
        self,
        flat: Floats,
        time_scaling: Mapping[str, float],
        drag: float,
        drive: float = 1.0,
        for_modes: bool = True,
    ) -> tuple[PETSc.Mat, PETSc.Mat]:
        """The stiffness and the damping at a steady state. The caller owns them."""
        jacobians, self.functions.linearised.value = [], float(for_modes)
        # The Jacobian of a backward Euler step is stiffness + rate × damping.
        for rate in 0.0, _LARGE_RATE:
            self._set_step([flat] * 2, drive, np.array([rate, -rate, 0.0]), time_scaling, drag)
            self.functions.load(flat)
            jacobians.append(self.newton.assemble_new_jacobian())
        (stiffness, damping), self.newton.jacobian_outdated = jacobians, True
        self.functions.linearised.value = 0.0
        damping.axpy(-1.0, stiffness, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        damping.scale(1 / _LARGE_RATE)
        return stiffness, damping

    def residual(self, flat: Floats, before: Floats, drive: float, rate: float) -> Floats:
        """This rank's part, for a backward Euler step."""
        self._set_step([before] * 2, drive, np.array([rate, -rate, 0.0]), {}, 0.0)
        self.functions.load(flat)
        return self.newton.residual().array_r.copy()

    def to_values(self, vector: Floats) -> Values:
        """The inverse of `to_vector`."""
        self.newton.set_unknowns(vector)
        return self.functions.collect()

    def to_vector(self, values: Values) -> Floats:
        """This rank's part, in the numbering of the matrices."""
        parts = zip(self.functions.local(values), self.newton.owned_sizes, strict=True)
        return np.concatenate([part[:owned] for part, owned in parts])

    def row_numbers(self, name: str) -> Indices:
        """In the matrices, of a nodal scalar at each node."""
        now, first = self.functions.now["nodes"], self.newton.first_row
        rows = self.functions.numbering(now).gather(first + np.arange(len(now.x.array)))
        return rows[:, self.functions.indices[name][1]].astype(np.int64)

    def from_vector(self, vector: np.ndarray) -> Values:
        """The nodal unknowns of a complex vector."""
        values, owned = (
            self.functions.unpack(np.zeros_like(self.functions.fixed.flat, complex)),
            vector[: self.newton.owned_sizes[0]],
        )
        gather = self.functions.numbering(self.functions.now["nodes"]).gather
        values.spaces["nodes"][:] = gather(owned.real) + 1j * gather(owned.imag)
        return values

    def _convergence_norm(
        self, factor: float, loose: bool, guessed: Floats, correction: Floats
    ) -> tuple[Floats, Floats]:
        """For each unknown that has an `Accuracy`, its largest correction and what that allows."""
        functions = self.functions
        parts = dict(zip(functions.now, self.newton.split_by_unknown(correction), strict=True))
        before = {"nodes": functions.past[0].x.array, "global": functions.global_past[0].value}
        judged = [unknown for unknown in self.problem.unknowns.values() if unknown.accuracy]
        local = []
        for unknown in judged:
            space, index = functions.indices[unknown.name]
            arrays = parts[space], functions.now[space].x.array, before[space]
            left, now, past, guess = (
                part[: len(parts[space])].reshape(-1, len(functions.now[space]))[:, index]
                for part in (*arrays, guessed if space == "nodes" else before[space])
            )
            after = unknown.for_error_norm(now - left)
            left = left if unknown.mean is None else unknown.for_error_norm(now) - after
            sizes = (
                left,
                after - unknown.for_error_norm(past),
                after,
                after - guess if loose else 0.0,
            )
            local.append([np.abs(each).max(initial=0) for each in sizes])
        left, change, size, surprise = np.max(functions.comm.allgather(local), axis=0).T
        shares = np.transpose([unknown.accuracy for unknown in judged])
        terms = change, size, 1.0, functions.bdf.value[0]
        tight = factor * (shares * np.broadcast_arrays(*terms)).sum(axis=0)
        return left, tight + (
            self._inexact_tolerance.allowed(left, change, size, surprise) if loose else 0
        )

    def _note_linearisation(self) -> None:
        functions = self.functions
        self._linearised_at = {
            "now": functions.collect().flat,
            "before": functions.get(functions.past[0]),
            "earlier": functions.get(functions.past[1]),
            "drive": np.array(functions.drive.value),
            "rates": functions.bdf.value.copy(),
        }

    def state(self) -> dict[str, np.ndarray]:
        """The point of linearisation too, so that a resumed run repeats the same iterations."""
        state = {name: self.functions.get(f) for name, (_, f) in self.functions.data.items()}
        state |= {
            "wasted": np.array(self.newton.extra_iterations),
            "contraction": self._inexact_tolerance.memory.copy(),
        }
        return state if self.newton.jacobian_outdated else state | self._linearised_at

    def restore(self, state: dict[str, np.ndarray]) -> None:
        functions = self.functions
        for name, (_, function) in functions.data.items():
            functions.put(function, state[name])
        if "now" in state:
            functions.load(state["now"], float(state["drive"]))
            functions.put(functions.past[0], state["before"])
            functions.put(functions.past[1], state["earlier"])
            functions.bdf.value[:] = state["rates"]
            self._note_linearisation()
            self._choose_blocks()
            self.newton.update_jacobian()
        self.newton.extra_iterations = int(state["wasted"])
        self._inexact_tolerance.memory[:] = state.get("contraction", self._inexact_tolerance.memory)

"""The steady states of a membrane as one key goes through a range: a `Family` to continue."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from fem_crista.discretisation.discretisation import Discretisation
from fem_crista.errors import InputError, SolverError
from fem_crista.frames import Floats
from fem_crista.models.nonlinear.linearisation import Linearisation, mesh_error
from fem_crista.models.nonlinear.model import MembraneModel
from fem_crista.problem.parameter_changes import (
    Changes,
    DensityTransfer,
    are_proportional,
    with_parameter_values,
)
from fem_crista.problem.problem import Problem
from fem_crista.problem.reference_update import initial_reference
from fem_crista.solvers.continuation import CorrectorFailed, LinearisedFamily
from fem_crista.solvers.pencil import Resolvent
from fem_crista.solvers.time_stepper import StepFailed
from fem_crista.terms.solution import Solution
from fem_crista.terms.unknowns import SHAPE

# The whole range counts as this many relative changes of the state.
_RANGE = 5.0
# Of the range: the difference that gives a slope, and a place within that is no round number.
_NUDGE, _WITHIN = 1e-6, 0.4142
_SHARES = 0.0, 0.1732, _WITHIN, 0.7854, 1.0  # at which it is learnt how the key acts
# A field's change is relative to at least this share of its scale, and an exponent's to the other.
_LEAST_SIZE, _EXPONENT_SIZE = 0.1, 2.0
# The Jacobian is that of a time step with these rates, over the mesh's error in a rate. The first
# keeps what is conserved from making it singular. The second restrains neutral modes.
_RATES = {False: 1e-3, True: 3.0}


def _cubic(constants: Floats) -> Callable[[float], Floats] | None:
    """Through rows of constants at `_SHARES`, if one fits. It gives NaN for those that stay.

    Writing the forms again would take longer than all else in a Newton iteration.
    """
    varies = np.ptp(constants, axis=0) > 0
    polynomial = np.polynomial.polynomial
    fitted = polynomial.polyfit(_SHARES, constants, 3)
    misfit = np.abs(polynomial.polyval(_SHARES, fitted).T - constants)
    if (misfit > 1e-13 * np.abs(constants).max(axis=0)).any():
        return None
    return lambda share: np.where(varies, polynomial.polyval(share, fitted), np.nan)


class KeyFamily:
    """`changes` gives the key's value at a share of its range. Every method is collective."""

    def __init__(
        self,
        problem: Problem,
        changes: Callable[[float], Changes],
        comm: MPI.Intracomm,
    ) -> None:
        fields = with_parameter_values(problem, changes(_WITHIN)).fields
        scales = {f.name: f.scale for f in fields if not (f.is_logarithmic or f.is_fraction)}
        self._base, self._changes = replace(problem, field_scales=scales), changes
        problems = [with_parameter_values(self._base, changes(share)) for share in _SHARES]
        first, attached = problems[0], [problem.distributions.attached for problem in problems]
        self._is_proportional = all(are_proportional(attached[0], each) for each in attached)
        self.acts_on_attached = problems[-1].distributions is not problem.distributions
        self.model, self._share = MembraneModel(first, comm), 0.0
        discretisation = self.model.integrator.discretisation
        if discretisation.solved_data_names and not problem.anchored:
            raise InputError(
                f"{problem.case.origin}: a term finds {discretisation.solved_data_names[0]} on the "
                "initial shape, which a branch leaves behind. Use `fem-crista sweep`."
            )
        self._carrier = DensityTransfer(first, discretisation.reference)
        constants = [discretisation.constants_for(each, verify=True) for each in problems]
        if any(each is None for each in constants):
            raise InputError(
                f"{problem.case.origin}: --vary {', '.join(changes(0))}: this key changes the "
                "form of the equations, so it has no branch. Use `fem-crista sweep`."
            )
        self._cubic = _cubic(np.array(constants))
        # The initial state sets the amounts that are conserved.
        self._start: Discretisation | None = None
        if Linearisation(discretisation, self.model.solution).kinetics.conserved:
            self._start = Discretisation(first, initial_reference(first), comm)
        self._initial: tuple[Solution, dict[str, Floats]] | None = None
        initial = [self._initial_state(problems[i], _SHARES[i]) for i in (-1, 2, 0) if self._start]
        self._amounts_vary = any(
            not np.allclose(totals[name], initial[-1][name], 1e-13, 0)
            for totals in initial
            for name in totals
            if name.endswith(" amount")
        )

    def _constants(self, discretisation: Discretisation, problem: Problem, share: float) -> Floats:
        found = self._cubic(share) if self._cubic else discretisation.constants_for(problem)
        if found is None:
            raise CorrectorFailed("a term vanishes at this very value")
        return found

    def _initial_state(self, problem: Problem, share: float) -> dict[str, Floats]:
        start = self._start
        assert start is not None
        start.set_problem(
            problem, problem.distributions.attached, self._constants(start, problem, share)
        )
        state = start.reference, start.initial_state(0.0).flat, 0.0
        self._initial = start.diagnostics.solution(*state), start.diagnostics.by_piece(*state)
        return self._initial[1]

    def tune(self, share: float) -> None:
        """Gives the model the key's value there, or raises StepFailed if it can have none."""
        discretisation = self.model.integrator.discretisation
        reference = discretisation.reference
        # A new reference has carried what is attached in its own way, which differs a little.
        is_new = reference.surface is not self._carrier.reference.surface
        if share == self._share and not is_new:
            return
        try:
            problem = with_parameter_values(self._base, self._changes(share))
        except InputError as error:
            failure = StepFailed if 0 <= share <= 1 else CorrectorFailed
            raise failure(str(error).rstrip(".")) from None
        constants = self._constants(discretisation, problem, share)
        if is_new:
            self._carrier = DensityTransfer(problem, reference)
        attached, self._share = reference.attached, np.nan
        if self.acts_on_attached:
            attached = self._carrier.attached(problem, self._is_proportional)
        self.model.integrator.set_problem(problem, attached, constants)
        if self._amounts_vary:
            self._initial_state(problem, share)
        self._share = share

    @property
    def scales(self) -> Floats:
        model, functions = self.model, self.model.integrator.discretisation.functions
        scales, values = (
            functions.layout.unpack(),
            functions.layout.unpack(model.integrator.history.present),
        )
        for unknown in model.integrator.history.evolving:
            stored = values[unknown.name]
            if unknown.name == SHAPE:
                scales[SHAPE][:] = model.integrator.discretisation.relative_curvature
            elif unknown.solver.is_exponent:
                felt = (
                    unknown.for_error_norm(stored + _NUDGE) - unknown.for_error_norm(stored)
                ) / _NUDGE
                scales[unknown.name][...] = felt / _EXPONENT_SIZE
            else:
                scales[unknown.name][...] = 1 / max(np.abs(stored).max(), _LEAST_SIZE)
        return np.append(scales.flat, _RANGE)

    def linearisation(self, position: Floats) -> Linearisation:
        self.tune(position[-1])
        solution = self.model.integrator.measure(position[:-1], 1.0)
        self.model.integrator.discretisation.check_stiffness()
        return Linearisation(self.model.integrator.discretisation, solution)

    @contextmanager
    def linearised(self, position: Floats, damp_neutral_modes: bool) -> Iterator[LinearisedFamily]:
        near, discretisation = self.linearisation(position), self.model.integrator.discretisation

        def misfits(flat: Floats, share: float) -> tuple[Floats, Floats]:
            """Of the equations, and of the conserved amounts."""
            self.tune(share)
            residual, surplus = discretisation.residual(flat, flat, 1.0, 0.0), np.zeros(0)
            if self._initial and near.kinetics.conserved:
                totals = discretisation.diagnostics.by_piece(discretisation.reference, flat, 1.0)
                gaps = {name: totals[name] - wanted for name, wanted in self._initial[1].items()}
                surplus = near.kinetics.conserved_amounts(gaps, near.field_time_scaling)
            return residual, surplus

        def removing(residual: Floats, surplus: Floats) -> Floats:
            try:
                change = resolvent.solve(residual) + resolvent.change_conserved_amounts(surplus)
            except SolverError:
                raise CorrectorFailed("the equations are singular") from None
            return -discretisation.to_values(change).flat

        rate = _RATES[damp_neutral_modes] * mesh_error(self.model.problem)
        # Contact has its exact Jacobian only among the modes.
        is_exact = self.model.problem.case.contact is not None
        with near.pencil(0.0, True, is_exact) as pencil, Resolvent(pencil, rate) as resolvent:
            flat, share = position[:-1], position[-1]
            nudge, here = _NUDGE if share < 0.5 else -_NUDGE, misfits(flat, share)
            slopes = (
                (a - b) / nudge for a, b in zip(misfits(flat, share + nudge), here, strict=True)
            )
            yield LinearisedFamily(
                removing(*slopes),
                lambda at: removing(*(here if at is position else misfits(at[:-1], at[-1]))),
            )

    def rates(self, position: Floats, count: int) -> np.ndarray:
        """The leading ones, per s."""
        modes = self.linearisation(position).leading(count)
        return np.array([mode.rate for mode in modes]) / self.model.problem.scales.time

    def critical_mode(self, position: Floats, count: int) -> Floats:
        """Of so many that lead, the one whose rate is nearest zero, as a change of place."""
        mode = min(self.linearisation(position).leading(count), key=lambda mode: abs(mode.rate))
        return np.append(self.model.integrator.discretisation.to_values(mode.state.real).flat, 0)

    def show(self, position: Floats) -> None:
        self.tune(position[-1])
        self.model.show_steady_state(position[:-1], self._initial[0] if self._initial else None)

    def updated(self, change: Floats) -> Floats | None:
        """Updates the model's reference if that is due, and carries a change of place over."""
        old = self.model.integrator.discretisation.functions.layout.unpack(change[:-1])
        carry = self.model.integrator.update_reference_if_due()
        if carry is None:
            return None
        return np.append(
            self.model.integrator.discretisation.functions.unknowns.transferred(old, carry).flat,
            change[-1],
        )

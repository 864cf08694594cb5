"""The steady equations of a membrane, with one key of the case as the parameter of continuation.

The parameter is the *share* of the key's range, from 0 to 1. A *position* is the vector of a state
with that share appended.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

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
from fem_crista.problem.start_state import starting_reference
from fem_crista.solvers.continuation import CorrectorFailed, LinearisedFamily
from fem_crista.solvers.pencil import Resolvent
from fem_crista.solvers.time_stepper import StepFailed
from fem_crista.terms.solution import Solution
from fem_crista.terms.unknowns import SHAPE

# In the arclength, the parameter's whole range counts as this many relative changes of the state.
_WEIGHT_OF_RANGE = 5.0
# The step of the finite differences, in the share of the range or in a stored unknown.
_PERTURBATION = 1e-6
# A share at which the key has no round value such as 0, where a term might vanish.
_GENERIC_SHARE = 0.4142
# The shares at which the problem is sampled: four determine a cubic, and the fifth checks it.
_SAMPLED_SHARES = 0.0, 0.1732, _GENERIC_SHARE, 0.7854, 1.0
_ROUND_OFF = 1e-13
_NO_AMOUNT = 1e-18  # what round-off leaves in an empty pool
# A field's change is relative to its largest value, but to at least this share of its scale.
_LEAST_FIELD_SIZE = 0.1
# The change of an unknown that is an exponent is relative to this.
_EXPONENT_SIZE = 2.0
# The Jacobian is shifted as in a backward Euler step, by these multiples of the mesh's error in a
# rate. The first keeps conserved amounts from making it singular. The second damps neutral modes.
_REGULARISING_SHIFT = 1e-3
_DAMPING_SHIFT = 3.0


def _fit_cubic(constants: Floats) -> Callable[[float], Floats] | None:
    """Return the forms' constants as cubics in the share, or None if cubics do not fit exactly.

    `constants` has a row for each of `_SAMPLED_SHARES`. The returned function gives NaN for a
    constant that does not vary. It saves writing the forms again for each value of the key.
    """
    varies = np.ptp(constants, axis=0) > 0
    polynomial = np.polynomial.polynomial
    fitted = polynomial.polyfit(_SAMPLED_SHARES, constants, 3)
    misfit = np.abs(polynomial.polyval(_SAMPLED_SHARES, fitted).T - constants)
    if (misfit > _ROUND_OFF * np.abs(constants).max(axis=0)).any():
        return None
    return lambda share: np.where(varies, polynomial.polyval(share, fitted), np.nan)


def _with_fixed_field_scales(problem: Problem, changes: Changes) -> Problem:
    """Return a problem whose fields always keep the scales that they have under some changes.

    A stored state then means the same at every value of the key.
    """
    changed = with_parameter_values(problem, changes)
    fields = changed.fields + changed.compartment_fields
    scales = {f.name: f.scale for f in fields if not (f.is_logarithmic or f.is_fraction)}
    return replace(problem, field_scales=scales)


class _InitialState(NamedTuple):
    """The state with which a run would begin, which sets the amounts that are conserved."""

    solution: Solution
    totals: dict[str, Floats]  # as `Discretisation.amounts` gives them


class _Misfit(NamedTuple):
    """What keeps a state from being a steady one.

    Attributes:
        residual: This rank's part of that of the steady equations.
        surplus: Each conserved amount, less what the initial state has of it.
        at_mouth: A change of state: by how much a free mouth exceeds the cytosol.
    """

    residual: Floats
    surplus: Floats
    at_mouth: Floats


def _amounts_differ(one: _InitialState, other: _InitialState) -> bool:
    """Whether two initial states differ in any field's amount, by more than round-off."""
    return any(
        not np.allclose(total, other.totals[name], rtol=_ROUND_OFF, atol=_NO_AMOUNT)
        for name, total in one.totals.items()
        if name.endswith(" amount")
    )


class KeyFamily:
    """The steady equations as a function of one key: a `Family` for pseudo-arclength continuation.

    Every method is collective.

    Attributes:
        model: The nonlinear model, at the value of the key that was set last.
        acts_on_attached: Whether the key changes the proteins that are attached to the mesh.
    """

    def __init__(
        self,
        problem: Problem,
        changes: Callable[[float], Changes],
        comm: MPI.Intracomm,
    ) -> None:
        """Set up the model at the start of the range, and find how the key enters its forms.

        `changes(share)` returns the key with its value at a share of the range. Raises InputError
        if the key cannot be followed along a branch.
        """
        self._changes = changes
        self._base = _with_fixed_field_scales(problem, changes(_GENERIC_SHARE))
        samples = {
            share: with_parameter_values(self._base, changes(share)) for share in _SAMPLED_SHARES
        }
        first = samples[0.0]
        self._is_proportional = all(
            are_proportional(first.distributions.attached, sample.distributions.attached)
            for sample in samples.values()
        )
        self.acts_on_attached = samples[1.0].distributions is not problem.distributions
        self.model = MembraneModel(first, comm)
        self._share = 0.0
        discretisation = self._discretisation
        if discretisation.solved_data_names and not problem.anchored:
            raise InputError(
                f"{problem.case.origin}: a term finds {discretisation.solved_data_names[0]} on the "
                "initial shape, which a branch leaves behind. Use `fem-crista sweep`."
            )
        self._density_transfer = DensityTransfer(first, discretisation.reference)
        constants = [discretisation.constants_for(each, verify=True) for each in samples.values()]
        if any(each is None for each in constants):
            raise InputError(
                f"{problem.case.origin}: --vary {', '.join(changes(0))}: this key changes the "
                "form of the equations, so it has no branch. Use `fem-crista sweep`."
            )
        self._cubic = _fit_cubic(np.array(constants))
        # The initial state is needed only if the reactions conserve something.
        self._initial_discretisation: Discretisation | None = None
        self._initial: _InitialState | None = None
        self._amounts_vary = False
        if Linearisation(discretisation, self.model.solution).kinetics.conserved:
            self._initial_discretisation = Discretisation(first, starting_reference(first), comm)
            later = [self._initial_state(samples[share], share) for share in (1.0, _GENERIC_SHARE)]
            self._initial = self._initial_state(first, 0.0)
            self._amounts_vary = any(_amounts_differ(each, self._initial) for each in later)

    @property
    def _discretisation(self) -> Discretisation:
        """The model's present discretisation, which remeshing replaces."""
        return self.model.integrator.discretisation

    def _constants(self, discretisation: Discretisation, problem: Problem, share: float) -> Floats:
        """Return the values of the forms' constants for `problem`, which is that at `share`."""
        found = self._cubic(share) if self._cubic else discretisation.constants_for(problem)
        if found is None:
            raise CorrectorFailed("a term vanishes at this very value")
        return found

    def _initial_state(self, problem: Problem, share: float) -> _InitialState:
        """Return the first state of a run of `problem`, which is that at `share`."""
        discretisation = self._initial_discretisation
        assert discretisation is not None
        constants = self._constants(discretisation, problem, share)
        discretisation.set_problem(problem, starting_reference(problem).attached, constants)
        reference = discretisation.reference
        flat = discretisation.initial_state(drive=0.0).flat
        return _InitialState(
            discretisation.diagnostics.solution(reference, flat, drive=0.0),
            discretisation.amounts(flat, drive=0.0),
        )

    def set_parameter(self, share: float) -> None:
        """Give the model the key's value at a share of its range.

        Raises StepFailed if the case is not valid with that value.
        """
        reference = self._discretisation.reference
        # An update of the reference moves the attached proteins by a slightly different method,
        # so they are then transferred again even for the same value of the key.
        is_new_reference = reference.surface is not self._density_transfer.reference.surface
        if share == self._share and not is_new_reference:
            return
        try:
            problem = with_parameter_values(self._base, self._changes(share))
        except InputError as error:
            # Outside the range, the fault is an iterate's and not the model's.
            failure = StepFailed if 0 <= share <= 1 else CorrectorFailed
            raise failure(str(error).rstrip(".")) from None
        constants = self._constants(self._discretisation, problem, share)
        if is_new_reference:
            self._density_transfer = DensityTransfer(problem, reference)
        self._share = np.nan  # no value is set, should anything below fail
        attached = reference.attached
        if self.acts_on_attached:
            attached = self._density_transfer.attached(problem, self._is_proportional)
        self.model.integrator.set_problem(problem, attached, constants)
        if self._amounts_vary:
            self._initial = self._initial_state(problem, share)
        self._share = share

    @property
    def scales(self) -> Floats:
        """The factors that make each entry of a change of position relative, at the present state.

        The factor is 0 for an unknown that follows from the others. The last is the parameter's.
        """
        layout, history = self._discretisation.layout, self.model.integrator.history
        scales = layout.unpack()
        values = layout.unpack(history.present)
        for unknown in history.evolving:
            stored = values[unknown.name]
            if unknown.name == SHAPE:
                scales[SHAPE][:] = self._discretisation.relative_curvature
            elif unknown.solver.is_exponent:
                perturbed = unknown.for_error_norm(stored + _PERTURBATION)
                slope = (perturbed - unknown.for_error_norm(stored)) / _PERTURBATION
                scales[unknown.name][...] = slope / _EXPONENT_SIZE
            else:
                scales[unknown.name][...] = 1 / max(np.abs(stored).max(), _LEAST_FIELD_SIZE)
        return np.append(scales.flat, _WEIGHT_OF_RANGE)

    def linearisation(self, position: Floats) -> Linearisation:
        """Set the parameter of a position, and return the equations linearised about its state."""
        self.set_parameter(position[-1])
        solution = self.model.integrator.measure(position[:-1], drive=1.0)
        self._discretisation.check_stiffness()
        return Linearisation(self._discretisation, solution)

    def _misfit(self, linearisation: Linearisation, flat: Floats, share: float) -> _Misfit:
        """Return what keeps a state from being the steady one at a share of the key's range.

        The conservation laws are those of `linearisation`.
        """
        self.set_parameter(share)
        discretisation, kinetics = self._discretisation, linearisation.kinetics
        tied, surplus = discretisation.mouth_ties.applied(flat), np.zeros(0)
        residual = discretisation.residual(tied, tied, drive=1.0, rate=0.0)
        if self._initial and kinetics.conserved:
            totals = discretisation.amounts(tied, drive=1.0)
            gains = {name: totals[name] - initial for name, initial in self._initial.totals.items()}
            surplus = kinetics.conserved_amounts(gains, linearisation.field_time_scaling)
        return _Misfit(residual, surplus, flat - tied)

    def _newton_correction(self, resolvent: Resolvent, misfit: _Misfit) -> Floats:
        """Return the change of state that removes a misfit, to first order."""
        try:
            change = resolvent.solve(misfit.residual)
        except SolverError:
            raise CorrectorFailed("the equations are singular") from None
        change += resolvent.change_conserved_amounts(misfit.surplus)
        return -self._discretisation.to_values(change).flat - misfit.at_mouth

    @contextmanager
    def linearised(self, position: Floats, damp_neutral_modes: bool) -> Iterator[LinearisedFamily]:
        """Factorise the Jacobian at a position, for the length of a `with` block.

        The derivative by the parameter is a one-sided finite difference, towards the middle of the
        range. With `damp_neutral_modes`, a correction moves only a little along a neutral mode.
        """
        linearisation = self.linearisation(position)
        relative_shift = _DAMPING_SHIFT if damp_neutral_modes else _REGULARISING_SHIFT
        shift = relative_shift * mesh_error(self.model.problem)
        # Contact has its exact Jacobian only in the matrices that are made for modes.
        has_contact = self.model.problem.case.contact is not None
        with (
            linearisation.pencil(drag=0.0, speed_up_fields=True, for_modes=has_contact) as pencil,
            Resolvent(pencil, shift) as resolvent,
        ):
            flat, share = position[:-1], position[-1]
            step = _PERTURBATION if share < 0.5 else -_PERTURBATION
            misfit, later = (self._misfit(linearisation, flat, s) for s in (share, share + step))
            rates = _Misfit(*((new - old) / step for old, new in zip(misfit, later, strict=True)))
            slope = self._newton_correction(resolvent, rates)

            def correction(iterate: Floats) -> Floats:
                """Return the Newton correction of the state in a position, with this Jacobian."""
                if iterate is position:
                    return self._newton_correction(resolvent, misfit)
                there = self._misfit(linearisation, iterate[:-1], iterate[-1])
                return self._newton_correction(resolvent, there)

            yield LinearisedFamily(slope, correction)

    def rates(self, position: Floats, count: int) -> np.ndarray:
        """Return the `count` leading growth rates at a position, per s, largest first."""
        modes = self.linearisation(position).modes_for_bifurcations(count)
        return np.array([mode.rate for mode in modes]) / self.model.problem.scales.time

    def critical_mode(self, position: Floats, count: int) -> Floats:
        """Return the mode whose rate is nearest zero, of the `count` leading at a position.

        The result is a change of position, with 0 for the parameter.
        """
        modes = self.linearisation(position).modes_for_bifurcations(count)
        critical = min(modes, key=lambda mode: abs(mode.rate))
        return np.append(self._discretisation.to_values(critical.state.real).flat, 0)

    def load_outputs(self, position: Floats) -> None:
        """Make the model's measures and frames those of the steady state at a position."""
        self.set_parameter(position[-1])
        initial = self._initial.solution if self._initial else None
        self.model.load_steady_outputs(position[:-1], initial)

    def update_reference_if_due(self, change: Floats) -> Floats | None:
        """Update the model's reference configuration if that is due, and else return None.

        After an update, the result is `change`, a change of position, moved to the new mesh.
        """
        on_old_mesh = self._discretisation.layout.unpack(change[:-1])
        transfer = self.model.integrator.update_reference_if_due()
        if transfer is None:
            return None
        on_new_mesh = self._discretisation.functions.unknowns.transferred(on_old_mesh, transfer)
        return np.append(on_new_mesh.flat, change[-1])

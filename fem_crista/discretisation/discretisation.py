"""The discrete equations of a problem on one set of cells, and their solution for one time step."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fem_crista.case.schedule import schedule
from fem_crista.configuration.distributions import Attached
from fem_crista.configuration.reference import Reference
from fem_crista.discretisation import forms
from fem_crista.discretisation.blocks import blocks_in_order, uses_blocks
from fem_crista.discretisation.convergence import measure_correction, tight_tolerance
from fem_crista.discretisation.diagnostics import Diagnostics
from fem_crista.discretisation.domain_forms import (
    DomainState,
    domain_densities,
    domain_residuals,
    split_residual,
)
from fem_crista.discretisation.functions import Functions
from fem_crista.discretisation.inexact_newton import ConservationCorrection, InexactNewtonTolerance
from fem_crista.discretisation.initial_state import ConsistentStates
from fem_crista.discretisation.mouth_ties import mouth_entries, mouth_ties
from fem_crista.discretisation.pools import POOL_AMOUNTS, PoolCorrection, Pools
from fem_crista.discretisation.state import UflState
from fem_crista.discretisation.stiffness_check import check_stiffness
from fem_crista.errors import InputError
from fem_crista.frames import Floats, Indices, State
from fem_crista.mesh.measures import exact_samples, node_means
from fem_crista.problem.problem import Problem
from fem_crista.problem.shortcuts import allows_multigrid
from fem_crista.solvers.jacobian_factors import Block, user_chose_solver
from fem_crista.solvers.multigrid import LocalRows
from fem_crista.solvers.newton import Newton
from fem_crista.solvers.system import System
from fem_crista.solvers.time_stepper import StepFailed
from fem_crista.terms.solution import Values
from fem_crista.terms.unknowns import SHAPE, SITES

# The iterations that cost as much as a new Jacobian. That is cheap on a curve, and beside the
# residual of nonlinear reactions on a rigid shape.
_COSTLY_JACOBIAN_LAG, _CHEAP_JACOBIAN_LAG = 16, 3
# A Jacobian serves for steps whose rate is within these factors of its own.
_SIMILAR_RATES = 0.55, 1.8
# With a drag, all steps this many times the membrane's own time have much the same Jacobian.
_LONG_STEP = 100
# A power of two, so that a state less itself is exactly nothing. It lifts the damping far above
# the stiffness's round-off.
_LARGE_RATE = 2.0**60
_SMALL_RISE = 1e-3  # of stored numbers, for a finite difference
_AT_POLE = 0.25  # the share of a singular pole's curvature that limits its displacement


@dataclass(frozen=True)
class StepSettings:
    """What defines the equations of one step, besides the earlier states.

    Attributes:
        drive: f at the end of the step.
        bdf: The weights of the new state and the two before it in a time derivative, per the
            problem's time scale.
        time_scaling: Factors on the time derivatives of some fields. The others have 1.
        drag: The artificial drag on normal motion, in the problem's scales.
        tolerance_factor: Multiplies the tolerance of Newton's method.
    """

    drive: float
    bdf: Floats
    time_scaling: Mapping[str, float] = field(default_factory=dict)
    drag: float = 0.0
    tolerance_factor: float = 1.0


def _backward_euler(rate: float) -> Floats:
    """Return the BDF weights of a backward Euler step of length 1/rate."""
    return np.array([rate, -rate, 0.0])


class Discretisation:
    """The residual of all terms on one mesh, with Newton's method for it. All is collective.

    Attributes:
        problem: Whose equations these are.
        reference: The configuration that the mesh has.
        functions: The finite-element functions and constants.
        diagnostics: Measures a state.
        mouth_ties: The condition at a free mouth.
        newton: The nonlinear solver.
        is_driven: Whether any equation depends on the drive.
        may_solve_inexactly: False where states are to be subtracted, and so must be exact.
        relative_curvature: At each node, the reference's curvedness times the typical length, and
            at least 1. A stored displacement times this is relative to the local radius.
    """

    def __init__(self, problem: Problem, reference: Reference, comm: MPI.Intracomm) -> None:
        """Write and compile the residuals on a reference mesh, and set up Newton's method."""
        self.problem = problem
        self.functions = functions = Functions(problem, reference, comm)
        self.layout = functions.layout
        self._state = UflState(functions)
        self._domain_states = [DomainState(problem, domain) for domain in functions.domains]
        self.mouth_ties = mouth_ties(problem, self.layout)
        with functions.constant.recording() as self._constants:
            self._forms = forms.residuals(self._state)
            self.is_driven = any(functions.step.drive in form.constants() for form in self._forms)
            if problem.case.drive and not self.is_driven:
                raise InputError(
                    f"{problem.case.origin}: drive: no term uses it. Remove the table."
                )
            self.diagnostics = Diagnostics(self._state, self._domain_states)
            self._domain_forms = domain_residuals(self._domain_states)
        self._consistent = ConsistentStates(self._state, self.diagnostics)
        self.newton = self._create_newton(reference)
        self.newton.damped_rows = self._exponential_rows()
        if allows_multigrid(problem) and not user_chose_solver():
            self.newton.local_rows = self._rows_of_states()
        self.may_solve_inexactly = True
        self._inexact = InexactNewtonTolerance(problem)
        self._conservation = ConservationCorrection(functions, self._forms)
        self._pool_correction: PoolCorrection | None = None
        self._linearised_at: State = {}
        self.set_reference(reference)
        if allows_multigrid(problem):
            capacities = self.pool_capacities(self._consistent.uniform_state(reference).flat)
            self._pool_correction = PoolCorrection(self.pools, self.newton.system, capacities)

    def _create_newton(self, reference: Reference) -> Newton:
        """Return Newton's method for the residual, set up for what a new Jacobian costs."""
        problem, holders = self.problem, self.functions.unknowns
        is_cheap = reference.surface.is_meridian or not (problem.moves or self.has_linear_reactions)
        is_cheap &= not problem.volume_meshes
        lag = _CHEAP_JACOBIAN_LAG if is_cheap else _COSTLY_JACOBIAN_LAG
        residuals, splits = self._forms + self._domain_forms, {}
        if allows_multigrid(problem):
            further = [(each, f) for each in self._domain_states for f in each.domain.functions]
            found = enumerate((split_residual(*each) for each in further), len(self._forms))
            splits = {number: split for number, split in found if split}
        ties = holders.ties(self.mouth_ties)
        newton = Newton(System(residuals, holders.solved_for, holders.bcs, ties, splits), lag)
        if not problem.case.time.steady:
            newton.likely_solves = 2.0 * (schedule(problem.case).steps or 0)
        return newton

    def _exponential_rows(self) -> Indices:
        """Return this rank's rows of the unknowns in which rates grow exponentially."""
        marks = self.layout.unpack()
        for name, unknown in self.problem.unknowns.items():
            marks[name][...] = unknown.solver.is_exponent and not unknown.is_fraction
        return np.flatnonzero(self.to_vector(marks))

    def _rows_of_states(self) -> LocalRows:
        """Return this rank's rows of the proteins' states, which lie site by site."""
        marks = self.layout.unpack()
        marks.spaces.get(SITES, np.zeros(0))[...] = 1
        return LocalRows(np.flatnonzero(self.to_vector(marks)), self.layout.columns.get(SITES) or 1)

    @functools.cached_property
    def has_linear_reactions(self) -> bool:
        """Whether all reactions are linear in the fields, as their formulas show."""
        return forms.has_linear_reactions(self._state)

    # --- Another reference configuration, or other parameter values ---

    def set_reference(self, reference: Reference) -> None:
        """Move to a reference configuration that has the same cells."""
        self.reference = reference
        self.newton.jacobian_outdated = True
        self.functions.set_reference(reference)
        at = exact_samples(reference.surface)
        curvedness = node_means(reference.surface, at.cell_means(at.curvedness))
        if self.problem.hints.has_singular_poles:
            # A tip that is lifted whole turns only where it slopes, and not at its singular pole.
            curvedness *= np.maximum(np.linalg.norm(reference.director[:, :-1], axis=1), _AT_POLE)
        self.relative_curvature = np.maximum(1, curvedness * self.problem.scales.length)

    def constants_for(self, problem: Problem, verify: bool = False) -> Floats | None:
        """Return the values that the forms' constants have for other parameter values.

        They are found by writing the forms again for that problem. The result is None if those
        turn out to be other forms, which only `verify` is sure to see.
        """
        if not np.array_equal(problem.sites.nodes, self.problem.sites.nodes):
            return None
        with self.functions.rewriting_for(problem) as constants:
            state = UflState(self.functions)
            domain_states = [DomainState(problem, domain) for domain in self.functions.domains]
            # In the order in which `__init__` has written them.
            rewritten = forms.residuals(state)
            self.diagnostics.formulas(state)
            for each in domain_states:
                domain_densities(each)
            rewritten += domain_residuals(domain_states)
        if [c.value.shape for c in constants] != [c.value.shape for c in self._constants]:
            return None
        written = self._forms + self._domain_forms
        if verify and [f.signature() for f in rewritten] != [f.signature() for f in written]:
            return None
        return np.concatenate([constant.value.ravel() for constant in constants])

    def set_problem(self, problem: Problem, attached: Attached, constants: Floats) -> None:
        """Take other parameter values, without compiling anything again.

        A held mouth gets its new value only in states to which `mouth_ties` is applied.

        Args:
            problem: With the same mesh and unknowns.
            attached: Its densities on the present reference configuration.
            constants: As from `constants_for`. NaN leaves a constant as it is.
        """
        self.problem = problem
        self.newton.jacobian_outdated = True
        self.functions.set_problem(problem)
        self.mouth_ties = mouth_ties(problem, self.layout)
        stops = np.cumsum([constant.value.size for constant in self._constants])
        changed = np.searchsorted(stops, np.flatnonzero(~np.isnan(constants)), "right")
        for index in np.unique(changed):
            old = self._constants[index].value.reshape(-1)
            new = constants[stops[index] - old.size : stops[index]]
            old[:] = np.where(np.isnan(new), old, new)
        if attached is not self.reference.attached:
            self.reference = replace(self.reference, attached=attached)
            self.functions.given.set_attached(attached)
        # Its projections hold constants of their own, with the old values.
        self._consistent = ConsistentStates(self._state, self.diagnostics)
        if self.solved_data_names:
            self._consistent.uniform_state(self.reference)

    @property
    def solved_data_names(self) -> list[str]:
        """The names of the terms' `Data` that are found by an equation, and so are not uniform."""
        return [name for name, (data, _) in self.functions.given.data.items() if data.equation]

    def get_data(self, name: str) -> Floats:
        """Return the nodal values of one of the terms' `Data`, over its scale."""
        return self.functions.spaces.get(self.functions.given.data[name][1])

    def put_data(self, name: str, values: Floats) -> None:
        """Set the nodal values of one of the terms' `Data`, over its scale."""
        self.functions.spaces.put(self.functions.given.data[name][1], values)

    # --- States ---

    def initial_state(self, drive: float) -> Values:
        """Return the state with which a run begins, and find the terms' `Data`."""
        return self._consistent.initial_state(self.reference, drive)

    def make_consistent(self, values: Values, drive: float) -> None:
        """Set, in place, the unknowns of a state that follow from the others."""
        self._consistent.make_consistent(self.reference, values, drive)

    def relative_displacement(self, flat: Floats) -> float:
        """Return a state's largest displacement, over the reference's local radius of curvature."""
        if not self.problem.moves:
            return 0.0
        return float(np.abs(self.layout.unpack(flat)[SHAPE] * self.relative_curvature).max())

    def check_stiffness(self) -> None:
        """Raise StepFailed unless the moduli of the loaded state are finite, with κ > 0."""
        check_stiffness(self.diagnostics.moduli(), self.reference.surface)

    def to_vector(self, values: Values) -> Floats:
        """Return this rank's part of a state, in the numbering of the matrices."""
        return self.newton.system.vector_of(self.functions.unknowns.local(values))

    def to_values(self, vector: np.ndarray) -> Values:
        """Return the whole change of state, real or complex, from each rank's part of a vector."""
        if np.iscomplexobj(vector):
            real, imaginary = self.to_values(vector.real), self.to_values(vector.imag)
            return self.layout.unpack(real.flat + 1j * imaginary.flat)
        self.newton.system.set_unknowns(vector, is_change=True)
        return self.functions.unknowns.collect()

    def row_numbers(self, name: str) -> Indices:
        """Return the row in the matrices that a nodal scalar unknown has at each node."""
        now = self.functions.unknowns.now["nodes"]
        local_rows = self.newton.first_row + np.arange(len(now.x.array))
        rows = self.functions.spaces.numbering(now).gather(local_rows)
        return rows[:, self.layout.indices[name][1]].astype(np.int64)

    @functools.cached_property
    def pools(self) -> Pools:
        """The balanced fields, each split into its connected regions."""
        return Pools(self.functions, self.mouth_ties, self.newton.system)

    def pool_capacities(self, flat: Floats) -> Floats:
        """Return the derivative of each pool's amount by a uniform rise of its stored numbers."""
        raised = flat + _SMALL_RISE * (self.pools.of_entry >= 0)
        stored = self.residual(raised, flat, 1.0, _LARGE_RATE) / _LARGE_RATE
        return self.pools.sums(stored) / _SMALL_RISE

    def amounts(self, flat: Floats, drive: float) -> dict[str, Floats]:
        """Return a state's totals on each piece, by name, and with compartments each pool's amount.

        A pool's amount is the term of its balance that the newest BDF weight multiplies.
        """
        totals = self.diagnostics.by_piece(self.reference, flat, drive)
        if self.problem.compartment_fields:
            self._set_step([flat] * 2, StepSettings(drive, np.array([_LARGE_RATE, 0.0, 0.0])))
            totals[POOL_AMOUNTS] = self.pools.sums(self.newton.residual().array_r) / _LARGE_RATE
        return totals

    # --- One step ---

    @functools.cached_property
    def blocks(self) -> dict[str, Block]:
        """The rows of each block of the Gauss–Seidel preconditioner."""
        return blocks_in_order(self.functions, self.newton.system.owned_sizes)

    def _choose_blocks(self) -> None:
        """Tell Newton's method whether to factorise in blocks, for the step that is set."""
        step = self.functions.step
        in_blocks = uses_blocks(self.problem, step.bdf.value[0], float(step.drag.value))
        self.newton.jacobian_outdated |= bool(self.newton.blocks) and not in_blocks
        self.newton.blocks = self.blocks if in_blocks else {}

    def _set_step(self, past: Sequence[Floats], settings: StepSettings) -> None:
        """Put the earlier states, newest first, and the settings of a step into the forms."""
        step = self.functions.step
        self.functions.unknowns.load_past(past)
        step.drive.value = settings.drive
        step.bdf.value[:] = settings.bdf
        step.drag.value = settings.drag
        for name, constant in step.time_scaling.items():
            constant.value = settings.time_scaling.get(name, 1.0)
        self.functions.share_step()
        self._choose_blocks()

    def _can_reuse_jacobian(self, settings: StepSettings) -> bool:
        """Whether the last Jacobian was made for a step of about the same length."""
        then, now = self._linearised_at["rates"][0], settings.bdf[0]
        are_long = max(then, now) < 1 / _LONG_STEP and self.problem.moves and settings.drag
        return bool(are_long or _SIMILAR_RATES[0] * then <= now <= _SIMILAR_RATES[1] * then)

    def solve(self, guess: Floats, past: Sequence[Floats], settings: StepSettings) -> Floats:
        """Return the state after one implicit step from `past`, by Newton's method from a guess.

        Raises StepFailed if that does not converge.
        """
        functions = self.functions
        self._set_step(past, settings)
        if self._linearised_at and not self._can_reuse_jacobian(settings):
            self.newton.jacobian_outdated = True
        functions.unknowns.load(guess)
        is_safe = self._inexact.share > 0 and self.problem.anchored and not settings.drag
        is_inexact = self.may_solve_inexactly and is_safe
        self._inexact.begin_step()
        first = (
            functions.unknowns.now["nodes"].x.array.copy()
            if is_inexact and "nodes" in functions.unknowns.now
            else None
        )

        def norm(correction: Floats) -> tuple[Floats, Floats]:
            """Return the size of a correction for each judged unknown, and what is allowed."""
            by_function = self.newton.system.changes_by_function(correction)
            sizes = measure_correction(functions, by_function, first)
            allowed = settings.tolerance_factor * tight_tolerance(functions, sizes)
            return sizes.correction, allowed + (self._inexact.allowed(sizes) if is_inexact else 0)

        try:
            self.newton.solve(norm, self._note_linearisation, self.check_stiffness, not is_inexact)
            if is_inexact and not self._restore_balances(settings):
                is_inexact = False
                self.newton.solve(norm, self._note_linearisation, self.check_stiffness)
            self.check_stiffness()
        except StepFailed:
            self.newton.jacobian_outdated = True
            raise
        return functions.unknowns.collect().flat

    def _restore_balances(self, settings: StepSettings) -> bool:
        """Make each total balance after an inexact solve, and return whether that has worked."""
        if self._pool_correction is None:
            self._conservation.apply()
            return True
        if not self._linearised_at:  # it has only borrowed the factors of another
            return False
        return self._pool_correction.apply(settings.bdf[0] - self._linearised_at["rates"][0])

    def linear_response(self, past: Sequence[Floats], settings: StepSettings) -> Floats:
        """Return the state after the first Newton update of a step. It may not be finite."""
        self._set_step(past, settings)
        self.functions.unknowns.load(past[0])
        self.newton.take_linear_step()
        return self.functions.unknowns.collect().flat

    def outflow(self, name: str, flat: Floats, drive: float) -> float:
        """Return what a field loses per time where it is fixed or has a free mouth.

        That is the residual of those rows. `flat` must be the state that ends the last step solved.
        """
        holders, field = self.functions.unknowns, self.problem.unknowns[name]
        if not (field.free_mouth or holders.fixed[name].any()):
            return 0.0
        marks = self.layout.unpack()
        marks[name][...] = holders.fixed[name]
        if field.free_mouth:
            marks.flat[mouth_entries(self.problem, self.layout, field)] = 1
        self.functions.load(flat, drive)
        entering = sum(
            self.newton.system.unconstrained_residual(number) @ marked
            for number, marked in enumerate(holders.local(marks))
            if marked.any()
        )
        total = self.functions.spaces.comm.allreduce(entering)
        return -total / float(holders.test_scale[name].value)

    def set_rest(self, flat: Floats, drive: float) -> None:
        """Set the step in the forms to that of a steady state, which has no time derivative."""
        self._set_step([flat] * 2, StepSettings(drive, np.zeros(3)))

    def residual(self, flat: Floats, before: Floats, drive: float, rate: float) -> Floats:
        """Return this rank's part of the residual of a backward Euler step from `before`."""
        self._set_step([before] * 2, StepSettings(drive, _backward_euler(rate)))
        self.functions.unknowns.load(flat)
        return self.newton.residual().array_r.copy()

    def matrices(
        self,
        flat: Floats,
        time_scaling: Mapping[str, float],
        drag: float,
        drive: float = 1.0,
        for_modes: bool = True,
    ) -> tuple[PETSc.Mat, PETSc.Mat]:
        """Return the matrices K and M of M ẏ + K y = 0, linearised about a steady state.

        The Jacobian of a backward Euler step is K + rate × M, so two Jacobians give both. The
        caller must destroy them.
        """
        jacobians = []
        self.functions.step.linearised.value = float(for_modes)
        for rate in 0.0, _LARGE_RATE:
            self._set_step(
                [flat] * 2, StepSettings(drive, _backward_euler(rate), time_scaling, drag)
            )
            self.functions.unknowns.load(flat)
            jacobians.append(self.newton.assemble_new_jacobian())
        self.functions.step.linearised.value = 0.0
        self.newton.jacobian_outdated = True
        stiffness, damping = jacobians
        damping.axpy(-1.0, stiffness, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        damping.scale(1 / _LARGE_RATE)
        return stiffness, damping

    # --- Checkpoints ---

    @property
    def _past_shapes(self) -> dict[str, Any]:
        """The nodal unknowns one and two steps back, if any. The Jacobian holds no other past."""
        return dict(
            zip(("before", "earlier"), self.functions.unknowns.past.get("nodes", ()), strict=False)
        )

    def _note_linearisation(self) -> None:
        """Remember the state and the step at which a Jacobian is about to be made."""
        functions = self.functions
        if self._pool_correction:
            self._pool_correction.forget_jacobian()
        self._linearised_at = {
            "now": functions.unknowns.collect().flat,
            "drive": np.array(functions.step.drive.value),
            "rates": functions.step.bdf.value.copy(),
        }
        for name, function in self._past_shapes.items():
            self._linearised_at[name] = functions.spaces.get(function)

    def state(self) -> State:
        """Return the arrays for a checkpoint: the terms' data, and the state of Newton's method.

        They include the point of linearisation, so that a resumed run repeats the same iterations.
        """
        state: dict[str, np.ndarray] = {
            name: self.get_data(name) for name in self.functions.given.data
        }
        state["wasted"] = np.array(self.newton.extra_iterations)
        state["contraction"] = np.array([self._inexact.contraction, self._inexact.age])
        return state if self.newton.jacobian_outdated else state | self._linearised_at

    def restore(self, state: State) -> None:
        """Take the terms' data from a checkpoint, and make again the Jacobian that it had."""
        functions = self.functions
        for name in functions.given.data:
            self.put_data(name, state[name])
        if "now" in state:
            functions.load(state["now"], float(state["drive"]))
            for name, function in self._past_shapes.items():
                functions.spaces.put(function, state[name])
            functions.step.bdf.value[:] = state["rates"]
            functions.share_step()
            self._note_linearisation()
            self._choose_blocks()
            self.newton.update_jacobian()
        self.newton.extra_iterations = int(state["wasted"])
        if "contraction" in state:
            self._inexact.contraction, self._inexact.age = state["contraction"].tolist()

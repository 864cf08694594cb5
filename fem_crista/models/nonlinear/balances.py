"""The conserved totals of the fields: their balance errors, and their restoration on a new mesh."""

import numpy as np

from fem_crista.discretisation.discretisation import Discretisation
from fem_crista.errors import SolverError
from fem_crista.frames import Floats, State
from fem_crista.mesh.measures import exact_samples, pieces, split_into_pieces
from fem_crista.problem.problem import Problem
from fem_crista.solvers.mass_balance import MassBalance
from fem_crista.solvers.time_stepper import TimeStep
from fem_crista.terms.solution import Solution, Values
from fem_crista.terms.unknowns import SITES, Unknown

# The finite difference that gives the slope of an amount, to about this share.
_PERTURBATION = 1e-5
# Each correction with that slope gains about five digits, so these reach round-off.
_CORRECTIONS = 4
# A logarithm is solved to 1e-14, so less than this share of what is there cannot balance to 1e-9.
_LEAST_TURNOVER = 1e-4
# A concentration is solved to 1e-14 of its scale, so a tiny amount cannot balance either.
_LEAST_OF_SCALE = 1e-3
# A larger correction of a stored unknown is no round-off, and is left for the balance to show.
_LARGEST_ROUND_OFF = 1e-6
# One backward Euler step that stands for the whole path from the initial to the steady state.
_STEP_FROM_START = TimeStep(1.0, 1.0, (1.0, -1.0, 0.0))
_NUMBERS_PER_BALANCE = 7  # in `MassBalance.state`


def _initial_outflow(problem: Problem, field: Unknown, initial: Solution) -> float:
    """Return what leaves through a free mouth at the start, before any step has been solved.

    A resolved lumen has no gradient yet, unless an earlier run has left one. A mixed one passes on
    at once what keeps it level with the cytosol.
    """
    if not field.free_mouth:
        return 0.0
    if problem.start and (stored := problem.start.state.get(f"outflow.{field.name}")):
        return float(stored)
    if field.is_in_volume:
        return 0.0
    made, outside = initial.totals[f"{field.name} net"], field.free_mouth.joins
    if not outside:
        return made
    here, there = (
        problem.compartments.volumes[each.compartment or ""]
        for each in (field, problem.unknowns[outside])
    )
    return (made * there - initial.totals[f"{outside} net"] * here) / (here + there)


class Balances:
    """Compares the change of each field's total over a run with what has flowed in and out."""

    def __init__(self, problem: Problem, initial: Solution) -> None:
        self._length = problem.scales.length
        area = _LEAST_TURNOVER * initial.totals["area"]
        self._span = problem.surface.span
        self._outflows = {u.name: _initial_outflow(problem, u, initial) for u in problem.balanced}
        self._balances: dict[Unknown, MassBalance] = {}
        for field in problem.balanced:
            if field.balance:
                least = field.balance.resting_amount * area
                if field.compartment:
                    volume = problem.compartments.volumes[field.compartment]
                    least = _LEAST_OF_SCALE * field.scale * volume
                least_turnover = self._scaled(field, least)
                self._balances[field] = MassBalance(self._amount(field, initial), least_turnover)
        # Reactions may have run down in a steady state, and then leave no flow to judge it by.
        self._reacting = [u for u in self._balances if u.compartment or u.space == SITES]
        at_start = max((initial.totals[f"{u.name} gross"] for u in self._reacting), default=0.0)
        self._least_flow = _LEAST_OF_SCALE * at_start

    def _scaled(self, field: Unknown, total: float) -> float:
        """Return an integral of a field as a pure number."""
        return total / (field.scale * self._length**field.dimensions)

    def _amount(self, field: Unknown, solution: Solution) -> float:
        """Return a field's conserved total in a state, as a pure number."""
        totals = solution.totals
        return self._scaled(field, totals[f"{field.name} amount"] + field.baseline * totals["area"])

    def record_step(
        self, step: TimeStep, solution: Solution, discretisation: Discretisation
    ) -> None:
        """Enter the flows and the new totals of the step that `discretisation` has solved last."""
        for name in self._outflows:
            outflow = discretisation.outflow(name, solution.flat, solution.drive)
            self._outflows[name] = float(outflow)
        for field in self._balances:
            if field.free_mouth and field.free_mouth.joins:
                self._outflows[field.free_mouth.joins] = -self._outflows[field.name]
        for field, balance in self._balances.items():
            escaping = self._outflows[field.name]
            net = self._scaled(field, solution.totals[f"{field.name} net"] - escaping)
            gross = self._scaled(field, solution.totals[f"{field.name} gross"] + abs(escaping))
            # A species has no flows to balance at rest, so it is held against its initial amount.
            is_steady = not step.bdf[0]
            if is_steady and field.is_in_volume:
                # Molecules go to and fro even where no net flow is left to judge the error by.
                gross += field.diffusivity / self._span**2 * self._amount(field, solution)
            if is_steady and field in self._reacting:
                gross = max(gross, self._scaled(field, self._least_flow))
            recorded_step = _STEP_FROM_START if field.is_fraction and is_steady else step
            inflow, outflow = (gross + net) / 2, (gross - net) / 2
            balance.record_step(recorded_step, self._amount(field, solution), inflow, outflow)

    def record_rest(self, solution: Solution, discretisation: Discretisation, drive: float) -> None:
        """Enter a steady state, in which each field's inflow must equal its outflow."""
        # The outflows are read from the residual of the step that is set, so that must be at rest.
        discretisation.set_rest(solution.flat, drive)
        self.record_step(TimeStep(0.0, drive, (0, 0, 0)), solution, discretisation)

    def measures(self) -> dict[str, float]:
        """Return what leaves through a free mouth, and the relative errors of the balances.

        Of several fields that share the name of their error, the largest counts.
        """
        found: dict[str, float] = {}
        for field, balance in self._balances.items():
            if field.free_mouth and field.free_mouth.export:
                found[field.free_mouth.export] = self._outflows[field.name]
            name = field.total_names[1]
            found[name] = max(balance.error, found.get(name, 0.0))
        return found

    def state(self) -> State:
        """Return the arrays that a checkpoint stores of the balances."""
        ledger = np.ravel([balance.state() for balance in self._balances.values()])
        return {"ledger": ledger, "outflows": np.array([*self._outflows.values()])}

    def last_state(self) -> State:
        """Return what leaves through a free mouth, by name, for a run that starts from here."""
        return {f"outflow.{name}": np.array(outflow) for name, outflow in self._outflows.items()}

    def restore(self, state: State) -> None:
        """Take the balances from a checkpoint. One with no free mouth may lack the outflows."""
        rows = state["ledger"].reshape(-1, _NUMBERS_PER_BALANCE)
        for balance, row in zip(self._balances.values(), rows, strict=False):
            balance.restore(row)
        self._outflows.update(zip(self._outflows, state.get("outflows", ()), strict=False))


def restore_amounts(
    discretisation: Discretisation, values: Values, wanted: dict[str, Floats], drive: float
) -> None:
    """Shift each balanced unknown in `values` uniformly, until each piece has `wanted` totals."""
    on_membrane = [u for u in discretisation.problem.balanced if u.space != SITES]
    # The species go first, since what they bind counts among the protons.
    for are_species in True, False:
        group = [u for u in on_membrane if u.is_fraction == are_species]
        if group:
            _shift_to_amounts(discretisation, group, values, wanted, drive)


def restore_fractions(discretisation: Discretisation, flat: Floats) -> Floats:
    """Return a steady state in which each piece has exactly its initial amount of each species.

    Steps that are far longer than any diffusion lose some of a species to round-off.
    """
    problem, values = discretisation.problem, discretisation.layout.unpack(flat.copy())
    areas = np.array(
        [exact_samples(piece).areas.sum() for piece in split_into_pieces(problem.surface)]
    )
    species = [unknown for unknown in problem.balanced if unknown.is_fraction]
    wanted = {f"{u.name} amount": u.value(np.zeros(1)) * areas for u in species}
    _shift_to_amounts(discretisation, species, values, wanted, 1.0)
    return values.flat if np.abs(values.flat - flat).max() < _LARGEST_ROUND_OFF else flat


def _shift_to_amounts(
    discretisation: Discretisation,
    balanced: list[Unknown],
    values: Values,
    wanted: dict[str, Floats],
    drive: float,
) -> None:
    """Shift some unknowns where they are free, by a chord iteration, to the `wanted` totals."""
    reference = discretisation.reference
    piece, fixed = pieces(reference.surface), discretisation.functions.unknowns.fixed

    def measure_deficits() -> list[Floats]:
        """Return what each unknown's total falls short by, on each piece or group of pieces."""
        totals = discretisation.diagnostics.by_piece(reference, values.flat, drive)
        deficits = []
        for unknown in balanced:
            deficit = wanted[f"{unknown.name} amount"] - totals[f"{unknown.name} amount"]
            if unknown.space == "global":
                deficit = np.bincount(unknown.group_of_each(len(deficit)), deficit).squeeze()
            deficits.append(deficit)
        return deficits

    def shift(steps: list[Floats]) -> None:
        """Add to each unknown one number for each piece or group of pieces."""
        for unknown, step in zip(balanced, steps, strict=True):
            at_entries = step if unknown.space == "global" else step[piece]
            values[unknown.name][...] += at_entries * (1 - fixed[unknown.name])

    before = measure_deficits()
    # A field that is far above its scale needs a larger shift, to rise above round-off.
    trials = [_PERTURBATION * max(1, np.abs(values[unknown.name]).max()) for unknown in balanced]
    shift([np.full_like(deficit, trial) for deficit, trial in zip(before, trials, strict=True)])
    deficits = measure_deficits()
    slopes = [(old - new) / trial for old, new, trial in zip(before, deficits, trials, strict=True)]
    for correction in range(_CORRECTIONS):
        if correction:
            deficits = measure_deficits()
        shift([deficit / slope for deficit, slope in zip(deficits, slopes, strict=True)])
    if not np.isfinite(values.flat).all():
        raise SolverError("A field could not be carried over to the new mesh. Lower mesh.size.")

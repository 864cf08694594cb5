"""The least-squares search of a fit: SciPy's trust-region method, with finite differences.

The optimiser has a variable x for each free key, of order one and 0 at the first guess.
"""

import contextlib
import dataclasses

import numpy as np
from scipy.optimize import least_squares

from fem_crista.analysis.fits.combinations import Optimum
from fem_crista.analysis.fits.comparison import Comparison, compare
from fem_crista.analysis.fits.coverage import check_coverage
from fem_crista.analysis.fits.defaults import lasting_until
from fem_crista.analysis.fits.free_keys import FreeKey
from fem_crista.analysis.fits.measurements import Measurements
from fem_crista.analysis.fits.report import make_result
from fem_crista.analysis.fits.result import Fit
from fem_crista.analysis.fits.sensitivity import Sensitivity
from fem_crista.case.model_kinds import model_kind
from fem_crista.case.schema import Case
from fem_crista.case_reader import with_values
from fem_crista.errors import InputError, SolverError
from fem_crista.frames import Floats
from fem_crista.simulation import Simulation

# How many values of the variables the optimiser may try, not counting the finite differences.
_MAX_TRIALS = 60
# The bounds on the step of a finite difference, in the optimiser's variables.
_SHORTEST_STEP, _LONGEST_STEP = 1e-3, 0.03
# An extreme is taken at the nodes, and hops among them. A difference must span several hops.
_STEP_FOR_EXTREMES = 0.02
# A change below this fraction of the data may be the noise of a direct or of an iterative solver.
_DIRECT_NOISE, _ITERATIVE_NOISE = 1e-10, 1e-8
# At a minimum a further step gains less than this fraction of one residual's variance.
_NO_GAIN = 0.1
# With no degrees of freedom the data can be met exactly: to within this fraction of their errors.
_EXACT_SCATTER = 0.01
# A key's scale suits the differences if it moves the data by between these fractions. Otherwise it
# is changed to aim at the third, so many times, and each time by at most that factor.
_WEAKEST_EFFECT, _STRONGEST_EFFECT, _AIMED_EFFECT = 1e-2, 10, 0.3
_MAX_RESCALINGS, _LARGEST_RESCALING = 6, 1e3


def _difference_step(case: Case, data: Measurements) -> float:
    """Return the step of the finite differences, which must be large beside any jumps in a run."""
    # Adaptive time steps make the result jump by about their tolerance as a key changes.
    step = float(np.clip(np.sqrt(case.time.tolerance or 0), _SHORTEST_STEP, _LONGEST_STEP))
    if {"ph_min", "ph_max"} & set(data.table):
        return max(step, _STEP_FOR_EXTREMES)
    return step


def _keys_for_forward_sensitivities(case: Case, free: list[FreeKey]) -> list[int]:
    """Return the indices of the free keys whose perturbed runs can step along with the main run.

    Such a run reuses the main run's time steps and factorised Jacobians. A key of the drive is
    left out, since the drive sets the time steps.
    """
    if model_kind(case).is_solved_directly or case.contact:
        return []
    return [index for index, key in enumerate(free) if not key.key.startswith("drive.")]


class Search:
    """One least-squares search, in which the mesh size and the other defaults stay as they are.

    The optimiser asks for the residuals and then for the Jacobian at the same x. So the latest run
    and the latest Jacobian are kept, each under the bytes of its x.

    Args:
        case: The first guess, with its defaults filled in.
        data: The measurements.
        free: The keys to fit.
        length: The shape's typical length, in nm.
        runs: How many runs earlier searches of the same fit have made. This search counts on.
    """

    def __init__(
        self, case: Case, data: Measurements, free: list[FreeKey], length: float, runs: int = 0
    ) -> None:
        """Prepare a search for the `free` keys. `runs` counts the runs of earlier searches."""
        self.case, self.data, self.free, self.length = case, data, free, length
        self.runs = runs
        self._scales = data.scales(length)
        self._weights = np.ones_like(self._scales) if data.errors is None else 1 / data.errors
        self._step = _difference_step(case, data)
        self._perturbed_keys = _keys_for_forward_sensitivities(case, free)
        self._last_error = ""  # why the model last refused some values of the variables
        self._last_run: tuple[bytes, Comparison] | None = None
        self._perturbed_misfits: dict[bytes, Floats] = {}  # found along with a main run
        self._last_sensitivity: tuple[bytes, Sensitivity] | None = None

    def solve(self) -> Fit:
        """Minimise the sum of the squared weighted residuals, and return the result.

        Raises InputError if data lie off the membrane, and SolverError if no minimum is reached.
        """
        start = self._compare(np.zeros(len(self.free)))
        if not self._can_move_ends():
            check_coverage(self.data, start, self.length)
        for index, key in enumerate(self.free):
            if key.unit and key.scale is not None:
                self._calibrate_scale(index, start.misfit)
        if self._perturbed_keys:
            self._last_run = None  # the first run is repeated, with its perturbed runs

        x = self._minimise()
        sensitivity = self._sensitivity(x)
        best = self._compare(x)
        residuals = best.misfit * self._weights
        degrees_of_freedom = len(residuals) - sensitivity.rank
        scatter = _EXACT_SCATTER
        if degrees_of_freedom:
            scatter = float(np.linalg.norm(residuals) / np.sqrt(degrees_of_freedom))
        # However the optimiser stopped, a minimum is where a further step would gain nothing.
        step, gain = sensitivity.gauss_newton_step(residuals)
        if gain > _NO_GAIN * scatter**2 and np.abs(step).max() > self._step:
            raise SolverError(self._failure_message(x))
        check_coverage(self.data, best, self.length, fitted=self._can_move_ends())

        noise = scatter if self.data.errors is None else 1.0
        optimum = Optimum(self.free, x, self._case_at, sensitivity, noise)
        return make_result(optimum, self.data, best, self._scales, self.runs)

    def _minimise(self) -> Floats:
        """Run SciPy's `least_squares` from x = 0, and return the variables at which it stops."""
        count = len(self.free)
        data_norm = np.linalg.norm(self._scales * self._weights)  # makes the tolerances relative

        def residuals(x: Floats) -> Floats:
            """Return the weighted misfit, with a zero for each row that regularisation adds."""
            weighted = self._misfit(x, with_perturbed=True) * self._weights
            return np.concatenate([weighted, np.zeros(count)]) / data_norm

        def jacobian(x: Floats) -> Floats:
            """Return the Jacobian of the residuals, with rows that hold undetermined directions."""
            return self._sensitivity(x).regularised_jacobian() / data_norm

        return least_squares(
            residuals,
            np.zeros(count),
            jacobian,
            ftol=1e-8,
            xtol=1e-7,
            gtol=1e-15,
            max_nfev=_MAX_TRIALS,
        ).x

    def _case_at(self, x: Floats) -> Case:
        """Return the case in which the free keys have their values at the variables x.

        If a key of the drive is free, the run is lengthened where needed to cover the data.
        """
        values = {key.key: key.value(at) for key, at in zip(self.free, x, strict=True)}
        case = with_values(self.case, values)
        if self.data.t is None or not any(key.startswith("drive.") for key in values):
            return case
        return lasting_until(case, self.data.t[-1])

    def _difference_points(self, x: Floats, index: int) -> tuple[Floats, Floats]:
        """Return x with the variable `index` raised, and with it lowered, by one step."""
        shift = self._step * np.eye(len(x))[index]
        return x + shift, x - shift

    def _compare(self, x: Floats, with_perturbed: bool = False) -> Comparison:
        """Run the case at the variables x, unless that was the latest run, and return its misfit.

        `with_perturbed` also makes the runs for the finite differences about x, alongside the main
        run, and keeps their misfits.
        """
        if self._last_run is not None and self._last_run[0] == x.tobytes():
            return self._last_run[1]
        self.runs += 1
        self._last_run = None
        simulation = Simulation(self._case_at(x))
        simulation.tighten()
        perturbed = self._add_perturbed_runs(simulation, x) if with_perturbed else {}
        comparison, misfits = compare(simulation, self.data, list(perturbed.values()))
        self._last_run = x.tobytes(), comparison
        if with_perturbed:
            self._perturbed_misfits = {
                point: misfit
                for point, misfit in zip(perturbed, misfits, strict=True)
                if misfit is not None
            }
        return comparison

    def _add_perturbed_runs(self, simulation: Simulation, x: Floats) -> dict[bytes, Simulation]:
        """Attach the runs for the finite differences to the simulation at x.

        Returns them by the bytes of their variables. A run that cannot be set up is left out.
        """
        perturbed = {}
        for index in self._perturbed_keys:
            for point in self._difference_points(x, index):
                with contextlib.suppress(InputError, SolverError):
                    perturbed[point.tobytes()] = simulation.perturbed_copy(self._case_at(point))
        return perturbed

    def _misfit(self, x: Floats, with_perturbed: bool = False) -> Floats:
        """Return the measured less the simulated values at the variables x, unweighted.

        They are infinite where the case is invalid or its run fails, so the optimiser steps back.
        `with_perturbed` is as in `_compare`.
        """
        if not with_perturbed and x.tobytes() in self._perturbed_misfits:
            return self._perturbed_misfits[x.tobytes()]
        try:
            return self._compare(x, with_perturbed).misfit
        except (InputError, SolverError) as error:
            self._last_error = str(error)
            return np.full_like(self._scales, np.inf)

    def _sensitivity(self, x: Floats) -> Sensitivity:
        """Return the decomposed Jacobian of the weighted misfit at the variables x."""
        if self._last_sensitivity is None or self._last_sensitivity[0] != x.tobytes():
            centre = self._misfit(x, with_perturbed=True)
            columns = [self._derivative(x, centre, index) for index in range(len(x))]
            jacobian = np.transpose(columns) * self._weights[:, None]
            # The error of a central difference is of the order of its step squared.
            cutoff = max(1e-4, 10 * self._step**2)
            self._last_sensitivity = x.tobytes(), Sensitivity(jacobian, cutoff)
        return self._last_sensitivity[1]

    def _derivative(self, x: Floats, centre: Floats, index: int) -> Floats:
        """Return the misfit's derivative by the variable `index`, given the misfit `centre` at x.

        The difference is central, or one-sided if the model fails on one side. A change that is
        within the solver's noise counts as zero.
        """
        above, below = map(self._misfit, self._difference_points(x, index))
        changes = [each for each in (above - centre, centre - below) if np.isfinite(each).all()]
        if not changes:
            key = self.free[index].key
            raise InputError(f"--free {key}: it cannot vary here. {self._last_error}")
        change = np.mean(changes, axis=0)
        noise = _DIRECT_NOISE if model_kind(self.case).is_solved_directly else _ITERATIVE_NOISE
        is_above_noise = np.abs(change / self._scales).max() > noise
        return change / self._step if is_above_noise else np.zeros_like(change)

    def _calibrate_scale(self, index: int, start_misfit: Floats) -> None:
        """Rescale the variable of a free key until a change by 1 has a moderate effect on the data.

        A signed key with a unit may start at or near 0, and its value then says nothing of its
        scale. The key keeps its first scale if no better one is found.
        """
        first = self.free[index]
        shift = self._step * np.eye(len(self.free))[index]
        for _ in range(_MAX_RESCALINGS):
            key = self.free[index]
            self._last_run = None  # with a new scale, the same x is another case
            change = self._misfit(shift) - start_misfit
            effect = np.abs(change / self._scales).max() / self._step
            if _WEAKEST_EFFECT < effect < _STRONGEST_EFFECT:
                return
            if effect >= _STRONGEST_EFFECT and key.scale == abs(key.start):
                return  # the key's own size is a sound scale, however strong its effect
            wanted = _AIMED_EFFECT / max(effect, 1e-30)
            factor = float(np.clip(wanted, 1 / _LARGEST_RESCALING, _LARGEST_RESCALING))
            self.free[index] = dataclasses.replace(key, scale=(key.scale or 1) * factor)
        self.free[index] = first
        self._last_run = None

    def _can_move_ends(self) -> bool:
        """Whether the free keys can change the range of z that the shape covers."""
        geometry_keys = {key.key for key in self.free if key.key.startswith("geometry.")}
        if self.case.geometry.kind == "tube":
            geometry_keys.discard("geometry.radius")
        return bool(geometry_keys)

    def _failure_message(self, x: Floats) -> str:
        """Return the error message for a search that has stopped at x, which is no minimum."""
        reached = ", ".join(
            f"{key.key} = {key.magnitude(at):.6g} {key.unit}".strip()
            for key, at in zip(self.free, x, strict=True)
        )
        edge = f" It met the edge of the model: {self._last_error}" if self._last_error else ""
        return (
            f"The fit did not converge in {self.runs} runs, and stopped at {reached}.{edge} "
            "Start nearer to the data with --set, or free other keys."
        )

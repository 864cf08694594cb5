"""A membrane's equations to first order about its steady state, and what they say cheaply."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fem_crista.discretisation.discretisation import Discretisation
from fem_crista.frames import Frame
from fem_crista.mesh.measures import bulges, exact_samples
from fem_crista.models.nonlinear.kinetics import Kinetics
from fem_crista.models.nonlinear.measures import field_data
from fem_crista.models.output_frames import frame_on
from fem_crista.problem.problem import Problem
from fem_crista.solvers.modes import (
    FEW_CELLS_WARNING,
    Modes,
    check_mode_count,
    scale_for_display,
    warnings_for_modes,
)
from fem_crista.solvers.pencil import Pencil, matvec
from fem_crista.solvers.rate_trend import LeadingRates
from fem_crista.solvers.spectrum import (
    Mode,
    UncertainSpectrum,
    count_near_zero,
    find_growing_mode,
    leading_modes,
)
from fem_crista.terms.solution import Solution
from fem_crista.terms.unknowns import FLOW, SHAPE

# Flat parts bend, and tubes flatten, with no friction: the rates would be infinite, and no search
# would see them. This drag, a ten-millionth of water's, keeps them finite.
_LEAST_DRAG = 1e-9
_SCREENING_DRAG, _COUNTING_DRAG = 10.0, 0.1
# The error of a rate that should be zero, per fourth power of the angle by which an edge turns:
# 1e-3 on triangles of the default size. The least is the solver's own.
_MESH_ERROR, _LEAST_ERROR = 0.04, 1e-6
# At a buckling threshold a stress cancels the bending. That stress also deforms an imperfect mesh,
# so the error of the rate goes with its square. But no rate above this one counts as neutral.
_CERTAIN_RATE = 1e-2
_WATCHED = 2  # decaying modes behind the first, whose rates a branch follows too
# A mode that is slower than this is one of the fields, which the shape only follows.
_SLOWEST_BENDING = 30
# With four cells to a wave, the middle of an edge leaves its chord by this share of the peak.
_FOUR_CELLS = 0.3
_NO_FRICTION = (
    "the membrane bends with almost no stretching, which only the fluid around it would resist. "
    "The model leaves that out, so the sign of the rate holds, but not its size."
)

_UNDAMPED = 1e-3  # a rate below this share of its frequency is within the error of the mesh


def mesh_error(problem: Problem) -> float:
    """Of a rate that should be zero, in the membrane's own time."""
    return max(_LEAST_ERROR, _MESH_ERROR * problem.sizing.coarseness**4)


class Growth(NamedTuple):
    """The stability of one steady state."""

    certain: int  # how many modes grow by more than the error of the mesh
    on_this_mesh: int  # how many have a rate above zero
    has_neutral: bool
    rates: LeadingRates
    watch_shape: bool  # False once a search for the shape's hidden rates has failed


class Linearisation:
    """Rates are in the membrane's own time. Every method is collective."""

    def __init__(self, discretisation: Discretisation, solution: Solution) -> None:
        self._discretisation, self._solution = discretisation, solution
        self._problem = problem = discretisation.problem
        scales, self.kinetics = problem.scales, Kinetics(discretisation, solution)
        self.field_rate = min(1.0, self.kinetics.slowest_rate * scales.time)
        self._mesh_error = mesh_error(problem)
        kappa, sigma, spontaneous = np.abs(solution.moduli).max(axis=1, initial=0)
        stresses = [kappa / scales.length**2, sigma, kappa * spontaneous**2]
        # A multiplier of a constraint is a stress too. Rates are in proportion to the largest.
        added = [
            np.abs(solution.values[u.name]).max() / u.scale
            for u in problem.unknowns.values()
            if u.role.is_multiplier
        ]
        self._stress = float(max(1.0, max(stresses) / scales.tension, *added))
        self._neutral_rate = max(
            self._mesh_error, min(self._mesh_error * self._stress**2, _CERTAIN_RATE)
        )

    @property
    def field_time_scaling(self) -> dict[str, float]:
        share = 2.0 ** np.floor(np.log2(self.field_rate))
        return {unknown.name: share for unknown in self._problem.balanced}

    @contextmanager
    def pencil(
        self, drag: float = _LEAST_DRAG, speed_up_fields: bool = False, for_modes: bool = True
    ) -> Iterator[Pencil]:
        """With `speed_up_fields`, the fields are no slower than the shape."""
        time_scaling = self.field_time_scaling if speed_up_fields else {}
        conserved = [self._discretisation.to_vector(row) for row in self.kinetics.conserved]
        stiffness, damping = self._discretisation.matrices(
            self._solution.flat, time_scaling, drag, self._solution.drive, for_modes
        )
        try:
            yield Pencil(stiffness, damping, conserved)
        finally:
            stiffness.destroy()
            damping.destroy()

    def _fastest(self, drag: float) -> float:
        """Under a tension −σ the fastest ripple grows at σ² / 4κ over its friction."""
        reacting = max([0, *self.kinetics.rates]) * self._problem.scales.time / self.field_rate
        of_terms = self._problem.hints.fastest_growth * self._problem.scales.time / self.field_rate
        return 100 * max(self._stress**2 / drag, reacting, of_terms)

    def leading_modes(self, pencil: Pencil, count: int) -> list[Mode]:
        return leading_modes(pencil, count, 0.01 * self.field_rate, self._fastest(_LEAST_DRAG))

    def _lacks_friction(self, pencil: Pencil, mode: Mode) -> bool:
        """Whether the mesh or the least drag sets the mode's rate, and not the viscosity."""
        surface, flows = self._solution.surface, self._discretisation.layout.unpack()
        flows[FLOW][:] = 1
        flow = mode.state * self._discretisation.to_vector(flows)
        power = pencil.dot(flow.conj(), matvec(pencil.stiffness, flow)).real
        shape = self._discretisation.to_values(mode.state)[SHAPE]
        speeds = np.abs(mode.rate * shape[surface.cells]) ** 2
        areas = exact_samples(surface).areas.sum(axis=1) / self._problem.scales.length**2
        least = 100 * _LEAST_DRAG + (0 if surface.is_meridian else 20 * self._mesh_error)
        return abs(mode.rate) > _SLOWEST_BENDING and bool(
            power < least * (areas @ speeds.mean(axis=1))
        )

    def _lacks_cells(self, mode: Mode) -> bool:
        nodal, unknowns = self._discretisation.to_values(mode.state), self._problem.unknowns
        values = np.transpose(
            [nodal[name] for name, u in unknowns.items() if u.evolves and u.space != "global"]
        )
        roughness = np.abs(bulges(self._solution.surface, values)).max()
        return bool(roughness > _FOUR_CELLS * np.abs(values).max())

    def _frame(self, number: int, mode: Mode) -> Frame:
        problem, solution = self._problem, self._solution
        nodal, data = self._discretisation.to_values(mode.state), field_data(problem, solution)
        changes = {"mode_nm": nodal[SHAPE]} if problem.moves else {}
        for term in problem.terms:
            changes |= term.mode_fields(nodal, solution)
        # With one factor for all, which keeps their signs and their proportions.
        shown = scale_for_display(np.concatenate([*changes.values()]), 1.0)
        shown /= 1 if problem.moves else np.abs(shown).max() or 1
        data |= dict(zip(changes, np.split(shown, len(changes)), strict=True))
        if not problem.moves:
            return frame_on(solution.surface, data, number, problem)
        data["mode_nm"] = shape = data["mode_nm"] * problem.scales.length
        points = solution.surface.points + shape[:, None] * solution.reference.director
        return frame_on(replace(solution.surface, points=points), data, number, problem)

    def modes(self, count: int) -> Modes:
        """Of the shape and the fields together."""
        problem = self._problem
        with self.pencil() as pencil:
            check_mode_count(problem.case.origin, pencil, count)
            modes = self.leading_modes(pencil, count)
            slipping = [problem.moves and self._lacks_friction(pencil, mode) for mode in modes]
        warnings = warnings_for_modes(slipping, _NO_FRICTION)
        warnings += warnings_for_modes(
            [self._lacks_cells(mode) for mode in modes], FEW_CELLS_WARNING
        )
        frames = [self._frame(number, mode) for number, mode in enumerate(modes, 1)]
        rates = np.array([mode.rate for mode in modes]) / problem.scales.time
        return Modes(rates, frames, self._is_neutral(modes[0]), warnings)

    def _is_neutral(self, leading: Mode) -> bool:
        """Whether the sign of the leading rate is within the error of the mesh."""
        rate = leading.rate
        if abs(rate.real) < _UNDAMPED * abs(rate.imag):
            return True
        if abs(rate.real) < self._mesh_error and self.field_rate == 1:
            return True
        if rate.imag and rate.real > self._neutral_rate:
            return False
        # Slow fields have small rates that are no less certain, and a mode with no friction has
        # a large rate that is no more so. Faster fields and a drag leave each zero where it is.
        if abs(rate.real) > self._neutral_rate and not self.neutral_modes():
            return False
        with self.pencil(_COUNTING_DRAG, speed_up_fields=True) as pencil:
            slowest = 0.01 * self.field_rate
            first = leading_modes(pencil, 1, slowest, self._fastest(_COUNTING_DRAG))[0]
        return abs(first.rate.real) < self._neutral_rate

    def _modes_above(self, pencil: Pencil, level: float, drag: float, guess: int) -> np.ndarray:
        """The rates of all that are, and of the next."""
        count = guess + 1
        while True:
            count = min(count, pencil.most_modes - 2)
            modes = leading_modes(pencil, count, 0.01 * self.field_rate, self._fastest(drag))
            if modes[-1].rate.real < level or count == pencil.most_modes - 2:
                return np.array([mode.rate for mode in modes])
            count += 1 + count // 2

    def _watched_rates(self, pencil: Pencil, level: float, drag: float, guess: int) -> np.ndarray:
        """Return `_modes_above`, with a few decaying modes more if those can be found."""
        try:
            return self._modes_above(pencil, level, drag, guess + _WATCHED)
        except UncertainSpectrum:
            return self._modes_above(pencil, level, drag, guess)

    @property
    def _counting_drag(self) -> float:
        """With no field, friction changes the sign of no rate, and a drag narrows their range."""
        return _LEAST_DRAG if self._problem.balanced else _COUNTING_DRAG

    def leading(self, count: int) -> list[Mode]:
        """Their rates have the right sign, and where they oscillate the right size too."""
        drag = self._counting_drag
        with self.pencil(drag) as pencil:
            return leading_modes(pencil, count, 0.01 * self.field_rate, self._fastest(drag))

    def growth(self, guess: int, watch_shape: bool) -> Growth:
        """Count the modes that grow, of which there are about `guess`.

        With `watch_shape`, also seek the rates of the shape that slow fields hide.
        """
        error, drag = self._mesh_error, self._counting_drag
        with self.pencil(drag) as pencil:
            rates = self._watched_rates(pencil, -error * self.field_rate, drag, guess).real
        count, is_neutral = (rates > error).sum(), (np.abs(rates) <= error).any()
        watched, time_scaling = [rates], next(iter(self.field_time_scaling.values()), 1.0)
        if self.field_rate < 1 and (is_neutral or (self._problem.moves and watch_shape)):
            # Slow fields have small rates that are no less certain, and that hide the shape's
            # modes behind them. When the fields are made faster, a zero stays a zero.
            try:
                with self.pencil(drag, speed_up_fields=True) as pencil:
                    hastened = self._watched_rates(pencil, -error, drag, guess)
                watched += [hastened.real] * self._problem.moves
            except UncertainSpectrum:
                # Unless a rate is neutral, the count stands, and these only guide the next step.
                if is_neutral:
                    raise
                watch_shape = False
            if is_neutral:
                is_neutral = (np.abs(hastened) <= error).any()
                surely = max(count, (hastened.real > error).sum())
                count = surely if is_neutral else (rates > 0).sum()
        counts = int(count), int((rates > 0).sum())
        return Growth(*counts, bool(is_neutral), LeadingRates(watched, time_scaling), watch_shape)

    def neutral_modes(self) -> int:
        """Count the modes whose rate is zero to within the error of the mesh.

        A drag moves no zero. Without it, a flat part would turn the least error into a large rate.
        """
        with self.pencil(_COUNTING_DRAG, speed_up_fields=True) as pencil:
            return count_near_zero(pencil, self._neutral_rate)

    def quick_stability_check(self) -> tuple[float | None, bool]:
        """By a short search: the rate of some mode that surely grows, if it finds one, and
        whether some may be neutral."""
        if not self._solution.surface.is_meridian:
            # These narrow the range of the rates, and leave each zero where it is.
            with self.pencil(_SCREENING_DRAG, speed_up_fields=True) as pencil:
                slowest = self._mesh_error / (1 + _SCREENING_DRAG)
                mode, least = find_growing_mode(pencil, slowest, self._fastest(_SCREENING_DRAG))
            if mode is None:
                return None, least < self._neutral_rate
        with self.pencil() as pencil:
            slowest = self._mesh_error * self.field_rate
            mode = find_growing_mode(pencil, slowest, self._fastest(_LEAST_DRAG))[0]
        return None if mode is None or self._is_neutral(mode) else mode.rate.real, True

"""Linear stability analysis of a steady state: its modes, and how many grow or are neutral.

Growth rates are in the membrane's own time, `Scales.time`, unless a docstring says otherwise. Two
changes of the equations make the eigenvalue searches easier, and move no zero of a real rate: an
artificial drag on normal motion, and a time scaling that makes slow fields as fast as the shape.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fem_crista.discretisation.discretisation import Discretisation
from fem_crista.frames import Frame
from fem_crista.mesh.measures import edge_midpoint_deviations, exact_samples
from fem_crista.models.nonlinear.compartment_kinetics import kinetics_near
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
from fem_crista.terms.unknowns import FLOW, SHAPE, SITES

# Flat parts bend, and tubes flatten, with no friction: the rates would be infinite, and no search
# would see them. This drag, a ten-millionth of water's, keeps them finite.
_LEAST_DRAG = 1e-9
# Larger drags narrow the range of the rates: for counting modes, and for the quick check.
_COUNTING_DRAG = 0.1
_QUICK_CHECK_DRAG = 10.0
# The error of a rate that should be zero, per fourth power of the angle by which an edge turns:
# 1e-3 on triangles of the default size.
_MESH_ERROR = 0.04
_SOLVER_ERROR = 1e-6  # what remains of that error on the finest mesh
# At a buckling threshold a stress cancels the bending. That stress also deforms an imperfect mesh,
# so the error of the rate goes with its square. But no rate above this one counts as neutral.
_CERTAIN_RATE = 1e-2
# A search covers the rates from this share of the fields' slowest, up to this multiple of an
# estimate of the fastest.
_SLOW_MARGIN = 0.01
_FAST_MARGIN = 100
# The number of further decaying modes whose rates a branch follows, to foresee their crossings.
_EXTRA_MODES = 2
# A mode that is slower than this is one of the fields, which the shape only follows.
_SLOWEST_BENDING = 30
# A friction is real only above these multiples of the least drag and of the error of the mesh.
_FRICTION_OVER_DRAG = 100
_FRICTION_OVER_MESH_ERROR = 20
# With four cells to a wave, the middle of an edge leaves its chord by this share of the peak.
_FOUR_CELLS = 0.3
_NO_FRICTION = (
    "the membrane bends with almost no stretching, which only the fluid around it would resist. "
    "The model leaves that out, so the sign of the rate holds, but not its size."
)

_UNDAMPED = 1e-3  # a rate below this share of its frequency is within the error of the mesh


def mesh_error(problem: Problem) -> float:
    """Return the mesh's error in a growth rate that should be zero, in the membrane's time."""
    return max(_SOLVER_ERROR, _MESH_ERROR * problem.sizing.coarseness**4)


class ModeCounts(NamedTuple):
    """The numbers of growing modes about one steady state, with the leading rates.

    Attributes:
        certain: The number of modes that grow by more than the error of the mesh.
        on_this_mesh: The number of modes with a rate above zero.
        has_neutral: Whether some rate is zero to within the error of the mesh.
        rates: The leading growth rates.
        watch_shape: False once a search has failed for the shape's rates, which slow fields hide.
    """

    certain: int
    on_this_mesh: int
    has_neutral: bool
    rates: LeadingRates
    watch_shape: bool


def _largest_stress(problem: Problem, solution: Solution) -> float:
    """Return a state's largest tension or bending stress over the tension scale, and at least 1.

    A constraint's multiplier counts as a stress too. Growth rates are in proportion to the result.
    """
    scales = problem.scales
    kappa, sigma, spontaneous = np.abs(solution.moduli).max(axis=1, initial=0)
    stresses = [kappa / scales.length**2, sigma, kappa * spontaneous**2]
    multipliers = [
        np.abs(solution.values[unknown.name]).max() / unknown.scale
        for unknown in problem.unknowns.values()
        if unknown.role.is_multiplier
    ]
    return float(max(1.0, max(stresses) / scales.tension, *multipliers))


class Linearisation:
    """The equations linearised about a steady state, and the searches for their eigenmodes.

    Growth rates are in the membrane's own time. Every method is collective.

    Attributes:
        kinetics: The rates and the conservation laws of the reactions near the state.
        field_rate: Roughly the slowest rate at which any field relaxes, and at most 1.
    """

    def __init__(self, discretisation: Discretisation, solution: Solution) -> None:
        """Estimate the fields' slowest rate, and the rate below which a mode counts as neutral."""
        self._discretisation = discretisation
        self._solution = solution
        self._problem = problem = discretisation.problem
        self.kinetics = kinetics_near(discretisation, solution)
        self.field_rate = min(1.0, self.kinetics.slowest_rate * problem.scales.time)
        self._mesh_error = mesh_error(problem)
        self._stress = _largest_stress(problem, solution)
        error_under_stress = min(self._mesh_error * self._stress**2, _CERTAIN_RATE)
        self._neutral_rate = max(self._mesh_error, error_under_stress)

    @property
    def field_time_scaling(self) -> dict[str, float]:
        """The factor on each field's time derivative that makes the fields as fast as the shape.

        The factor is a power of two, which adds no round-off.
        """
        factor = 2.0 ** np.floor(np.log2(self.field_rate))
        return {unknown.name: factor for unknown in self._problem.balanced}

    @contextmanager
    def pencil(
        self, drag: float = _LEAST_DRAG, speed_up_fields: bool = False, for_modes: bool = True
    ) -> Iterator[Pencil]:
        """Assemble the stiffness and damping matrices, for the length of a `with` block.

        Args:
            drag: The artificial drag on normal motion, in the problem's scales.
            speed_up_fields: Whether to apply `field_time_scaling`.
            for_modes: False for the matrices as Newton's method has them.
        """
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

    def _rate_bound(self, drag: float) -> float:
        """Return a generous upper bound on the growth rates, of the shape and of the fields.

        Under a tension −σ the fastest ripple grows at σ² / 4κ over its friction, which is `drag`.
        """
        time = self._problem.scales.time
        of_reactions = max([0, *self.kinetics.rates]) * time / self.field_rate
        of_terms = self._problem.hints.fastest_growth * time / self.field_rate
        return _FAST_MARGIN * max(self._stress**2 / drag, of_reactions, of_terms)

    def _leading_modes(
        self, pencil: Pencil, count: int, drag: float, field_rate: float
    ) -> list[Mode]:
        """Return the `count` fastest growing modes of a pencil that was assembled with `drag`.

        `field_rate` is the fields' slowest rate in that pencil: 1 if they were sped up. A search
        from far below it lies so near the conserved amounts' zeros that round-off spoils the modes.
        """
        return leading_modes(pencil, count, _SLOW_MARGIN * field_rate, self._rate_bound(drag))

    # --- The modes that `fem-crista stability` reports ---

    def _lacks_friction(self, pencil: Pencil, mode: Mode) -> bool:
        """Whether the mesh or the least drag sets the mode's rate, and not the viscosity.

        The mode's viscous dissipation is compared with what a slight drag would dissipate.
        """
        surface = self._solution.surface
        is_flow = self._discretisation.layout.unpack()
        is_flow[FLOW][:] = 1
        flow = mode.state * self._discretisation.to_vector(is_flow)
        dissipation = pencil.dot(flow.conj(), matvec(pencil.stiffness, flow)).real
        shape = self._discretisation.to_values(mode.state)[SHAPE]
        squared_speeds = np.abs(mode.rate * shape[surface.cells]) ** 2
        areas = exact_samples(surface).areas.sum(axis=1) / self._problem.scales.length**2
        least_friction = _FRICTION_OVER_DRAG * _LEAST_DRAG
        if not surface.is_meridian:
            least_friction += _FRICTION_OVER_MESH_ERROR * self._mesh_error
        least_dissipation = least_friction * (areas @ squared_speeds.mean(axis=1))
        return abs(mode.rate) > _SLOWEST_BENDING and bool(dissipation < least_dissipation)

    def _lacks_cells(self, mode: Mode) -> bool:
        """Whether a mode has fewer than about four cells to a wavelength, anywhere."""
        nodal, unknowns = self._discretisation.to_values(mode.state), self._problem.unknowns
        on_mesh = [u for u in unknowns.values() if u.evolves and u.space not in ("global", SITES)]
        if not on_mesh:
            return False
        surface = self._solution.surface
        values = np.transpose(
            [self._problem.at_nodes(u.name, nodal[u.name], surface) for u in on_mesh]
        )
        roughness = np.abs(edge_midpoint_deviations(self._solution.surface, values)).max()
        return bool(roughness > _FOUR_CELLS * np.abs(values).max())

    def _frame(self, number: int, mode: Mode) -> Frame:
        """Return the picture of a mode: the steady state's fields, with the mode's beside them.

        A shape that moves is displaced by the mode. `number` stands in the place of the time.
        """
        problem, solution = self._problem, self._solution
        nodal = self._discretisation.to_values(mode.state)
        data = field_data(problem, solution)
        changes = {"mode_nm": nodal[SHAPE]} if problem.moves else {}
        for term in problem.terms:
            changes |= term.mode_fields(nodal, solution)
        # One factor scales all arrays, which keeps their signs and their proportions.
        scaled = scale_for_display(np.concatenate([*changes.values()]), 1.0)
        if not problem.moves:
            scaled /= np.abs(scaled).max() or 1
        data |= dict(zip(changes, np.split(scaled, len(changes)), strict=True))
        if not problem.moves:
            return frame_on(solution.surface, data, number, problem)
        data["mode_nm"] = data["mode_nm"] * problem.scales.length
        points = solution.surface.points + data["mode_nm"][:, None] * solution.reference.director
        return frame_on(replace(solution.surface, points=points), data, number, problem)

    def modes(self, count: int) -> Modes:
        """Return the `count` fastest growing modes of shape and fields, with rates per s."""
        problem = self._problem
        with self.pencil() as pencil:
            check_mode_count(problem.case.origin, pencil, count)
            modes = self._leading_modes(pencil, count, _LEAST_DRAG, self.field_rate)
            frictionless = [problem.moves and self._lacks_friction(pencil, mode) for mode in modes]
        warnings = warnings_for_modes(frictionless, _NO_FRICTION)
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
            first = self._leading_modes(pencil, 1, _COUNTING_DRAG, field_rate=1.0)[0]
        return abs(first.rate.real) < self._neutral_rate

    # --- Along a branch ---

    def _undamped_rates(
        self, pencil: Pencil, drag: float, field_rate: float, guess: int
    ) -> np.ndarray:
        """Return the rates of all modes that may grow within the mesh's error, and of one more.

        `field_rate` is the fields' slowest rate in the pencil, and `guess` about how many modes may
        grow. The search is repeated for more until it has them all.
        """
        level = -self._mesh_error * field_rate
        most = pencil.most_modes - 2
        count = guess + 1
        while True:
            count = min(count, most)
            modes = self._leading_modes(pencil, count, drag, field_rate)
            if modes[-1].rate.real < level or count == most:
                return np.array([mode.rate for mode in modes])
            count += 1 + count // 2

    def _watched_rates(
        self, pencil: Pencil, drag: float, field_rate: float, guess: int
    ) -> np.ndarray:
        """Return the rates of the modes that may grow, and a few decaying ones if any are found."""
        try:
            return self._undamped_rates(pencil, drag, field_rate, guess + _EXTRA_MODES)
        except UncertainSpectrum:
            return self._undamped_rates(pencil, drag, field_rate, guess)

    @property
    def _counting_drag(self) -> float:
        """The largest drag that leaves the number of growing modes as it is.

        With no field, friction changes the sign of no rate. With fields it may move a Hopf point.
        """
        return _LEAST_DRAG if self._problem.balanced else _COUNTING_DRAG

    def modes_for_bifurcations(self, count: int) -> list[Mode]:
        """Return the `count` leading modes, under a drag that moves no bifurcation.

        Their rates have the right sign, and where they oscillate the right size too.
        """
        drag = self._counting_drag
        with self.pencil(drag) as pencil:
            return self._leading_modes(pencil, count, drag, self.field_rate)

    def count_growing_modes(self, guess: int, watch_shape: bool) -> ModeCounts:
        """Count the modes that grow, of which there are about `guess`.

        With `watch_shape`, also seek the rates of the shape that slow fields hide.
        """
        error, drag = self._mesh_error, self._counting_drag
        with self.pencil(drag) as pencil:
            rates = self._watched_rates(pencil, drag, self.field_rate, guess).real
        positive = int((rates > 0).sum())
        certain = int((rates > error).sum())
        has_neutral = bool((np.abs(rates) <= error).any())
        rate_lists = [rates]
        if self.field_rate < 1 and (has_neutral or (self._problem.moves and watch_shape)):
            # Slow fields have small rates that are no less certain, and that hide the shape's
            # modes behind them. When the fields are made faster, a zero stays a zero.
            try:
                with self.pencil(drag, speed_up_fields=True) as pencil:
                    scaled_rates = self._watched_rates(pencil, drag, field_rate=1.0, guess=guess)
                if self._problem.moves:
                    rate_lists.append(scaled_rates.real)
            except UncertainSpectrum:
                # Unless a rate is neutral, the count stands, and these only guide the next step.
                if has_neutral:
                    raise
                watch_shape = False
            if has_neutral:
                has_neutral = bool((np.abs(scaled_rates) <= error).any())
                certain_when_scaled = int((scaled_rates.real > error).sum())
                certain = max(certain, certain_when_scaled) if has_neutral else positive
        time_scaling = next(iter(self.field_time_scaling.values()), 1.0)
        leading = LeadingRates(rate_lists, time_scaling)
        return ModeCounts(certain, positive, has_neutral, leading, watch_shape)

    # --- After a steady run ---

    def neutral_modes(self) -> int:
        """Count the modes whose rate is zero to within the error of the mesh.

        A drag moves no zero. Without it, a flat part would turn the least error into a large rate.
        """
        with self.pencil(_COUNTING_DRAG, speed_up_fields=True) as pencil:
            return count_near_zero(pencil, self._neutral_rate)

    def quick_stability_check(self) -> tuple[float | None, bool]:
        """Make a short search for a growing mode.

        Returns the rate of some mode that surely grows, or None if no such mode is found, and
        whether any mode may be neutral.
        """
        if not self._solution.surface.is_meridian:
            # The drag and the time scaling shorten the search, and leave each zero where it is.
            with self.pencil(_QUICK_CHECK_DRAG, speed_up_fields=True) as pencil:
                slowest = self._mesh_error / (1 + _QUICK_CHECK_DRAG)
                fastest = self._rate_bound(_QUICK_CHECK_DRAG)
                mode, least_rate = find_growing_mode(pencil, slowest, fastest)
            if mode is None:
                return None, least_rate < self._neutral_rate
        with self.pencil() as pencil:
            slowest = self._mesh_error * self.field_rate
            mode, _ = find_growing_mode(pencil, slowest, self._rate_bound(_LEAST_DRAG))
        if mode is None or self._is_neutral(mode):
            return None, True
        return mode.rate.real, True

"""The periodic state under the cosine drive, and its first harmonic.

The model is stepped through whole periods, from its steady state at half drive. Modes that are
slower than the drive would need many periods to decay, so their limit is extrapolated from the
drift over one period, with the equations linearised about that steady state.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from fem_crista.errors import SolverError
from fem_crista.frames import Floats
from fem_crista.models.nonlinear.integrator import Integrator
from fem_crista.models.nonlinear.linearisation import Linearisation
from fem_crista.solvers.pencil import Resolvent, matvec
from fem_crista.solvers.time_stepper import ROUND_OFF, StepFailed, TimeStep

# Returns numbers or arrays by name, which are measured on the model's present state.
type Observer = Callable[[], Mapping[str, Any]]

# The number of steps in a period is doubled from the first of these, up to the second.
_FEWEST_STEPS, _MOST_STEPS = 16, 1024
_MOST_EXTRAPOLATIONS = 25  # each takes two periods
_MOST_FAILURES = 3
# A state is periodic if it drifts in a period by less than this share of its oscillation, and lies
# within this share of its size of its extrapolated limit.
_PERIODIC = 3e-4
# Twice the steps may change an amplitude by this share, which leaves a third of it or less.
_RESOLVED = 3e-3
# The steps are exact for a sine. With overtones below this share, they err by under 2e-4.
_SMALL_OVERTONES = 0.03
_NOISE = 1e-9  # the share of a value that is taken for the solver's error
# The resolvent's shift over the slowest rate: small, but conserved amounts would make 0 singular.
_SHIFT = 1e-3


class _Harmonic(NamedTuple):
    """The first Fourier component of a number or an array, over one period of the drive.

    Attributes:
        amplitude: Complex, with its phase against the drive.
        overtones: The largest magnitude of all higher harmonics together.
        noise: The magnitude below which a variation is the solver's error.
    """

    amplitude: np.ndarray
    overtones: float
    noise: float

    @classmethod
    def from_samples(cls, samples: Floats) -> "_Harmonic":
        """Analyse rows at even times over one period, both ends included, less their drift."""
        shares = np.linspace(0, 1, len(samples))[1:]
        oscillation = samples[1:] - np.multiply.outer(shares, samples[-1] - samples[0])
        oscillation -= oscillation.mean(axis=0)
        phasors = np.exp(2j * np.pi * shares)
        # The sign is that of the drive's own oscillation, which is −cos.
        amplitude = -2 * phasors.conj() @ oscillation / len(shares)
        overtones = np.abs(oscillation + np.multiply.outer(phasors, amplitude).real).max()
        return cls(amplitude, float(overtones), _NOISE * float(np.abs(samples).max()))

    @property
    def is_sinusoidal(self) -> bool:
        """Whether the overtones are so small that steps which are exact for a sine suffice."""
        return bool(self.overtones <= _SMALL_OVERTONES * np.abs(self.amplitude).max() + self.noise)

    def agrees_with(self, coarse: "_Harmonic") -> bool:
        """Whether the amplitude is near enough to that found with half as many steps."""
        # A quantity may have overtones and almost no first harmonic.
        size = max(np.abs(self.amplitude).max(), self.overtones / 10)
        difference = np.abs(self.amplitude - coarse.amplitude).max()
        return bool(difference <= _RESOLVED * size + self.noise)


def _steps_of_period(frequency: float, count: int) -> list[TimeStep]:
    """Return `count` equal time steps through one period, at an angular frequency per s.

    The method is trigonometrically fitted BDF2: its weights and its predictor are exact for a
    constant plus a sine of this frequency.
    """
    angle = 2 * math.pi / count
    past_phasors = np.exp(-1j * angle * np.arange(3))
    conditions = [np.ones(3), past_phasors.real, past_phasors.imag]
    bdf = tuple(np.linalg.solve(conditions, [0, 0, frequency]))
    predictor = 1 + 2 * math.cos(angle), -1 - 2 * math.cos(angle), 1.0
    return [
        TimeStep(phase / frequency, (1 - math.cos(phase)) / 2, bdf, predictor)
        for phase in angle * np.arange(1, count + 1)
    ]


class PeriodicStates:
    """Finds the periodic state of a driven model at one frequency after another.

    Get an instance from `periodic_states`. Every method is collective.
    """

    def __init__(self, integrator: Integrator, resolvent: Resolvent) -> None:
        """Take an integrator at its steady state at half drive, and the resolvent about that."""
        self._integrator = integrator
        self._resolvent = resolvent
        self._steady_state = integrator.solution.flat

    def _take_step(self, step: TimeStep) -> None:
        """Solve one time step, and accept it."""
        self._integrator.attempt(step)
        self._integrator.advance(step, "Within a period of the drive")

    def _remaining_drift(self, drift: Floats, period: float) -> Floats:
        """Return how far the state has yet to drift, from its `drift` in the last `period`, in s.

        A mode that decays at a small rate λ has 1/(λT) − 1/2 times its drift in a period T to go.
        """
        integrator, resolvent = self._integrator, self._resolvent
        discretisation, pencil = integrator.discretisation, resolvent.pencil
        moved = discretisation.to_vector(discretisation.layout.unpack(drift))
        scaled_period = period / integrator.problem.scales.time
        change = resolvent.solve(matvec(pencil.damping, moved)) / scaled_period - moved / 2
        if pencil.conserved:
            # That keeps the conserved amounts only to first order, so their gain is taken off.
            # BDF2 conserves the combination (3 newest − previous) / 2 of two states' amounts.
            newest, previous = (self._conserved_gain(flat) for flat in integrator.history.past[:2])
            change -= resolvent.change_conserved_amounts((3 * newest - previous) / 2)
        return discretisation.to_values(change).flat

    def _conserved_gain(self, flat: Floats) -> Floats:
        """Return how much more of each conserved amount a state has than the steady state."""
        discretisation, pencil = self._integrator.discretisation, self._resolvent.pencil
        residual = discretisation.residual(flat, self._steady_state, drive=0.0, rate=1.0)
        return pencil.dot(np.array(pencil.conserved), residual)

    def _observe_period(
        self, steps: list[TimeStep], observe: Observer
    ) -> tuple[list[Mapping[str, Any]], Floats]:
        """Step through one period, and observe the state at its start and after each step.

        Returns the observations, and each evolving unknown's largest distance from its start.
        """
        history = self._integrator.history
        start = history.present
        observations = [observe()]
        excursion = np.zeros(len(history.evolving))
        for step in steps:
            self._take_step(step)
            observations.append(observe())
            excursion = np.maximum(excursion, history.sizes(history.present, start))
        return observations, excursion

    def _harmonics(self, frequency: float, count: int, observe: Observer) -> dict[str, _Harmonic]:
        """Return the first harmonic of each observed quantity, once the state repeats.

        A period has `count` steps. Raises StepFailed if a step fails, or the state never repeats.
        """
        integrator, history = self._integrator, self._integrator.history
        steps = _steps_of_period(frequency, count)
        integrator.continue_from([history.present] * 3)
        for _ in range(_MOST_EXTRAPOLATIONS):
            # One period lets the fast modes forget the extrapolation.
            for step in steps:
                self._take_step(step)
            first = history.present
            observations, excursion = self._observe_period(steps, observe)
            last = history.present
            remaining = self._remaining_drift(last - first, steps[-1].time)
            size = history.sizes(last) + excursion
            allowed_drift = _PERIODIC * excursion + _NOISE * size + ROUND_OFF
            allowed_distance = _PERIODIC * size + ROUND_OFF / _PERIODIC
            repeats = (history.sizes(last, first) <= allowed_drift).all()
            is_near_limit = (history.sizes(last + remaining, last) <= allowed_distance).all()
            if repeats and is_near_limit:
                return {
                    name: _Harmonic.from_samples(np.array([row[name] for row in observations]))
                    for name in observations[0]
                }
            integrator.continue_from([state + remaining for state in history.past])
        raise StepFailed(
            f"after {2 * _MOST_EXTRAPOLATIONS} periods the state still does not repeat"
        )

    def amplitudes(self, frequency: float, observe: Observer) -> dict[str, np.ndarray]:
        """Return the complex amplitude of each observed quantity, at an angular frequency per s.

        Unless all oscillations are nearly sines, the steps are halved until two results agree, and
        those are combined by Richardson extrapolation. Raises SolverError if that fails.
        """
        count = _FEWEST_STEPS
        coarse: dict[str, _Harmonic] | None = None
        reason = "the steps cannot resolve it"
        failures = 0
        self._integrator.continue_from([self._steady_state] * 3)
        while count <= _MOST_STEPS and failures < _MOST_FAILURES:
            try:
                fine = self._harmonics(frequency, count, observe)
            except StepFailed as failure:
                self._integrator.continue_from([self._steady_state] * 3)
                count *= 2
                coarse = None
                reason = str(failure)
                failures += 1
                continue
            if all(harmonic.is_sinusoidal for harmonic in fine.values()):
                return {name: harmonic.amplitude for name, harmonic in fine.items()}
            if coarse and all(fine[name].agrees_with(coarse[name]) for name in fine):
                return {
                    name: (4 * fine[name].amplitude - coarse[name].amplitude) / 3 for name in fine
                }
            count *= 2
            coarse = fine
        raise SolverError(
            f"No periodic state was found at {frequency:.4g} rad/s: {reason}. Leave out that "
            "frequency, or run it in time."
        )


@contextmanager
def periodic_states(integrator: Integrator) -> Iterator[PeriodicStates]:
    """Provide the solver for periodic states, and free its factors after the `with` block.

    `integrator` must be at its steady state at half drive.
    """
    linearisation = Linearisation(integrator.discretisation, integrator.solution)
    shift = _SHIFT * linearisation.field_rate
    with linearisation.pencil() as pencil, Resolvent(pencil, shift) as resolvent:
        yield PeriodicStates(integrator, resolvent)

"""The periodic state under the cosine drive, and what oscillates at the drive's own frequency.

Periods are stepped through, from the steady state at half drive. What is slower than the drive
would take many periods to settle, and is extrapolated to its end from the drift over one.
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

type Observer = Callable[[], Mapping[str, Any]]  # numbers or arrays, of the model's present state

_FEWEST_STEPS, _MOST_STEPS, _MOST_ROUNDS = 16, 1024, 25
# A state is periodic if it drifts by this share of its swing, and lies this near to where it tends.
_PERIODIC = 3e-4
# Twice the steps may change an amplitude by this share, which leaves a third of it or less.
_RESOLVED = 3e-3
# The steps are exact for a sine. With overtones below this share, they err by under 2e-4.
_PURE = 0.03
_NOISE = 1e-9  # of a value
_SHIFT = 1e-3  # of the slowest rate


class _Harmonic(NamedTuple):
    wave: np.ndarray  # complex, with its phase against the drive
    overtones: float  # the largest value of all else that varies
    noise: float

    @classmethod
    def of(cls, samples: Floats) -> "_Harmonic":
        """From one period, with both its ends. A drift is taken out."""
        shares = np.linspace(0, 1, len(samples))[1:]
        level = samples[1:] - np.multiply.outer(shares, samples[-1] - samples[0])
        level -= level.mean(axis=0)
        turns = np.exp(2j * np.pi * shares)
        wave = -2 * turns.conj() @ level / len(shares)
        rest = np.abs(level + np.multiply.outer(turns, wave).real).max()
        return cls(wave, float(rest), _NOISE * float(np.abs(samples).max()))

    @property
    def is_pure(self) -> bool:
        return bool(self.overtones <= _PURE * np.abs(self.wave).max() + self.noise)

    def agrees(self, other: "_Harmonic") -> bool:
        size = max(np.abs(self.wave).max(), self.overtones / 10)
        return bool(np.abs(self.wave - other.wave).max() <= _RESOLVED * size + self.noise)


def _steps(frequency: float, count: int) -> list[TimeStep]:
    """BDF2, with its coefficients and its guess bent so that they are exact for a sine."""
    angle = 2 * math.pi / count
    back = np.exp(-1j * angle * np.arange(3))
    bdf = tuple(np.linalg.solve([np.ones(3), back.real, back.imag], [0, 0, frequency]))
    guess = 1 + 2 * math.cos(angle), -1 - 2 * math.cos(angle), 1.0
    phases = angle * np.arange(1, count + 1)
    return [TimeStep(at / frequency, (1 - math.cos(at)) / 2, bdf, guess) for at in phases]


class PeriodicStates:
    """Every method is collective."""

    def __init__(self, integrator: Integrator, resolvent: Resolvent) -> None:
        self._integrator, self._resolvent, self._mean = (
            integrator,
            resolvent,
            integrator.solution.flat,
        )

    def _period(self, steps: list[TimeStep], observe: Observer) -> Iterator[Mapping[str, Any]]:
        for step in steps:
            self._integrator.attempt(step)
            self._integrator.advance(step, "Within a period of the drive")
            yield observe()

    def _to_go(self, drift: Floats, period: float) -> Floats:
        """A mode of rate λ that drifts so in a period T has 1/(λT) − 1/2 times that to go."""
        integrator, resolvent = self._integrator, self._resolvent
        discretisation, pencil = integrator.discretisation, resolvent.pencil
        moved = discretisation.to_vector(discretisation.layout.unpack(drift))
        periods = period / integrator.problem.scales.time
        change = resolvent.solve(matvec(pencil.damping, moved)) / periods - moved / 2
        if pencil.conserved:
            # Only to first order does that keep what is conserved. BDF2 tends to this mean.
            gains = (
                discretisation.residual(x, self._mean, 0.0, 1.0)
                for x in integrator.history.past[:2]
            )
            now, before = (pencil.dot(np.array(pencil.conserved), gain) for gain in gains)
            change -= resolvent.change_conserved_amounts((3 * now - before) / 2)
        return discretisation.to_values(change).flat

    def _settled(self, frequency: float, count: int, observe: Observer) -> dict[str, _Harmonic]:
        integrator, steps = self._integrator, _steps(frequency, count)
        integrator.continue_from([integrator.history.past[0]] * 3)
        for _ in range(_MOST_ROUNDS):
            # One period lets the fast modes forget the extrapolation.
            for _ in self._period(steps, dict):
                pass
            first, rows, swing = (
                integrator.history.past[0],
                [observe()],
                np.zeros(len(integrator.history.evolving)),
            )
            for row in self._period(steps, observe):
                rows.append(row)
                swing = np.maximum(
                    swing, integrator.history.sizes(integrator.history.past[0], first)
                )
            last = integrator.history.past[0]
            to_go, size = (
                self._to_go(last - first, steps[-1].time),
                integrator.history.sizes(last) + swing,
            )
            still = (
                integrator.history.sizes(last, first)
                <= _PERIODIC * swing + _NOISE * size + ROUND_OFF
            )
            there = (
                integrator.history.sizes(last + to_go, last)
                <= _PERIODIC * size + ROUND_OFF / _PERIODIC
            )
            if still.all() and there.all():
                return {k: _Harmonic.of(np.array([row[k] for row in rows])) for k in rows[0]}
            integrator.continue_from([state + to_go for state in integrator.history.past])
        raise StepFailed(f"after {2 * _MOST_ROUNDS} periods the state still does not repeat")

    def waves(self, frequency: float, observe: Observer) -> dict[str, np.ndarray]:
        """The complex amplitude of all that is observed, at an angular frequency per s."""
        count, coarse, reason = _FEWEST_STEPS, None, "the steps cannot resolve it"
        self._integrator.continue_from([self._mean] * 3)
        failures = 0
        while count <= _MOST_STEPS and failures < 3:
            try:
                fine = self._settled(frequency, count, observe)
            except StepFailed as failure:
                self._integrator.continue_from([self._mean] * 3)
                count, coarse, reason, failures = 2 * count, None, str(failure), failures + 1
                continue
            if all(each.is_pure for each in fine.values()):
                return {name: each.wave for name, each in fine.items()}
            if coarse and all(each.agrees(coarse[name]) for name, each in fine.items()):
                return {name: (4 * fine[name].wave - coarse[name].wave) / 3 for name in fine}
            count, coarse = 2 * count, fine
        raise SolverError(
            f"No periodic state was found at {frequency:.4g} rad/s: {reason}. Leave out that "
            "frequency, or run it in time."
        )


@contextmanager
def periodic_states(integrator: Integrator) -> Iterator[PeriodicStates]:
    """`integrator` must be at its steady state at half drive."""
    about = Linearisation(integrator.discretisation, integrator.solution)
    with about.pencil() as pencil, Resolvent(pencil, _SHIFT * about.field_rate) as resolvent:
        yield PeriodicStates(integrator, resolvent)

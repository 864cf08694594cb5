"""The modes with the largest growth rates, and the proof that none lies beyond them.

Shift-and-invert finds the eigenvalues nearest its shift, which need not be the leading ones. So
the slowest modes give only a first *line*: the growth rate of the last mode that is wanted. The
half plane to its right is then scanned in rings, from the outermost inwards. Seen from a shift at
the distance s beyond the line, the real rates behind the line lie in [0, 1] / s, and every rate
beyond it within a factor of 10 of s lies well off that segment. Each Arnoldi step amplifies such a
mode by 1.5 or more against the rest, so one pass from a random start shows it. It is converged,
checked and deflated, the line moves up, and the ring is scanned again until it is empty. That also
finds each copy of a repeated rate.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from fem_crista.errors import SolverError
from fem_crista.solvers.pencil import Pencil, Resolvent

type Rates = np.ndarray
type Choice = Callable[[Rates], np.ndarray]

# From one shift to the next. Rings reach its root each way, and a little more so that they overlap.
_RING, _OVERLAP = 100.0, 1.2
# Steps of one pass. They amplify a mode in the ring by 1e7 or more.
_ARNOLDI_STEPS = 40
_RESTARTS = 100
# Tried in turn for the slowest modes.
_SHIFTS = 8
# A mode this close to the line, relative to the line's rate, would change no reported digit.
_RESOLUTION = 1e-4
_TOLERANCE, _LARGEST_RESIDUAL = 1e-11, 1e-4
# Round-off splits a repeated real rate into a pair that oscillates by less than this share.
_REAL = 1e-6
_INDEPENDENT = 1e-7  # the share of a vector outside the modes so far, below which it is round-off
_RITZ_ERROR = 0.01  # of a rough Ritz value's real part, over its imaginary part


class UncertainSpectrum(SolverError):
    def __init__(self, reason: str) -> None:
        super().__init__(
            f"No verdict on stability: the leading modes are not certain, because {reason}. "
            "Try another mesh.size, or ask for fewer modes."
        )


@dataclass(frozen=True)
class Mode:
    rate: complex
    state: np.ndarray  # this rank's part


class _Search:
    def __init__(self, pencil: Pencil) -> None:
        self.pencil, self.modes = pencil, list[Mode]()
        # Orthonormal rows that span the modes found, in the dynamic unknowns.
        self._basis = np.zeros((0, len(pencil.dynamic)))
        self.least = math.inf  # of the sizes of the Ritz rates in the last scan
        self._random = np.random.default_rng([1, pencil.comm.rank])

    def _deflated(self, vector: np.ndarray) -> np.ndarray:
        for _ in range(2):
            vector = vector - self.pencil.dot(self._basis, vector) @ self._basis
        return vector

    def _step(self, resolvent: Resolvent, vector: np.ndarray) -> np.ndarray:
        return self._deflated(resolvent.shift_invert(self._deflated(vector))[self.pencil.dynamic])

    def mult(self, matrix: PETSc.Mat, vector: PETSc.Vec, image: PETSc.Vec) -> None:
        """PETSc calls this for the deflated operator."""
        image.array[:] = self._step(self._resolvent, vector.array_r)

    def _arnoldi(
        self, resolvent: Resolvent, target: complex, count: int, pending: Choice | None
    ) -> tuple[list[tuple[complex, np.ndarray]], Rates]:
        """The converged eigenpairs nearest `target`, and the Ritz rates that are not converged.

        It restarts until it has `count`, or until none of the other Ritz rates is `pending`.
        With no such test it makes one pass.
        """
        pencil, shift, size = self.pencil, resolvent.shift, len(self.pencil.dynamic)
        self._resolvent, open_rates, settled = resolvent, np.zeros(0, complex), False
        operator = PETSc.Mat().createPython(((size, None),) * 2, self, pencil.stiffness.comm)
        operator.setUp()
        real, imaginary = operator.createVecs()
        # A step first, which removes what no state can hold.
        real.array[:] = self._step(resolvent, self._random.standard_normal(size))

        def distance(value: complex) -> float:
            rate = shift - 1 / value if value else math.inf
            return abs(complex(rate.real, abs(rate.imag)) - target)

        # slepc4py passes two complex values and its `args`, whatever its annotations say.
        def compare(one: complex, other: complex, _: object) -> int:
            first, second = distance(one), distance(other)  # both may be infinite
            return int(first > second) - int(first < second)

        def watch(eps: SLEPc.EPS, _: int, converged: int, values: list, errors: list) -> None:
            nonlocal open_rates, settled
            if not settled:
                rest = np.array(values[converged:], dtype=complex)
                open_rates = shift - 1 / rest[rest != 0]
                settled = pending is None or not pending(open_rates).any()

        def stop(eps: SLEPc.EPS, passes: int, most: int, converged: int, wanted: int) -> int:
            if converged >= wanted:
                return reasons.CONVERGED_TOL
            if settled or pending is None:
                return reasons.CONVERGED_USER
            return reasons.DIVERGED_ITS if passes >= most else reasons.ITERATING

        solver, reasons = SLEPc.EPS().create(operator.comm), SLEPc.EPS.ConvergedReason
        try:
            solver.setOperators(operator)
            solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
            solver.setEigenvalueComparison(compare)
            steps = min(2 * count - 2 + _ARNOLDI_STEPS, operator.size[0])
            solver.setDimensions(min(count, steps - 1), steps)
            solver.setTolerances(_TOLERANCE, _RESTARTS)
            solver.setInitialSpace([real])
            solver.setMonitor(watch)
            solver.setStoppingTest(stop)
            solver.solve()
            # After too many restarts, what has converged is sound, and the caller sees the rest.
            if (reason := solver.getConvergedReason()) < 0 and reason != reasons.DIVERGED_ITS:
                raise UncertainSpectrum(f"SLEPc broke down (reason {reason})")
            pairs = []
            for i in range(solver.getConverged()):
                value = complex(solver.getEigenpair(i, real, imaginary))
                pairs.append((value, real.array_r + 1j * imaginary.array_r))
            return pairs, open_rates
        # An error of LAPACK's, with Python callbacks under way, arrives as a SystemError.
        except (PETSc.Error, SystemError) as error:
            raise UncertainSpectrum(
                "SLEPc failed, perhaps for a poor `scale` of a field"
            ) from error
        finally:
            for owned in (solver, operator, real, imaginary):
                owned.destroy()

    def scan(self, shift: float) -> Rates:
        """The Ritz rates of one pass, apart from the modes that are known."""
        with Resolvent(self.pencil, shift) as resolvent:
            pairs, rates = self._arnoldi(resolvent, shift, 1, None)
        rates = np.append(rates, [shift - 1 / value for value, _ in pairs if value])
        self.least = float(np.abs(rates).min(initial=math.inf))
        return rates

    def converge(self, shift: float, target: complex, count: int, pending: Choice) -> Rates:
        """Adds the modes that converge and pass their check. Returns the other Ritz rates."""
        pencil, known = self.pencil, self._basis
        with Resolvent(pencil, shift) as resolvent:
            pairs, rates = self._arnoldi(resolvent, target, count, pending)
            images = np.reshape(
                [resolvent.shift_invert(row)[pencil.dynamic] for row in known], known.shape
            )
            within = pencil.dot(known, images.T)
            for value, vector in pairs:
                if not value or value.imag < 0:
                    continue
                # Deflation took the known modes out of the eigenvector; this puts them back.
                coupling = pencil.dot(known, resolvent.shift_invert(vector)[pencil.dynamic]) / value
                left, sizes, right = np.linalg.svd(np.eye(len(known)) - within / value)
                sizes[sizes < _REAL] = np.inf
                vector = vector + (right.conj().T @ (left.conj().T @ coupling / sizes)) @ known
                rate, state = shift - 1 / value, resolvent.shift_invert(vector) / value
                if not (
                    resolvent.residual(rate, state) < _LARGEST_RESIDUAL
                    and self._add(rate, state, shift)
                ):
                    rates = np.append(rates, rate)
        return rates

    def _add(self, rate: complex, state: np.ndarray, shift: float) -> bool:
        """With its conjugate. False if it is no new mode."""
        parts, basis = (state.real, state.imag)[: 1 + bool(rate.imag)], self._basis
        for part in parts:
            vector = part[self.pencil.dynamic]
            new = self._deflated(vector)
            if not self.pencil.norm(new) > _INDEPENDENT * self.pencil.norm(vector):
                self._basis = basis
                return False
            self._basis = np.vstack([self._basis, new / self.pencil.norm(new)])
        if abs(rate.imag) < _REAL * abs(shift - rate):
            self.modes += [Mode(complex(rate.real), part) for part in parts]
        else:
            self.modes += [Mode(rate, state), Mode(rate.conjugate(), state.conj())]
        self.modes.sort(key=lambda mode: -mode.rate.real)
        return True

    def find_slowest(self, count: int, slowest: float) -> None:
        shift = slowest
        for _ in range(_SHIFTS):
            rates = self.converge(shift, shift, count - len(self.modes), np.isfinite)
            if len(self.modes) >= count or not len(rates):
                return
            # The rest crowd together, or are far faster: either way a nearer shift helps.
            nearest = rates[np.abs(rates - shift).argmin()]
            shift = nearest.real + max(0.02 * abs(nearest), abs(nearest.imag))

    def empty_ring(self, distance: float, line: Callable[[], float]) -> None:
        """Adds the modes beyond the line and about `distance` from it, until none is left."""
        reach = _OVERLAP * math.sqrt(_RING)
        while True:
            at, before = line(), len(self.modes)

            def beyond(rates: Rates, at: float = at) -> np.ndarray:
                right = rates.real + _RITZ_ERROR * np.abs(rates.imag) > at
                away = np.abs(rates - at)
                return right & (distance / reach < away) & (away < distance * reach)

            suspects = self.scan(at + distance)
            suspects = suspects[beyond(suspects)]
            while len(suspects) and len(self.modes) == before:
                suspects = suspects[~self._examine(suspects, at, beyond)(suspects)]
            if len(self.modes) == before:
                return

    def _examine(self, suspects: Rates, line: float, beyond: Choice) -> Choice:
        """Converges the rightmost suspect, or sees it vanish. Returns the region so examined."""
        suspect = suspects[suspects.real.argmax()]
        target, before = complex(suspect.real, abs(suspect.imag)), len(self.modes)
        away = abs(target - line)

        def near(rates: Rates) -> np.ndarray:
            gaps = np.abs(rates.real + 1j * np.abs(rates.imag) - target)
            return beyond(rates) & (gaps < away / 2)

        left = self.converge(line + 1.05 * away, target, max(2, min(before, 6)), near)
        if len(self.modes) == before and near(left).any():
            raise UncertainSpectrum("a mode that may lead neither converges nor vanishes")
        return near


def _distances(fastest: float, closest: Callable[[], float]) -> Iterator[float]:
    distance = fastest * math.sqrt(_RING)
    while distance / math.sqrt(_RING) > closest():
        distance /= _RING
        yield distance


def leading_modes(pencil: Pencil, count: int, slowest: float, fastest: float) -> list[Mode]:
    """The `count` modes of largest growth rate, largest first, or UncertainSpectrum.

    `slowest` is a rate below that of the slowest decay, and no mode grows beyond `fastest`.
    """
    search = _Search(pencil)
    search.find_slowest(count, slowest)
    if len(search.modes) < count:
        raise UncertainSpectrum(f"only {len(search.modes)} of the {count} modes converge")

    def line() -> float:
        return search.modes[count - 1].rate.real

    for distance in _distances(fastest, lambda: _RESOLUTION * max(abs(line()), slowest)):
        search.empty_ring(distance, line)
    return search.modes[:count]


def count_near_zero(pencil: Pencil, radius: float) -> int:
    """Return how many rates have a size below `radius`, whatever other modes grow.

    Shift-and-invert beside zero is repeated, with deflation, until it finds no further copy.
    """
    search, count = _Search(pencil), 0

    def is_inside(rates: Rates) -> np.ndarray:
        return np.abs(rates) < radius

    while True:
        left = search.converge(2 * radius, 0, 1, is_inside)
        before, count = count, sum(abs(mode.rate) < radius for mode in search.modes)
        if count == before:
            if is_inside(left).any():
                raise UncertainSpectrum("a mode near zero neither converges nor vanishes")
            return count


def find_growing_mode(pencil: Pencil, slowest: float, fastest: float) -> tuple[Mode | None, float]:
    """A mode that grows at a rate between these, if there is one. It need not be the fastest.
    And roughly the least size of any rate that the search has met."""
    search = _Search(pencil)
    for distance in _distances(fastest, lambda: slowest):
        search.empty_ring(distance, lambda: max([0.0, *(m.rate.real for m in search.modes)]))
        if search.modes and search.modes[0].rate.real > slowest:
            return search.modes[0], search.least
    return None, min([search.least, *(abs(mode.rate) for mode in search.modes)])

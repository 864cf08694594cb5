"""The modes with the largest growth rates, and the check that no mode lies beyond them.

The method is shift-and-invert Arnoldi with deflation, by SLEPc's Krylov–Schur solver (Stewart 2001,
SIAM J. Matrix Anal. Appl. 23, 601).

Shift-and-invert finds the eigenvalues nearest its shift, which need not be the leading ones. So
the slowest modes give only a first *cutoff*: the growth rate of the last mode that is wanted. The
half plane to the right of the cutoff is then scanned in rings, from the outermost inwards. Seen
from a shift at the distance s beyond the cutoff, the real rates behind the cutoff lie in
[0, 1] / s, and every rate beyond it within a factor of 10 of s lies well off that segment. Each
Arnoldi step amplifies such a mode by 1.5 or more against the rest, so one pass from a random start
shows it. The mode is converged, checked and deflated, the cutoff moves up, and the ring is scanned
again until it is empty. That also finds each copy of a repeated rate.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from fem_crista.errors import SolverError
from fem_crista.solvers.pencil import Pencil, Resolvent

type Rates = np.ndarray  # complex growth rates
# A region of the complex plane: a function that says, for each of some rates, whether it is inside.
type Region = Callable[[Rates], np.ndarray]
# An eigenvalue 1 / (shift − rate) of the shift-and-invert operator, with its vector.
type Eigenpair = tuple[complex, np.ndarray]

# The factor from the radius of one ring to the next. A ring reaches by its square root each way,
# and by a little more so that the rings overlap.
_RING_FACTOR = 100.0
_RING_OVERLAP = 1.2
# The steps of one pass. They amplify a mode in the ring by 1e7 or more.
_ARNOLDI_STEPS = 40
_RESTARTS = 100
# How many shifts are tried in turn for the slowest modes.
_MOST_SHIFTS = 8
# A mode this close to the cutoff, relative to the cutoff's rate, would change no reported digit.
_RESOLUTION = 1e-4
# SLEPc's tolerance, and the largest `Resolvent.residual` with which a converged mode is believed.
_TOLERANCE = 1e-11
_LARGEST_RESIDUAL = 1e-4
# Round-off splits a repeated rate by less than this share, perhaps into a pair that oscillates.
_ROUND_OFF_SPLITTING = 1e-6
# A vector is no new mode if less than this share of it lies outside the span of the known modes.
_LEAST_NEW_SHARE = 1e-7
# The error of an unconverged Ritz value's real part, over its imaginary part.
_RITZ_ERROR = 0.01


class UncertainSpectrum(SolverError):
    """The search could not establish which modes lead. `reason` follows the word "because"."""

    def __init__(self, reason: str) -> None:
        super().__init__(
            f"No verdict on stability: the leading modes are not certain, because {reason}. "
            "Try another mesh.size, or ask for fewer modes."
        )


@dataclass(frozen=True)
class Mode:
    """An eigenmode, state × exp(rate t). `state` is this rank's part of all the unknowns."""

    rate: complex
    state: np.ndarray


class _KrylovSchur:
    """One run of SLEPc's Krylov–Schur method on a shift-and-invert operator, with its callbacks.

    Attributes:
        unconverged_rates: After the run, the growth rates of the Ritz values that did not converge.
    """

    def __init__(
        self,
        operator: Callable[[np.ndarray], np.ndarray],
        shift: float,
        target: complex,
        region: Region | None,
    ) -> None:
        """Prepare a search for the growth rates nearest to `target`.

        `operator` acts on this rank's part of a vector, and has the eigenvalues 1 / (shift − rate).
        The run restarts only while an unconverged rate lies in `region`, and never if that is None.
        """
        self._operator = operator
        self._shift = shift
        self._target = target
        self._region = region
        self._is_region_empty = False
        self.unconverged_rates = np.zeros(0, complex)

    def mult(self, matrix: PETSc.Mat, vector: PETSc.Vec, image: PETSc.Vec) -> None:
        """Apply the operator to `vector`, into `image`. PETSc calls this for a shell matrix."""
        image.array[:] = self._operator(vector.array_r)

    def _distance_to_target(self, eigenvalue: complex) -> float:
        """Return the distance of an eigenvalue's rate, in the upper half plane, to the target."""
        rate = self._shift - 1 / eigenvalue if eigenvalue else math.inf
        return abs(complex(rate.real, abs(rate.imag)) - self._target)

    # slepc4py passes two complex values and its `args`, whatever its annotations say.
    def _compare(self, first: complex, second: complex, _: object) -> int:
        """Order two eigenvalues for SLEPc: −1 if the first is nearer the target, 1 if further."""
        first_distance = self._distance_to_target(first)
        second_distance = self._distance_to_target(second)
        # No subtraction, since both may be infinite.
        return int(first_distance > second_distance) - int(first_distance < second_distance)

    def _monitor(self, eps: SLEPc.EPS, _: int, converged: int, values: list, errors: list) -> None:
        """Record the unconverged Ritz rates after a pass, until none lies in the region sought."""
        if self._is_region_empty:
            return
        unconverged = np.array(values[converged:], dtype=complex)
        rates = self._shift - 1 / unconverged[unconverged != 0]
        self.unconverged_rates = rates
        self._is_region_empty = self._region is None or not self._region(rates).any()

    def _stopping_test(
        self, eps: SLEPc.EPS, passes: int, most_passes: int, converged: int, wanted: int
    ) -> int:
        """Tell SLEPc to stop once enough modes have converged, or no candidate for more is left."""
        reasons = SLEPc.EPS.ConvergedReason
        if converged >= wanted:
            return reasons.CONVERGED_TOL
        if self._is_region_empty or self._region is None:
            return reasons.CONVERGED_USER
        return reasons.DIVERGED_ITS if passes >= most_passes else reasons.ITERATING

    def run(self, start: np.ndarray, count: int, comm: PETSc.Comm) -> list[Eigenpair]:
        """Seek `count` eigenpairs from the vector `start`, and return all that have converged.

        Raises UncertainSpectrum if SLEPc fails.
        """
        local_size = len(start), None  # PETSc works out the global size
        matrix = PETSc.Mat().createPython((local_size, local_size), self, comm)
        matrix.setUp()
        real, imaginary = matrix.createVecs()
        real.array[:] = start
        solver = SLEPc.EPS().create(comm)
        try:
            solver.setOperators(matrix)
            solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
            solver.setEigenvalueComparison(self._compare)
            # The Krylov subspace grows by two vectors for each eigenpair beyond the first.
            subspace_size = min(_ARNOLDI_STEPS + 2 * (count - 1), matrix.size[0])
            solver.setDimensions(min(count, subspace_size - 1), subspace_size)
            solver.setTolerances(_TOLERANCE, _RESTARTS)
            solver.setInitialSpace([real])
            solver.setMonitor(self._monitor)
            solver.setStoppingTest(self._stopping_test)
            solver.solve()
            # After too many restarts, those pairs that have converged are still sound.
            reason = solver.getConvergedReason()
            if reason < 0 and reason != SLEPc.EPS.ConvergedReason.DIVERGED_ITS:
                raise UncertainSpectrum(f"SLEPc broke down (reason {reason})")
            eigenpairs = []
            for i in range(solver.getConverged()):
                eigenvalue = complex(solver.getEigenpair(i, real, imaginary))
                eigenpairs.append((eigenvalue, real.array_r + 1j * imaginary.array_r))
            return eigenpairs
        # An error of LAPACK's, with Python callbacks under way, arrives as a SystemError.
        except (PETSc.Error, SystemError) as error:
            raise UncertainSpectrum(
                "SLEPc failed, perhaps for a poor `scale` of a field"
            ) from error
        finally:
            for resource in (solver, matrix, real, imaginary):
                resource.destroy()


def _is_in_ring(rates: Rates, cutoff: float, radius: float) -> np.ndarray:
    """Return which rates may lie to the right of `cutoff`, and about `radius` away from it.

    "About" means within a factor of 12. A rate's real part is allowed the error of a Ritz value.
    """
    reach = _RING_OVERLAP * math.sqrt(_RING_FACTOR)
    is_right = rates.real + _RITZ_ERROR * np.abs(rates.imag) > cutoff
    distances = np.abs(rates - cutoff)
    return is_right & (radius / reach < distances) & (distances < radius * reach)


def _ring_radii(fastest: float, least_distance: Callable[[], float]) -> Iterator[float]:
    """Yield the radii of rings that cover all distances from `fastest` down to `least_distance()`.

    The least distance is a function, since it may change while the rings are scanned.
    """
    radius = fastest * math.sqrt(_RING_FACTOR)
    while radius / math.sqrt(_RING_FACTOR) > least_distance():
        radius /= _RING_FACTOR
        yield radius


class _ModeSearch:
    """Collects the eigenmodes of a pencil, and deflates them so that none is found twice.

    Attributes:
        modes: The modes found so far, with the largest growth rate first.
        least_ritz_rate: The least magnitude of any Ritz rate in the last scan.
    """

    def __init__(self, pencil: Pencil) -> None:
        self.pencil = pencil
        self.modes: list[Mode] = []
        self.least_ritz_rate = math.inf
        # Orthonormal rows that span the modes found, in the dynamic unknowns.
        self._basis = np.zeros((0, len(pencil.dynamic)))
        self._random = np.random.default_rng([1, pencil.comm.rank])

    def _deflate(self, vector: np.ndarray) -> np.ndarray:
        """Return a vector less its projection on the known modes, by Gram–Schmidt applied twice."""
        for _ in range(2):
            vector = vector - self.pencil.dot(self._basis, vector) @ self._basis
        return vector

    def _run_arnoldi(
        self, resolvent: Resolvent, target: complex, count: int, region: Region | None
    ) -> tuple[list[Eigenpair], Rates]:
        """Run shift-and-invert Arnoldi from a random start, with the known modes deflated.

        The run seeks the `count` growth rates nearest to `target`. It restarts while an unconverged
        rate lies in `region`, and makes only one pass if `region` is None.

        Returns the converged eigenpairs of the deflated operator, and the unconverged Ritz rates.
        """
        dynamic = self.pencil.dynamic

        def deflated_operator(vector: np.ndarray) -> np.ndarray:
            return self._deflate(resolvent.shift_invert(self._deflate(vector))[dynamic])

        # One step first, which removes from the random vector what no state can hold.
        start = deflated_operator(self._random.standard_normal(len(dynamic)))
        solver = _KrylovSchur(deflated_operator, resolvent.shift, target, region)
        eigenpairs = solver.run(start, count, self.pencil.stiffness.comm)
        return eigenpairs, solver.unconverged_rates

    def scan(self, shift: float) -> Rates:
        """Return the Ritz rates of one Arnoldi pass at a shift: estimates of the unknown modes."""
        with Resolvent(self.pencil, shift) as resolvent:
            eigenpairs, rates = self._run_arnoldi(resolvent, shift, 1, None)
        converged_rates = [shift - 1 / eigenvalue for eigenvalue, _ in eigenpairs if eigenvalue]
        rates = np.append(rates, converged_rates)
        self.least_ritz_rate = float(np.abs(rates).min(initial=math.inf))
        return rates

    def converge_modes(self, shift: float, target: complex, count: int, region: Region) -> Rates:
        """Converge up to about `count` modes nearest to `target`, and add them to the known modes.

        The iteration goes on while an unconverged rate lies in `region`. Returns the rates that did
        not converge, that failed the check of their residual, or whose mode is not new.
        """
        pencil = self.pencil
        basis = self._basis  # as it is before this call adds to it
        with Resolvent(pencil, shift) as resolvent:
            eigenpairs, other_rates = self._run_arnoldi(resolvent, target, count, region)
            images = [resolvent.shift_invert(row)[pencil.dynamic] for row in basis]
            operator_on_basis = pencil.dot(basis, np.reshape(images, basis.shape).T)
            for eigenvalue, vector in eigenpairs:
                if not eigenvalue or eigenvalue.imag < 0:  # a conjugate is added with its partner
                    continue
                vector = _undo_deflation(resolvent, basis, operator_on_basis, eigenvalue, vector)
                rate = shift - 1 / eigenvalue
                state = resolvent.shift_invert(vector) / eigenvalue
                is_accurate = resolvent.residual(rate, state) < _LARGEST_RESIDUAL
                if not (is_accurate and self._add_mode(rate, state, shift)):
                    other_rates = np.append(other_rates, rate)
        return other_rates

    def _add_mode(self, rate: complex, state: np.ndarray, shift: float) -> bool:
        """Add a mode and its complex conjugate to the known modes, and to the deflation basis.

        Returns False, and adds nothing, if the known modes already span `state`. A pair whose
        frequency is round-off, relative to its distance from `shift`, is added as two real modes.
        """
        parts = [state.real, state.imag] if rate.imag else [state.real]
        basis_before = self._basis
        for part in parts:
            vector = part[self.pencil.dynamic]
            new = self._deflate(vector)
            if not self.pencil.norm(new) > _LEAST_NEW_SHARE * self.pencil.norm(vector):
                self._basis = basis_before
                return False
            self._basis = np.vstack([self._basis, new / self.pencil.norm(new)])
        if abs(rate.imag) < _ROUND_OFF_SPLITTING * abs(shift - rate):
            self.modes += [Mode(complex(rate.real), part) for part in parts]
        else:
            self.modes += [Mode(rate, state), Mode(rate.conjugate(), state.conj())]
        self.modes.sort(key=lambda mode: -mode.rate.real)
        return True

    def find_slowest_modes(self, count: int, first_shift: float) -> None:
        """Collect `count` modes whose rates lie near a small shift, or as many as converge."""
        shift = first_shift
        for _ in range(_MOST_SHIFTS):
            rates = self.converge_modes(shift, shift, count - len(self.modes), np.isfinite)
            if len(self.modes) >= count or not len(rates):
                return
            # The rest crowd together, or are far faster: either way a nearer shift helps.
            nearest = rates[np.abs(rates - shift).argmin()]
            shift = nearest.real + max(0.02 * abs(nearest), abs(nearest.imag))

    def find_modes_in_ring(self, radius: float, current_cutoff: Callable[[], float]) -> None:
        """Collect every mode to the right of the cutoff rate, and about `radius` away from it.

        The ring is scanned again after each find, from the new value of `current_cutoff()`, until
        a scan shows no candidate that proves to be a mode.
        """
        while True:
            cutoff = current_cutoff()
            modes_before = len(self.modes)
            ring = functools.partial(_is_in_ring, cutoff=cutoff, radius=radius)
            candidates = self.scan(cutoff + radius)
            candidates = candidates[ring(candidates)]
            while len(candidates) and len(self.modes) == modes_before:
                rightmost = candidates[candidates.real.argmax()]
                cleared = self._resolve_candidate(rightmost, cutoff, ring)
                candidates = candidates[~cleared(candidates)]
            if len(self.modes) == modes_before:
                return

    def _resolve_candidate(self, candidate: complex, cutoff: float, ring: Region) -> Region:
        """Converge a rough Ritz rate to a mode, which is added, or show that the rate is spurious.

        Returns the region that has been searched: the part of `ring` that is nearer to the
        candidate than half its distance from `cutoff`. Raises UncertainSpectrum if a rate stays
        there and no mode converges.
        """
        target = complex(candidate.real, abs(candidate.imag))
        distance = abs(target - cutoff)
        modes_before = len(self.modes)

        def is_near_candidate(rates: Rates) -> np.ndarray:
            gaps = np.abs(rates.real + 1j * np.abs(rates.imag) - target)
            return ring(rates) & (gaps < distance / 2)

        shift = cutoff + 1.05 * distance  # close to a real candidate, but not on it
        count = max(2, min(modes_before, 6))
        other_rates = self.converge_modes(shift, target, count, is_near_candidate)
        if len(self.modes) == modes_before and is_near_candidate(other_rates).any():
            raise UncertainSpectrum("a mode that may lead neither converges nor vanishes")
        return is_near_candidate


def _undo_deflation(
    resolvent: Resolvent,
    basis: np.ndarray,
    operator_on_basis: np.ndarray,
    eigenvalue: complex,
    vector: np.ndarray,
) -> np.ndarray:
    """Turn an eigenvector of the deflated operator into one of the shift-and-invert operator A.

    The orthonormal rows Q of `basis` span the deflated modes, and `operator_on_basis` is Q A Qᵀ.
    The result is vector + Qᵀ c, where (eigenvalue − Q A Qᵀ) c = Q A vector. That system is singular
    for a repeated rate, so it is solved by a truncated singular value decomposition.
    """
    pencil = resolvent.pencil
    load = pencil.dot(basis, resolvent.shift_invert(vector)[pencil.dynamic]) / eigenvalue
    left, singular_values, right = np.linalg.svd(
        np.eye(len(basis)) - operator_on_basis / eigenvalue
    )
    singular_values[singular_values < _ROUND_OFF_SPLITTING] = np.inf
    coefficients = right.conj().T @ (left.conj().T @ load / singular_values)
    return vector + coefficients @ basis


def leading_modes(pencil: Pencil, count: int, slowest: float, fastest: float) -> list[Mode]:
    """Return the `count` modes of a pencil that have the largest growth rates, largest first.

    `slowest` is a positive rate below that of the slowest decay, and no mode may grow faster than
    `fastest`. Raises UncertainSpectrum if a leading mode may have been missed.
    """
    search = _ModeSearch(pencil)
    search.find_slowest_modes(count, slowest)
    if len(search.modes) < count:
        raise UncertainSpectrum(f"only {len(search.modes)} of the {count} modes converge")

    def cutoff() -> float:
        return search.modes[count - 1].rate.real

    def least_distance() -> float:
        return _RESOLUTION * max(abs(cutoff()), slowest)

    for radius in _ring_radii(fastest, least_distance):
        search.find_modes_in_ring(radius, cutoff)
    return search.modes[:count]


def count_near_zero(pencil: Pencil, radius: float) -> int:
    """Return how many growth rates have a magnitude below `radius`, whatever other modes grow.

    Shift-and-invert beside zero is repeated, with deflation, until it finds no further copy.
    """
    search = _ModeSearch(pencil)
    count = 0

    def is_inside(rates: Rates) -> np.ndarray:
        return np.abs(rates) < radius

    while True:
        other_rates = search.converge_modes(2 * radius, 0, 1, is_inside)
        count_before = count
        count = sum(abs(mode.rate) < radius for mode in search.modes)
        if count == count_before:
            if is_inside(other_rates).any():
                raise UncertainSpectrum("a mode near zero neither converges nor vanishes")
            return count


def find_growing_mode(pencil: Pencil, slowest: float, fastest: float) -> tuple[Mode | None, float]:
    """Search quickly for any mode with a growth rate between `slowest` and `fastest`.

    Returns such a mode, which need not be the fastest, or else None. The second value is roughly
    the least magnitude of any rate that the search has met, which hints at neutral modes.
    """
    search = _ModeSearch(pencil)

    def cutoff() -> float:
        return max([0.0, *(mode.rate.real for mode in search.modes)])

    for radius in _ring_radii(fastest, lambda: slowest):
        search.find_modes_in_ring(radius, cutoff)
        if search.modes and search.modes[0].rate.real > slowest:
            return search.modes[0], search.least_ritz_rate
    return None, min([search.least_ritz_rate, *(abs(mode.rate) for mode in search.modes)])

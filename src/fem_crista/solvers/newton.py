"""Newton's method by PETSc's SNES, with the factorised Jacobian kept for as long as it serves."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from dolfinx.la import InsertMode
from petsc4py import PETSc

from fem_crista.frames import Floats
from fem_crista.solvers.compiling import compiled
from fem_crista.solvers.factorising import use_lu
from fem_crista.solvers.stepping import StepFailed

# An update of the first unknown, over what the tolerance allows. Collective.
type UpdateSize = Callable[[Floats], float]

_REASON = PETSc.SNES.ConvergedReason
_LINEARISATIONS = 8  # in one solve
# An update that no longer shrinks is round-off, if it is within this factor of the tolerance.
_ROUND_OFF = 300.0


class Jacobian:
    """The derivative of the residual, as a matrix with one block for each pair of unknowns."""

    def __init__(
        self,
        residuals: Sequence[ufl.Form],
        unknowns: Sequence[fem.Function],
        bcs: Sequence[fem.DirichletBC],
    ) -> None:
        blocks = [
            [
                compiled(ufl.derivative(residual, unknown))
                if unknown in residual.coefficients()
                else None
                for unknown in unknowns
            ]
            for residual in residuals
        ]
        # A single block keeps its block size, which speeds up insertion and ordering.
        self._forms = blocks[0][0] if len(unknowns) == 1 else blocks
        self._bcs = bcs
        self.matrix = petsc.create_matrix(self._forms)

    def assemble(self) -> PETSc.Mat:
        self.matrix.zeroEntries()
        petsc.assemble_matrix(self.matrix, self._forms, bcs=self._bcs)
        self.matrix.assemble()
        return self.matrix


class Newton:
    """Solves residuals = 0 for `unknowns`, from their present values, which must satisfy `bcs`.

    Broyden's updates make up for an old Jacobian. A new one is made when they are too slow, or
    when the owner sets `outdated`. `before_linearising` lets the owner note the state at which
    that happens, so that a resumed run can repeat it.
    """

    # Benchmarks switch this off, to compare with a new Jacobian at each iteration.
    keeps_jacobian = True

    def __init__(
        self,
        residuals: Sequence[ufl.Form],
        unknowns: Sequence[fem.Function],
        bcs: Sequence[fem.DirichletBC],
        patience: int,
    ) -> None:
        """`patience` is the number of iterations that cost about as much as a new Jacobian."""
        self._unknowns, self._patience = unknowns, patience
        self._forms = [compiled(residual) for residual in residuals]
        self._fixed = np.concatenate([np.zeros(0, int), *(bc.dof_indices()[0] for bc in bcs)])
        self.jacobian = Jacobian(residuals, unknowns, bcs)
        self._x, self._residual = self.jacobian.matrix.createVecs()
        self._parts = [fem.create_vector(unknown.function_space) for unknown in unknowns]
        self._bounds = np.cumsum(
            [0, *(part.index_map.size_local * part.block_size for part in self._parts)]
        )
        self._snes = self._create_snes()
        self.outdated = True
        self.wasted = 0  # iterations since the last Jacobian that a new one would have saved
        self.before_linearising: Callable[[], None] = lambda: None
        self.iterations = self.linearisations = 0

    def _create_snes(self) -> PETSc.SNES:
        snes = PETSc.SNES().create(self._x.comm)
        use_lu(snes.getKSP())
        snes.setOptionsPrefix(snes.getKSP().getOptionsPrefix())
        options = PETSc.Options(snes.getOptionsPrefix())
        settings = {
            "snes_type": "qn" if self.keeps_jacobian else "newtonls",
            "snes_linesearch_type": "basic",
            "snes_qn_type": "broyden",
            "snes_qn_scale_type": "jacobian",
            "snes_qn_restart_type": "none",
            "snes_qn_m": 30,
        }
        for key, value in settings.items():
            options[key] = value
        snes.setFunction(self._evaluate, self._residual)
        snes.setJacobian(self._renew_jacobian, self.jacobian.matrix)
        snes.setFromOptions()
        snes.setDivergenceTolerance(-1)
        for key in settings:
            del options[key]
        return snes

    def load(self, x: PETSc.Vec) -> None:
        """Sets the unknowns from a vector in the Jacobian's numbering."""
        for unknown, owned in zip(
            self._unknowns, np.split(x.array_r, self._bounds[1:-1]), strict=True
        ):
            unknown.x.array[: len(owned)] = owned
            unknown.x.scatter_forward()

    def _evaluate(self, _: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        self.load(x)
        parts = np.split(residual.array_w, self._bounds[1:-1])
        for form, part, owned in zip(self._forms, self._parts, parts, strict=True):
            part.array[:] = 0
            fem.assemble_vector(part.array, form)
            if part is self._parts[0]:
                part.array[self._fixed] = 0
            part.scatter_reverse(InsertMode.add)
            owned[:] = part.array[: len(owned)]

    def linearise(self) -> None:
        self.before_linearising()
        self.jacobian.assemble()
        self.outdated, self.wasted = False, 0
        self.linearisations += 1

    def _renew_jacobian(self, _: PETSc.SNES, x: PETSc.Vec, *__: PETSc.Mat) -> None:
        if self.outdated or not self.keeps_jacobian:
            self.load(x)
            self.linearise()

    def solve(self, update_size: UpdateSize, inspect: Callable[[], None]) -> None:
        """`inspect` sees the state after the first update, and may raise StepFailed."""
        owned = np.diff(self._bounds)
        self._x.array[:] = np.concatenate(
            [unknown.x.array[:size] for unknown, size in zip(self._unknowns, owned, strict=True)]
        )
        self.outdated |= self.wasted > self._patience
        retried = False
        for _ in range(_LINEARISATIONS):
            fresh, watch = self.outdated, _Watch(self._x, owned[0], update_size, self._patience)
            self._snes.setConvergenceTest(watch.test)
            self._snes.solve(None, self._x)
            self.iterations += len(watch.sizes)
            if self._snes.getConvergedReason() > 0 or (fresh and watch.at_round_off):
                self.load(self._x)
                self.wasted += max(0, len(watch.sizes) - 4)
                return
            self.outdated = True
            if watch.first is not None and fresh:
                self.load(watch.first)
                inspect()
            # A first update that overshoots is common after a sudden load, so it gets one chance.
            onwards = watch.best or (watch.first if fresh and not retried else None)
            retried |= fresh and watch.best is None
            if onwards is None and fresh:
                break
            (onwards or watch.start).copy(self._x)
        raise StepFailed("Newton's method does not converge")


class _Watch:
    """Judges one run of iterations by the size of its updates."""

    def __init__(self, x: PETSc.Vec, owned: int, size: UpdateSize, patience: int) -> None:
        self.start, self._last, self._owned = x.copy(), x.array_r[:owned].copy(), owned
        self._size, self._patience = size, patience
        self.sizes: list[float] = []
        self.first: PETSc.Vec | None = None
        self.best: PETSc.Vec | None = None

    @property
    def at_round_off(self) -> bool:
        return len(self.sizes) > 1 and max(self.sizes[-2:]) < _ROUND_OFF

    def test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, ...]) -> int:
        if iteration == 0:
            return _REASON.CONVERGED_FNORM_ABS if norms[2] == 0 else _REASON.ITERATING
        x = snes.getSolution()
        update, self._last = x.array_r[: self._owned] - self._last, x.array_r[: self._owned].copy()
        size = self._size(update)
        self.sizes.append(size)
        if iteration == 1:
            self.first = x.copy()
        if size <= 1:
            return _REASON.CONVERGED_SNORM_RELATIVE
        if iteration == 1:
            return _REASON.ITERATING
        if not size < max(self.sizes[-3:-1]):
            return _REASON.DIVERGED_DTOL
        if size <= min(self.sizes):
            self.best = x.copy()
        rate = (size / self.sizes[0]) ** (1 / (iteration - 1))
        to_go = math.log(size) / -math.log(min(rate, 0.999))
        slow = iteration > 2 and (to_go > self._patience + 4 or iteration > 25)
        return _REASON.DIVERGED_MAX_IT if slow else _REASON.ITERATING

"""The Jacobian matrix of a system of residual forms, by UFL's automatic differentiation."""

import functools
from collections.abc import Sequence

import scipy  # loads a subpackage at first use, which a small run never gets to
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from fem_crista.fem.jit_cache import compile_form
from fem_crista.solvers.ties import Ties


def _compile_derivative(residual: ufl.Form, unknown: fem.Function) -> fem.Form | None:
    """Compile a residual's derivative by an unknown. None if the residual lacks that unknown."""
    if unknown not in residual.coefficients():
        return None
    return compile_form(ufl.derivative(residual, unknown))


class Jacobian:
    """The derivative of residual forms, as a matrix with one block for each pair of unknowns."""

    def __init__(
        self,
        residuals: Sequence[ufl.Form],
        unknowns: Sequence[fem.Function],
        bcs: Sequence[fem.DirichletBC],
    ) -> None:
        """Compile the derivative of each residual by each unknown. Nothing is assembled yet."""
        blocks = []
        for residual in residuals:
            blocks.append([_compile_derivative(residual, unknown) for unknown in unknowns])
        # A single block keeps its block size, which speeds up insertion and ordering.
        self._forms = blocks[0][0] if len(unknowns) == 1 else blocks
        self._bcs = bcs

    @functools.cached_property
    def matrix(self) -> PETSc.Mat:
        """The matrix that `assemble` fills. It is allocated at first use."""
        return petsc.create_matrix(self._forms)

    def fills(self, matrix: PETSc.Mat) -> bool:
        """Whether `matrix` is the one that `assemble` fills."""
        return vars(self).get("matrix") is matrix

    def release(self, matrix: PETSc.Mat) -> None:
        """Give up `matrix` to the caller, so that the next assembly allocates a new matrix.

        Nothing happens if `matrix` is not the matrix that `assemble` fills.
        """
        if self.fills(matrix):
            del self.matrix

    def assemble(self) -> PETSc.Mat:
        """Assemble the Jacobian at the present values of the unknowns, into the same matrix."""
        self.matrix.zeroEntries()
        petsc.assemble_matrix(self.matrix, self._forms, bcs=self._bcs)
        self.matrix.assemble()
        return self.matrix


class TiedJacobian(Jacobian):
    """The Jacobian Pᵀ J P of the unknowns that some `Ties` leave free."""

    def __init__(
        self,
        residuals: Sequence[ufl.Form],
        unknowns: Sequence[fem.Function],
        bcs: Sequence[fem.DirichletBC],
        ties: Ties,
    ) -> None:
        self._raw = Jacobian(residuals, unknowns, bcs)
        self._prolongation = ties.prolongation

    def assemble(self) -> PETSc.Mat:
        """Assemble the Jacobian at the present values of the unknowns, into the same matrix."""
        self.matrix = self._raw.assemble().ptap(self._prolongation, result=vars(self).get("matrix"))
        return self.matrix


def with_added_entries(matrix: PETSc.Mat, entries: "scipy.sparse.coo_array") -> PETSc.Mat:
    """Return the sum of a distributed matrix and a SciPy matrix that each rank holds whole."""
    local = entries.tocsr()[slice(*matrix.owner_range)]
    csr = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data
    added = PETSc.Mat().createAIJ(matrix.sizes, csr=csr, comm=matrix.comm)
    total = matrix.copy()
    total.axpy(1.0, added, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    added.destroy()
    return total

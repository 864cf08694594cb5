"""Degrees of freedom on several meshes that are one unknown, eliminated by a prolongation matrix.

The forms are assembled on each mesh by itself, into a *raw* residual F and Jacobian J. A raw entry
that is tied to another takes its value, and adds its equation to that one's. With the matrix P that
copies the free unknowns y to all raw entries, x = P y + held, Newton's method then sees Pᵀ F and
Pᵀ J P. This is the master–slave elimination of multi-point constraints.
"""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.triangles import Mask

HELD = -1  # in place of a master, for an entry that keeps a given value


class Ties:
    """The map between the free unknowns and this rank's own raw entries. All is collective.

    Attributes:
        prolongation: P, with a row for each raw entry and a column for each free unknown.
        is_free: Whether each raw entry is itself a free unknown. They keep their order.
        held: The value of each raw entry that is `HELD`, and 0 for all others.
    """

    def __init__(self, masters: Indices, is_free: Mask, held: Floats, comm: MPI.Intracomm) -> None:
        """Build P. `masters` labels each raw entry, and those with equal labels are tied.

        Over all ranks, each label but `HELD` must have exactly one entry that `is_free`.
        """
        self.is_free, self.held = is_free, held
        free_labels = np.concatenate(comm.allgather(masters[is_free]))
        column_of_label = np.zeros(free_labels.max(initial=0) + 1, dtype=PETSc.IntType)
        column_of_label[free_labels] = np.arange(len(free_labels))
        follows = masters != HELD
        row_starts = np.append(0, np.cumsum(follows)).astype(PETSc.IntType)
        csr = row_starts, column_of_label[masters[follows]], np.ones(follows.sum())
        sizes = (len(masters), None), (int(is_free.sum()), None)
        self.prolongation = PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)
        self._free, self._raw = self.prolongation.createVecs()

    def prolonged(self, free: Floats) -> Floats:
        """Return P y: the raw change that a change of the free unknowns makes."""
        self._free.array[:] = free
        self.prolongation.mult(self._free, self._raw)
        return self._raw.array_r.copy()

    def restricted(self, raw: Floats) -> Floats:
        """Return Pᵀ F: for each free unknown, the sum of the raw equations that are tied to it."""
        self._raw.array[:] = raw
        self.prolongation.multTranspose(self._raw, self._free)
        return self._free.array_r.copy()

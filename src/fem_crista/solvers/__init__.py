"""Discrete models and their solution by PETSc: time steps and steady states."""

# PETSc and DOLFINx find the MPI library only once mpi4py has loaded it.
import mpi4py.MPI  # noqa: F401

"""Solvers that know no physics: Newton's method, time steps, steady states, modes and branches."""

# PETSc and DOLFINx find the MPI library only once mpi4py has loaded it.
import mpi4py.MPI  # noqa: F401
import petsc4py

# PETSc's own handler would turn a closed pipe or a SIGTERM into a crash report. This does nothing
# if the user has started PETSc already.
petsc4py.init(["fem-crista", "-no_signal_handler"])

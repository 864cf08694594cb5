"""The terms of a problem, put together and discretised. No term is named here."""

# It starts MPI, which PETSc and DOLFINx need before they load.
import fem_crista.solvers  # noqa: F401

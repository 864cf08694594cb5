"""The paper's model: a tube to first order in its displacement."""

# It starts MPI, which PETSc and DOLFINx need before they load.
import fem_crista.solvers  # noqa: F401

"""The finite-element discretisation of a problem's terms on one mesh. No term is named here.

`state` gives the terms their UFL expressions, `forms` adds up what they return, and
`discretisation` solves the resulting equations for one time step.
"""

# It starts MPI, which PETSc and DOLFINx need before they load.
import fem_crista.solvers  # noqa: F401

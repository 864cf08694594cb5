"""The nonlinear model of a moving or a rigid membrane, in time and at rest. No term is named here.

`integrator` takes one time step, `mesh_motion` keeps the mesh fit for the shape, and `model` joins
them with the steady solver and the outputs.
"""

# It starts MPI, which PETSc and DOLFINx need before they load.
import fem_crista.solvers  # noqa: F401

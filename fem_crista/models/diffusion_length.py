"""The diffusion length u of a lumen, which says how well each part of its membrane is supplied.

    ∇²u = 0 in the lumen,    ∂u/∂n = 1 on the inner membrane,    u = 0 at the mouth

Nothing passes through any other side. A membrane that takes up j molecules per area and time then
lowers their concentration by j u / D. Each process that calls this module solves by itself.
"""

import numpy as np
import ufl
from mpi4py import MPI  # before DOLFINx, whose wheel finds its MPI library through this

# isort: split
from dolfinx import fem
from dolfinx.fem import petsc

from fem_crista.fem.jit_cache import compile_form
from fem_crista.fem.spaces import create_volume_mesh, tag_facets
from fem_crista.frames import Floats, Indices
from fem_crista.mesh.volume_mesh import VolumeMesh
from fem_crista.solvers.direct_solver import create_lu_solver, solve


def diffusion_lengths(lumen: VolumeMesh, membrane: Indices, degree: int) -> Floats:
    """Return for each cell the mean of u over its sides on the membrane, in nm, or else 0.

    Args:
        lumen: Tetrahedra, each connected region of which has a mouth.
        membrane: The sides that lie on the inner membrane, as rows of three nodes.
        degree: That of the Lagrange elements.
    """
    mesh = create_volume_mesh(MPI.COMM_SELF, lumen, lumen.points.mean(axis=0))
    space = fem.functionspace(mesh, ("Lagrange", degree))
    on_membrane = ufl.Measure("ds", mesh, subdomain_data=tag_facets(mesh, membrane))(1)
    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    at_mouth = fem.locate_dofs_topological(space, 2, tag_facets(mesh, lumen.mouth).indices)
    mouth = fem.dirichletbc(0.0, at_mouth, space)

    laplacian = compile_form(ufl.dot(ufl.grad(trial), ufl.grad(test)) * ufl.dx)
    matrix = petsc.assemble_matrix(laplacian, [mouth])
    matrix.assemble()
    load = fem.assemble_vector(compile_form(test * on_membrane))
    load.array[at_mouth] = 0
    length = fem.Function(space)
    solver = create_lu_solver(matrix)
    solve(solver, load.petsc_vec, length.x.petsc_vec)
    solver.destroy()
    matrix.destroy()

    cell = ufl.TestFunction(fem.functionspace(mesh, ("DG", 0, (2,))))
    form = compile_form(ufl.dot(ufl.as_vector([length, 1]), cell) * on_membrane)
    integrals, areas = fem.assemble_vector(form).array.reshape(-1, 2).T
    means = np.zeros(len(lumen.cells))
    means[mesh.topology.original_cell_index] = integrals / np.where(areas > 0, areas, 1)
    return means

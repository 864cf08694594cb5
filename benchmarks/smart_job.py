"""The half of smart_peer.py that runs in SMART's environment: `smart_job.py mesh|run FOLDER`.

The model is built from SMART's own parts. Its solver, a PETSc SNES, is then tuned beyond what
SMART's configuration offers, since its defaults take over a minute for each step of this model:

- MUMPS factorises the whole Jacobian. SMART's block Gauss-Seidel needs about 50 iterations, because
  fast binding ties the membrane to the volumes.
- A step is one Newton iteration with no line search, and the steps of a stage share one Jacobian.
  That keeps the first order of backward Euler, and costs one residual for each step.
- Integrals use the vertex rule. It lumps the proteins at the vertices, as fem-crista does.
"""

import json
import logging
import math
import sys
from pathlib import Path

import dolfin
import numpy as np
from ffc.uflacs import elementtables
from petsc4py import PETSc
from smart import config, mesh, model
from smart import model_assembly as parts
from smart.units import unit

# The unit of a species, by the dimension of its compartment.
CONCENTRATION = {3: unit.uM, 2: unit.uM * unit.um}


class WholeLU:
    """A preconditioner that merges the blocks of SMART's nested Jacobian, and factorises them."""

    def __init__(self) -> None:
        self.matrix: PETSc.Mat | None = None
        self.factors = PETSc.PC().create()

    def setUp(self, preconditioner: PETSc.PC) -> None:
        """Factorise the present Jacobian."""
        merged = preconditioner.getOperators()[1].convert("aij", PETSc.Mat())
        if self.matrix is None:
            self.matrix = merged
            self.right, self.solution = merged.createVecs()
            self.factors.setType("lu")
            self.factors.setFactorSolverType("mumps")
        else:
            # Keeping the first matrix keeps its ordering and its symbolic factorisation.
            merged.copy(self.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            merged.destroy()
        self.factors.setOperators(self.matrix)
        self.factors.setUp()

    def apply(self, _: PETSc.PC, right: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Solve with the factors."""
        self.right.array[:] = right.array_r
        self.factors.apply(self.right, self.solution)
        solution.array[:] = self.solution.array_r


def write_mesh(folder: Path) -> None:
    """Write the exported tetrahedra and their markers as the HDF5 file that SMART reads."""
    arrays = np.load(folder / "mesh.npz")
    points, cells = arrays["points"], arrays["cells"]
    whole, editor = dolfin.Mesh(), dolfin.MeshEditor()
    editor.open(whole, "tetrahedron", 3, 3)
    editor.init_vertices(len(points))
    editor.init_cells(len(cells))
    for number, point in enumerate(points):
        editor.add_vertex(number, point)
    for number, cell in enumerate(cells):
        editor.add_cell(number, cell)
    editor.close()

    cell_markers = dolfin.MeshFunction("size_t", whole, 3, 0)
    cell_markers.array()[:] = arrays["cell_markers"]
    facet_markers = dolfin.MeshFunction("size_t", whole, 2, 0)
    facets = np.sort(np.reshape(whole.topology()(2, 0)(), (-1, 3)), axis=1)
    numbers = {tuple(facet): number for number, facet in enumerate(facets.tolist())}
    marked = [numbers[tuple(sorted(facet))] for facet in arrays["facets"].tolist()]
    facet_markers.array()[marked] = arrays["facet_markers"]
    with dolfin.HDF5File(whole.mpi_comm(), str(folder / "mesh.h5"), "w") as file:
        file.write(whole, "/mesh")
        file.write(cell_markers, "/mf3")
        file.write(facet_markers, "/mf2")


def build_model(folder: Path, job: dict) -> model.Model:
    """Return SMART's model of a job, with its forms but not yet its solver."""
    parameters, species, compartments, reactions = parts.empty_sbmodel()
    for name, each in job["compartments"].items():
        compartment = parts.Compartment(name, each["dimension"], unit.um, each["marker"])
        compartment.specify_nonadjacency(each["apart_from"])
        compartments.add(compartment)
    units = {name: CONCENTRATION[each["dimension"]] for name, each in job["compartments"].items()}

    for name, each in job["species"].items():
        place = each["place"]
        diffusion = each["diffusivity"], unit.um**2 / unit.s
        species.add(parts.Species(name, each["initial"], units[place], *diffusion, place))

    for number, each in enumerate(job["reactions"]):
        place, terms, names = each["place"], [], {}
        for sign, key, side in ("+", "forward", "left"), ("-", "backward", "right"):
            if each[key]:
                name = names[key] = f"{key}{number}"
                product = math.prod(units[job["species"][s]["place"]] for s in each[side])
                parameters.add(parts.Parameter(name, each[key], units[place] / unit.s / product))
                terms.append(sign + "*".join([key, *each[side]]))
        reaction = parts.Reaction(
            f"reaction{number}",
            each["used"],
            each["made"],
            param_map=names,
            species_map={name: name for name in each["left"] + each["right"]},
            eqn_f_str="".join(terms),
            explicit_restriction_to_domain=place,
        )
        reactions.add(reaction)

    settings = config.Config()
    settings.flags.update({"print_verbose_info": False, "allow_unused_components": True})
    end, first = sum(step * count for step, count in job["stages"]), job["stages"][0][0]
    settings.solver.update({"final_t": end, "initial_dt": first, "time_precision": 12})
    parent = mesh.ParentMesh(str(folder / "mesh.h5"), "hdf5", "mitochondrion")
    built = model.Model(parameters, species, compartments, reactions, settings, parent)
    built.initialize(initialize_solver=False)
    return built


def place_proteins(built: model.Model, folder: Path) -> None:
    """Give the first state of each protein its density at the vertices of the membrane."""
    for name, densities in np.load(folder / "densities.npz").items():
        state = built.sc[name]
        membrane = state.compartment
        vertices = membrane.mesh.map_vertex_to_parent_vertex
        entries = dolfin.vertex_to_dof_map(membrane.V).reshape(len(vertices), -1)
        for function in membrane.u.values():
            values = function.vector().get_local()
            values[entries[:, state.dof_index]] = densities[vertices]
            function.vector().set_local(values)
            function.vector().apply("insert")


def use_vertex_rule() -> None:
    """Make the form compiler integrate by the values at the vertices."""
    dolfin.parameters["form_compiler"]["quadrature_rule"] = "vertex"
    dolfin.parameters["form_compiler"]["quadrature_degree"] = 1
    # FFC drops a table of basis values that is the identity, and then writes code that needs it.
    elementtables.is_quadrature_table = lambda *_, **__: False


def tune_solver(solver: PETSc.SNES) -> None:
    """Make each solve one Newton iteration, by a direct solver."""
    solver.setType("ksponly")
    solver.cancelMonitor()  # it would cost a second residual
    solver.ksp.setType("preonly")
    solver.ksp.pc.setType("python")
    solver.ksp.pc.setPythonContext(WholeLU())


def run(folder: Path) -> dict[str, list[float]]:
    """Solve a job, and return the times in s and the watched species' amounts in µM µm³."""
    job = json.loads((folder / "job.json").read_text())
    logging.getLogger("smart").setLevel(logging.ERROR)
    dolfin.set_log_level(logging.ERROR)
    use_vertex_rule()
    built = build_model(folder, job)
    place_proteins(built, folder)
    built.initialize_discrete_variational_problem_and_solver()
    tune_solver(built.solver)

    watched = built.sc[job["watched"]]
    amount = watched.sol * watched.compartment.mesh.dx
    amounts = [dolfin.assemble(amount)]
    for step, count in job["stages"]:
        built.set_dt(step)
        PETSc.Options()["snes_lag_jacobian"] = -2  # a new one now, and then no more
        built.solver.setFromOptions()
        for _ in range(count):
            built.monolithic_solve()
            # SMART takes over a solution only when it evaluates the residual there.
            built.problem.copy_u(built.solver.getSolution())
            built.update_solution()
            amounts.append(dolfin.assemble(amount))
    return {"times": [float(time) for time in built.tvec], "amounts": amounts}


if __name__ == "__main__":
    # This function came with the repair of the integrals that join a surface to a volume.
    if not hasattr(dolfin, "create_meshview"):
        sys.exit("SMART needs a DOLFIN of 19 February 2024 or later. See smart_peer.py.")
    action, directory = sys.argv[1], Path(sys.argv[2])
    if action == "mesh":
        write_mesh(directory)
    else:
        print(json.dumps(run(directory)))

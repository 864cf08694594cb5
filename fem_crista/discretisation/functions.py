"""All the finite-element objects that the forms of a problem hold, on one set of cells."""

from collections.abc import Iterator
from contextlib import contextmanager

from dolfinx import fem
from mpi4py import MPI

from fem_crista.configuration.reference import Reference
from fem_crista.discretisation.coefficients import Constants, ReferenceFields, StepConstants
from fem_crista.discretisation.domains import SiteDomain, create_domains, traces
from fem_crista.discretisation.layout import Layout
from fem_crista.discretisation.spaces import Spaces
from fem_crista.discretisation.unknown_functions import UnknownFunctions
from fem_crista.frames import Floats
from fem_crista.problem.problem import Problem
from fem_crista.terms.unknowns import SITES


class Functions:
    """The mesh, the unknowns and the coefficients. The mesh is in nm, from the problem's centre.

    Attributes:
        problem: Whose values the constants have.
        layout: Where each unknown lies in a flat state.
        spaces: The mesh and its function spaces.
        constant: Makes a constant when it is called.
        domains: The meshes of the resolved compartments and of the proteins' sites.
        traces: The membrane's copies of the fields in the volumes, if its formulas need any.
        unknowns: The functions that hold the unknowns, on all meshes.
        step: The constants of the time step.
        given: What depends on the reference configuration.
    """

    def __init__(self, problem: Problem, reference: Reference, comm: MPI.Intracomm) -> None:
        """Distribute the mesh over `comm`, and create all functions and constants on it."""
        self.problem = problem
        further_rows = {name: len(mesh.points) for name, mesh in problem.volume_meshes.items()}
        further_rows |= {SITES: len(problem.sites.nodes)} if problem.case.proteins else {}
        self.layout = Layout(problem.unknowns.values(), len(reference.surface.points), further_rows)
        self.spaces = Spaces(reference.surface, comm)
        self.constant = Constants(self.spaces.mesh)
        self.domains = create_domains(problem, self.layout, comm, self.constant)
        self.traces = traces(problem, self.layout, self.spaces)
        mapped = [self.traces] if self.traces else []
        mapped += [function for domain in self.domains for function in domain.functions]
        self.unknowns = UnknownFunctions(
            problem, reference, self.layout, self.spaces, self.constant, mapped
        )
        self.step = StepConstants(problem, self.constant)
        self.given = ReferenceFields(problem, reference, self.spaces, self.constant)

    def load(self, flat: Floats, drive: float) -> None:
        """Put a state and its drive into the functions, so that forms can be assembled there."""
        self.unknowns.load(flat)
        self.step.drive.value = drive

    def share_step(self) -> None:
        """Give the other meshes the time derivative that is set in `step`."""
        for domain in self.domains:
            domain.step.copy_time_derivative(self.step)

    def set_reference(self, reference: Reference) -> None:
        """Move the mesh to a reference configuration that has the same cells."""
        self.spaces.move_to(reference.surface.points - self.problem.volume.centre)
        self.given.set_reference(reference)

    def set_problem(self, problem: Problem) -> None:
        """Take the scales, the uniform data and the sites of a problem with other values."""
        self.problem = problem
        self.step.per_time.value = 1 / problem.scales.time
        self.unknowns.set_scales(problem)
        self.given.set_data(problem)
        for domain in self.domains:
            if isinstance(domain, SiteDomain):
                domain.set_densities(problem.sites)

    @contextmanager
    def rewriting_for(self, problem: Problem) -> Iterator[list[fem.Constant]]:
        """Let the forms be written for another problem, and give the list of their constants.

        After the `with` block, nothing here has changed.
        """
        own, self.problem = self.problem, problem
        try:
            with self.given.rewriting(), self.constant.recording() as constants:
                yield constants
        finally:
            self.problem = own

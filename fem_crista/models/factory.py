"""The creation of the model that solves a problem."""

from pkgutil import resolve_name

from mpi4py import MPI

from fem_crista.case.model_kinds import model_kind
from fem_crista.case.resources import check_memory
from fem_crista.models.interface import Model
from fem_crista.problem.problem import Problem
from fem_crista.problem.shortcuts import expects_blocks
from fem_crista.problem.volume_meshes import volume_values


def require_memory(problem: Problem, comm: MPI.Intracomm) -> None:
    """Raise InputError if solving a problem would clearly need more memory than there is."""
    if not model_kind(problem.case).is_solved_directly:
        check_memory(
            problem.case,
            len(problem.surface.cells),
            expects_blocks(problem),
            comm.size,
            volume_values(problem),
        )


def create_model(problem: Problem, comm: MPI.Intracomm | None = None) -> Model:
    """Return the model of a problem, at its initial state, shared by the ranks of `comm`."""
    comm = comm or MPI.COMM_WORLD
    require_memory(problem, comm)
    # Only the model that is needed is imported, which a short run notices.
    model_class = resolve_name(f"fem_crista.models.{model_kind(problem.case).model_class}")
    return model_class(problem, comm)

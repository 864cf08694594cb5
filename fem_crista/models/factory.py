"""The one interface through which runs and analyses use a discrete model."""

from typing import Any, Protocol

import numpy as np
from mpi4py import MPI

from fem_crista.case.resources import check_memory
from fem_crista.errors import InputError
from fem_crista.frames import Frame
from fem_crista.laws import Law
from fem_crista.problem.problem import Problem
from fem_crista.solvers.modes import Modes
from fem_crista.solvers.time_stepper import SteppedModel
from fem_crista.terms.material import is_paper_model


class Model(SteppedModel, Protocol):
    """What the paper's tube, the membrane and its first order have in common."""

    @property
    def own_time(self) -> float:
        """The shortest natural time, in s."""

    def solve_steady(self) -> None: ...
    def modes(self, count: int) -> Modes: ...
    def measures(self) -> dict[str, float]: ...
    def remarks(self) -> dict[str, Any]: ...
    def frame(self, time: float) -> Frame: ...
    def state(self) -> dict[str, np.ndarray]: ...
    def restore(self, state: dict[str, np.ndarray], time: float) -> None: ...


class Leading(Protocol):
    """What sensitivities need. The paper's tube lacks it: a whole run of that is as quick."""

    is_lost: bool

    def tighten(self) -> None: ...
    def lead(self, other: Any) -> None: ...


def check_model(problem: Problem, law: Law | None, comm: MPI.Intracomm) -> None:
    case = problem.case
    if law is not None and (case.model.mechanics != "nonlinear" or case.coupling is None):
        raise InputError(
            f'{case.origin}: a law needs model.mechanics = "nonlinear" and a [coupling] table. '
            "The linear model knows only a law's slopes at h = 0, which are the couplings."
        )
    if not is_paper_model(case):
        check_memory(case, len(problem.surface.cells), comm.size)


def create_model(problem: Problem, law: Law | None, comm: MPI.Intracomm | None) -> Model:
    case, comm = problem.case, comm or MPI.COMM_WORLD
    check_model(problem, law, comm)
    if is_paper_model(case):
        from fem_crista.models.paper_tube.model import LinearTube

        return LinearTube(problem)
    if case.model.mechanics == "linear":
        from fem_crista.models.linear_membrane.model import LinearMembrane

        return LinearMembrane(problem, comm)
    from fem_crista.models.nonlinear.model import MembraneModel

    return MembraneModel(problem, law, comm)

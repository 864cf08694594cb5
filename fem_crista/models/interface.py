"""`Model`: the one interface through which runs and analyses use a discrete model."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

from mpi4py import MPI

from fem_crista.frames import Floats, Frame, State
from fem_crista.mesh.surface import Surface
from fem_crista.models.waves import Progress, Waves
from fem_crista.problem.problem import Problem
from fem_crista.solvers.modes import Modes
from fem_crista.solvers.time_stepper import TimeStep


class SteadyProgress(NamedTuple):
    """How far the search for a steady state has come: its steps so far, and a rough share."""

    steps: int
    share: float


class Model(ABC):
    """A problem's discrete equations with their present state. Under MPI all is collective.

    Attributes:
        has_steady_steps: Whether `steady_steps` yields, so that the search can be stored midway.
    """

    has_steady_steps = False

    @abstractmethod
    def __init__(self, problem: Problem, comm: MPI.Intracomm) -> None:
        """Set up the equations, at the initial state."""

    # --- In time: what `solvers.time_stepper.TimeStepper` calls ---

    @property
    @abstractmethod
    def own_time(self) -> float:
        """The shortest natural time of the equations, in s, which sizes the first adaptive step."""

    def prepare_for_time_steps(self) -> None:  # noqa: B027
        """Do what must precede t = 0, such as coming to rest under a load."""

    @abstractmethod
    def set_error_scales(self, trial: TimeStep, tolerance: float) -> None:
        """Set the sizes that errors are at first relative to, from the response to a trial step."""

    @abstractmethod
    def attempt(self, step: TimeStep) -> None:
        """Solve for the state after a step, or raise StepFailed. The accepted states stay."""

    @abstractmethod
    def extrapolation_error(self, step: TimeStep) -> float:
        """Return how far the attempted state lies from its predictor, relative to its size."""

    @abstractmethod
    def accept(self, step: TimeStep) -> bool:
        """Make the attempted state the present one. Return whether the older states are lost."""

    # --- At rest ---

    @abstractmethod
    def solve_steady(self) -> None:
        """Make the steady state at full drive the present state, or raise SolverError."""

    def steady_steps(self) -> Iterator[SteadyProgress]:
        """Do what `solve_steady` does, and yield wherever the `state` could be stored."""
        self.solve_steady()
        yield from ()

    @abstractmethod
    def modes(self, count: int) -> Modes:
        """Return the fastest growing modes about the steady state."""

    @abstractmethod
    def response(self, frequencies: Floats | None, progress: Progress | None) -> Waves:
        """Return the periodic response to the cosine drive. Call it on a model that is new.

        `frequencies` are angular, per s. By default they span the model's time scales.
        """

    # --- Sensitivities ---

    def tighten(self) -> None:  # noqa: B027
        """Solve to near round-off from now on, so that states can be subtracted."""

    def add_perturbed(self, other: Self) -> None:
        """Let a model with slightly other parameter values repeat each step that this one takes.

        The difference between the two gives a sensitivity. The other model must be solved by
        itself if it `is_lost`.
        """
        raise NotImplementedError(f"{type(self).__name__} has no forward sensitivities.")

    @property
    def is_lost(self) -> bool:
        """Whether this is a perturbed model that could not repeat the steps of its base model."""
        return False

    # --- Outputs ---

    @abstractmethod
    def measures(self) -> dict[str, float]:
        """Return the present state's row of history.csv."""

    @abstractmethod
    def remarks(self) -> dict[str, Any]:
        """Return the model's entries of summary.json, among them its "warnings"."""

    @abstractmethod
    def frame(self, time: float) -> Frame:
        """Return the present state's fields, labelled with a time in s."""

    def by_cell(self) -> tuple[Surface, dict[str, Floats]]:
        """Return the mesh with its nodes where they started, and the totals over each cell."""
        raise NotImplementedError(f"{type(self).__name__} has no mesh of triangles.")

    @abstractmethod
    def state(self) -> State:
        """Return the arrays from which `restore` continues exactly as this model would."""

    @abstractmethod
    def last_state(self) -> State:
        """Return the present state in nm, s, pN and mV, for another problem's `start`."""

    @abstractmethod
    def restore(self, state: State, time: float) -> None:
        """Take the present state from a checkpoint that was made at a time in s."""

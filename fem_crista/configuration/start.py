"""The last state of an earlier run, from which a case with [initial] starts."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fem_crista.frames import Floats, State, under
from fem_crista.mesh.surface import Surface


@dataclass(frozen=True)
class Start:
    """A stored state by name, in nm, s, pN and mV, so that it suits other values of the keys.

    Attributes:
        time: The clock at the start, in s.
        mesh: The earlier run's initial mesh, on which this run is set up too.
        director: The unit vector along which each node of that mesh moves.
        mesh_size: The earlier run's `mesh.size`, in nm.
        state: What `Model.last_state` returned.
        changed_keys: The dotted keys whose values differ from that run's.
        warnings: Those that reading the state has raised.
    """

    time: float
    mesh: Surface
    director: Floats
    mesh_size: float
    state: State
    changed_keys: tuple[str, ...]
    warnings: tuple[str, ...] = ()

    @cached_property
    def values(self) -> State:
        """The value of each unknown by its name, as `Transform.portable` gives it."""
        return under("values.", self.state)

    @cached_property
    def reference(self) -> State:
        """The arrays of the last reference configuration. Empty if the run kept its first one."""
        return under("reference.", self.state)

    @cached_property
    def shape(self) -> Surface | None:
        """The last shape, if the nonlinear model had moved it."""
        if "shape" not in self.state:
            return None
        if not self.reference or np.array_equal(self.reference["cells"], self.mesh.cells):
            return replace(self.mesh, points=self.state["shape"])
        ends = {name: self.reference[f"end{i}"] for i, name in enumerate(self.mesh.ends)}
        return Surface(self.state["shape"], self.reference["cells"], ends)

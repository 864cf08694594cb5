"""The reference configuration, from which a run measures its displacement."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from fem_crista.configuration.distributions import Attached
from fem_crista.configuration.meshed_case import MeshedCase
from fem_crista.frames import Floats, Indices, State
from fem_crista.mesh.surface import Surface


@dataclass(frozen=True)
class Reference:
    """A mesh whose nodes move along fixed directions, until it is replaced by the next one.

    Attributes:
        surface: The mesh with no displacement.
        director: At each node, the unit vector along which it moves.
        origin: At each node, where that point of the surface was at the start of the run.
        attached: The densities of the proteins that move with the mesh.
        held: The poles that are pulled or fixed.
        distortion: The mesh's distortion when it was made: see `reference_update.distortion`.
        surplus: The cells that the mesh had when it was made, over those that it needed.
    """

    surface: Surface
    director: Floats
    origin: Floats
    attached: Attached
    held: Indices
    distortion: float
    surplus: float = 1.0

    @cached_property
    def edge_lengths(self) -> Floats:
        """The length of each edge of each cell."""
        return self.surface.edge_lengths()

    def displaced(self, displacement: Floats) -> Surface:
        """Return the mesh with each node moved along its director, by a distance in nm."""
        points = self.surface.points + displacement[:, None] * self.director
        return replace(self.surface, points=points)

    def state(self) -> State:
        """Return the arrays that a checkpoint stores of this configuration."""
        loops = {f"end{i}": nodes for i, nodes in enumerate(self.surface.ends.values())}
        return loops | {
            "points": self.surface.points,
            "cells": self.surface.cells,
            "director": self.director,
            "origin": self.origin,
            "spread_at_nodes": self.attached.at_nodes,
            "spread_in_cells": self.attached.in_cells,
            "held": self.held,
            "wear": np.array(self.distortion),
            "surplus": np.array(self.surplus),
        }

    @classmethod
    def restored(cls, problem: MeshedCase, state: State) -> Self:
        """Return the configuration that a checkpoint of a problem has stored."""
        ends = {name: state[f"end{i}"] for i, name in enumerate(problem.surface.ends)}
        lists = len(problem.distributions.totals)  # format 1 has two columns even with no protons
        return cls(
            Surface(state["points"], state["cells"], ends),
            state["director"],
            state["origin"],
            Attached(state["spread_at_nodes"][:, :lists], state["spread_in_cells"][:, :lists]),
            state["held"],
            float(state["wear"]),
            float(state.get("surplus", 1.0)),
        )

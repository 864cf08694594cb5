"""The mesh that a job began on, kept in its checkpoints.

Mmg turns round-off into other triangles, so another processor or release imports another mesh. A
stored state is scaled by that mesh's lengths, and a linear one lies on it.
"""

from dataclasses import replace

import numpy as np

from fem_crista.frames import Floats, State, under
from fem_crista.mesh.surface import Surface
from fem_crista.problem.problem import Problem

# A checkpoint without this entry was meshed by an earlier rule: see `Numerics`.
KNOWS_ALL_LENGTHS = "mesh_knows_all_lengths"
_PREFIX = "initial."
_NAMED = "ends", "regions", "cell_fields"


def initial_mesh_state(problem: Problem) -> State:
    """Return what a checkpoint must hold for a resumed job to begin on the same mesh."""
    rule = {KNOWS_ALL_LENGTHS: np.array(True)} if problem.numerics.knows_all_lengths else {}
    surface = problem.surface
    arrays = {"points": surface.points, "cells": surface.cells}
    for kind in _NAMED:
        arrays |= {f"{kind}.{name}": values for name, values in getattr(surface, kind).items()}
    return rule | {_PREFIX + key: values for key, values in arrays.items()}


def stored_initial_mesh(state: State) -> Surface | None:
    """Return the mesh that a checkpoint's job began on, or None if the checkpoint lacks it."""
    if not (stored := under(_PREFIX, state)):
        return None
    return Surface(stored["points"], stored["cells"], *(under(f"{k}.", stored) for k in _NAMED))


def other_initial_mesh(state: State, imported: Surface) -> Surface | None:
    """Return the mesh that a checkpoint's job began on, if it differs from the `imported` mesh.

    The result is None if the two are the same, or if the checkpoint does not tell.
    """
    if stored := stored_initial_mesh(state):
        return None if np.array_equal(stored.points, imported.points) else stored
    model = under("model.", state)
    was_never_remeshed = "counters" in model and not model["counters"][-1]
    if was_never_remeshed and not np.array_equal(model["cells"], imported.cells):
        return _mesh_from_model_state(model, imported)
    return None


def _mesh_from_model_state(model: State, imported: Surface) -> Surface:
    """Rebuild the initial mesh from a checkpoint that holds only the mesh in use, never remeshed.

    Such a checkpoint has no regions or cell fields, so each cell takes those of the nearest cell of
    the `imported` mesh.
    """
    from scipy.spatial import KDTree

    ends = {name: model[f"end{i}"] for i, name in enumerate(imported.ends)}
    surface = Surface(model["origin"], model["cells"], ends)
    before, now = (each.points[each.cells].mean(axis=1) for each in (surface, imported))
    nearest = KDTree(now).query(before)[1]

    def from_nearest_cells(data: dict[str, Floats]) -> dict[str, Floats]:
        """Return the imported mesh's cell data on the cells of the rebuilt mesh."""
        return {name: values[nearest] for name, values in data.items()}

    return replace(
        surface,
        regions=from_nearest_cells(imported.regions),
        cell_fields=from_nearest_cells(imported.cell_fields),
    )

"""The meshes of the resolved compartments. They take long to make, so only a solver asks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fem_crista.case.tables.compartments import LUMEN, MATRIX
from fem_crista.errors import InputError
from fem_crista.frames import State, under
from fem_crista.importing.import_cache import get_or_create
from fem_crista.mesh.polygons import signed_area
from fem_crista.mesh.remeshing_error import RemeshingError
from fem_crista.mesh.sections import mesh_section, outline
from fem_crista.mesh.triangles import point_text
from fem_crista.mesh.volume_mesh import VolumeMesh
from fem_crista.problem.problem import Problem

VOLUME_MESHES = "volume_meshes."  # the prefix of their arrays in a checkpoint


class _Cached(NamedTuple):
    """The meshes of some compartments in the import cache, with all that they depend on."""

    inputs: tuple[Any, ...]
    meshes: dict[str, VolumeMesh]


def _mesh(problem: Problem) -> dict[str, VolumeMesh]:
    """Mesh each resolved compartment, or raise InputError that says where that fails."""
    surface, compartments = problem.surface, problem.compartments
    names, open_ends = compartments.resolved, compartments.open_ends
    try:
        if surface.is_meridian:
            return {name: mesh_section(surface, open_ends) for name in names}
        from fem_crista.configuration.walled_lumen import walled_matrix_mesh
        from fem_crista.mesh.tetrahedra import mesh_compartments

        if walled := compartments.walled:
            makers = {LUMEN: walled.volume_mesh, MATRIX: walled_matrix_mesh}
            return {name: makers[name](surface) for name in names}
        return mesh_compartments(surface, compartments.outer, open_ends, names)
    except RemeshingError as error:
        near = "" if error.where is None else f" near {point_text(error.where)} nm"
        raise InputError(
            f"{problem.case.origin}: compartments: the {' and the '.join(names)} could not be "
            f"meshed{near}. Sheets may cross there, a piece may be inside out, or an end "
            "may be too warped for a cap. Try a lower mesh.size or geometry.smoothing, mend the "
            f"place, or set compartments.mixed = {list(names)}."
        ) from None


def add_volume_meshes(problem: Problem, share: Callable[[Callable[[], Any]], Any]) -> None:
    """Give a problem the mesh of each resolved compartment, unless it has them already.

    `share` calls a function on one MPI rank, and returns its result on all of them.
    """
    compartments = problem.compartments
    if not compartments.resolved:
        return
    outer = compartments.outer.points if compartments.outer else ()
    mouth = compartments.walled.is_mouth if compartments.walled else compartments.open_ends
    surface = problem.surface
    inputs = surface.points, surface.cells, outer, compartments.resolved, mouth

    def cached() -> dict[str, VolumeMesh]:
        """Return the meshes, from the cache if a sweep or a fit has made them already."""
        return get_or_create(
            "volumes",
            matches=lambda entry: all(map(np.array_equal, entry.inputs, inputs)),
            create=lambda: _Cached(inputs, _mesh(problem)),
        ).meshes

    if problem.start and not problem.volume_meshes:
        problem.volume_meshes.update(stored_volume_meshes(problem.start.state))
    if not problem.volume_meshes:
        problem.volume_meshes.update(share(cached))
    pushes = problem.volume_meshes[compartments.resolved[0]].pushes
    if len(pushes):
        *place, most = pushes[pushes[:, 3].argmax()]
        warning = (
            f"Two sheets of the membrane touch near {point_text(np.array(place))} nm. So that the "
            f"volumes could be meshed, {len(pushes)} of its vertices gave way, by up to "
            f"{most:.2g} nm."
        )
        problem.warnings.extend([warning] * (warning not in problem.warnings))


def volume_mesh_state(problem: Problem) -> State:
    """Return the volume meshes for a checkpoint, since another processor would make others."""
    return {
        f"{VOLUME_MESHES}{name}.{key}": array
        for name, mesh in problem.volume_meshes.items()
        for key, array in mesh.state().items()
    }


def stored_volume_meshes(state: State) -> dict[str, VolumeMesh]:
    """Return the volume meshes that a checkpoint holds, under whichever model's name."""
    stored = {
        key.partition(VOLUME_MESHES)[2]: array
        for key, array in state.items()
        if VOLUME_MESHES in key
    }
    names = dict.fromkeys(key.partition(".")[0] for key in stored)
    return {name: VolumeMesh.restored(under(f"{name}.", stored)) for name in names}


def volume_values(problem: Problem) -> float:
    """Estimate how many values the fields in the volumes will have, without meshing those."""
    if not problem.compartments.resolved:
        return 0.0
    surface, volumes = problem.surface, problem.compartments.volumes
    edge = float(np.sqrt(np.mean(surface.edge_lengths() ** 2)))
    count = 0.0
    for field in problem.compartment_fields:
        if field.is_in_volume and surface.is_meridian:
            count += abs(signed_area(outline(surface)[0])) / edge**2 + 4 * len(surface.points)
        elif field.is_in_volume:
            count += 0.7 * volumes[field.space] / edge**3 + len(surface.cells)
    return count

"""The volume and the diffusion length of each crista, from the tetrahedra of its lumen."""

from dataclasses import dataclass

import numpy as np

from fem_crista.anatomy.crista_measures import DOUBTFUL_LEVELS
from fem_crista.anatomy.necks import BORDER_LEVEL
from fem_crista.anatomy.parts import Anatomy
from fem_crista.configuration.walled_lumen import WalledLumen
from fem_crista.frames import Floats, Indices
from fem_crista.mesh.triangles import Mask
from fem_crista.mesh.volume_mesh import VolumeMesh
from fem_crista.mesh.walled_space import MEMBRANE, WALL


@dataclass(frozen=True)
class LumenMeasures:
    """What the lumen adds to the cristae's rows. Each array has an entry for each crista's number.

    Entry 0 is that of the boundary membrane. Lengths are in nm.

    Attributes:
        volumes: Up to the junctions.
        volume_doubts: How much the volume changes with the choice among nearly equal loops.
        wet_areas: The area of the membrane that has lumen behind it.
        wall_areas: The area of the straight walls that close the lumen.
        opening_areas: The area of the walls that the case's keys have opened.
        supplied_areas: The area of the membrane whose lumen reaches a mouth.
        length_integrals: The integral of the diffusion length u over that area.
        length_doubts: How much lower that integral is with linear elements than with quadratic.
        length_peaks: The greatest u.
    """

    volumes: Floats
    volume_doubts: Floats
    wet_areas: Floats
    wall_areas: Floats
    opening_areas: Floats
    supplied_areas: Floats
    length_integrals: Floats
    length_doubts: Floats
    length_peaks: Floats


def _lengths_at_sides(lumen: WalledLumen, is_supplied: Mask) -> Floats:
    """Return u on each side by linear and by quadratic elements, or 0 where it is not supplied."""
    space = lumen.space
    lengths = np.zeros((2, len(space.sides)))
    if not is_supplied.any():
        return lengths
    # Only now, since starting MPI and PETSc takes longer than measuring sealed cristae does.
    from fem_crista.models.diffusion_length import diffusion_lengths

    is_solved = space.is_joined_to(lumen.is_mouth)[space.cells[:, 0]]
    used, cells = np.unique(space.cells[is_solved], return_inverse=True)
    mouth, membrane = (np.searchsorted(used, space.sides[m]) for m in (lumen.is_mouth, is_supplied))
    mesh = VolumeMesh(space.points[used], cells.reshape(-1, 4), np.zeros(0, np.int64), mouth)
    owners = (np.cumsum(is_solved) - 1)[space.owners[is_supplied]]
    for degree in 1, 2:
        lengths[degree - 1, is_supplied] = diffusion_lengths(mesh, membrane, degree)[owners]
    return lengths


def measure_lumen(lumen: WalledLumen, anatomy: Anatomy) -> LumenMeasures:
    """Share a walled lumen out among the cristae, and solve for its diffusion length.

    A tetrahedron or a side belongs to each of its corners' cristae in equal parts.
    """
    space, count = lumen.space, int(anatomy.numbers.max()) + 1
    numbers, levels = np.zeros(len(space.points), dtype=np.int64), np.zeros(len(space.points))
    on_inner = space.points[: space.first_outer]
    normals = np.zeros_like(on_inner)
    normals[: len(space.membrane.points)] = space.membrane.normals
    numbers[: len(on_inner)], levels[: len(on_inner)] = anatomy.locate(on_inner, normals)

    def by_crista(simplices: Indices, amounts: Floats, level: float = BORDER_LEVEL) -> Floats:
        """Sum amounts over the cristae, if these begin at a given level of φ."""
        corners = (numbers * (levels > level))[simplices]
        shares = np.repeat(amounts, simplices.shape[1]) / simplices.shape[1]
        return np.bincount(corners.ravel(), shares, count)

    volumes = by_crista(space.cells, space.cell_volumes)
    most, least = (by_crista(space.cells, space.cell_volumes, level) for level in DOUBTFUL_LEVELS)
    sides, areas, is_membrane = space.sides, space.side_areas, space.kinds == MEMBRANE
    is_supplied = is_membrane & space.is_joined_to(lumen.is_mouth)[sides[:, 0]]
    # With no crista among it, as in a tomogram that shows no junction, it is not worth a solve.
    if not by_crista(sides, areas * is_supplied)[1:].any():
        is_supplied[:] = False
    linear, quadratic = _lengths_at_sides(lumen, is_supplied)
    peaks = np.zeros(count)
    np.maximum.at(peaks, (numbers * (levels > BORDER_LEVEL))[sides], quadratic[:, None])
    is_closed_wall = (space.kinds == WALL) & (lumen.is_named | ~lumen.is_mouth)
    return LumenMeasures(
        volumes=volumes,
        volume_doubts=np.maximum(most - volumes, volumes - least),
        wet_areas=by_crista(sides, areas * is_membrane),
        wall_areas=by_crista(sides, areas * is_closed_wall),
        opening_areas=by_crista(sides, areas * lumen.is_named),
        supplied_areas=by_crista(sides, areas * is_supplied),
        length_integrals=by_crista(sides, areas * quadratic),
        length_doubts=np.abs(by_crista(sides, areas * (quadratic - linear))),
        length_peaks=peaks,
    )

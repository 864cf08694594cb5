"""The fixed surface of a case's contact, as flat facets."""

from dataclasses import dataclass

import numpy as np

from fem_crista.case.schema import Case
from fem_crista.errors import InputError
from fem_crista.frames import Floats, Indices
from fem_crista.inputs.csv_tables import Column, read_table
from fem_crista.inputs.kinds import is_table
from fem_crista.inputs.units import length_unit_in_nm


@dataclass(frozen=True)
class Facets:
    """A wall as flat cells, in nm: triangles in (x, y, z), or a profile's segments in (r, z)."""

    points: Floats
    cells: Indices


def read_wall(case: Case) -> Facets | None:
    """Read the file contact.wall, and return its facets. None if the case has no wall.

    The wall may be open or in pieces, and has no inside.
    """
    if case.contact is None or (path := case.contact.wall) is None:
        return None
    unit = case.contact.wall_unit or case.geometry.unit or "nm"
    if is_table(path):
        table = read_table(path, [Column("z", "nm"), Column("r", "nm")], unit)
        points = np.column_stack([table["r"], table["z"]])
        if (points[:, 0] < 0).any() or not np.ptp(points, axis=0).any():
            raise InputError(
                f"{path}: contact.wall needs two or more distinct points (z, r), in order along "
                "the wall, with r ≥ 0."
            )
        return Facets(points, np.arange(len(points) - 1)[:, None] + np.arange(2))
    from fem_crista.importing.formats import read_mesh_file
    from fem_crista.importing.formats.content import FormatError
    from fem_crista.importing.repair.triangulation import triangulate_cells

    content = read_mesh_file(path)
    try:
        faces = triangulate_cells(content)[0]
    except FormatError as error:
        raise InputError(f"{path}: contact.wall: {error}.") from None
    used, cells = np.unique(faces, return_inverse=True)
    points = content.points[used] * length_unit_in_nm(unit)
    if not len(faces) or not np.isfinite(points).all():
        raise InputError(f"{path}: contact.wall needs faces with finite corners. Export it again.")
    return Facets(points, cells.reshape(faces.shape))

"""Point every face to the matrix, as a case asks, and say how sure that is."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from fem_crista.frames import Indices
from fem_crista.importing.formats.content import FormatError
from fem_crista.importing.repair import orientation
from fem_crista.importing.repair.defects import note
from fem_crista.importing.walls import sides
from fem_crista.mesh.triangles import Triangles, place, unit

if TYPE_CHECKING:
    from fem_crista.case.schema import Geometry
    from fem_crista.importing.repair.manifold import Cleaned


def _inside(geometry: Geometry) -> str:
    return geometry.inside or ("lumen" if geometry.outer is None else "matrix")


def _numbered(numbers: Indices) -> str:
    return f"piece{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:20]))}" + (
        f" and {len(numbers) - 20} more" * (len(numbers) > 20)
    )


def oriented(
    mesh: Triangles,
    geometry: Geometry,
    outer: Triangles | None,
    notes: list[str],
    warnings: list[str],
    choices: list[str],
) -> tuple[Triangles, Indices]:
    """Also the evidence at each face."""
    if geometry.labelled == "volume":
        source = sides.LABEL
    elif geometry.is_segmentation:
        source, mesh = sides.BEND, orientation.point_outwards(mesh, [], related=False)
    else:
        source = sides.FILE
        mesh = orientation.point_outwards(orientation.make_consistent(mesh, notes), notes)
    matrix_inside = _inside(geometry) == "matrix"
    mesh = mesh.flipped(np.full(len(mesh.faces), matrix_inside))
    turned, evidence = sides.infer_sides(mesh, source, matrix_inside, outer)
    if source == sides.FILE:
        note(notes, turned.sum(), "Turned {} piece{s} to agree with the membranes opposite.")
        if (evidence == sides.FILE).sum() > 1:
            notes.append("The open pieces keep the file's orientation relative to one another.")
    if outer is not None and sides.OUTER not in evidence:
        (warnings if geometry.inside else choices).append(
            "geometry.outer: no piece runs along the outer membrane, so that settles no side and "
            "geometry.inside must. Check its unit and its frame."
        )
    elif geometry.inside and (turned & (orientation.closed(mesh) | (source == sides.LABEL))).any():
        warnings.append(
            f"The outer membrane contradicts geometry.inside = '{geometry.inside}', and prevails."
        )
    return mesh.flipped(turned[mesh.pieces]), evidence[mesh.pieces]


def flipped(mesh: Triangles, geometry: Geometry, evidence: Indices, notes: list[str]) -> Triangles:
    """As `geometry.flip` asks, which then is the `evidence`."""
    if not geometry.flip:
        return mesh
    if max(geometry.flip) > (count := mesh.pieces.max() + 1):
        raise FormatError(f"geometry.flip names piece {max(geometry.flip)}, but there are {count}")
    chosen = np.isin(mesh.pieces + 1, geometry.flip)
    evidence[mesh.origins[chosen]] = sides.FLIP
    notes.append(f"Swapped the sides of {_numbered(np.unique(geometry.flip))}.")
    return mesh.flipped(chosen)


def describe_sides(cleaned: Cleaned, geometry: Geometry) -> None:
    """Say how `inside` was read."""
    mesh, inside = cleaned.mesh, _inside(geometry)
    evidence, numbers = cleaned.evidence[mesh.origins], cleaned.numbers[mesh.origins]

    def example(piece: np.integer) -> str:
        face = np.argmax(mesh.areas * (numbers == piece))
        direction = place(unit(mesh.area_vectors[face]).round(2))
        return (
            f"at {place(cleaned.centre + mesh.centres[face])} the matrix lies towards {direction}"
        )

    how = ", before the crop," if geometry.crop else ", with its loops capped," * bool(mesh.loops)
    cleaned.notes.append(
        f"The file's surface{how} is taken to enclose the {inside}: {example(numbers.min())}."
    )
    if not geometry.inside and geometry.outer is None:
        return
    opposite = (orientation.capped_volumes(mesh).sum() < 0) != (inside == "matrix")
    if len(guessed := np.unique(numbers[evidence <= sides.BEND])):
        which = "The surface is" if not mesh.pieces.any() else f"Of {_numbered(guessed)}, each is"
        cleaned.warnings.append(
            f"{which} too open to have a clear inside. As geometry.inside was read, "
            f"{example(guessed[0])}. If it lies on the other side, change geometry.inside, or name "
            "the piece in geometry.flip."
        )
    elif (
        opposite and (evidence == sides.ENCLOSES).all() and orientation.encloses_clearly(mesh).all()
    ):
        cleaned.warnings.append(
            f"geometry.inside = '{inside}' describes the file's whole surface, so the part that "
            f"was kept encloses the {'lumen' if inside == 'matrix' else 'matrix'}."
        )
    inferred = sides.FACING in evidence or geometry.outer is not None
    if inferred and sides.matrix_is_narrow(mesh, cleaned.outer):
        cleaned.warnings.append(
            "The narrow gaps between sheets are taken for the matrix, while those of cristae are "
            "the lumen. Check geometry.inside and geometry.flip."
        )

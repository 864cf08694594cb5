"""The record of which side of each piece of a mesh faces the matrix, and on what evidence."""

from dataclasses import dataclass

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.importing.repair.orientation import closed_pieces, encloses_clearly
from fem_crista.mesh.triangles import Mask, Triangles

# The rules that can give a piece its sides. The first two are always a guess.
FILE = 0  # the piece keeps the orientation that its mesh file gave it
BEND = 1  # a lone sheet of a segmentation has `geometry.inside` on its hollow side
WIDTH = 2  # the narrower gaps between sheets are taken for the lumen
ENCLOSES = 3  # a bag or a tube encloses `geometry.inside`
FACING = 4  # the piece follows the sheets that it faces
POCKET = 5  # the piece's group lies in the matrix, and encloses lumen
OUTER = 6  # the piece runs along the outer membrane
LABEL = 7  # the piece bounds a filled label
PARTICLES = 8  # the particles of a STAR list stand on one side
FLIP = 9  # the user named the piece in `geometry.flip`

# The name of each rule in the report, in the order of the numbers above.
EVIDENCE = (
    "file",
    "bend",
    "width",
    "encloses",
    "facing",
    "pocket",
    "outer",
    "label",
    "particles",
    "flip",
)


@dataclass(frozen=True)
class Sides:
    """How to orient a mesh so that its normals point to the matrix, piece by piece."""

    signs: Floats  # -1 if the piece is to be flipped, else 1
    evidence: Indices  # the rule that decided, as an index into EVIDENCE
    guessed: Mask  # whether the decision is only a guess
    groups: Indices  # pieces with the same number can only be flipped together


def sides_without_rays(mesh: Triangles, prior: int) -> Sides:
    """Return `Sides` that flip no piece, with the evidence that each piece gives by itself.

    A bag or a tube is sure. An open sheet is a guess, unless it bounds a filled label.

    Args:
        mesh: A mesh whose pieces are each oriented to enclose `geometry.inside`.
        prior: Where that orientation comes from: FILE for a mesh file, LABEL for a filled label,
            or BEND for the mid-surface of a membrane's label, which has no orientation of its own.
    """
    is_bag = encloses_clearly(mesh)
    piece_count = len(is_bag)
    # One open sheet in a mesh file makes all of its open pieces follow the file.
    encloses = closed_pieces(mesh) | (is_bag.all() if prior == FILE else is_bag)
    evidence = np.where(encloses & (prior != LABEL), ENCLOSES, prior)
    return Sides(
        signs=np.ones(piece_count),
        evidence=evidence,
        guessed=evidence <= BEND,
        groups=np.arange(piece_count),
    )

"""The result of repairing a surface: its flat triangles, and what was learnt on the way."""

from dataclasses import dataclass
from typing import Protocol

from fem_crista.frames import Floats, Indices
from fem_crista.importing.formats.content import FileContent
from fem_crista.importing.segmentations.extraction import Segmentation
from fem_crista.mesh.triangles import Mask, Triangles


class SideEvidence(Protocol):
    """How the matrix side was found, for each cell of the file. `walls/` provides this."""

    @property
    def evidence(self) -> Indices:
        """The rule that settled the side of each cell."""

    @property
    def guessed(self) -> Mask:
        """Whether the side of the cell's whole piece is a guess."""

    @property
    def merged(self) -> Mask:
        """Whether two sheets touch at the cell, so that its side is a guess."""

    @property
    def likely_outer(self) -> Mask:
        """Whether the cell looks like part of an outer membrane that no key names."""

    def guessed_share(self, mesh: Triangles) -> float:
        """Return the share of a mesh's area whose sides are a guess."""


@dataclass(frozen=True)
class Cleaned:
    """A repaired surface: an oriented manifold of flat triangles, in nm, relative to `centre`.

    Attributes:
        mesh: The triangles, with normals towards the matrix. The columns of `mesh.values` are
            the file's point fields, and then an indicator of each named curve.
        centre: The origin of `mesh` in the file's frame, in nm.
        box: The lower and upper corner of `geometry.crop`, relative to `centre`.
        content: What the file holds, in its own unit and frame.
        scale: The file's unit, in nm.
        choices: Questions that the user must still answer. Meanwhile, everything was kept.
        numbers: For each cell of the file, the number of its connected piece, as
            `geometry.pieces` and `geometry.flip` take it; 0 for a cell that the repair removed.
        sides: How the matrix side of each cell was found.
        outer: The outer membrane, relative to `centre`.
        segmentation: The voxels' details, if the file is a segmentation.
        uncut: The surface before `geometry.crop` and `geometry.pieces`, in the file's frame, if
            either may have cut it.
    """

    mesh: Triangles
    centre: Floats
    box: Floats | None
    content: FileContent
    scale: float
    notes: list[str]
    warnings: list[str]
    choices: list[str]
    numbers: Indices
    sides: SideEvidence
    outer: Triangles | None
    segmentation: Segmentation | None
    uncut: Triangles | None

    def in_file(self, points: Floats) -> Floats:
        """Convert points in nm, relative to `centre`, to the frame and the unit of the file."""
        return (self.centre + points) / self.scale

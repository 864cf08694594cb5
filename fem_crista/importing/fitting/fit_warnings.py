"""Errors and warnings from fitting curved cells, with the places that a picture will mark."""

from dataclasses import dataclass

import numpy as np

from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.mesh.triangles import point_text

FAILED_FIT_ADVICE = (
    "It may be folded, spiky or too thin there. Change geometry.smoothing, lower mesh.size, or "
    "leave the place out with geometry.crop."
)


class FitError(InputError):
    """No curved cells could be fitted to a mesh. `where` is the place at fault in nm, if known."""

    def __init__(self, message: str, where: Floats | None = None) -> None:
        super().__init__(message)
        self.where = where


@dataclass(frozen=True)
class WarningLog:
    """The warnings of an import, and the places that they are about, in nm in the file's frame."""

    centre: Floats  # the origin of the repaired mesh
    warnings: list[str]
    marks: list[Floats]

    def mark(self, points: Floats) -> str:
        """Record one or several points for the picture, and return the first as "(x, y, z) nm".

        The points are given relative to `centre`, and are recorded and named in the file's frame.
        """
        in_file_frame = self.centre + np.atleast_2d(points)
        self.marks.extend(in_file_frame)
        return f"{point_text(in_file_frame[0])} nm"

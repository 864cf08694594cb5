"""Faults of an import, with the places that its picture will mark."""

from dataclasses import dataclass

import numpy as np

from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.mesh.triangles import place

REMEDY = (
    "It may be folded, spiky or too thin there. Change geometry.smoothing, lower mesh.size, or "
    "leave the place out with geometry.crop."
)


class FitError(InputError):
    """`where` is the place at fault, in nm, if one is known."""

    def __init__(self, message: str, where: Floats | None = None) -> None:
        super().__init__(message)
        self.where = where


@dataclass(frozen=True)
class Alarms:
    centre: Floats
    warnings: list[str]
    marks: list[Floats]

    def at(self, places: Floats) -> str:
        """Words for the first of these places about `centre`. All will be marked."""
        self.marks.extend(self.centre + np.atleast_2d(places))
        return f"{place(self.centre + np.atleast_2d(places)[0])} nm"

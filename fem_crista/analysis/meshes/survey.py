"""A surface as a run would import it, with whatever is unsettled or has failed."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from fem_crista.analysis.meshes.morphometry import REACH, Morphometry, measure
from fem_crista.case.schema import Case
from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.importing.pipeline import Imported, fit_surface
from fem_crista.importing.repair.manifold import Cleaned, clean
from fem_crista.importing.walls.sides import EVIDENCE
from fem_crista.mesh.triangles import Triangles


@dataclass(frozen=True)
class Survey:
    case: Case
    has_unit: bool  # if not, the case says nm, and lengths are really in the file's own unit
    cleaned: Cleaned
    imported: Imported | None
    warnings: list[str]
    failure: InputError | None = None

    @property
    def unit(self) -> str:
        return "nm" if self.has_unit else "units"

    def worded(self, text: str) -> str:
        """A sentence or a key, with the unit that holds."""
        return re.sub(r"(?<= )nm(?=\b|²)|(?<=_)nm(?=\d?$)", self.unit, text)

    @cached_property
    def mesh(self) -> Triangles:
        """The repaired one, in the file's frame."""
        return self.cleaned.mesh.moved(self.cleaned.centre + self.cleaned.mesh.points)

    @cached_property
    def pieces(self) -> dict[int, Triangles]:
        """By the numbers that `pieces` and `flip` take."""
        pieces = self.mesh.each_piece()
        return {int(self.cleaned.numbers[piece.origins[0]]): piece for piece in pieces}

    def sides(self, number: int) -> tuple[str, float]:
        """Return the rule that gave a piece its sides, and the share on which they are a guess."""
        sides, piece = self.cleaned.sides, self.pieces[number]
        return EVIDENCE[sides.evidence[piece.origins[0]]], sides.guessed_share(piece)

    def sides_text(self, number: int) -> str:
        """Return the words on a piece's sides, for the report and the pictures."""
        rule, share = self.sides(number)
        guess = " (a guess)" if share == 1 else f" (a guess on {100 * share:.2g}%)"
        return f"sides: {rule}{guess * (share > 0)}"

    @property
    def marks(self) -> Floats:
        """The places of faults."""
        if self.imported:
            return self.imported.marks
        where = getattr(self.failure, "where", None)
        return np.reshape([] if where is None else where, (-1, 3))

    @cached_property
    def measures(self) -> Morphometry | None:
        if not (imported := self.imported):
            return None
        outer, centre = self.cleaned.outer, self.cleaned.centre
        reach = REACH if self.has_unit else float(np.ptp(self.mesh.points, axis=0).max())
        outer = outer and outer.moved(centre + outer.points)
        measures = measure(imported.surface, imported.numbers, outer, reach)
        sides = self.cleaned.sides
        if (guessed := (sides.guessed | sides.merged)[self.mesh.origins]).any():
            nearest = KDTree(self.mesh.centres).query(imported.surface.points)[1]
            measures.fields["sides_guessed"] = guessed[nearest].astype(float)
        return measures


def survey(case: Case, has_unit: bool) -> Survey:
    cleaned = clean(case.geometry)
    try:
        imported = fit_surface(cleaned, case)
    except InputError as error:
        return Survey(case, has_unit, cleaned, None, [*cleaned.warnings, str(error)], error)
    warnings = [text for text in imported.warnings if has_unit or "geometry.unit" not in text]
    return Survey(case, has_unit, cleaned, imported, warnings)

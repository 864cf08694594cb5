"""A surface imported as a run would import it, but kept for a report even if the import fails."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from fem_crista.analysis.meshes.morphometry import MAX_DISTANCE, Morphometry, measure_surface
from fem_crista.case.schema import Case
from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.importing.cleaning.cleaned_mesh import Cleaned
from fem_crista.importing.cleaning.steps import clean
from fem_crista.importing.fitting.surface_fit import Imported, fit_surface
from fem_crista.importing.walls.sides import EVIDENCE
from fem_crista.mesh.triangles import Triangles
from fem_crista.tabulation.shape_rows import ShapeTables, shape_tables

# The tables that make a case of a geometry alone, so that its keys can be checked.
NO_PHYSICS: dict[str, Any] = {
    "model": {"mechanics": "rigid", "domain": "surface"},
    "protons": {"prescribed": {"shape": "uniform", "amplitude": "1 / nm^2"}},
    "time": {"steady": True},
}
# "nm" as a word of a sentence, or as the ending of a key such as "area_nm2".
_NM_PATTERN = r"(?<= )nm(?=\b|²)|(?<=_)nm(?=\d?$)"


@dataclass(frozen=True)
class MeshSurvey:
    """The stages of a surface's import, from which `fem-crista mesh` makes its report.

    Attributes:
        case: A case that has the surface for its geometry.
        has_unit: Whether lengths are in nm. If not, the case still says nm, but lengths are really
            in the file's own unit.
        cleaned: The repaired flat triangles.
        imported: The smooth surface of curved cells, or None if none could be fitted.
        warnings: Messages for the user, including that of any failure.
        failure: Why no smooth surface could be fitted.
    """

    case: Case
    has_unit: bool
    cleaned: Cleaned
    imported: Imported | None
    warnings: list[str]
    failure: InputError | None = None

    @property
    def unit(self) -> str:
        """The name of the unit of length in the report: "nm", or "units" if it is unknown."""
        return "nm" if self.has_unit else "units"

    def with_true_unit(self, text: str) -> str:
        """Return a message or a key with "nm" replaced by "units", if the unit is unknown."""
        return re.sub(_NM_PATTERN, self.unit, text)

    @property
    def mesh(self) -> Triangles:
        """The repaired flat triangles, moved back from their centre into the frame of the file."""
        return self.cleaned.mesh.moved(self.cleaned.centre + self.cleaned.mesh.points)

    @cached_property
    def pieces(self) -> dict[int, Triangles]:
        """The repaired mesh's connected pieces, by the numbers that the keys of [geometry] use."""
        pieces = self.mesh.each_piece()
        return {int(self.cleaned.numbers[piece.origins[0]]): piece for piece in pieces}

    def sides_rule(self, piece_number: int) -> str:
        """Return the name of the rule that decided which side of a piece faces the matrix."""
        first_cell = self.pieces[piece_number].origins[0]
        return EVIDENCE[self.cleaned.sides.evidence[first_cell]]

    def guessed_share(self, piece_number: int) -> float:
        """Return the share of a piece's area, from 0 to 1, on which the matrix side is a guess."""
        return self.cleaned.sides.guessed_share(self.pieces[piece_number])

    def sides_text(self, piece_number: int) -> str:
        """Return words on how a piece's matrix side was found, such as "sides: bend (a guess)"."""
        text = f"sides: {self.sides_rule(piece_number)}"
        share = self.guessed_share(piece_number)
        if share == 1:
            return f"{text} (a guess)"
        if share > 0:
            return f"{text} (a guess on {100 * share:.2g}%)"
        return text

    @property
    def fault_points(self) -> Floats:
        """The points (n, 3) that the warnings, or the failure of the import, are about."""
        if self.imported:
            return self.imported.marks
        where = getattr(self.failure, "where", None)
        return np.reshape([] if where is None else where, (-1, 3))

    @cached_property
    def morphometry(self) -> Morphometry | None:
        """The curvatures and the widths of the smooth surface, or None if none could be fitted.

        If the matrix side is a guess anywhere, the fields also have "sides_guessed", of 0 or 1.
        """
        if not self.imported:
            return None
        surface = self.imported.surface
        outer = self.cleaned.outer
        if outer:
            outer = outer.moved(self.cleaned.centre + outer.points)
        max_distance = MAX_DISTANCE
        if not self.has_unit:
            max_distance = float(np.ptp(self.mesh.points, axis=0).max())
        morphometry = measure_surface(surface, self.imported.numbers, outer, max_distance)

        sides = self.cleaned.sides
        guessed = (sides.guessed | sides.merged)[self.mesh.origins]
        if guessed.any():
            _, nearest_faces = KDTree(self.mesh.centres).query(surface.points)
            morphometry.fields["sides_guessed"] = guessed[nearest_faces].astype(float)
        if anatomy := self.imported.anatomy:
            morphometry.fields["crista"] = anatomy.at_nodes(surface).astype(float)
        return morphometry

    @cached_property
    def shape_tables(self) -> ShapeTables | None:
        """The rows of the cristae and of the junctions, if the outer membrane is named."""
        imported = self.imported
        if not (imported and imported.anatomy):
            return None
        return shape_tables(self.case, imported.surface, imported.outer, imported.anatomy)


def survey_mesh(case: Case, has_unit: bool) -> MeshSurvey:
    """Repair a case's surface and try to fit curved cells, recording a failure of the fit.

    `has_unit` is False if the user gave no unit, so that the case's nm is only a placeholder.
    """
    cleaned = clean(case.geometry)
    try:
        imported = fit_surface(cleaned, case)
    except InputError as error:
        warnings = [*cleaned.warnings, str(error)]
        return MeshSurvey(case, has_unit, cleaned, None, warnings, failure=error)
    warnings = [text for text in imported.warnings if has_unit or "geometry.unit" not in text]
    return MeshSurvey(case, has_unit, cleaned, imported, warnings)

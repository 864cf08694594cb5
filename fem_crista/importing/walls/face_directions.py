"""Point every face to the matrix, as a case asks, and say how sure that is."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from fem_crista.frames import Indices
from fem_crista.importing.formats.content import FormatError
from fem_crista.importing.repair import face_removal, orientation
from fem_crista.importing.repair.defects import drop_specks, note
from fem_crista.importing.walls import sides
from fem_crista.importing.walls.contacts import false_bridges, merged_sheets
from fem_crista.importing.walls.particle_sides import Markers, with_particles
from fem_crista.importing.walls.sightlines import Sightlines
from fem_crista.mesh.enclosure import capped_volumes
from fem_crista.mesh.triangles import Mask, Triangles, place, unit

if TYPE_CHECKING:
    from fem_crista.case.schema import Geometry
    from fem_crista.importing.repair.manifold import Cleaned


@dataclass(frozen=True)
class CellSides:
    """How the sides were found, for each cell of the file."""

    evidence: Indices  # of `sides.EVIDENCE`
    guessed: Mask  # with the whole of its piece
    merged: Mask  # where two sheets touch, so that the sides are a guess there
    likely_outer: Mask  # part of what looks like an outer membrane, though no key names it
    compared: Mask  # whether other membranes had a say, so that a `flip` may undo what they show

    def guessed_share(self, mesh: Triangles) -> float:
        """Return the share of a mesh's area whose sides are a guess."""
        return float(np.average((self.guessed | self.merged)[mesh.origins], weights=mesh.areas))


def _inside(geometry: Geometry) -> str:
    return geometry.inside or ("matrix" if geometry.has_outer else "lumen")


def _numbered(numbers: Indices) -> str:
    return f"piece{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:20]))}" + (
        f" and {len(numbers) - 20} more" * (len(numbers) > 20)
    )


class Orienter:
    """Finds the sides of a repaired surface.

    On creation each piece of `mesh` is turned to enclose `geometry.inside`, and a label's false
    bridges are cut. That fixes the pieces, and so their numbers. `oriented` then settles the sides.
    """

    def __init__(
        self,
        mesh: Triangles,
        geometry: Geometry,
        outer: Triangles | None,
        notes: list[str],
        warnings: list[str],
    ) -> None:
        self._geometry, self.outer, self._notes, self._warnings = geometry, outer, notes, warnings
        self._matrix_inside = _inside(geometry) == "matrix"
        self._source = sides.BEND if geometry.is_segmentation else sides.FILE
        if geometry.labelled == "volume":
            self._source = sides.LABEL
        self.mesh = self._enclosing_inside(mesh, notes)
        self._lines: Sightlines | None = None
        self._merged = np.zeros(len(mesh.faces), dtype=bool)
        # With an outer membrane, a mesh file is known to be a mitochondrion's.
        may_touch = self._source == sides.BEND or (self._source == sides.FILE and outer is not None)
        if may_touch and len(mesh.boundary_sides):
            self._cut_bridges()

    def _enclosing_inside(self, mesh: Triangles, notes: list[str]) -> Triangles:
        if self._source == sides.BEND:
            mesh = orientation.point_outwards(mesh, [], related=False)
        elif self._source == sides.FILE:
            mesh = orientation.make_consistent(mesh, notes)
            mesh = orientation.point_outwards(mesh, notes)
        return mesh.flipped(np.full(len(mesh.faces), self._matrix_inside))

    def _cut_bridges(self) -> None:
        self._lines = Sightlines.cast(self.mesh, self.outer)
        if (bridges := false_bridges(self._lines)).any():
            self._warnings.append(
                f"Two sheets touch at {place(self.mesh.centres[bridges][0])} nm, and "
                "the matrix side of one ran on into the lumen's side of the other. They were cut "
                "apart, which leaves open ends there."
            )
            mesh = drop_specks(face_removal.without(self.mesh, bridges), self._notes, np.zeros(3))
            self.mesh = self._enclosing_inside(mesh, [])
            self._lines = Sightlines.cast(self.mesh, self.outer)
        self._merged = merged_sheets(self._lines)

    def _inferred(self, mesh: Triangles, outer: Triangles | None) -> sides.Sides:
        source, lines = self._source, self._lines if mesh is self.mesh else None
        given = source == sides.LABEL or (source == sides.FILE and orientation.closed(mesh).all())
        geometry = self._geometry
        inside = _inside(geometry) if geometry.inside or geometry.has_outer else None
        # Only a label whose inside is left to the default is searched for folds in its one piece.
        alone = lines is None and not mesh.pieces.any() and (inside or source == sides.FILE)
        if outer is None and (given or alone):
            return sides.own_evidence(mesh, source)
        # A mesh file's own orientation counts for more than a long ray between its pieces.
        reach = sides.NARROW if source == sides.FILE and outer is None else np.inf
        lines = lines or Sightlines.cast(mesh, outer, reach)
        return sides.infer_sides(lines, source, inside)

    def _behind(self, is_outer: Mask) -> sides.Sides:
        """Return the sides if those faces are the outer membrane, which stays as it points."""
        whole = sides.own_evidence(self.mesh, self._source)
        inner = self.mesh.select(~is_outer)
        inner = self._enclosing_inside(inner, []) if self._source == sides.BEND else inner
        found = self._inferred(inner, self.mesh.select(is_outer))
        pieces = self.mesh.pieces[~is_outer]
        same = np.sign((inner.area_vectors * self.mesh.area_vectors[~is_outer]).sum(axis=1))
        whole.signs[pieces] = found.signs[inner.pieces] * same
        whole.evidence[pieces] = found.evidence[inner.pieces]
        whole.guessed[pieces] = found.guessed[inner.pieces]
        whole.groups[pieces] = len(whole.groups) + found.groups[inner.pieces]
        return whole

    def _likely_outer(self) -> Mask:
        if self._source != sides.BEND or self._geometry.has_outer or not self.mesh.pieces.any():
            return np.zeros(len(self.mesh.faces), dtype=bool)
        self._lines = self._lines or Sightlines.cast(self.mesh, None)
        return sides.likely_outer_pieces(self._lines)[self.mesh.pieces]

    def _remark(self, found: sides.Sides, choices: list[str]) -> None:
        geometry, turned = self._geometry, found.signs < 0
        if self._source == sides.FILE:
            note(
                self._notes,
                turned.sum(),
                "Turned {} piece{s} to agree with the membranes opposite.",
            )
            if (found.evidence == sides.FILE).sum() > 1:
                self._notes.append(
                    "The open pieces keep the file's orientation relative to one another."
                )
        definite = orientation.closed(self.mesh) | (self._source == sides.LABEL)
        if geometry.has_outer and sides.OUTER not in found.evidence:
            key, remedy = "outer", "Check its unit and its frame"
            if geometry.outer_pieces:
                key, remedy = "outer_pieces", "Check the numbers"
            (self._warnings if geometry.inside else choices).append(
                f"geometry.{key}: no piece runs along the outer membrane, so that settles no side "
                f"and geometry.inside must. {remedy}."
            )
        elif geometry.has_outer and geometry.inside:
            wrong = (capped_volumes(self.mesh) * found.signs < 0) != self._matrix_inside
            if (wrong & definite & (found.evidence == sides.OUTER)).any():
                self._warnings.append(
                    f"The outer membrane contradicts geometry.inside = '{geometry.inside}', and "
                    "prevails."
                )

    def oriented(
        self, numbers: Indices, lists: Sequence[Markers], choices: list[str]
    ) -> tuple[Triangles, CellSides]:
        """Return the mesh with its normals to the matrix, but for `geometry.flip`.

        Args:
            numbers: For each cell of the file, the number of its piece, as the keys take it.
            lists: The case's particles.
            choices: What the user must still settle. It is added to.
        """
        mesh, geometry = self.mesh, self._geometry

        def named(key: tuple[int, ...] | None) -> Mask:
            return np.bincount(mesh.pieces, np.isin(numbers[mesh.origins], key or ())) > 0

        likely = self._likely_outer()
        if geometry.outer_pieces:
            check_numbers("outer_pieces", geometry.outer_pieces, int(numbers.max()))
            if (is_outer := named(geometry.outer_pieces)[mesh.pieces]).all():
                raise FormatError(
                    "geometry.outer_pieces leaves no inner membrane. Name only the outer one"
                )
            found, self.outer = self._behind(is_outer), mesh.select(is_outer)
        elif likely.any() and self._matrix_inside:
            found = self._behind(likely)
            found = replace(found, guessed=np.ones_like(found.guessed))
        else:
            found = self._inferred(mesh, self.outer)
        self._remark(found, choices)
        # `flip` swaps what `mesh` reports, and that command sees no particles.
        found = with_particles(mesh, found, lists, fixed=named(geometry.flip))
        if settled := (found.evidence == sides.PARTICLES).sum():
            note(self._notes, settled, "The particles settled the sides of {} piece{s}.")
        cells = CellSides(np.zeros_like(numbers), *np.zeros((4, len(numbers)), dtype=bool))
        cells.evidence[mesh.origins] = found.evidence[mesh.pieces]
        cells.guessed[mesh.origins] = found.guessed[mesh.pieces]
        cells.merged[mesh.origins] = self._merged
        cells.likely_outer[mesh.origins] = likely
        given = np.isin(found.evidence, [sides.FILE, sides.LABEL])
        given |= (found.evidence == sides.ENCLOSES) & orientation.closed(mesh) & ~found.guessed
        cells.compared[mesh.origins] = ~given[mesh.pieces] & (len(given) > 1 or geometry.has_outer)
        return mesh.flipped(found.signs[mesh.pieces] < 0), cells


def check_numbers(key: str, numbers: Sequence[int], count: int) -> None:
    """Refuse a key of [geometry] that names a piece beyond the last."""
    if max(numbers) > count:
        raise FormatError(f"geometry.{key} names piece {max(numbers)}, but there are {count}")


def flipped(
    mesh: Triangles, geometry: Geometry, cells: CellSides, notes: list[str], warnings: list[str]
) -> Triangles:
    """Swap the sides of the pieces in `geometry.flip`, and record that in `cells`."""
    if not geometry.flip:
        return mesh
    check_numbers("flip", geometry.flip, int(mesh.pieces.max()) + 1)
    chosen = np.isin(mesh.pieces + 1, geometry.flip)
    compared, guessed = chosen & cells.compared[mesh.origins], cells.guessed[mesh.origins]
    if len(against := np.unique(mesh.pieces[compared & ~guessed]) + 1):
        warnings.append(
            f"geometry.flip turns {_numbered(against)} against the sides that follow from the "
            "membranes opposite. Check that it is still needed."
        )
    if len(doubtful := np.unique(mesh.pieces[compared & guessed]) + 1):
        warnings.append(
            f"geometry.flip reverses the guess at the sides of {_numbered(doubtful)}. That is as "
            "it should be if you chose it from this version's report. An older flip may now turn "
            "right sides wrong, so check it against the report of `fem-crista mesh` without it."
        )
    cells.evidence[mesh.origins[chosen]], cells.guessed[mesh.origins[chosen]] = sides.FLIP, False
    notes.append(f"Swapped the sides of {_numbered(np.unique(geometry.flip))}.")
    return mesh.flipped(chosen)


def describe_sides(cleaned: Cleaned, geometry: Geometry) -> None:
    """Add to the notes how `geometry.inside` was read, and to the warnings what is a guess."""
    mesh, inside, cells = cleaned.mesh, _inside(geometry), cleaned.sides
    evidence, numbers = cells.evidence[mesh.origins], cleaned.numbers[mesh.origins]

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
    guessed = np.unique(numbers[cells.guessed[mesh.origins]])
    if (merged := (cells.merged & ~cells.guessed)[mesh.origins]).any():
        cleaned.warnings.append(
            f"The sides of {100 * np.average(merged, weights=mesh.areas):.2g}% of the area are a "
            f"guess, as at {place(cleaned.centre + mesh.centres[merged][0])} nm. There a rim "
            "runs into another sheet, so two membranes may have merged into one. To leave such a "
            "place out, use geometry.crop."
        )
    if cells.likely_outer.any():
        outer = np.setdiff1d(cleaned.numbers[cells.likely_outer], [0])
        which = _numbered(outer).capitalize() if len(outer) else "A piece outside geometry.crop"
        remedy = "keep some of it in the crop, and name it in geometry.outer_pieces"
        if len(outer):
            listed = ",".join(map(str, outer))
            remedy = f"set geometry.outer_pieces = {outer.tolist()} (--outer-pieces {listed})"
        taken = inside == "matrix" and len(guessed)
        (cleaned.warnings if taken else cleaned.notes).append(
            f"{which} may be the outer membrane, since another membrane lines it"
            f"{', and the sides are a guess that rests on that' * bool(taken)}. If so, {remedy}."
        )
        if taken:
            return
    if not (geometry.inside or geometry.has_outer or geometry.is_segmentation):
        return
    opposite = (capped_volumes(mesh).sum() < 0) != (inside == "matrix")
    if len(guessed):
        reason = "the membranes opposite do not show which side is the matrix"
        if (evidence[cells.guessed[mesh.origins]] <= sides.BEND).all():
            reason = f"{'each' if len(guessed) > 1 else 'it'} is too open to have a clear inside"
        remedy = (
            "name" if geometry.has_outer else "give geometry.outer, change geometry.inside, or name"
        )
        which = _numbered(guessed) if cleaned.numbers.max() > 1 else "the surface"
        cleaned.warnings.append(
            f"The sides of {which} are a guess: {reason}. As guessed, {example(guessed[0])}. If it "
            f"lies on the other side, {remedy} the piece in geometry.flip."
        )
    elif (
        (geometry.inside or geometry.has_outer)
        and opposite
        and (evidence == sides.ENCLOSES).all()
        and orientation.encloses_clearly(mesh).all()
    ):
        cleaned.warnings.append(
            f"geometry.inside = '{inside}' describes the file's whole surface, so the part that "
            f"was kept encloses the {'lumen' if inside == 'matrix' else 'matrix'}."
        )

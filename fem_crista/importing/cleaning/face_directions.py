"""Orientation of a repaired surface, so that every normal points to the matrix.

This module applies the keys of [geometry] that bear on sides, calls the rules of `side_rules`, and
writes the notes and warnings that tell the user how sure the result is.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from fem_crista.frames import Indices
from fem_crista.importing.formats.content import FormatError
from fem_crista.importing.repair import face_removal, orientation
from fem_crista.importing.repair.defects import add_count_note, drop_specks
from fem_crista.importing.walls import sides
from fem_crista.importing.walls.particle_sides import SideMarkers, resolve_guesses_by_particles
from fem_crista.importing.walls.side_cues import NARROW_LUMEN, likely_outer_pieces
from fem_crista.importing.walls.side_rules import infer_sides
from fem_crista.importing.walls.sightlines import Sightlines
from fem_crista.importing.walls.touching_sheets import false_bridges, merged_sheets
from fem_crista.mesh.enclosure import capped_volumes
from fem_crista.mesh.triangles import Mask, Triangles, point_text, unit

if TYPE_CHECKING:
    from fem_crista.case.tables.geometry import Geometry
    from fem_crista.importing.cleaning.cleaned_mesh import Cleaned

_MAX_LISTED_PIECES = 20  # in one message


@dataclass(frozen=True)
class CellSides:
    """How the matrix side of a surface was found, with an entry for each cell of the file.

    Attributes:
        evidence: The rule that decided the cell's piece, as an index into `sides.EVIDENCE`.
        guessed: Whether the sides of the cell's whole piece are a guess.
        merged: Whether two sheets touch at the cell, so that the sides are a guess there.
        likely_outer: Whether the cell's piece looks like an outer membrane that no key names.
        compared: Whether other membranes had a say, so that `geometry.flip` may contradict them.
    """

    evidence: Indices
    guessed: Mask
    merged: Mask
    likely_outer: Mask
    compared: Mask

    def guessed_share(self, mesh: Triangles) -> float:
        """Return the share of the area of `mesh`, from 0 to 1, whose matrix side is a guess."""
        is_guess = (self.guessed | self.merged)[mesh.origins]
        return float(np.average(is_guess, weights=mesh.areas))


def _enclosed_compartment(geometry: Geometry) -> str:
    """Return `geometry.inside`, or its default: "matrix" with an outer membrane, else "lumen"."""
    return geometry.inside or ("matrix" if geometry.has_outer else "lumen")


def _orientation_prior(geometry: Geometry) -> int:
    """Return the rule that orients a piece if nothing else does: LABEL, BEND or FILE of `sides`."""
    if geometry.labelled == "volume":
        return sides.LABEL
    return sides.BEND if geometry.is_segmentation else sides.FILE


def _pieces_text(numbers: Indices) -> str:
    """Return words such as "piece 3" or "pieces 1, 2" for a message, shortening a long list."""
    noun = "pieces" if len(numbers) > 1 else "piece"
    text = f"{noun} {', '.join(map(str, numbers[:_MAX_LISTED_PIECES]))}"
    if len(numbers) > _MAX_LISTED_PIECES:
        text += f" and {len(numbers) - _MAX_LISTED_PIECES} more"
    return text


class Orienter:
    """Orients a repaired surface so that its normals point to the matrix, in two stages.

    On creation, each piece of `mesh` is flipped to enclose `geometry.inside`, and false bridges
    between touching sheets are cut. That fixes the pieces, and so their numbers. A later call then
    decides which side of each piece really faces the matrix.

    Attributes:
        mesh: The surface after the first stage.
        outer: The outer membrane, if any. The second stage sets it from `geometry.outer_pieces`.
    """

    def __init__(
        self,
        mesh: Triangles,
        geometry: Geometry,
        outer: Triangles | None,
        notes: list[str],
        warnings: list[str],
    ) -> None:
        """Flip each piece to enclose `geometry.inside`, and cut false bridges between sheets.

        Messages for the user are appended to `notes` and `warnings`, now and by later calls.
        """
        self._geometry = geometry
        self._notes = notes
        self._warnings = warnings
        self._matrix_inside = _enclosed_compartment(geometry) == "matrix"
        self._prior = _orientation_prior(geometry)
        self.outer = outer
        self.mesh = self._flip_to_enclose_inside(mesh, notes)
        self._rays: Sightlines | None = None  # those of `self.mesh`, once they have been cast
        self._merged_faces = np.zeros(len(mesh.faces), dtype=bool)

        # With an outer membrane, a mesh file is known to be a mitochondrion's.
        is_mitochondrion_file = self._prior == sides.FILE and outer is not None
        sheets_may_touch = self._prior == sides.BEND or is_mitochondrion_file
        if sheets_may_touch and len(mesh.boundary_sides):
            self._separate_touching_sheets()

    def _flip_to_enclose_inside(self, mesh: Triangles, notes: list[str]) -> Triangles:
        """Return `mesh` with each piece oriented as if it enclosed `geometry.inside` by itself.

        The normals point out of a piece that encloses the lumen, and into one that encloses the
        matrix. The boundary of a filled label already points out of the label.
        """
        if self._prior == sides.BEND:
            mesh = orientation.point_outwards(mesh, [], related=False)
        elif self._prior == sides.FILE:
            mesh = orientation.make_consistent(mesh, notes)
            mesh = orientation.point_outwards(mesh, notes)
        return mesh.flipped(np.full(len(mesh.faces), self._matrix_inside))

    def _separate_touching_sheets(self) -> None:
        """Cut false bridges out of `self.mesh`, with a warning, and mark where sheets have merged.

        A false bridge joins the matrix side of one sheet to the lumen's side of another.
        """
        self._rays = Sightlines.cast(self.mesh, self.outer)
        bridges = false_bridges(self._rays)
        if bridges.any():
            self._warnings.append(
                f"Two sheets touch at {point_text(self.mesh.centres[bridges][0])} nm, and "
                "the matrix side of one ran on into the lumen's side of the other. They were cut "
                "apart, which leaves open ends there."
            )
            mesh = drop_specks(
                face_removal.remove_faces(self.mesh, bridges), self._notes, np.zeros(3)
            )
            self.mesh = self._flip_to_enclose_inside(mesh, [])
            self._rays = Sightlines.cast(self.mesh, self.outer)
        self._merged_faces = merged_sheets(self._rays)

    def _infer_sides(self, mesh: Triangles, outer: Triangles | None) -> sides.Sides:
        """Find which pieces of `mesh` to flip, casting rays only if other membranes have a say."""
        geometry, prior = self._geometry, self._prior
        rays = self._rays if mesh is self.mesh else None
        inside = _enclosed_compartment(geometry) if geometry.inside or geometry.has_outer else None

        is_closed_file = prior == sides.FILE and orientation.closed_pieces(mesh).all()
        sides_are_given = prior == sides.LABEL or is_closed_file
        # Only a label whose inside is left to the default is searched for folds in its one piece.
        is_one_piece = not mesh.pieces.any()
        nothing_to_compare = rays is None and is_one_piece and (inside or prior == sides.FILE)
        if outer is None and (sides_are_given or nothing_to_compare):
            return sides.sides_without_rays(mesh, prior)

        if rays is None:
            # A mesh file's own orientation counts for more than a long ray between its pieces.
            max_length = NARROW_LUMEN if prior == sides.FILE and outer is None else np.inf
            rays = Sightlines.cast(mesh, outer, max_length)
        return infer_sides(rays, prior, inside)

    def _infer_sides_within_outer(self, is_outer: Mask) -> sides.Sides:
        """Find which pieces of `self.mesh` to flip, if the faces `is_outer` are the outer membrane.

        The pieces of the outer membrane itself keep their orientation.
        """
        inner = self.mesh.select(~is_outer)
        if self._prior == sides.BEND:
            inner = self._flip_to_enclose_inside(inner, [])
        inner_sides = self._infer_sides(inner, self.mesh.select(is_outer))

        # Copy the result face by face, since the two meshes number their pieces differently.
        all_sides = sides.sides_without_rays(self.mesh, self._prior)
        pieces = self.mesh.pieces[~is_outer]
        flips_so_far = np.sign((inner.area_vectors * self.mesh.area_vectors[~is_outer]).sum(axis=1))
        all_sides.signs[pieces] = inner_sides.signs[inner.pieces] * flips_so_far
        all_sides.evidence[pieces] = inner_sides.evidence[inner.pieces]
        all_sides.guessed[pieces] = inner_sides.guessed[inner.pieces]
        all_sides.groups[pieces] = len(all_sides.groups) + inner_sides.groups[inner.pieces]
        return all_sides

    def _likely_outer_faces(self) -> Mask:
        """Return a mask of the faces that look like an outer membrane which the case does not name.

        Only the mid-surface of a membrane's label, in several pieces, is searched.
        """
        if self._prior != sides.BEND or self._geometry.has_outer or not self.mesh.pieces.any():
            return np.zeros(len(self.mesh.faces), dtype=bool)
        if self._rays is None:
            self._rays = Sightlines.cast(self.mesh, None)
        return likely_outer_pieces(self._rays)[self.mesh.pieces]

    def _note_changes_to_file(self, piece_sides: sides.Sides) -> None:
        """Add notes on how many pieces of a mesh file were flipped, and on those that were not."""
        flipped_count = (piece_sides.signs < 0).sum()
        add_count_note(
            self._notes, flipped_count, "Turned {} piece{s} to agree with the membranes opposite."
        )
        if (piece_sides.evidence == sides.FILE).sum() > 1:
            self._notes.append(
                "The open pieces keep the file's orientation relative to one another."
            )

    def _check_outer_membrane(self, piece_sides: sides.Sides, choices: list[str]) -> None:
        """Warn if the case's outer membrane orients no piece, or contradicts `geometry.inside`.

        If it orients no piece and `geometry.inside` is not stated, the message goes to `choices`,
        which the user must settle before a run.
        """
        geometry = self._geometry
        if sides.OUTER not in piece_sides.evidence:
            key, remedy = "outer", "Check its unit and its frame"
            if geometry.outer_pieces:
                key, remedy = "outer_pieces", "Check the numbers"
            messages = self._warnings if geometry.inside else choices
            messages.append(
                f"geometry.{key}: no piece runs along the outer membrane, so that settles no side "
                f"and geometry.inside must. {remedy}."
            )
        elif geometry.inside:
            encloses_matrix = capped_volumes(self.mesh) * piece_sides.signs < 0
            has_definite_inside = orientation.closed_pieces(self.mesh) | (
                self._prior == sides.LABEL
            )
            contradicts = (encloses_matrix != self._matrix_inside) & has_definite_inside
            if (contradicts & (piece_sides.evidence == sides.OUTER)).any():
                warning = (
                    f"The outer membrane contradicts geometry.inside = '{geometry.inside}', and "
                    "prevails."
                )
                if geometry.labelled == "volume" and geometry.outer and not self._matrix_inside:
                    warning += (
                        " If the label fills the intermembrane space too, its outer face is taken "
                        "for boundary membrane, and all the rest for one crista. Then name that "
                        "face by geometry.outer_pieces, in place of geometry.outer."
                    )
                self._warnings.append(warning)

    def _pieces_named(self, named: tuple[int, ...] | None, piece_numbers: Indices) -> Mask:
        """Return a mask of the pieces of `self.mesh` that a key such as `geometry.flip` names.

        `piece_numbers` gives, for each cell of the file, the number by which keys name its piece.
        """
        is_named = np.isin(piece_numbers[self.mesh.origins], named or ())
        return np.bincount(self.mesh.pieces, is_named) > 0

    def _cell_sides(
        self, piece_sides: sides.Sides, likely_outer: Mask, cell_count: int
    ) -> CellSides:
        """Copy what is known of each piece's and each face's sides to the cells of the file.

        `likely_outer` marks the faces of `self.mesh` that look like an outer membrane.
        """
        mesh, evidence = self.mesh, piece_sides.evidence

        def on_cells(face_values: np.ndarray) -> np.ndarray:
            cell_values = np.zeros(cell_count, dtype=face_values.dtype)
            cell_values[mesh.origins] = face_values
            return cell_values

        self_evident = np.isin(evidence, [sides.FILE, sides.LABEL])
        self_evident |= (
            (evidence == sides.ENCLOSES) & orientation.closed_pieces(mesh) & ~piece_sides.guessed
        )
        has_other_membranes = len(evidence) > 1 or self._geometry.has_outer
        return CellSides(
            evidence=on_cells(evidence[mesh.pieces]),
            guessed=on_cells(piece_sides.guessed[mesh.pieces]),
            merged=on_cells(self._merged_faces),
            likely_outer=on_cells(likely_outer),
            compared=on_cells(~self_evident[mesh.pieces] & has_other_membranes),
        )

    def oriented(
        self, piece_numbers: Indices, particle_lists: Sequence[SideMarkers], choices: list[str]
    ) -> tuple[Triangles, CellSides]:
        """Return the mesh with its normals towards the matrix, and a record of how that was found.

        `geometry.flip` is not applied here.

        Args:
            piece_numbers: For each cell of the file, the number by which keys name its piece.
            particle_lists: The case's particles, which decide sides that would be a guess.
            choices: Messages on what the user must settle before a run. It is appended to.
        """
        mesh, geometry = self.mesh, self._geometry
        likely_outer = self._likely_outer_faces()
        if geometry.outer_pieces:
            check_numbers("outer_pieces", geometry.outer_pieces, int(piece_numbers.max()))
            is_outer = self._pieces_named(geometry.outer_pieces, piece_numbers)[mesh.pieces]
            if is_outer.all():
                raise FormatError(
                    "geometry.outer_pieces leaves no inner membrane. Name only the outer one"
                )
            piece_sides = self._infer_sides_within_outer(is_outer)
            self.outer = mesh.select(is_outer)
        elif likely_outer.any() and self._matrix_inside:
            piece_sides = self._infer_sides_within_outer(likely_outer)
            piece_sides = replace(piece_sides, guessed=np.ones_like(piece_sides.guessed))
        else:
            piece_sides = self._infer_sides(mesh, self.outer)

        if self._prior == sides.FILE:
            self._note_changes_to_file(piece_sides)
        if geometry.has_outer:
            self._check_outer_membrane(piece_sides, choices)

        # `geometry.flip` swaps what `fem-crista mesh` reports, and that command sees no particles.
        fixed = self._pieces_named(geometry.flip, piece_numbers)
        piece_sides = resolve_guesses_by_particles(mesh, piece_sides, particle_lists, fixed)
        resolved_count = (piece_sides.evidence == sides.PARTICLES).sum()
        add_count_note(
            self._notes, resolved_count, "The particles settled the sides of {} piece{s}."
        )

        cell_sides = self._cell_sides(piece_sides, likely_outer, len(piece_numbers))
        return mesh.flipped(piece_sides.signs[mesh.pieces] < 0), cell_sides


def check_numbers(key: str, numbers: Sequence[int], count: int) -> None:
    """Raise FormatError if a key of [geometry] names a piece beyond the `count` of pieces."""
    if max(numbers) > count:
        raise FormatError(f"geometry.{key} names piece {max(numbers)}, but there are {count}")


def with_named_pieces_flipped(
    mesh: Triangles, geometry: Geometry, cells: CellSides, notes: list[str], warnings: list[str]
) -> Triangles:
    """Return `mesh` with the pieces that `geometry.flip` names turned over.

    `cells` is changed in place, to say that the user decided those pieces. A warning is added if a
    flip overrules sides that were found from other membranes.
    """
    if not geometry.flip:
        return mesh
    check_numbers("flip", geometry.flip, int(mesh.pieces.max()) + 1)
    face_numbers = mesh.pieces + 1
    chosen = np.isin(face_numbers, geometry.flip)
    overrules = chosen & cells.compared[mesh.origins]
    guessed = cells.guessed[mesh.origins]

    sure_pieces = np.unique(face_numbers[overrules & ~guessed])
    if len(sure_pieces):
        warnings.append(
            f"geometry.flip turns {_pieces_text(sure_pieces)} against the sides that follow from "
            "the membranes opposite. Check that it is still needed."
        )
    guessed_pieces = np.unique(face_numbers[overrules & guessed])
    if len(guessed_pieces):
        warnings.append(
            f"geometry.flip reverses the guess at the sides of {_pieces_text(guessed_pieces)}. "
            "That is as it should be if you chose it from this version's report. An older flip may "
            "now turn right sides wrong, so check it against the report of `fem-crista mesh` "
            "without it."
        )
    cells.evidence[mesh.origins[chosen]] = sides.FLIP
    cells.guessed[mesh.origins[chosen]] = False
    notes.append(f"Swapped the sides of {_pieces_text(np.unique(geometry.flip))}.")
    return mesh.flipped(chosen)


def _matrix_direction_text(cleaned: Cleaned, piece_number: np.integer) -> str:
    """Return words that say in which direction the matrix lies from a piece's largest face."""
    mesh = cleaned.mesh
    face = np.argmax(mesh.areas * (cleaned.numbers[mesh.origins] == piece_number))
    direction = point_text(unit(mesh.area_vectors[face]).round(2))
    return (
        f"at {point_text(cleaned.centre + mesh.centres[face])} the matrix lies towards {direction}"
    )


def _enclosure_note(cleaned: Cleaned, geometry: Geometry) -> str:
    """Return the note that says which compartment the file's surface is taken to enclose."""
    proviso = ""
    if geometry.crop:
        proviso = ", before the crop,"
    elif cleaned.mesh.loops:
        proviso = ", with its loops capped,"
    example = _matrix_direction_text(cleaned, cleaned.numbers[cleaned.mesh.origins].min())
    inside = _enclosed_compartment(geometry)
    return f"The file's surface{proviso} is taken to enclose the {inside}: {example}."


def _merged_sheets_warning(cleaned: Cleaned, merged: Mask) -> str:
    """Return the warning that two membranes may have merged into one at the faces `merged`."""
    mesh = cleaned.mesh
    return (
        f"The sides of {100 * np.average(merged, weights=mesh.areas):.2g}% of the area are a "
        f"guess, as at {point_text(cleaned.centre + mesh.centres[merged][0])} nm. There a rim "
        "runs into another sheet, so two membranes may have merged into one. To leave such a "
        "place out, use geometry.crop."
    )


def _likely_outer_message(cleaned: Cleaned, sides_rest_on_it: bool) -> str:
    """Return the message that suggests naming some pieces in `geometry.outer_pieces`."""
    cropped_away = 0  # the piece number of a cell that was removed
    outer = np.setdiff1d(cleaned.numbers[cleaned.sides.likely_outer], [cropped_away])
    if len(outer):
        subject = _pieces_text(outer).capitalize()
        listed = ",".join(map(str, outer))
        remedy = f"set geometry.outer_pieces = {outer.tolist()} (--outer-pieces {listed})"
    else:
        subject = "A piece outside geometry.crop"
        remedy = "keep some of it in the crop, and name it in geometry.outer_pieces"
    consequence = ", and the sides are a guess that rests on that" if sides_rest_on_it else ""
    return (
        f"{subject} may be the outer membrane, since another membrane lines it{consequence}. "
        f"If so, {remedy}."
    )


def _guessed_sides_warning(cleaned: Cleaned, geometry: Geometry, guessed_pieces: Indices) -> str:
    """Return the warning that the sides of the numbered pieces are a guess, with a remedy."""
    cells, origins = cleaned.sides, cleaned.mesh.origins
    reason = "the membranes opposite do not show which side is the matrix"
    if (cells.evidence[origins][cells.guessed[origins]] <= sides.BEND).all():
        subject = "each" if len(guessed_pieces) > 1 else "it"
        reason = f"{subject} is too open to have a clear inside"
    remedy = "name"
    if not geometry.has_outer:
        remedy = "give geometry.outer, change geometry.inside, or name"
    which = _pieces_text(guessed_pieces) if cleaned.numbers.max() > 1 else "the surface"
    example = _matrix_direction_text(cleaned, guessed_pieces[0])
    return (
        f"The sides of {which} are a guess: {reason}. As guessed, {example}. If it "
        f"lies on the other side, {remedy} the piece in geometry.flip."
    )


def _kept_part_encloses_opposite(cleaned: Cleaned, inside: str) -> bool:
    """Return whether the part of a surface that was kept clearly encloses the opposite of `inside`.

    An example is a crista that was cropped out of an inner membrane, which encloses the matrix.
    """
    mesh = cleaned.mesh
    encloses_matrix = capped_volumes(mesh).sum() < 0
    return bool(
        encloses_matrix != (inside == "matrix")
        and (cleaned.sides.evidence[mesh.origins] == sides.ENCLOSES).all()
        and orientation.encloses_clearly(mesh).all()
    )


def describe_sides(cleaned: Cleaned, geometry: Geometry) -> None:
    """Add to a repaired surface's notes which side is the matrix, and to its warnings any guess."""
    cells, origins = cleaned.sides, cleaned.mesh.origins
    inside = _enclosed_compartment(geometry)
    guessed_pieces = np.unique(cleaned.numbers[origins][cells.guessed[origins]])
    cleaned.notes.append(_enclosure_note(cleaned, geometry))

    merged = (cells.merged & ~cells.guessed)[origins]
    if merged.any():
        cleaned.warnings.append(_merged_sheets_warning(cleaned, merged))
    if cells.likely_outer.any():
        if inside == "matrix" and len(guessed_pieces):
            cleaned.warnings.append(_likely_outer_message(cleaned, sides_rest_on_it=True))
            return
        cleaned.notes.append(_likely_outer_message(cleaned, sides_rest_on_it=False))

    inside_is_stated = geometry.inside or geometry.has_outer
    if len(guessed_pieces):
        if inside_is_stated or geometry.is_segmentation:
            cleaned.warnings.append(_guessed_sides_warning(cleaned, geometry, guessed_pieces))
    elif inside_is_stated and _kept_part_encloses_opposite(cleaned, inside):
        cleaned.warnings.append(
            f"geometry.inside = '{inside}' describes the file's whole surface, so the part that "
            f"was kept encloses the {'lumen' if inside == 'matrix' else 'matrix'}."
        )

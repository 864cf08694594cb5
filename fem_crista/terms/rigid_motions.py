"""The rigid motions that the ends leave free, which must be removed."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.laws import ufl
from fem_crista.mesh.measures import exact_samples, pieces
from fem_crista.mesh.surface import Surface
from fem_crista.terms.built_in import FLOW, SHAPE, BuiltIn, Unknown
from fem_crista.terms.formulas import built_in_names, feels_position

if TYPE_CHECKING:
    from ufl import Form

    from fem_crista.models.nonlinear.state import FormState
    from fem_crista.problem.problem import Problem


# A motion whose mean square normal part is below this share maps the shape onto itself.
_SYMMETRY = 1e-3
# Among the modes, a turn that only nearly does so would be left as a zero of either sign. There
# the share is five times what the cells give a sphere, per sixth power of an edge's turn.
_EXACT_SYMMETRY, _LEAST_SHARE = 5e-4, 1e-7


def _free(problem: Problem) -> Floats:
    if len(problem.ends.nodes(problem.surface, "clamped", "hinged")):
        return np.zeros((0, 6))
    planes = set(problem.ends.mirror_axes.values())
    if problem.surface.is_meridian:
        return np.eye(6)[[] if planes else [1]]
    shifts = [axis for axis in range(3) if axis not in planes]
    turns = [3 + axis for axis in range(3) if planes <= {axis}]
    return np.eye(6)[shifts + turns]


def _motions(problem: Problem, surface: Surface) -> Floats:
    """Each row is (a, b) of a + b × x, with x from the centre in units of length, and then
    whether the motion slides the membrane within its shape: in a run, and among the modes."""
    motions = _free(problem)
    shares = np.ones(len(motions))
    if len(motions) and not surface.is_meridian:
        at = exact_samples(surface)
        x = (at.points - problem.volume.centre) / problem.sizing.length
        fields = np.array([motion[:3] + np.cross(motion[3:], x) for motion in motions])
        fields *= np.sqrt(at.areas / at.areas.sum())[..., None]
        normal = (fields * at.normals).sum(axis=3).reshape(len(motions), -1)
        whole = fields.reshape(len(motions), -1)
        whiten = np.linalg.inv(np.linalg.cholesky(whole @ whole.T))
        shares, mixtures = np.linalg.eigh(whiten @ normal @ normal.T @ whiten.T)
        motions = mixtures.T @ whiten @ motions
    slides = shares < _SYMMETRY
    if problem.case.model.scaffold:  # it holds the shape itself, and leaves only the sliding free
        return np.column_stack([motions, slides, slides])[slides]
    exactly = shares < max(_EXACT_SYMMETRY * problem.sizing.coarseness**6, _LEAST_SHARE)
    return np.column_stack([motions, slides, exactly])


def is_adrift(problem: Problem) -> bool:
    """Whether the shape's place or orientation is a mere convention."""
    return not _motions(problem, problem.surface)[:, 6].all()


class RigidMotions(BuiltIn):
    """One that slides is removed from the flow, and any other from the displacement, since a
    steady flow may well have a mean."""

    def check(self) -> None:
        problem, surface, piece = self.problem, self.problem.surface, pieces(self.problem.surface)
        held = set(piece[problem.ends.nodes(surface, "clamped", "hinged")])
        if piece.max() > 0 and len(held) <= piece.max():
            raise InputError(
                f"{problem.case.origin}: geometry.pieces: with several pieces, each needs a "
                "clamped or hinged end to hold it. Run the others one at a time."
            )
        if problem.wall is not None and len(_motions(problem, surface)) and not len(held):
            problem.warnings.append(
                "No end holds the membrane. Its centre and its orientation are held, against any "
                "net force of contact.wall."
            )
        fields = [*built_in_names(problem.case), *(field.name for field in problem.fields)]
        for term in problem.terms[len(problem.built_ins) :]:
            if feels_position(term, fields, surface.is_meridian) and len(
                _motions(problem, surface)
            ):
                problem.warnings.append(
                    f"The energy of [{term._table()}] depends on the position, and no end holds "
                    "the membrane. Its centre and its orientation are held, against any net force."
                )

    def unknowns(self) -> Iterator[Unknown]:
        scales = self.problem.scales
        if count := len(_motions(self.problem, self.problem.surface)):
            scale, per_volume = scales.energy / scales.length**3, scales.length**-3
            # A scaffold leaves only those free that slide.
            block = "flow" if self.problem.case.model.scaffold else None
            yield Unknown.auxiliary(
                "motions", scale, space="global", size=count, test_scale=per_volume, block=block
            )

    def equations(self, state: FormState) -> Iterator[Form]:
        if "motions" not in self.problem.unknowns:
            return
        scales, director = self.problem.scales, state.director
        motions = state.following(functools.partial(_motions, self.problem))
        x = state.reference.position / state.constant(scales.length)
        moved = state.constant(scales.time) * state[FLOW], state[SHAPE] * director
        virtual = state.test(FLOW), state.test(SHAPE) * director
        for i in range(motions.ufl_shape[0]):
            *motion, in_run, in_modes = (motions[i, j] for j in range(8))
            slides = in_run + state.linearised * (in_modes - in_run)
            field = ufl.as_vector(motion[: len(x)])
            if len(x) == 3:
                field += ufl.cross(ufl.as_vector(motion[3:]), x)
            for factor, (flow, shift) in (
                (state.test("motions"), moved),
                (state["motions"], virtual),
            ):
                share = ufl.dot(field, slides * flow + (1 - slides) * shift)
                yield state.reference.integral(factor[i] * share)

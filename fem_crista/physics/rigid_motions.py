"""Lagrange multipliers that remove the translations and rotations which the ends leave free."""

import functools
from collections.abc import Iterator

import numpy as np

from fem_crista.case.schema import Case
from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.mesh.measures import exact_samples, pieces
from fem_crista.mesh.surface import Surface
from fem_crista.symbolic import Form, ufl
from fem_crista.terms.context import TermContext
from fem_crista.terms.form_state import FormState
from fem_crista.terms.guarantees import PAPER_PHYSICS, Guarantees
from fem_crista.terms.model_term import ModelTerm
from fem_crista.terms.unknowns import FLOW, SHAPE, BlockName, SolverSettings, Unknown

# A motion whose mean square normal part is below this share maps the shape onto itself.
_SYMMETRY = 1e-3
# Among the modes, a turn that only nearly does so would be left as a zero of either sign. There
# the share is five times what the cells give a sphere, per sixth power of an edge's turn.
_EXACT_SYMMETRY, _LEAST_SHARE = 5e-4, 1e-7


def _free_motions(problem: TermContext) -> Floats:
    """Return the rigid motions a + b × x that the ends allow, as unit rows (a, b)."""
    if len(problem.ends.nodes(problem.surface, "clamped", "hinged")):
        return np.zeros((0, 6))
    planes = set(problem.ends.mirror_axes.values())
    if problem.surface.is_meridian:
        return np.eye(6)[[] if planes else [1]]
    shifts = [axis for axis in range(3) if axis not in planes]
    turns = [3 + axis for axis in range(3) if planes <= {axis}]
    return np.eye(6)[shifts + turns]


def _motions_to_remove(problem: TermContext, surface: Surface) -> Floats:
    """Return the free rigid motions, combined so that each either moves the shape or does not.

    A generalised eigenproblem for the normal share of the motions finds those combinations. Each
    row has (a, b) of a + b × x, with x from the centre in typical lengths. Two more columns say
    whether the motion only slides the lipids within the shape: in a run, and among the modes.
    """
    motions = _free_motions(problem)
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


def is_adrift(problem: TermContext) -> bool:
    """Whether the shape's place or orientation is a mere convention."""
    return not _motions_to_remove(problem, problem.surface)[:, 6].all()


class RigidMotions(ModelTerm):
    """Makes the mean of each free rigid motion zero.

    A motion that slides the lipids within the shape is removed from the flow. Any other is removed
    from the displacement, since a steady flow may well have a mean.
    """

    @classmethod
    def applies(cls, case: Case) -> bool:
        return case.model.mechanics != "rigid"

    @property
    def guarantees(self) -> Guarantees:
        return PAPER_PHYSICS

    def check(self) -> None:
        """Refuse several pieces unless each is held, and warn of net forces that would be lost."""
        problem, surface, piece = self.problem, self.problem.surface, pieces(self.problem.surface)
        held = set(piece[problem.ends.nodes(surface, "clamped", "hinged")])
        if piece.max() > 0 and len(held) <= piece.max():
            raise InputError(
                f"{problem.case.origin}: geometry.pieces: with several pieces, each needs a "
                "clamped or hinged end to hold it. Run the others one at a time."
            )
        if problem.wall is not None and len(_motions_to_remove(problem, surface)) and not len(held):
            problem.warnings.append(
                "No end holds the membrane. Its centre and its orientation are held, against any "
                "net force of contact.wall."
            )
        # A meridian can move only along z, which leaves its r as it is.
        coordinates = {f"position {name}" for name in ("z" if surface.is_meridian else "xyzr")}
        for label, inputs in problem.energy_inputs.items():
            if inputs & coordinates and len(_motions_to_remove(problem, surface)):
                problem.warnings.append(
                    f"The energy of [{label}] depends on the position, and no end holds "
                    "the membrane. Its centre and its orientation are held, against any net force."
                )

    def unknowns(self) -> Iterator[Unknown]:
        scales = self.problem.scales
        if count := len(_motions_to_remove(self.problem, self.problem.surface)):
            scale, per_volume = scales.energy / scales.length**3, scales.length**-3
            # A scaffold leaves only those free that slide.
            block: BlockName | None = "flow" if self.problem.case.model.scaffold else None
            solver = SolverSettings(accuracy=None, block=block, test_scale=per_volume)
            yield Unknown("motions", scale, space="global", size=count, solver=solver)

    def equations(self, state: FormState) -> Iterator[Form]:
        """Yield the constraint on each motion, and the force with which its multiplier acts."""
        if not any(self.unknowns()):
            return
        scales, director = self.problem.scales, state.director
        motions = state.reference_constant(functools.partial(_motions_to_remove, self.problem))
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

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
# In a stability analysis, a rotation that only nearly does so would be left as a rate near zero, of
# either sign. So there the share is stricter: five times what the cells give a sphere, per sixth
# power of the angle by which an edge turns.
_EXACT_SYMMETRY = 5e-4
_LEAST_SHARE = 1e-7  # on the finest mesh
# A row of `_motions_to_remove` has the six numbers of a motion, and then these two flags.
_SLIDES_IN_RUN, _SLIDES_IN_MODES = 6, 7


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
    """Whether no end holds the shape, so that its position or orientation is a convention."""
    return not _motions_to_remove(problem, problem.surface)[:, _SLIDES_IN_RUN].all()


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
                "net force of a wall."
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
        """Yield a Lagrange multiplier for each rigid motion that the ends leave free."""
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
        flow = state.constant(scales.time) * state[FLOW]
        shift = state[SHAPE] * director
        virtual_flow = state.test(FLOW)
        virtual_shift = state.test(SHAPE) * director
        for i in range(motions.ufl_shape[0]):
            in_run, in_modes = motions[i, _SLIDES_IN_RUN], motions[i, _SLIDES_IN_MODES]
            slides = in_run + state.linearised * (in_modes - in_run)
            motion = ufl.as_vector([motions[i, j] for j in range(len(x))])
            if len(x) == 3:
                motion += ufl.cross(ufl.as_vector([motions[i, j] for j in range(3, 6)]), x)
            amount = ufl.dot(motion, slides * flow + (1 - slides) * shift)
            yield state.reference.integral(state.test("motions")[i] * amount)
            virtual = ufl.dot(motion, slides * virtual_flow + (1 - slides) * virtual_shift)
            yield state.reference.integral(state["motions"][i] * virtual)

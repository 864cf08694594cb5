"""The mesh motion of the arbitrary Lagrangian–Eulerian (ALE) method, and when it starts afresh.

Within a step, each node moves by ξ along a fixed director, such that the mesh keeps to the
membrane: see `physics.membrane.Membrane.equations`. The displacement builds up until the surface
has turned away from the directors. The present surface then becomes the new reference
configuration, with new cells if the old ones are distorted, and the state is transferred to it.

Between two such updates the discrete energy is one fixed function of ξ, and so falls when nothing
drives it. A shape that is tied to its initial one keeps its first reference configuration.
"""

from collections.abc import Callable
from enum import IntEnum

import numpy as np

from fem_crista.configuration.reference import Reference
from fem_crista.discretisation.discretisation import Discretisation
from fem_crista.frames import Floats
from fem_crista.models.nonlinear.balances import restore_amounts
from fem_crista.models.nonlinear.safeguards import MeshCondition, Safeguards
from fem_crista.problem.problem import Problem
from fem_crista.problem.reference_update import TransferMap, has_too_many_cells, updated_reference
from fem_crista.terms.solution import Solution

# An update is due at this angle between normal and director, in radians, or at this displacement
# over the radius of curvature. Beyond them the normal force is poorly resolved.
_TILT, _DISPLACEMENT = 0.3, 0.4
# New cells are due at a distortion of 1, and have about this distortion themselves.
_NEW_DISTORTION = 0.65
# Cells that were made distorted are replaced only once they are more so by this share.
_WORSENING = 0.25


class Update(IntEnum):
    """What must be done before the next step. Checkpoints store these numbers."""

    NOTHING = 0
    NEW_REFERENCE = 1
    NEW_MESH = 2


class MeshMotion:
    """Decides when the reference configuration is updated, and does that.

    Attributes:
        due: The update that the next step must begin with.
        tilt: The largest angle between the present normal and the director.
        remeshings: How often new cells have been made.
        is_frozen: Whether the reference stays as it is, whatever the shape does.
    """

    def __init__(self, problem: Problem, safeguards: Safeguards, reference: Reference) -> None:
        self._safeguards, self._numerics = safeguards, problem.numerics
        self._is_anchored = problem.anchored
        self.due = Update.NOTHING
        self.tilt = safeguards.tilt_at_rest(reference)
        self.remeshings = 0
        self.is_frozen = False

    def _has_turned(self, reference: Reference) -> bool:
        """Whether the surface has turned so far from the director that an update is due.

        Some tilt is there from the start, as near a pulled point, and no update would remove it.
        """
        most = _TILT * self._safeguards.tilt_share * self._numerics.update_interval
        return self.tilt > most and self.tilt > self._safeguards.tilt_at_rest(reference) + most / 2

    def observe(self, reference: Reference, condition: MeshCondition, displacement: float) -> None:
        """Decide, from a step's mesh and relative displacement, whether an update is due."""
        self.tilt = condition.tilt
        if self._is_anchored or self.is_frozen:
            return
        # A distortion of 1 is the usual limit. An error estimate remeshes sooner, by a factor below
        # 1 on the rise from a new mesh's distortion to that limit.
        factor = self._numerics.remeshing_interval
        limit = _NEW_DISTORTION + factor * (1 - _NEW_DISTORTION)
        # A mesh that was poor from the start must first get worse.
        most_distortion = max(limit, (1 + factor * _WORSENING) * reference.distortion)
        most_displacement = self._numerics.update_interval * _DISPLACEMENT
        # Near a pulled point the director is not the normal, and the nodes close in sooner.
        is_squeezed = condition.squeeze < 1 - most_displacement
        if condition.distortion > most_distortion:
            self.due = Update.NEW_MESH
        elif self._has_turned(reference) or displacement > most_displacement or is_squeezed:
            self.due = Update.NEW_REFERENCE

    def request_update(self, reference: Reference, displacement: float, tolerance: float) -> bool:
        """Make an update due if the tilt or the relative displacement exceeds a smaller tolerance.

        Returns whether any update is due.
        """
        if self._is_anchored:
            return False
        turn = (self.tilt - self._safeguards.tilt_at_rest(reference)) / self._safeguards.tilt_share
        if max(turn, displacement) > tolerance * self._numerics.update_interval:
            self.due = max(self.due, Update.NEW_REFERENCE)
        return bool(self.due)

    def update(
        self,
        old: Discretisation,
        solution: Solution,
        discretise: Callable[[Reference], Discretisation],
    ) -> tuple[Floats, TransferMap]:
        """Make the surface of a solution the new reference, and transfer the solution to that.

        The mesh is renewed if that is due. Each connected piece of membrane keeps its area, its
        volume and the totals of its fields.

        Args:
            old: The discretisation on which the solution was found.
            solution: The present state.
            discretise: Returns the discretisation on the new reference. If the cells are the same,
                that is `old` with its nodes moved.

        Returns:
            All unknowns on the new reference as one array, and the function that takes nodal
            values from the old mesh to the new.
        """
        problem = old.problem
        totals = old.diagnostics.by_piece(solution.reference, solution.flat, solution.drive)
        data = {name: old.get_data(name) for name in old.solved_data_names}
        if has_too_many_cells(solution.reference, solution.surface, problem.sizing):
            self.due = Update.NEW_MESH
        remeshes = self.due == Update.NEW_MESH
        sizes = np.column_stack([totals["area"], totals["volume"]])
        reference, transfer = updated_reference(
            solution.reference, solution.surface, sizes, problem, remeshes
        )
        new = discretise(reference)

        for name, nodal in data.items():
            new.put_data(name, transfer(nodal))
        values = new.functions.unknowns.transferred(solution.stored, transfer)
        for name, unknown in problem.unknowns.items():
            if unknown.is_from_reference:  # a displacement, which now starts from zero
                values[name][:] = 0
        restore_amounts(new, values, totals, solution.drive)
        new.make_consistent(values, solution.drive)
        self.remeshings += remeshes
        self.due = Update.NOTHING
        self.tilt = self._safeguards.tilt_at_rest(reference)
        return values.flat, transfer

"""The rule and the outputs of contact between facing sheets, or with a wall.

The contact force is not local, so it is no UFL form. Its energy and force are in
`fem_crista.contact.penalty`, and `models.nonlinear.contact_penalty` adds them to Newton's method.
"""

from dataclasses import replace

from fem_crista.case.schema import Case
from fem_crista.inputs import kinds
from fem_crista.inputs.key_tables import Faults
from fem_crista.terms.guarantees import ALL_SHORTCUTS, Guarantees, SolverHints
from fem_crista.terms.model_term import ModelTerm
from fem_crista.terms.solution import Solution

# A neck that contact holds open has a radius of about a third of the gap, and so above this share.
_HELD_NECK = 0.2


def _wall_faults(case: Case) -> Faults:
    """Yield a fault if an axisymmetric case has a wall that is a 3D mesh."""
    wall = case.contact.wall if case.contact else None
    if wall and case.model.domain == "axisymmetric" and not kinds.is_table(wall):
        yield (
            "contact.wall",
            "a 3D wall needs model.domain = 'surface'. Or give a CSV profile (z, r)",
        )


class Contact(ModelTerm):
    """Keeps facing parts of the membrane, and a wall, at least `contact.gap` apart."""

    rules = (_wall_faults,)

    @classmethod
    def applies(cls, case: Case) -> bool:
        return case.contact is not None

    @property
    def guarantees(self) -> Guarantees:
        return replace(ALL_SHORTCUTS, linearisable=False)

    @property
    def hints(self) -> SolverHints:
        """The hint that a neck which contact holds open is no pinch-off."""
        assert self.problem.case.contact is not None
        return SolverHints(least_radius=_HELD_NECK * self.problem.case.contact.gap)

    def measures(self, solution: Solution) -> dict[str, float]:
        """Return the least distance between facing sheets or to the wall, in nm."""
        return {"min_gap_nm": solution.totals["gap"]}

"""The keys and the outputs of contact. Its forces are not local, and so lie in `contact`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

from fem_crista.inputs import kinds
from fem_crista.inputs.key_tables import LENGTH, Faults, File, Table, key, required
from fem_crista.inputs.units import Quantity
from fem_crista.terms.built_in import BuiltIn

if TYPE_CHECKING:
    from fem_crista.case.schema import Case
    from fem_crista.models.nonlinear.diagnostics import Solution


class ContactKeys(Table):
    """Nonlinear: facing parts of the membrane, on either side, keep their distance."""

    gap: Annotated[Quantity, LENGTH] = required("The least distance between mid-surfaces.")
    wall: File = key(
        "A fixed surface that is kept at the gap too: a CSV profile (z, r) with its rows in "
        "order, or on triangles also a mesh file."
    )
    wall_unit: Annotated[str | None, kinds.LengthUnit()] = key(
        "Of `wall`, unless its CSV header states one. Default `geometry.unit`, or else nm."
    )


def _wall(case: Case) -> Faults:
    wall = case.contact.wall if case.contact else None
    if wall and case.model.domain == "axisymmetric" and not kinds.is_table(wall):
        yield (
            "contact.wall",
            "a 3D wall needs model.domain = 'surface'. Or give a CSV profile (z, r)",
        )


class Contact(BuiltIn):
    rules = (_wall,)

    @classmethod
    def applies(cls, case: Case) -> bool:
        return case.contact is not None

    def measures(self, solution: Solution) -> dict[str, float]:
        return {"min_gap_nm": solution.totals["gap"]}

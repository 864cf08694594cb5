"""Which stored results may hold numbers that this release has corrected.

The format number says how a result is stored. The revision says which corrections its numbers
have had. Results that carry none have the revision 0.
"""

from fem_crista.case.schema import Case

REVISION = 1


def is_outdated(case: Case, revision: int) -> bool:
    """Return whether a stored result of `case` may predate a correction, given its `revision`.

    Revision 1 corrected the sides, the lists, the volume and the potentials of imported meshes,
    the forces of users' fields, a pressure under a scaffold, and the default mesh of a disc.
    """
    is_corrected = (
        case.geometry.kind in ("mesh", "disc")
        or case.terms
        or (case.model.scaffold and case.model.pressure)
    )
    return revision < REVISION and bool(is_corrected)

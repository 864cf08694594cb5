"""A case and a law on their way to the workers of a sweep, which import a user's code afresh."""

import contextlib
import pickle
import sys

from fem_crista.case.schema import Case, law_of, with_law
from fem_crista.errors import InputError
from fem_crista.terms.formulas.fingerprint import formula_texts

type Parcel = tuple[bytes, dict[str, str]]  # pickled, with what it computes for its sender


def has_users_code(case: Case) -> bool:
    """Whether a case has a law or a term of the user's, which a worker must import."""
    return law_of(case) is not None or any(term in case.own_terms for term in case.terms)


def in_script(case: Case) -> bool:
    """Whether a case's law or one of its terms is defined in the script that is being run."""
    return any(
        getattr(getattr(own, "func", own), "__module__", None) == "__main__"
        for own in (law_of(case), *case.terms)
    )


def check_portable(case: Case, spawning: bool) -> None:
    with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
        pickle.dumps((case, law_of(case)))
        if not (spawning and in_script(case)) or hasattr(sys.modules["__main__"], "__file__"):
            return
    raise InputError(
        "Workers cannot receive this law or term. Define it at the top level of a module or a "
        "script, or run with workers=1."
    )


def pack(case: Case) -> Parcel:
    return pickle.dumps((case, law_of(case))), formula_texts(case)


def unpack(parcel: Parcel) -> Case:
    """Code travels by its name, so a variable that was set after the import stays behind."""
    try:
        case = with_law(*pickle.loads(parcel[0]))
    except (AttributeError, ImportError) as error:
        raise InputError(
            f"law or term: a worker cannot find it ({error}). Define it at the top level of a "
            'module, outside `if __name__ == "__main__":`, or run with workers=1.'
        ) from None
    with contextlib.suppress(NameError, AttributeError, LookupError, InputError):
        if formula_texts(case) == parcel[1]:
            return case
    raise InputError(
        "In a worker this is not the law that it is here, or not the term. It reads a variable "
        "that was set after its module was imported, or that module has been edited. Pass such "
        "values with functools.partial or as a Parameter, or run with workers=1."
    )

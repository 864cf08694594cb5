"""Sending a case with a user's law or terms to the workers of a sweep.

Pickle sends functions and classes by name, so each worker imports the user's code afresh.
"""

import contextlib
import pickle
import sys
from typing import NamedTuple

from fem_crista.case.schema import Case, law_of, with_law
from fem_crista.errors import InputError
from fem_crista.terms.formulas.fingerprint import formula_texts


class PackedCase(NamedTuple):
    """A case as it is sent to a worker.

    Attributes:
        pickled: The case and its law.
        formulas: The text of the formulas that its law and terms give in the sending process.
    """

    pickled: bytes
    formulas: dict[str, str]


def has_users_code(case: Case) -> bool:
    """Whether a case has a law or a term of the user's, which a worker must import."""
    return law_of(case) is not None or any(term in case.own_terms for term in case.terms)


def has_code_in_main_script(case: Case) -> bool:
    """Whether a case's coupling law or one of its terms is defined in the running script.

    A worker process can unpickle such code only by importing that script again.
    """
    for code in law_of(case), *case.terms:
        unwrapped = getattr(code, "func", code)  # a functools.partial wraps the function
        if getattr(unwrapped, "__module__", None) == "__main__":
            return True
    return False


def check_portable(case: Case, spawning: bool) -> None:
    """Raise InputError unless other processes can receive a case's law and terms.

    `spawning` says that the workers are new processes. They must import the main script to find
    what it defines, which they cannot do for a notebook.
    """
    with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
        pickle.dumps((case, law_of(case)))
        must_import_main = spawning and has_code_in_main_script(case)
        if not must_import_main or hasattr(sys.modules["__main__"], "__file__"):
            return
    raise InputError(
        "Workers cannot receive this law or term. Define it at the top level of a module or a "
        "script, or run with workers=1."
    )


def pack(case: Case) -> PackedCase:
    """Pickle a case and its law for a worker, with the formulas that they give in this process."""
    return PackedCase(pickle.dumps((case, law_of(case))), formula_texts(case))


def unpack(packed: PackedCase) -> Case:
    """Rebuild a case in a worker, and raise InputError unless it has the sender's formulas.

    The formulas differ if the user's code reads a variable that the sender set after its import.
    """
    try:
        case = with_law(*pickle.loads(packed.pickled))
    except (AttributeError, ImportError) as error:
        raise InputError(
            f"law or term: a worker cannot find it ({error}). Define it at the top level of a "
            'module, outside `if __name__ == "__main__":`, or run with workers=1.'
        ) from None
    with contextlib.suppress(NameError, AttributeError, LookupError, InputError):
        if formula_texts(case) == packed.formulas:
            return case
    raise InputError(
        "In a worker this is not the law that it is here, or not the term. It reads a variable "
        "that was set after its module was imported, or that module has been edited. Pass such "
        "values with functools.partial or as a Parameter, or run with workers=1."
    )

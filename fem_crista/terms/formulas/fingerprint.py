"""The formulas of a case's terms and law as texts, since a name would not tell of an edit.

Checkpoints and the journals of sweeps store these texts, so their form must not change.
"""

import re
from dataclasses import astuple

from fem_crista.case.schema import Case, law_of
from fem_crista.laws import Moduli, apply_law, linear_law
from fem_crista.symbolic import symbols
from fem_crista.terms.formulas.probe import probe_terms
from fem_crista.terms.term import Field
from fem_crista.terms.unknowns import Unknown

# UFL numbers its indices and variables as it makes them, so these differ from run to run.
_RUNNING_NUMBERS = r"(?<=_)\{?\d+\}?|(?<=Label\()\d+"


def _field_text(field: Field | Unknown) -> str:
    """Return a field's attributes as text. Format 1 has no entry for `reservoir`."""
    if isinstance(field, Unknown):
        return repr(field)
    *values, reservoir = astuple(field)
    parts = [f"{value:.12g}" if isinstance(value, float) else value for value in values]
    return str(parts) + (" reservoir" if reservoir else "")


def formula_texts(case: Case) -> dict[str, str]:
    """Return the text of each term's fields and formulas, and that of the case's law if any."""
    texts = {}
    for table, formulas in probe_terms(case).items():
        fields = "".join(map(_field_text, formulas.term.fields()))
        laws = "; ".join(f"{label}: {formula}" for label, formula in formulas.expressions.items())
        texts[f"the term {table}"] = fields + laws
    if (law := law_of(case)) not in (None, linear_law):
        h, *moduli = symbols(7)
        result = apply_law(law, h, Moduli(*moduli[:3]), Moduli(*moduli[3:]))
        texts["the law"] = "; ".join(map(str, result))
    return {name: re.sub(_RUNNING_NUMBERS, "", text) for name, text in texts.items()}

"""A formula with the wrong unit is refused, one in doubt earns a warning, and the rest pass."""

import numpy as np
import pytest
import ufl
from templates import template

from fem_crista import Field, InputError, Moduli, Output, Parameter, Placed, Term, with_values
from fem_crista.preview import preview, setup_warnings
from fem_crista.problem.setup import set_up


class Base(Term):
    kappa = Parameter("pN*nm", "1 pN*nm")
    sigma = Parameter("pN/nm", "1e-4 pN/nm")
    size = Parameter("nm", "10 nm")
    rate = Parameter("1/s", "1 / s")
    share = Parameter("", 0.5)
    channels = Placed("1/s")

    def fields(self):
        yield Field("c", "1/nm^2", scale=1.0, initial=1.0, diffusivity=1e4)


def case_with(method, formula):
    wrap = {
        "reactions": lambda self, state: {"c": formula(self, state)},
        "moduli": lambda self, state: Moduli(0, 0, formula(self, state)),
        "strain": Output()(formula),
    }
    term = type("Odd", (Base,), {method: wrap.get(method, formula)})
    return with_values(template("bulge"), {}, terms=[term])


def doubts(method, formula):
    return [text for text in preview(case_with(method, formula)).warnings if "[odd]" in text]


@pytest.mark.parametrize(
    ("method", "formula", "message"),
    [
        ("energy", lambda t, s: t.kappa / s.r, "its energy has the unit pN, where pN/nm is needed"),
        ("energy", lambda t, s: t.kappa / 2 * (s.r - 10) ** 2, r"the unit pN\*nm\^3, where pN/nm"),
        ("energy", lambda t, s: 2 * np.pi * t.sigma * s.r, "the unit pN, where pN/nm"),
        ("energy", lambda t, s: t.sigma + t.kappa / s.r, "adds values in .* and in"),
        ("energy", lambda t, s: t.sigma * ufl.exp(-s.z / t.rate), r"takes exp of a value in nm\*s"),
        ("energy", lambda t, s: t.kappa * s.integral(s.curvature), r"the unit pN\*nm\^2"),
        ("energy", lambda t, s: ufl.sqrt(t.kappa * t.sigma), "the unit pN, where"),
        ("energy", lambda t, s: ufl.max_value(t.sigma, t.kappa), "compares values in"),
        ("energy", lambda t, s: t.kappa / s.r * ufl.conditional(s.z > t.size, 1, 0), "unit pN, "),
        ("reactions", lambda t, s: t.rate * s.curvature * ufl.sign(s.curvature), r"1/\(nm\*s\)"),
        ("moduli", lambda t, s: t.size * s["c"] * s.r, r"has the unit 1, where 1/nm is needed"),
        ("reactions", lambda t, s: t.rate * s.drive, r"1/s, where 1/\(nm\^2\*s\) is needed"),
        ("reactions", lambda t, s: t.channels - t.rate * s["c"] ** 2, "adds values in"),
        ("reactions", lambda t, s: t.rate * s.curvature, r"the unit 1/\(nm\*s\)"),
        ("strain", lambda t, s: t.size * s["c"], "the output strain has the unit 1/nm"),
    ],
)
def test_a_wrong_unit_is_an_error_that_names_the_term(method, formula, message):
    with pytest.raises(InputError, match=f"odd: .*{message}"):
        case_with(method, formula)


@pytest.mark.parametrize(
    ("method", "formula", "in_a_run"),
    [
        ("energy", lambda t, s: t.sigma * s.r / 10, False),
        ("energy", lambda t, s: t.share * t.sigma * s.r, True),
        ("energy", lambda t, s: t.sigma * ufl.exp(-s.z), True),
        ("energy", lambda t, s: t.sigma * ufl.tanh((s.z - t.size) / 2), True),
        ("reactions", lambda t, s: t.rate * s["c"] ** t.share, True),
        ("reactions", lambda t, s: s.drive - t.rate * s["c"], True),
    ],
)
def test_a_number_that_may_stand_for_a_unit_earns_a_warning(method, formula, in_a_run):
    (warning,) = doubts(method, formula)
    assert (warning in setup_warnings(set_up(case_with(method, formula)))) == in_a_run


@pytest.mark.parametrize(
    ("method", "formula"),
    [
        ("energy", lambda t, s: t.kappa / (2 * s.r**2) + t.sigma),
        ("energy", lambda t, s: t.sigma * (s.r / 10 - 1) ** 2),
        ("energy", lambda t, s: t.sigma * ufl.exp(-((s.z - 60) ** 2) / 200)),
        ("energy", lambda t, s: t.kappa * s["c"] * (ufl.ln(s["c"]) - 1)),
        ("energy", lambda t, s: t.sigma * (s["c"] * t.size**2) ** t.share),
        ("energy", lambda t, s: t.kappa * (s.integral(s.curvature) / s.integral(1)) ** 2),
        ("energy", lambda t, s: 1e-5 * s.r),
        ("reactions", lambda t, s: t.rate * t.size**-0.3 * s["c"] ** 0.15 * s["c"] ** 0.7),
        ("reactions", lambda t, s: t.rate * s["c"] ** t.share * t.size ** (2 * t.share - 2)),
        ("moduli", lambda t, s: t.size * s["c"]),
        ("reactions", lambda t, s: 6 * s.drive + t.channels - t.rate * s["c"] * (1 - s["c"] / 3)),
        ("reactions", lambda t, s: ufl.conditional(s["c"] > 2, 0, t.rate / t.size**2)),
    ],
)
def test_a_right_formula_passes_with_no_warning(method, formula):
    assert doubts(method, formula) == []

"""A term's parameters take the names and the units that a theorist would write."""

import pytest
from reference_cases import case

from fem_crista import InputError, Parameter, Term, load_case, with_values
from fem_crista.analysis.fits.free_keys import free_key
from fem_crista.analysis.sweeps.axes import make_axes
from fem_crista.case.writer import case_text
from fem_crista.inputs.units import suffix
from fem_crista.terms.formulas.probe import configured


class Trap(Term):
    K = Parameter("pN/nm^3", positive=True)
    k = Parameter("1/nm", "1 / nm")
    R0 = Parameter("nm", "10 nm")
    κ = Parameter("pN nm", "1e-19 J")
    chi = Parameter("pN/(nm*mV^2)", "2 F/m^2")

    def energy(self, state):
        return self.K / 2 * (state.r - self.R0) ** 2


@pytest.fixture
def trapped():
    values = {"trap": {"K": "3 pN/nm^3", "k": "2 / um"}, "trap.r0": "12 nm"}
    return with_values(case("bulge_axisymmetric"), values, terms=[Trap])


def test_capitals_and_brackets_reach_the_term(trapped):
    term = configured(Trap, with_values(trapped, {"trap.K": "4 pN/nm^3"}))
    # 1 F/m² is 1 N/(m V²), which is 1e12 pN / (1e9 nm × 1e6 mV²).
    assert (term.K, term.k, term.R0, term.κ, term.chi) == pytest.approx((4, 2e-3, 12, 100, 2e-3))


def test_such_a_key_is_written_swept_and_fitted(trapped, tmp_path):
    (tmp_path / "case.toml").write_text(case_text(trapped, tmp_path), "utf-8")
    assert load_case(tmp_path / "case.toml", terms=[Trap]) == trapped
    assert make_axes(trapped, {"trap.K": "1pN/nm^3,2pN/nm^3"})[0].key == "trap.K"
    assert free_key(trapped, "trap.K").start == 3


@pytest.mark.parametrize(
    ("unit", "ending"),
    [
        ("pN/(nm*mV^2)", "_pN_per_mV2_per_nm"),
        ("(nm/s)^2", "_nm2_per_s2"),
        ("1/(nm² s)", "_per_nm2_per_s"),
        ("pN/(nm/s)", "_pN_s_per_nm"),
        ("nm**-2", "_per_nm2"),
    ],
)
def test_a_unit_may_have_brackets(unit, ending):
    assert suffix(unit) == ending


@pytest.mark.parametrize(
    ("unit", "words"), [("pN/(um*s)", "without um"), ("pN/(nm", "cannot be read")]
)
def test_another_unit_is_refused_with_its_cause(unit, words):
    with pytest.raises(InputError, match=words):
        Parameter(unit)


@pytest.mark.parametrize("name", ["energy", "_k"])
def test_a_name_that_cannot_be_a_key_is_refused_as_such(name):
    term = type("Trap", (Term,), {name: Parameter("nm", "1 nm")})
    with pytest.raises(InputError, match=rf"Trap\.{name}: .* Rename it"):
        with_values(case("bulge_axisymmetric"), {}, terms=[term])

"""A term that could not be solved as it is written is refused, with the remedy."""

import math

import pytest
import ufl
from templates import template

import fem_crista
from fem_crista import Field, InputError, Moduli, Parameter, Placed, Term, with_values
from fem_crista.preview import preview


def term(name="Own", **members):
    members = {
        "k": Parameter("", 1),
        "pumps": Placed("1/s"),
        "fields": lambda self: [Field("c", "", 1.0)],
    } | members
    return type(name, (Term,), members)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"energy": lambda self, state: math.exp(state["c"])}, "functions of `ufl`"),
        ({"energy": lambda self, state: 1 if self.k > 0 else 0}, "own: UFL conditions"),
        ({"energy": lambda self, state: state["c"] * (2 if self.k == 1 else 3)}, "ufl.conditional"),
        ({"energy": lambda self, state: state["c"] if self.k == 1 else None}, "ufl.conditional"),
        ({"energy": lambda self, state: state["c"].dx(0) ** 2}, "no derivative"),
        ({"energy": lambda self, state: ufl.as_vector([1, state["c"]])}, "one number"),
        ({"energy": lambda self, state: self.pumps * state["c"]}, "`reactions` only"),
        ({"energy": lambda self, state: state.x}, "no 'x' here"),
        ({"energy": lambda self, state: state["zeta"]}, "no field 'zeta'"),
        ({"moduli": lambda self, state: (1, 2)}, "spontaneous_curvature"),
        ({"reactions": lambda self, state: {"d": 1}}, r"no field to change. Choose from \['c'\]"),
        ({"reactions": lambda self, state: {"h": 1}}, "no field to change"),
        ({"reactions": lambda self, state: state["c"]}, "own: "),
        ({"fields": lambda self: [Field("r", "nm", 1.0)]}, "'r' is taken"),
        ({"fields": lambda self: [Field("c", "", 1.0)] * 2}, "'c' is taken"),
        ({"fields": lambda self: [Field("a,b", "", 1.0)]}, "letters, digits"),
        ({"fields": lambda self: [Field("c", "mM", 1.0)]}, "in nm, s, pN, mV and K"),
        ({"fields": lambda self: [Field("c", "", 0.0)]}, "scale > 0"),
        ({"fields": lambda self: [Field("c", "", 1.0, diffusivity=-1.0)]}, "diffusivity ≥ 0"),
        ({"k": Parameter("nm")}, r"own\.k: is required: a length"),
        ({"k": Parameter("nm", "1 s")}, r"own\.k: .*wrong dimension"),
        ({"k": Parameter("", -1, positive=True)}, r"own\.k: must be > 0"),
        ({"fields": lambda self: [Field("c_per_nm2", "", 1.0)]}, "ends as the unit"),
        ({"reaction": lambda self, state: {"c": 1}}, "never called. Name it reactions"),
        ({"energy": lambda self, state: 2 if state.drive == 1 else 1}, "or the drive"),
        (
            {"energy": lambda self, s: (2 if self.k == 1 else 1) * ufl.max_value(s.z - 10, 0)},
            "ufl.conditional",
        ),
        ({"rate_law": lambda self, state, enzyme: 1}, "serves none"),
        ({"name": "Membrane"}, "the name membrane is taken"),
    ],
)
def test_an_unsound_term_is_refused(members, message):
    with pytest.raises(InputError, match=message):
        with_values(template("bulge"), {}, terms=[term(**members)])


def test_an_instance_is_no_term():
    with pytest.raises(InputError, match="not a class"):
        with_values(template("bulge"), {}, terms=[term()()])


def test_the_linear_model_takes_no_terms():
    with pytest.raises(InputError, match=r"model\.mechanics: .*takes no terms"):
        with_values(template("tube"), {}, terms=[term()])


@pytest.mark.parametrize(
    "members", [{"energy": lambda *_: 1}, {"moduli": lambda *_: Moduli(1, 0, 0)}]
)
def test_a_rigid_shape_takes_no_energy(members):
    with pytest.raises(InputError, match="nonlinear"):
        with_values(template("protons"), {}, terms=[term(**members)])


def test_a_drive_that_no_term_uses_is_refused():
    values = {"protons": None, "coupling": None, "drive.period": "1 s"}
    values["time"] = {"periods": 1, "steps_per_period": 20}
    with pytest.raises(InputError, match="drive: no term uses it"):
        fem_crista.simulate(with_values(template("bulge"), values, terms=[term()]))


def test_a_term_with_no_keys_still_marks_its_case_file(tmp_path):
    class Stiffer(Term):
        def moduli(self, state):
            return Moduli(0.01, 0, 0)

    fem_crista.run(with_values(template("bulge"), {}, terms=[Stiffer]), tmp_path)
    with pytest.raises(InputError, match="stiffer: unknown key"):
        fem_crista.load_case(tmp_path / "case.toml")


def test_workers_refuse_a_term_that_they_cannot_import():
    case = with_values(template("bulge"), {}, terms=[term()])
    with pytest.raises(InputError, match="Workers cannot receive"):
        fem_crista.sweep(case, {"own.k": [1, 2]}, workers=2)


def test_rates_that_could_cancel_in_their_total_are_refused():
    spot = {"position": "20 nm", "width": "5 nm", "rate": "-600 / s"}
    with pytest.raises(InputError, match=r"own\.pumps\.0\.rate: must be ≥ 0"):
        with_values(template("bulge"), {"own.pumps": [spot]}, terms=[term()])


def test_removing_its_table_removes_a_term():
    case = with_values(template("bulge"), {}, terms=[term()])
    assert with_values(case, {"own": None}) == template("bulge")


def test_the_order_of_the_terms_is_no_part_of_a_case():
    """A checkpoint holds their fields and lists by position."""
    terms = [term("A"), term("B", fields=lambda self: [Field("d", "", 1.0)])]
    first, second = (with_values(template("bulge"), {}, terms=t) for t in (terms, terms[::-1]))
    assert first.terms == second.terms


def test_a_branch_that_changes_little_is_still_refused():
    members = {"energy": lambda self, state: state["c"] * (1 + 1e-8 if self.k == 1 else 1)}
    with pytest.raises(InputError, match=r"ufl\.conditional"):
        with_values(template("bulge"), {}, terms=[term(**members)])


@pytest.mark.parametrize("switch", ["z", "r", "drive", "c"])
def test_a_step_in_the_position_earns_a_warning(switch):
    def reactions(self, state):
        value = state["c"] if switch == "c" else getattr(state, switch)
        return {"c": ufl.conditional(value > self.k, 1, 0) - state.z * state["c"]}

    case = with_values(template("bulge"), {}, terms=[term(reactions=reactions)])
    assert any("[own] switches" in text for text in preview(case).warnings) == (switch in "zr")

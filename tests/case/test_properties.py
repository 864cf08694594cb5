"""Seeded property-based tests of reading and writing."""

import contextlib
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from fem_crista import InputError, load_case, make_case, simulate, with_values
from fem_crista.case import keys
from fem_crista.case.writer import case_text
from fem_crista.inputs.csv_tables import Column, read_table

CASES = sorted((Path(__file__).parents[1] / "cases").glob("*.toml"))
# Each unit, and the power of ten that takes a magnitude into it from the first.
UNITS = {
    "length": {"nm": 0, "µm": -3, "Å": 1, "m": -9},
    "time": {"s": 0, "ms": 3},
    "rate": {"/ s": 0, "ms^-1": -3},
    "per length": {"/ nm": 0, "um⁻¹": 3},
    "per area": {"/ nm^2": 0, "/ µm²": 6},
    "diffusivity": {"nm^2/s": 0, "cm²/s": -14},
    "tension": {"N/m": 0, "pN/nm": 3, "mN/m": 3},
    "energy": {"J": 0, "pN nm": 21},
    "viscosity": {"N*s/m": 0, "Pa·s·µm": 6},
}


def seeded(examples):
    return settings(max_examples=examples, derandomize=True, database=None, deadline=None)


class Measure:
    def __init__(self, kind, magnitude):
        self.kind, self.magnitude = kind, Decimal(f"{magnitude:.15g}")


def spelt(tables, choose):
    if isinstance(tables, Measure):
        unit, power = choose(list(UNITS[tables.kind].items()))
        return f"{tables.magnitude.scaleb(power)} {unit}"
    if isinstance(tables, dict):
        return {key: spelt(value, choose) for key, value in tables.items()}
    return [spelt(item, choose) for item in tables] if isinstance(tables, list) else tables


@st.composite
def valid_tables(draw, linear=False):
    def number(low, high):
        return draw(st.floats(0, 1, allow_subnormal=False).map(lambda x: low + x * (high - low)))

    def measure(kind, typical):
        return Measure(kind, typical * number(1, 2))

    def one_of(*options):
        return draw(st.sampled_from(options))

    def band(**more):
        return {"position": measure("length", 20), "width": measure("length", 5), **more}

    kind = "tube" if linear else one_of("tube", "capped_tube", "pancake", "vesicle", "mesh")
    tube = "tube" in kind
    mechanics = "linear" if linear else one_of("nonlinear", "rigid", *["linear"] * (kind == "tube"))
    geometry = {
        "pancake": {"radius": measure("length", 90), "thickness": measure("length", 9)},
        "vesicle": {"radius": measure("length", 50), "reduced_volume": number(0.6, 1)},
        "mesh": {
            "points": np.eye(3) * number(1, 2),
            "faces": [[0, 1, 2]],
            "unit": "µm",
            "inside": "matrix",
            "pieces": one_of("all", [1, 2]),
            "crop": {"min": ["0 nm"] * 3, "max": [measure("length", 9)] * 3},
        },
    }.get(kind, {"length": measure("length", 60), "radius": measure("length", 9)})
    density = measure(one_of("per area", *["per length"] * tube), 0.01)
    tables = {"geometry": {"kind": kind, **geometry}, "model": {"mechanics": mechanics}}
    sinks = [band(rate=measure("diffusivity", 1e6))]
    if not linear and mechanics != "linear":
        sinks += [{"region": one_of(2, 'rim "é"\\'), "rate": measure("diffusivity", 1e6)}]
    tables["protons"] = one_of(
        {"prescribed": band(shape=one_of("gaussian", "step"), amplitude=density)},
        {
            "diffusivity": measure("diffusivity", 1e7),
            "baseline": one_of("balanced", density),
            "sources": [band(rate=measure("rate", 500))],
            "sinks": sinks,
        },
    )
    if mechanics != "rigid":
        moduli = {"tension": measure("tension", 1e-7), "bending_modulus": measure("energy", 1e-19)}
        if mechanics == "nonlinear" and one_of(True, False):
            tables["model"] |= {"scaffold": True, "area": one_of("free", "inextensible")}
        elif tube:
            del moduli[one_of(*moduli)]
            moduli["reduced_curvature"] = number(-0.9, 0.9)
        viscosities = dict.fromkeys(
            ["bulk_viscosity", "shear_viscosity"], measure("viscosity", 1e-9)
        )
        tables["membrane"] = moduli | viscosities
        tables["coupling"] = {
            "reference": density,
            "tension": number(-1, 1),
            "curvature": one_of(measure("per length", 0.01), number(-1, 1) * tube),
        }
        end = one_of("clamped", "hinged", "mirror")
        tables["ends"] = {"mesh": {"loops": {"Rim 1.a": end}}, "tube": {"tip": end}}.get(kind)
    span = {"duration": measure("time", 1), "step": measure("time", 0.2), "scheme": "bdf2"}
    return tables | one_of(
        {"time": {"steady": True}},
        {"time": span},
        {"time": span, "drive": {"stop": measure("time", 0.5)}, "output": {"every": 2}},
        {
            "time": {"periods": number(1, 2), "steps_per_period": 4},
            "drive": {"period": span["step"]},
        },
    )


def any_spelling(data, tables):
    return make_case(spelt(tables, lambda units: data.draw(st.sampled_from(units))))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("cases")


@seeded(100)
@given(st.data(), valid_tables())
def test_any_valid_case_survives_writing_and_reading(folder, data, tables):
    case = any_spelling(data, tables)
    (folder / "case.toml").write_text(text := case_text(case, folder), encoding="utf-8")
    again = load_case(folder / "case.toml")
    assert again == case
    assert case_text(again, folder) == text


@seeded(60)
@given(st.data(), valid_tables())
def test_a_change_of_units_changes_no_value(data, tables):
    assert any_spelling(data, tables) == make_case(spelt(tables, lambda units: units[0]))


@seeded(6)
@given(valid_tables(linear=True))
def test_a_change_of_units_changes_no_result(tables):
    a, b = (simulate(make_case(spelt(tables, lambda units, i=i: units[i]))) for i in (0, 1))
    assume(np.abs(a.profiles["h_per_nm"]).max() > 0)  # a drive may stop within the first step
    for column in "h_per_nm", "r_nm":
        np.testing.assert_array_equal(a.profiles[column], b.profiles[column])


SCRAPS = st.sampled_from(
    [bytes([byte]) for byte in b"\"'[]{}=.,;#-^*/()e09 \t\n\0\xff\xb5"] + [b""]
)
EDITS = st.lists(st.tuples(st.integers(0, 999), st.integers(0, 12), SCRAPS), min_size=1, max_size=4)


def mutated(data, edits):
    for place, length, scrap in edits:
        place %= len(data) + 1
        data = data[:place] + scrap + data[place + length :]
    return data


@seeded(400)
@given(st.sampled_from(CASES), EDITS)
def test_a_mutated_case_file_gives_a_case_or_a_refusal_that_names_it(folder, source, edits):
    (path := folder / "mutated.toml").write_bytes(mutated(source.read_bytes(), edits))
    try:
        assert load_case(path).origin == str(path)
    except InputError as error:
        assert str(error).startswith(str(path))


KEYS = [
    f"{path}.{name}".lstrip(".").replace("sources.", "sources.0.").replace("sinks.", "sinks.0.")
    for path, table in keys.all_tables()
    for name in table.model_fields
]
ODD_VALUES = [
    *(None, True, 0, -1, 0.5, 10**400, "", "x", "1 nm", "1 s", "0 / nm", "1 kT", "300 K"),
    *("mesh", "pancake", "rigid", "nonlinear", "initial", "table", "surface", str(CASES[0])),
    *([], [1], [{}], [[0, 1, 2]], [[0, 1]], ["1 nm"] * 3, {}, {"x": 1}),
]


@seeded(400)
@given(
    st.sampled_from(CASES),
    st.dictionaries(st.sampled_from(KEYS), st.sampled_from(ODD_VALUES), max_size=4),
)
def test_any_value_at_any_key_gives_a_writable_case_or_a_refusal(folder, source, changes):
    try:
        case = with_values(load_case(source), changes)
    except InputError as error:
        assert str(error).startswith(str(source))
    else:
        (folder / "case.toml").write_text(case_text(case, folder), encoding="utf-8")
        assert load_case(folder / "case.toml") == case


@seeded(300)
@given(EDITS)
def test_a_mutated_table_gives_finite_numbers_or_a_refusal(folder, edits):
    clean = b'Title\nz (nm);"r_um";note\n1,5;2;a\n3;4,25;b\n5;6;c\n'
    (path := folder / "mutated.csv").write_bytes(mutated(clean, edits))
    with contextlib.suppress(InputError):
        table = read_table(path, [Column("z", "nm"), Column("r", "nm")], "nm")
        assert np.isfinite([table["z"], table["r"]]).all()

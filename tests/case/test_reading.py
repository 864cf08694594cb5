import pickle
import re
import runpy
from pathlib import Path

import numpy as np
import pytest

from fem_crista import InputError, load_case, make_case, with_values
from fem_crista.case.writer import case_text
from fem_crista.case_reader import parse_setting

ROOT = Path(__file__).parents[2]
TUBE = ROOT / "tests/cases/tube_table1.toml"


def edited(tmp_path, *pairs, encoding="utf-8"):
    text = TUBE.read_text()
    for old, new in pairs:
        assert old in text
        text = text.replace(old, new)
    (path := tmp_path / "ma crête.toml").write_text(text, encoding=encoding, newline="\r\n")
    return load_case(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_case_saved_on_windows_is_the_same_case(tmp_path, encoding):
    pairs = ('"150 nm"', '"0.15 µm"'), ("cm^2", "cm²"), ("N*s", "N·s"), ('"10 nm"', '"100 Å"')
    assert edited(tmp_path, *pairs, encoding=encoding) == load_case(TUBE)


@pytest.mark.parametrize(
    "pair",
    [
        ("[geometry]\nkind", "[Geometry]\nKIND"),
        ("protons.sinks", "Protons.Sinks"),
        ("[[protons.sinks]]", "[protons.sinks]"),
        ('"paper"', '"Paper"'),
        ('"stationary"', '"STATIONARY"'),
        ("-0.35", "−0.35"),
        ("-0.35", '"−0.35"'),
        ("0.8", ".8"),
        ('"10 nm"', "10 nm  # no quotes"),
        ('"10 nm"', "“10 nm”"),
        ("= 200", "= 2e2"),
        ('"0.63 / s"', '"0.63 rad/s"'),
    ],
)
def test_a_case_as_people_type_it_is_the_same_case(tmp_path, pair):
    assert edited(tmp_path, pair) == load_case(TUBE)


def test_all_problems_of_a_file_come_at_once(tmp_path):
    with pytest.raises(InputError) as refusal:
        edited(
            tmp_path,
            ("length =", "lenght ="),
            ("[coupling]", "[cuopling]"),
            ('"0.63 / s"', '"0.1 Hz"'),
            ("0.8", '1.2\nbending_modulus = "20 kT"'),
            ('"100 nm"', "100"),
            ("[ends]", '[ends]\nsize = "1 nm"'),
        )
    first, *lines = str(refusal.value).split("\n")
    assert first.endswith("ma crête.toml has 8 problems:")
    for expected in [
        "lenght: unknown key. Did you mean 'length'",
        "cuopling: unknown key. Did you mean 'coupling'",
        "angular_frequency: .*Hz.*drive.frequency.*drive.period",
        "bending_modulus: kT .*membrane.temperature",
        "sources.0.position: 100 has no unit",
        r"ends.size: .*belongs in \[mesh\]",
        "membrane.tension, membrane.bending_modulus: .*exactly one",
        "reduced_curvature: X = C00 R is 1.2",
    ]:
        assert any(re.search(expected, line) for line in lines), expected


@pytest.mark.parametrize(
    ("pair", "cause"),
    [
        (("format = 1", "format = 2"), "format 1 only"),
        (("[model]", "[model"), "line 9"),
        (("radius =", 'RADIUS = "9 nm"\nradius ='), "given twice"),
        (("0.8", "0,8"), "comma"),
        (("0.8", "nan"), "out of range"),
        (("0.8", "[" * 5000), "nest too deeply"),
        (("radius", "a = 1\n" * 40_000), "limit of 30,000 keys"),
        (("radius", "a." * 50_000 + "a"), "key is too long"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_file_is_refused_with_its_cause(tmp_path, pair, cause):
    with pytest.raises(InputError, match=cause):
        edited(tmp_path, pair)


def test_the_refusal_of_a_steady_setting_says_what_to_remove():
    with pytest.raises(InputError) as refusal:
        load_case(TUBE, {"time.steady": True})
    settings = ["time.steady=true", *re.findall(r"--set ([\w.]+=)", str(refusal.value))]
    assert load_case(TUBE, dict(map(parse_setting, settings))).time.steady


def test_settings_take_bare_text_and_address_lists():
    settings = [
        "Geometry.Length=200nm",
        "membrane.tension=1e-6 N/m",
        "protons.sources.0=",
        'protons.sources.1={position="20 nm", width="4 nm", rate="1/ms"}',
        "protons.sinks[0].width=4nm",
    ]
    case = load_case(TUBE, dict(map(parse_setting, settings)))
    assert (case.geometry.length, case.membrane.tension) == (200, 1e-3)
    assert [source.rate for source in case.protons.sources] == [1000]
    assert case.protons.sinks[0].width == 4


@pytest.mark.parametrize("key", ["drve", "protons.sinks.rate", "protons.sinks.5.rate", "format.x"])
def test_removing_a_key_that_cannot_exist_is_an_error(key):
    with pytest.raises(InputError, match=key):
        with_values(load_case(TUBE), {key: None})


def test_changing_a_case_keeps_its_origin_and_leaves_it_alone():
    case = load_case(TUBE)
    changed = pickle.loads(pickle.dumps(with_values(case, {"coupling.tension": np.float32(0.5)})))
    assert (changed.origin, changed.coupling.tension) == (str(TUBE), 0.5)
    assert case == load_case(TUBE) != changed


def test_paths_are_valid_from_the_folder_written_to(tmp_path):
    (tmp_path / "mes données").mkdir()
    (tmp_path / "mes données/f.csv").write_text("t_s,f\n0,0\n20,1")
    drive = ('angular_frequency = "0.63 / s"', 'file = "mes données\\\\f.csv"')
    time = ("periods = 1\nsteps_per_period = 200", 'duration = "1 s"\nstep = "0.1 s"')
    case = edited(tmp_path, drive, time)
    (folder := tmp_path / "a/b").mkdir(parents=True)
    (folder / "case.toml").write_text(case_text(case, folder), encoding="utf-8")
    assert load_case(folder / "case.toml") == case
    assert '"../../mes données/f.csv"' in case_text(case, folder)


@pytest.mark.parametrize("dtypes", [("f4", "u1"), ("i2", "i4"), ("f8", "f4")])
def test_arrays_of_any_type_are_a_surface_and_survive_writing(tmp_path, dtypes):
    geometry = {
        "kind": "mesh",
        "unit": "um",
        "points": np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0]], dtypes[0]),
        "faces": np.array([[0, 1, 2]], dtypes[1]),
    }
    field = {"prescribed": {"shape": "uniform", "amplitude": "1 / nm^2"}}
    tables = {"model": {"mechanics": "rigid"}, "protons": field, "time": {"steady": True}}
    case = make_case({"geometry": geometry, **tables})
    (tmp_path / "case.toml").write_text(case_text(case, tmp_path))
    assert case.model.domain == "surface"
    assert load_case(tmp_path / "case.toml") == case


def test_the_reference_page_is_current():
    page = runpy.run_path(str(ROOT / "scripts/make_case_reference.py"))["page"]()
    stored = (ROOT / "docs/case-file.md").read_text(encoding="utf-8")
    assert page == stored, "run python scripts/make_case_reference.py"

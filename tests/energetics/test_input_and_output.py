"""What is refused around pH and ATP, and what is shown."""

import re

import numpy as np
import pytest
from finite_volumes import ATP_TUBE
from reference_cases import CASES, VISCOSITIES, case
from templates import template

import fem_crista
from fem_crista import InputError, Term, with_values
from fem_crista.case.writer import case_text
from fem_crista.cli import main
from fem_crista.plotting.overview import Overview, overview_figure
from fem_crista.preview import preview

LIPID = {"name": "lipid", "density": "0.1 / nm^2", "pka": 7.5}
MOVING = {"model.mechanics": "nonlinear", "membrane.reduced_curvature": 0}
MOVING |= {f"membrane.{k}": v for k, v in (VISCOSITIES | {"tension": "1e-7 N/m"}).items()}
IN_TIME = {"time": {"duration": "1 ms", "step": "0.5 ms"}}


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"protons.layer": None}, r"protons\.layer: is required with protons\.ph"),
        ({"protons.ph": None}, r"protons\.ph: is required"),
        ({"protons": None}, r"protons\.ph: is required with \[energetics\]"),
        ({"protons.ph": 72}, r"protons\.ph: must be ≥ 0 and ≤ 14"),
        ({"protons.baseline": "1e-4 / nm^2"}, r"protons\.baseline: not used with protons\.ph"),
        ({"membrane": None}, r"membrane\.temperature: is required with \[energetics\]"),
        ({"membrane.temperature": "37 K"}, r"membrane\.temperature: water is not liquid"),
        ({"membrane.tension": "1e-7 N/m"}, r"membrane\.tension: not used with .*'rigid'"),
        ({"energetics": None}, r"membrane: not used with .*'rigid'"),
        ({"energetics.potential": "150 V"}, r"energetics\.potential: must be ≥ -1000"),
        ({"energetics.leak": "0.02 s/m^2"}, r"energetics\.leak: .*conductance per area"),
        ({"energetics.capacitance": "1 uF"}, r"energetics\.capacitance: .*per area"),
        ({"energetics.pumps.0.region": "tube"}, r"energetics\.pumps\.0: needs exactly one"),
        ({"protons.sources": [{"region": "tube", "rate": "1 / s"}]}, "move no charge"),
        ({"protons.buffers": [LIPID, LIPID]}, r"buffers\.1\.name: another buffer"),
        (MOVING | {"model.mechanics": "linear"}, r"model\.mechanics: .*has no protons\.ph"),
        (MOVING | {"membrane.bulk_viscosity": None}, r"bulk_viscosity: is required"),
        (MOVING | {"coupling.buffer": "lipid"}, r"coupling\.buffer: there is no buffer 'lipid'"),
        (MOVING | {"coupling.tension": 0.1}, r"coupling\.reference, coupling\.buffer: .*None"),
        (
            MOVING | {"coupling": {"buffer": "lipid", "reference": "1 / nm"}},
            r"coupling\.reference, coupling\.buffer: .*Keep one",
        ),
        (
            IN_TIME | {"energetics.synthases": [], "drive.period": "1 ms"},
            r"drive: not used without energetics\.synthases",
        ),
        (
            {"geometry": {"kind": "vesicle", "radius": "300 nm"}}
            | {"protons.buffers": [LIPID | {"density": "1 / nm"}]},
            r"buffers\.0\.density: this unit has a meaning only on a tube",
        ),
    ],
)
def test_a_case_that_cannot_be_right_is_refused(values, message):
    with pytest.raises(InputError, match=message):
        case("atp_tube", values)


def test_an_end_that_is_not_there_cannot_be_open():
    capped = case("atp_tube", {"geometry.kind": "capped_tube", "protons.open_ends": ["tip"]})
    with pytest.raises(InputError, match=r"open_ends: there is no end 'tip'.* are junction\."):
        fem_crista.simulate(capped)


def test_two_laws_for_one_enzyme_are_refused():
    terms = [type(name, (Term,), {"rate_law": lambda *_: 0.5}) for name in ("One", "Two")]
    with pytest.raises(InputError, match="two: another term gives the rate law of pumps"):
        with_values(case("atp_tube"), {}, terms=terms)


def test_a_case_is_written_as_it_was_read(tmp_path):
    given = template("atp", {"protons.open_ends": ["tip"], "protons.buffers.1": LIPID})
    (tmp_path / "case.toml").write_text(case_text(given, tmp_path), "utf-8")
    assert fem_crista.load_case(tmp_path / "case.toml") == given
    assert with_values(given, {"protons.buffers.0": None}).protons.buffers == (
        given.protons.buffers[1],
    )


def test_check_prints_the_decay_length_the_buffered_diffusivity_and_the_charging_time(capsys):
    settings = [f"--set=protons.buffers.0.{key}={value}" for key, value in LIPID.items()]
    assert main(["check", str(CASES / "atp_tube.toml"), *settings]) == 0
    printed = dict(re.findall(r"^  (\w+ \w+).*  ([\d.e+-]+) ", capsys.readouterr().out, re.M))
    resting, constant = 0.602214076 * 10**-7.2, 0.602214076 * 10**-7.5
    siemens = 0.02 * 9000e-18 * np.pi
    for _, rate, _, protons in ATP_TUBE.pumps + ATP_TUBE.synthases:
        siemens += 1.602176634e-19 * rate * protons / (2 * 0.026713733)
    exact = {
        "decay length": np.sqrt(5.8e9 / 1e8),
        "buffered diffusivity": 5.8e9 / (1 + 0.1 * constant / (resting + constant) ** 2),
        "charging time": 1e-2 * 9000e-18 * np.pi / siemens,
        "leak time": 1e-2 / 0.02,
    }
    exact["buffered time"] = 300**2 / exact["buffered diffusivity"]
    exact["release time"] = 5.8e9 / exact["buffered diffusivity"] / 1e8
    assert {name: float(printed[name]) for name in exact} == pytest.approx(exact, rel=1e-3)


def test_the_overview_shows_the_ph_the_potential_and_the_atp():
    result = fem_crista.simulate(case("atp_tube", IN_TIME))
    last = result.frames[-1]
    figure = overview_figure(Overview("State", last, [last], result.history))
    drawn = {axes.get_ylabel(): axes.lines[0].get_ydata() for axes in figure.axes if axes.lines}
    assert drawn["pH"] == pytest.approx(last.columns["ph"])
    assert drawn["potential (mV)"] == pytest.approx(result.history["potential_mV"])
    assert drawn["ATP (s⁻¹)"] == pytest.approx(result.history["atp_per_s"])
    title = figure.texts[0].get_text()
    assert (
        f"{result.summary['potential_mV']:.1f} mV, {result.summary['atp_per_s']:,.0f} ATP" in title
    )


def test_the_template_gives_the_ph_difference_that_it_was_calibrated_to():
    summary = fem_crista.simulate(template("atp")).summary
    assert summary["ph_at_synthases"] - summary["ph_at_pumps"] == pytest.approx(0.3, abs=0.01)


def test_the_default_mesh_stops_at_what_a_run_can_afford_and_says_so():
    protons = {"diffusivity": "1e7 nm^2/s", "baseline": "1e-6 / nm^2", "release_rate": "1e9 / s"}
    seen = preview(
        case(
            "atp_tube",
            MOVING | {"energetics": None, "protons": protons, "membrane.temperature": None},
        )
    )
    assert seen.cells == pytest.approx(2000, rel=0.01)
    assert any("needs about 0.008 nm" in text for text in seen.warnings)

"""A user's field with the protons' parameters is the protons, whatever the run does."""

import os
import subprocess
import sys
from pathlib import Path

import meshio
import numpy as np
import pytest
from reference_cases import extended, relative_error
from second_field import CASE, VALUES, Calcium

import fem_crista
from fem_crista import Field, InputError, Placed, Term, with_values

ROOT = Path(__file__).parents[2]
SPOT = [{"point": ["10 nm", "0 nm", "20 nm"], "width": "8 nm", "rate": "600 / s"}]
ON_TRIANGLES = {
    "geometry.length": "40 nm",
    "model.domain": "surface",
    "mesh.size": "10 nm",
    "calcium.curvature": "2500 nm",
    "calcium.channels": SPOT,
    "calcium.pumps": [{"region": "tube", "rate": "1e6 nm^2/s"}],
    "time": {"duration": "20 ms", "step": "2 ms", "scheme": "bdf2"},
}


def as_protons(case, **more):
    own = case.calcium
    sources, sinks = ([dict(entry) for entry in side] for side in (own.channels, own.pumps))
    protons = {"diffusivity": own.diffusivity, "baseline": own.baseline}
    values = {
        "protons": protons | {"sources": sources, "sinks": sinks} | more,
        "coupling": {"reference": "1 / nm^2", "curvature": f"{float(own.curvature)} / nm"},
    }
    return with_values(case, values, terms=[])


def fields(frame):
    return frame.columns if isinstance(frame, fem_crista.Profile) else frame.fields


def assert_same(result, protons, bound=1e-8):
    names = {"proton_count": "calcium_total"} | {
        f"h{end}_per_nm2": f"calcium{end}_per_nm2" for end in ("", "_min", "_max")
    }
    assert len(result.frames) == len(protons.frames)
    for key in fields(protons.frames[0]):
        expected = np.concatenate([fields(frame)[key] for frame in protons.frames])
        found = np.concatenate([fields(frame)[names.get(key, key)] for frame in result.frames])
        # Velocities are differences of the shapes, and are solved for less closely.
        assert relative_error(found, expected) < bound * (100 if "per_s" in key else 1), key
    forces = np.abs([v for key, v in protons.history.items() if "force" in key]).max()
    for key, expected in protons.history.items():
        if "force" in key:
            assert np.abs(result.history[key] - expected).max() < bound * forces, key
        elif key != "proton_balance_error" and expected.any():
            assert relative_error(result.history[names.get(key, key)], expected) < bound, key
    assert result.summary["calcium_balance_error"] < 1e-9


class Killed(Exception):
    pass


def run_in_two_parts(case, folder, monkeypatch, stop):
    def kill(step):
        if step.index == stop:
            raise Killed

    monkeypatch.setattr("fem_crista.runner.CHECKPOINT_INTERVAL_S", 1e-9)
    with pytest.raises(Killed):
        fem_crista.run(case, folder, progress=kill)
    indices = []
    fem_crista.run(case, folder, resume=True, progress=lambda step: indices.append(step.index))
    assert indices[0] == stop
    return fem_crista.load_result(folder, terms=case.terms)


@pytest.mark.parametrize(
    ("values", "stop"), [({}, 19), extended(ON_TRIANGLES, 10)], ids=["curve", "surface"]
)
@pytest.mark.extended
def test_it_equals_the_protons_through_a_remeshing_and_a_resume(
    values, stop, tmp_path, monkeypatch
):
    case = with_values(CASE, values)
    result = run_in_two_parts(case, tmp_path, monkeypatch, stop)
    assert result.summary["mesh_renewals"] >= 1
    assert_same(result, fem_crista.simulate(as_protons(case)))


@pytest.mark.parametrize(
    "values",
    [
        {"drive": None, "time": {"steady": True}},
        {"model.area": "inextensible", "ends.tip": "mirror", "time.periods": 0.3},
        {"model.scaffold": True, "membrane.bending_modulus": "0.02 pN*nm", "time.periods": 0.3},
    ],
    ids=["steady", "inextensible", "scaffold"],
)
def test_it_equals_the_protons_with_other_options(values):
    case = with_values(CASE, values | {"mesh.size": "2 nm"})
    # The steps towards a steady state, which place the nodes, are solved loosely.
    bound = 1e-6 if case.time.steady else 1e-8
    assert_same(fem_crista.simulate(case), fem_crista.simulate(as_protons(case)), bound)


def test_the_step_control_watches_it():
    values = {"mesh.size": "2 nm", "calcium.curvature": "0 nm"}
    time = {"periods": 1, "tolerance": 1e-4, "scheme": "bdf2"}
    case = with_values(CASE, values | {"time": time})
    own, protons = (fem_crista.simulate(c).summary for c in (case, as_protons(case)))
    assert own["steps"] == pytest.approx(protons["steps"], rel=0.05)
    assert own["calcium_max_per_nm2"] == pytest.approx(protons["h_max_per_nm2"], rel=1e-3)


def test_it_has_the_modes_of_the_protons():
    case = with_values(CASE, {"mesh.size": "2 nm", "calcium.curvature": "600 nm"})
    own, protons = (
        fem_crista.stability(c, axisymmetric_only=True) for c in (case, as_protons(case))
    )
    assert own.growth_rates_per_s == pytest.approx(protons.growth_rates_per_s, rel=1e-6)


@pytest.mark.extended
def test_it_is_carried_and_drives_a_flow_as_the_protons_do():
    class Calcium(Term):
        """The whole density, and not its excess over the baseline of 3e-4."""

        channels, pumps = Placed("1/s"), Placed("nm^2/s")

        def fields(self):
            yield Field(
                "calcium",
                "1/nm^2",
                1e-4,
                initial=3e-4,
                diffusivity=1e7,
                advected=True,
                reservoir=True,
            )

        def reactions(self, state):
            return {"calcium": state.drive * (self.channels - self.pumps * state["calcium"])}

        def energy(self, state):
            return -0.5 * (state["calcium"] - 3e-4)

    shorter = with_values(CASE, {"mesh.size": "2 nm", "time.periods": 0.5})
    coupling = {"reference": "1e-4 / nm^2", "tension": -0.5}
    protons = with_values(as_protons(shorter, advection=True), {"coupling": coupling})
    placed = {name: VALUES["calcium"][name] for name in ("channels", "pumps")}
    case = with_values(with_values(protons, {"calcium": placed}, terms=[Calcium]), NO_PROTONS)
    own, expected = (fem_crista.simulate(c).profiles for c in (case, protons))
    assert relative_error(own["calcium_per_nm2"] - 3e-4, expected["h_per_nm2"]) < 1e-8
    assert relative_error(own["r_nm"], expected["r_nm"]) < 1e-8
    assert relative_error(own["v_s_nm_per_s"], expected["v_s_nm_per_s"]) < 1e-6


NO_PROTONS = {"protons": None, "coupling": None}


@pytest.mark.extended
def test_beside_the_protons_each_keeps_its_own_sources_and_both_bend():
    """Each has half the coupling, and calcium three times the density."""
    whole = with_values(CASE, {"mesh.size": "2 nm", "time.periods": 0.3})
    half = as_protons(with_values(whole, {"calcium.curvature": "750 nm"}))
    values = {"calcium": VALUES["calcium"], "calcium.curvature": "250 nm"}
    values |= {"calcium.baseline": "9e-4 / nm^2", "calcium.channels.0.rate": "1800 / s"}
    both = fem_crista.simulate(with_values(half, values, terms=[Calcium])).profiles
    expected = fem_crista.simulate(as_protons(whole)).profiles
    assert relative_error(both["calcium_per_nm2"], 3 * expected["h_per_nm2"]) < 1e-8
    for key in "h_per_nm2", "r_nm":
        assert relative_error(both[key], expected[key]) < 1e-8


@pytest.mark.extended
def test_two_ranks_agree_with_one(tmp_path):
    script = (
        "import fem_crista, second_field\n"
        f"case = fem_crista.with_values(second_field.CASE, {ON_TRIANGLES!r})\n"
        "fem_crista.run(case, 'out')"
    )
    paths = os.pathsep.join([str(ROOT / "demos"), os.environ.get("PYTHONPATH", "")])
    command = [Path(sys.executable).with_name("mpiexec"), "-n", "2", sys.executable, "-c", script]
    environment = os.environ | {"PYTHONPATH": paths}
    subprocess.run(command, cwd=tmp_path, env=environment, check=True, timeout=600)
    protons = fem_crista.simulate(as_protons(with_values(CASE, ON_TRIANGLES)))
    assert_same(fem_crista.load_result(tmp_path / "out"), protons)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("calcium")
    case = with_values(CASE, {"mesh.size": "2 nm", "time.periods": 0.25})
    return case, folder, fem_crista.run(case, folder)


def test_it_appears_in_every_output(stored):
    case, folder, summary = stored
    protons = fem_crista.simulate(as_protons(case))
    peak = pytest.approx(protons.summary["h_max_per_nm2"], rel=1e-4)
    assert summary["calcium_max_per_nm2"] == peak
    assert summary["calcium_min_per_nm2"] == pytest.approx(protons.summary["h_min_per_nm2"], 1e-7)
    assert summary["calcium_total"] == pytest.approx(protons.history["proton_count"][-1], 1e-7)
    assert meshio.read(folder / "final.vtu").point_data["calcium_per_nm2"].max() == peak
    for name, column in ("history", "calcium_max_per_nm2"), ("profiles", "calcium_per_nm2"):
        assert (
            np.genfromtxt(folder / f"{name}.csv", delimiter=",", names=True)[column].max() == peak
        )
    assert 'Attribute Name="calcium_per_nm2"' in (folder / "crista.xdmf").read_text()
    figures = fem_crista.estimate_error(case, summary=summary)["figures"]
    expected = fem_crista.estimate_error(as_protons(case))["figures"]["h_max_per_nm2"]
    assert figures["calcium_max_per_nm2"] == pytest.approx(expected, rel=1e-2)


def test_its_stored_case_needs_the_term(stored):
    case, folder, _ = stored
    assert fem_crista.load_case(folder / "case.toml", terms=[Calcium]).calcium == case.calcium
    with pytest.raises(InputError, match=r"calcium: unknown key.*terms="):
        fem_crista.load_case(folder / "case.toml")
    without = fem_crista.load_result(folder)
    assert without.case is None
    assert without.profiles["calcium_per_nm2"].any()


def test_an_edited_term_does_not_resume(stored):
    case, folder, _ = stored

    class Edited(Calcium):
        def moduli(self, state):
            return fem_crista.Moduli(0, 0, 2 * self.curvature * state["calcium"])

    Edited.__name__ = "Calcium"
    with pytest.raises(InputError, match="since it began: the term calcium"):
        fem_crista.run(with_values(case, {}, terms=[Edited]), folder, resume=True)
    with pytest.raises(InputError, match=r"since it began: calcium\.baseline"):
        fem_crista.run(with_values(case, {"calcium.baseline": "0 / nm^2"}), folder, resume=True)


def test_no_result_depends_on_what_was_asked_between_the_steps(stored):
    from fem_crista.simulation import Simulation

    simulation, rows = Simulation(stored[0]), []
    for step in simulation.steps():
        simulation.summary(), simulation.state(), simulation.frame(), simulation._model.own_time
        rows.append(step.measures)
    for key, values in fem_crista.simulate(stored[0]).history.items():
        assert [row[key] for row in rows] == values.tolist()

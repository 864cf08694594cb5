"""A user's reactions against closed forms, in time and at rest."""

import numpy as np
import pytest
import ufl
from reference_cases import orders, relative_error
from templates import template

import fem_crista
from fem_crista import Field, Parameter, SolverError, Term, with_values

R, D = 50.0, 1e6
AREA = 4 * np.pi * R**2


def on_a_sphere(term, values=None):
    tables = {
        "geometry": {"kind": "vesicle", "radius": f"{R} nm"},
        "model": {"mechanics": "rigid"},
        "time": {"steady": True},
    }
    case = fem_crista.make_case(tables, terms=[Decay])
    return fem_crista.simulate(with_values(case, values or {}, terms=[term]))


class Decay(Term):
    rate = Parameter("1/s", "500 / s")

    def fields(self):
        yield Field("c", "", scale=1.0, diffusivity=D)

    def reactions(self, state):
        return {"c": self.rate * (1 + state.z / R - state["c"])}


@pytest.mark.parametrize(
    ("domain", "sizes"), [("axisymmetric", [16, 8, 4]), ("surface", [32, 16, 8])]
)
def test_a_field_converges_at_third_order(domain, sizes):
    errors = []
    for size in sizes:
        frame = on_a_sphere(Decay, {"model.domain": domain, "mesh.size": f"{size} nm"}).frames[0]
        curve = domain == "axisymmetric"
        z, c = (
            (frame.columns["z_nm"], frame.columns["c"])
            if curve
            else (frame.points[:, 2], frame.fields["c"])
        )
        errors.append(np.sqrt(np.mean((c - 1 - z / R * 500 / (500 + 2 * D / R**2)) ** 2)))
    assert orders(errors).mean() > 2.7
    assert errors[-1] < 1e-4


def test_the_place_across_the_axis_is_that_of_the_surface():
    class Sideways(Decay):
        def reactions(self, state):
            return {"c": self.rate * ((state.x + 2 * state.y) / R - state["c"])}

    frame = on_a_sphere(Sideways, {"model.domain": "surface"}).frames[0]
    exact = frame.points @ [1, 2, 0] / R * 500 / (500 + 2 * D / R**2)
    assert relative_error(frame.fields["c"], exact) < 1e-3


class Binding(Term):
    """a + b ⇌ ab, faster in the north, with a dissociation constant of 1."""

    rate = Parameter("1/s", "1e3 / s")

    def fields(self):
        for name, initial in ("a", 3.0), ("b", 2.0), ("ab", 0.0):
            yield Field(name, "", scale=1.0, initial=initial, diffusivity=D)

    def reactions(self, state):
        rate = self.rate * (2 + state.z / R) * (state["a"] * state["b"] - state["ab"])
        return {"a": -rate, "b": -rate, "ab": rate}


@pytest.mark.parametrize("rate", [1e-3, 1e3, 1e9])
def test_a_steady_state_keeps_what_the_reactions_conserve(rate):
    result = on_a_sphere(Binding, {"binding.rate": f"{rate} / s"})
    bound = 3 - np.sqrt(3)
    for name, exact in ("a", 3 - bound), ("b", 2 - bound), ("ab", bound):
        assert result.profiles[name] == pytest.approx(exact, rel=1e-7)
    assert not result.summary["warnings"]


def test_each_balance_holds_in_time():
    result = on_a_sphere(
        Binding, {"time": {"duration": "1 ms", "tolerance": 1e-3, "scheme": "bdf2"}}
    )
    history = result.history
    assert history["a_total_nm2"] + history["ab_total_nm2"] == pytest.approx(
        3 * history["area_nm2"], rel=1e-10
    )
    assert history["ab_total_nm2"][-1] > AREA
    assert max(result.summary[f"{name}_balance_error"] for name in ("a", "b", "ab")) < 1e-9


class Logistic(Term):
    rate, seed = Parameter("1/s", "1e9 / s"), Parameter("", 0.01)

    def fields(self):
        yield Field("c", "", scale=1.0, initial=self.seed, diffusivity=D)

    def reactions(self, state):
        return {"c": self.rate * state["c"] * (1 - state["c"])}


def test_the_steps_follow_a_reaction_that_is_far_faster_than_diffusion():
    time = {"duration": "10 ns", "tolerance": 1e-6, "scheme": "bdf2"}
    history = on_a_sphere(Logistic, {"time": time}).history
    assert history["c_max"] == pytest.approx(1 / (1 + 99 * np.exp(-1e9 * history["t_s"])), rel=1e-3)


@pytest.mark.parametrize("rate", [1e-2, 1e3, 1e9])
def test_a_steady_run_takes_the_branch_that_time_would(rate):
    assert on_a_sphere(Logistic, {"logistic.rate": f"{rate} / s"}).profiles["c"] == pytest.approx(
        1, rel=1e-7
    )


def test_an_unstable_steady_state_of_a_field_earns_a_warning():
    values = {"logistic.rate": "300 / s", "logistic.seed": 0}
    assert "One mode grows at 300 / s." in on_a_sphere(Logistic, values).summary["warnings"][0]


def test_a_source_with_no_sink_has_no_steady_state():
    class Source(Decay):
        def reactions(self, state):
            return {"c": self.rate}

    with pytest.raises(SolverError, match="No steady state"):
        on_a_sphere(Source, {"source.rate": "1e-3 / s"})


def test_a_reaction_can_drain_the_protons():
    class Leak(Term):
        rate = Parameter("1/s")

        def reactions(self, state):
            return {"h": -self.rate * state["h"]}

    case = with_values(
        template("protons"), {"model.domain": "axisymmetric", "protons.baseline": "0 / nm^2"}
    )
    leaking = with_values(case, {"protons.sinks": None, "leak.rate": "40 / s"}, terms=[Leak])
    # Half of the band lies beyond the pole.
    assert fem_crista.simulate(leaking).history["proton_count"] == pytest.approx(300 / 40, rel=1e-9)


@pytest.mark.extended
def test_the_modes_of_fields_leave_out_what_is_conserved():
    class Exchange(Term):
        def fields(self):
            yield Field("a", "", scale=1.0, initial=1.0, diffusivity=1e4)
            yield Field("b", "1/nm^2", scale=1e-3, diffusivity=1e4)

        def reactions(self, state):
            rate = 3 * state["a"] - 4e3 * state["b"]
            return {"a": -rate, "b": 1e-3 * rate}

    values = {"protons": None, "coupling": None, "ends": {"junction": "mirror", "tip": "mirror"}}
    case = with_values(template("bulge"), values, terms=[Exchange])
    rates = fem_crista.stability(case, count=4, axisymmetric_only=True).growth_rates_per_s
    wave = 1e4 * (np.pi / 150) ** 2
    assert -rates == pytest.approx([wave, 7, wave + 7, 4 * wave], rel=1e-5)


def test_a_conditional_switches_with_its_parameter():
    class Cap(Decay):
        height = Parameter("nm", "0 nm")

        def reactions(self, state):
            return {"c": self.rate * (ufl.conditional(self.height > 10, 2, 1) - state["c"])}

    found = [on_a_sphere(Cap, {"cap.height": f"{z} nm"}).summary["c_max"] for z in (5, 15)]
    assert found == pytest.approx([1, 2], rel=1e-9)


class Pulse(Term):
    """A pulse of a switches b on, or else leaves a mark on it."""

    switches = Parameter("", 1)

    def fields(self):
        yield Field("a", "", scale=1.0, initial=1.0, diffusivity=D)
        yield Field("b", "", scale=1.0, diffusivity=D)

    def reactions(self, state):
        a, b = state["a"], state["b"]
        switch = a + b * (b - 0.3) * (1 - b)
        return {"a": -1e3 * a, "b": 1e3 * ufl.conditional(self.switches > 0, switch, a * (1 - b))}


def test_a_steady_state_remembers_a_field_that_has_decayed():
    assert on_a_sphere(Pulse).profiles["b"] == pytest.approx(1)


def test_a_steady_state_that_depends_on_the_way_is_refused():
    with pytest.raises(SolverError, match=r"Where b comes to rest depends on the way"):
        on_a_sphere(Pulse, {"pulse.switches": 0})


class Bistable(Term):
    scale, start = Parameter(), Parameter()

    def fields(self):
        yield Field("c", "", scale=self.scale, initial=self.start * 1e-4, diffusivity=D)

    def reactions(self, state):
        c = state["c"] / 1e-4
        return {"c": c * (c - 0.3) * (1 - c)}


@pytest.mark.parametrize("scale", [1e-12, 1])
@pytest.mark.parametrize(("start", "end"), [(0.25, 0), (0.35, 1), (0.7, 1)])
def test_the_scale_of_a_field_does_not_choose_its_steady_state(scale, start, end):
    result = on_a_sphere(Bistable, {"bistable": {"scale": scale, "start": start}})
    assert result.profiles["c"] / 1e-4 == pytest.approx(end, abs=1e-7)


def test_a_reaction_that_cancels_only_over_the_whole_sphere_conserves_nothing():
    class Tilted(Decay):
        def reactions(self, state):
            return {"c": self.rate * state.z / R * state["c"]}

    # In Legendre polynomials, z couples each degree to its neighbours.
    degrees = np.arange(20)
    coupling = np.diag(500 * degrees[1:] / np.sqrt(4 * degrees[1:] ** 2 - 1), 1)
    matrix = coupling + coupling.T - np.diag(D / R**2 * degrees * (degrees + 1))
    (warning,) = on_a_sphere(Tilted).summary["warnings"]
    assert f"grows at {np.linalg.eigvalsh(matrix).max():.3g} / s" in warning


def test_the_summary_has_the_largest_value_of_a_field_whatever_its_name():
    class Fading(Term):
        def fields(self):
            yield Field("motive_force", "", scale=1.0, initial=1.0, diffusivity=D)

        def reactions(self, state):
            return {"motive_force": -1e3 * state["motive_force"]}

    summary = on_a_sphere(Fading, {"time": {"duration": "2 ms", "step": "1 ms"}}).summary
    assert (summary["motive_force_min"], summary["motive_force_max"]) == pytest.approx((0.25, 1))

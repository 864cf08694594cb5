"""The curvature in a user's reactions, and formulas that a term marks as outputs."""

import numpy as np
import pytest
import ufl
from area_difference import tube
from reference_cases import orders

import fem_crista
from fem_crista import Field, InputError, Output, Parameter, SolverError, Term, with_values
from fem_crista.preview import preview


class Sensor(Term):
    """A protein that binds in proportion to the curvature, and leaves at a constant rate."""

    binding = Parameter("1/(nm*s)", "6 / (nm*s)")
    release = Parameter("1/s", "2 / s")
    pull = Parameter("pN/nm", "0 pN/nm")

    def fields(self):
        yield Field("bar", "1/nm^2", scale=0.1, diffusivity=1e3)

    def reactions(self, state):
        return {"bar": self.binding * state.curvature - self.leaving(state)}

    @Output("1/(nm^2*s)")
    def leaving(self, state):
        return self.release * state["bar"]

    @Output("1/nm")
    def bent(self, state):
        return state.curvature


class PullingSensor(Sensor):
    def energy(self, state):
        return self.pull


def rigid(geometry, **tables):
    fixed = {"geometry": geometry, "model": {"mechanics": "rigid"}, "time": {"steady": True}}
    return fem_crista.make_case(fixed | {"sensor": {"pull": None}} | tables, terms=[Sensor])


@pytest.mark.parametrize(("domain", "bound"), [("axisymmetric", 1e-6), ("surface", 1e-3)])
def test_a_rigid_sphere_has_the_curvature_two_over_its_radius(domain, bound):
    model = {"mechanics": "rigid", "domain": domain}
    result = fem_crista.simulate(rigid({"kind": "vesicle", "radius": "20 nm"}, model=model))
    summary, frame = result.summary, result.frames[-1]
    assert summary["bar_total"] / summary["area_nm2"] == pytest.approx(0.3, rel=bound)
    assert summary["bent_mean_per_nm"] == pytest.approx(0.1, rel=bound)
    assert summary["leaving_mean_per_nm2_per_s"] == pytest.approx(0.6, rel=bound)
    fields = frame.fields if domain == "surface" else frame.columns
    assert fields["leaving_per_nm2_per_s"] == pytest.approx(0.6, rel=30 * bound)


def test_the_curvature_of_a_rigid_profile_converges_at_second_order():
    z = np.linspace(0, 40, 401)
    profile = {"kind": "mesh", "unit": "nm", "points": np.column_stack([z, 10 * np.cosh(z / 20)])}
    errors = []
    for size in 8, 4, 2:
        columns = (
            fem_crista.simulate(rigid(profile, mesh={"size": f"{size} nm"})).frames[-1].columns
        )
        r, slope = columns["r_nm"], np.sinh(columns["z_nm"] / 20) / 2
        exact = 1 / (r * np.hypot(1, slope)) - r / 400 / np.hypot(1, slope) ** 3
        errors.append(np.abs(columns["bent_per_nm"] - exact).max())
    assert orders(errors).min() > 1.7


def test_a_moving_tube_has_its_present_curvature_and_not_its_first():
    """The added tension 3σ halves the radius."""
    values = {"geometry.length": "3 nm", "pulling_sensor.pull": "3e-4 pN/nm"}
    result = fem_crista.simulate(with_values(tube(0), values, terms=[PullingSensor]))
    assert result.profiles["bent_per_nm"][-1] == pytest.approx(1 / 5, rel=1e-6)
    assert result.profiles["bar_per_nm2"][-1] == pytest.approx(3 / 5, rel=1e-6)


def test_outputs_are_stored_and_change_with_the_time(tmp_path):
    time = {"duration": "1 s", "step": "5 ms", "scheme": "bdf2"}
    fem_crista.run(rigid({"kind": "vesicle", "radius": "20 nm"}, time=time), tmp_path)
    stored = fem_crista.load_result(tmp_path)
    exact = 0.6 * -np.expm1(-2 * stored.history["t_s"])
    assert stored.history["leaving_mean_per_nm2_per_s"] == pytest.approx(exact, abs=1e-4)
    assert stored.profiles["leaving_per_nm2_per_s"][:, 7] == pytest.approx(exact, abs=1e-4)


def test_an_output_that_is_not_finite_stops_the_run():
    class Root(Sensor):
        @Output()
        def root(self, state):
            return ufl.sqrt(state.z / 20 - 1.5)

    case = with_values(rigid({"kind": "vesicle", "radius": "20 nm"}), {}, terms=[Root])
    with pytest.raises(SolverError, match="The output root is not finite"):
        fem_crista.simulate(case)


@pytest.mark.parametrize("name", ["bar", "curvature", "width_nm"])
def test_an_output_cannot_take_a_name_that_is_in_use(name):
    term = type("Odd", (Sensor,), {name: Output()(lambda self, state: state.drive)})
    with pytest.raises(InputError, match=f"odd: the name '{name}'"):
        with_values(tube(0), {}, terms=[term])


def test_a_mesh_must_state_its_inside_for_a_term_that_has_a_sign():
    class Bent(Term):
        def moduli(self, state):
            return fem_crista.Moduli(0, 0, 0.01)

    def sheet(term, **keys):
        x, y = (each.ravel() for each in np.meshgrid(*[np.linspace(-20, 20, 9)] * 2))
        corners = np.arange(81).reshape(9, 9)[:-1, :-1].reshape(-1, 1)
        faces = corners + np.array([0, 1, 10, 9])
        mesh = {"points": np.c_[x, y, (x**2 + y**2) / 100], "faces": faces}
        membrane = {"bending_modulus": "80 pN*nm", "tension": "0.1 pN/nm"}
        membrane |= dict.fromkeys(["bulk_viscosity", "shear_viscosity"], "1e-6 pN*s/nm")
        tables = {"geometry": {"kind": "mesh", "unit": "nm"} | mesh | keys, "membrane": membrane}
        tables |= {"model": {"mechanics": "nonlinear"}, "time": {"steady": True}}
        return fem_crista.make_case(tables, terms=[term])

    def warns(case):
        return any("'lumen' is assumed" in text for text in preview(case).warnings)

    with pytest.raises(InputError, match=r"sensor: geometry\.inside is required"):
        sheet(Sensor)
    assert sheet(Sensor, inside="matrix").geometry.inside == "matrix"
    assert warns(sheet(Bent))
    assert not warns(sheet(Bent, inside="lumen"))

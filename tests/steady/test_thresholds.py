"""Neutral modes at exact buckling thresholds, and crossings that lie close together."""

from types import SimpleNamespace

import pytest
from reference_cases import VISCOSITIES, extended
from scipy.special import jn_zeros
from tethers import DISC, KAPPA, RADIUS, SIGMA

import fem_crista
from fem_crista import Field, Parameter, Term, make_case, simulate, with_values
from fem_crista.solvers import spectrum

SURFACE = {"model.domain": "surface"}


def compressed_disc(share, waves=0):
    """A clamped disc buckles with m `waves` round it at σ = −κ (j / R)², j a zero of J_(m+1)."""
    tension = -share * KAPPA * (jn_zeros(waves + 1, 1)[0] / RADIUS) ** 2
    protons = {"prescribed": {"shape": "uniform", "amplitude": "1 / nm^2"}}
    coupling = {"reference": "1 / nm^2", "tension": tension / SIGMA - 1}
    return make_case(DISC | {"protons": protons, "coupling": coupling})


@pytest.mark.parametrize(
    ("share", "waves", "values", "count"),
    [
        (1, 0, {}, 1),
        (0.999, 0, {}, None),
        extended(1, 0, SURFACE, 1),
        extended(1, 1, SURFACE, 2),
        extended(0.99, 0, SURFACE, None),
    ],
)
def test_a_flat_disc_has_its_neutral_modes_where_it_buckles(share, waves, values, count):
    summary = simulate(with_values(compressed_disc(share, waves), values)).summary
    assert summary.get("neutral_modes") == count
    assert any("is unstable" in warning for warning in summary["warnings"]) == (waves > 0)


@pytest.mark.parametrize(("share", "stable"), [(0.999, True), (1, None), (1.001, False)])
def test_stability_gives_no_verdict_where_a_flat_disc_buckles(share, stable):
    assert fem_crista.stability(compressed_disc(share), axisymmetric_only=True).stable is stable


@pytest.mark.parametrize(
    ("share", "curvature", "values", "count"),
    [
        *((1, curvature, {}, 1) for curvature in (0.0, 0.02, -0.05)),
        (0.999, 0.02, {}, None),
        extended(1, 0.02, SURFACE, 5),
        extended(1, 0.04, SURFACE, 5),
        extended(0.99, 0.02, SURFACE, None),
    ],
)
def test_a_sphere_has_its_neutral_modes_where_it_buckles(share, curvature, values, count):
    pressure = -share * 2 * KAPPA * (6 - curvature * RADIUS) / RADIUS**3
    membrane = {"bending_modulus": f"{KAPPA} pN*nm", "spontaneous_curvature": f"{curvature} / nm"}
    tables = {
        "geometry": {"kind": "vesicle", "radius": f"{RADIUS} nm"},
        "model": {"mechanics": "nonlinear", "area": "fixed", "pressure": f"{pressure} pN/nm^2"},
        "membrane": membrane | VISCOSITIES,
        "time": {"steady": True},
    }
    assert simulate(with_values(make_case(tables), values)).summary.get("neutral_modes") == count


def test_a_failure_of_the_eigensolver_costs_a_steady_run_only_its_verdict(monkeypatch):
    class Failing(spectrum.SLEPc.EPS):
        def solve(self):
            raise SystemError("LAPACK's trexc has failed")

    monkeypatch.setattr(spectrum, "SLEPc", SimpleNamespace(EPS=Failing))
    summary = simulate(compressed_disc(0.5)).summary
    assert any("the search for its modes failed" in warning for warning in summary["warnings"])
    with pytest.raises(fem_crista.SolverError, match="No verdict"):
        fem_crista.stability(compressed_disc(0.5), axisymmetric_only=True)


class Windows(Term):
    """Two fields at rest at zero, whose growth rates are polynomials in the key `b`."""

    b, lines = Parameter("", 0), Parameter("", 0)
    low, high = Parameter("", 0.421), Parameter("", 0.425)

    def fields(self):
        for name in "u", "v":
            yield Field(name, "", scale=1.0, diffusivity=1e8)

    def reactions(self, state):
        above, below = self.b - self.low, self.high - self.b
        u = self.lines * -above + (1 - self.lines) * above * below
        v = self.lines * -below - (1 - self.lines)
        return {"u": 100 * u * state["u"], "v": 100 * v * state["v"]}


def follow_windows(values):
    tables = {"geometry": {"kind": "vesicle", "radius": "50 nm"}, "model": {"mechanics": "rigid"}}
    tables |= {"mesh": {"size": "20 nm"}, "time": {"steady": True}, "windows": values}
    case = make_case(tables, terms=[Windows])
    return fem_crista.branch(case, {"windows.b": (0.0, 0.8)}, axisymmetric_only=True)


@pytest.mark.parametrize("lines", [1, extended(0)])
def test_a_branch_finds_two_crossings_that_cancel_within_its_usual_step(lines):
    """With lines, two modes trade places. Without, one crosses zero and returns."""
    found = follow_windows({"lines": lines})
    assert [point["value"] for point in found.points] == pytest.approx([0.421, 0.425], abs=1e-5)
    assert not any("may cancel" in warning for warning in found.warnings)


@pytest.mark.extended
def test_a_branch_warns_of_crossings_that_are_closer_than_its_shortest_step():
    found = follow_windows({"lines": 1, "high": 0.4210001})
    assert any("two crossings may cancel" in warning for warning in found.warnings)

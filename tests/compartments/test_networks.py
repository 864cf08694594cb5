"""What a network conserves, its cycles, its lengths, and the path to its steady state."""

import numpy as np
import pytest
from compartments.chain import CHAIN
from compartments.shapes import MOLAR, SPEED, SUPPLIED, D, carrier, mitochondrion, rigid, solute
from reference_cases import VISCOSITIES, case, run
from rough_meshes import joined, sphere
from scipy.integrate import solve_ivp
from scipy.special import i0, i1

import fem_crista
from fem_crista import Parameter, Term, make_case, with_values
from fem_crista.chemistry.cycles import driven_cycles
from fem_crista.chemistry.multistability import may_be_multistable
from fem_crista.chemistry.network import network
from fem_crista.discretisation.domain_forms import DomainTotals
from fem_crista.preview import preview

SPHERE = {"kind": "vesicle", "radius": "20 nm"}


def rows(checked, label):
    return [value for name, value in preview(checked).values if name.startswith(label)]


def test_check_prints_what_is_conserved():
    assert rows(case("respiring_tube"), "conserved") == [
        "c + cD + cT + m + mD + mT",
        "ADP[matrix] + ATP[matrix] + c + cD + cT + mD + mT",
    ]
    closed = with_values(make_case(CHAIN), {"reactions.3": None})
    assert rows(closed, "conserved")[1] == (
        "A[lumen] + A[matrix] + A[cytosol] + 2 B[lumen] + 2 B[cytosol] + loaded"
    )


def test_check_prints_the_lengths_of_the_solutes_and_the_buffers():
    uptake = 5e-3 * 150 * 180 / (180 + 250)
    (length,) = rows(case("adp_tube"), "length over which the membrane uses up ADP[lumen]")
    assert float(length[:-3]) == pytest.approx(np.sqrt(15e6 * 45e-6 * MOLAR * 6 / uptake), rel=1e-2)
    (length,) = rows(case("buffered_lumen"), "length within which the buffers lag")
    free, protons = 2e-3 / (1 + 10**-0.4), 10**-7.2 + 10**-6.8
    assert float(length[:-3]) == pytest.approx(
        (1e10 * (free / 7e9 + protons / 1e8)) ** -0.5, rel=1e-2
    )
    (length,) = rows(make_case(CHAIN), "length over which B[lumen] reacts")
    assert float(length[:-3]) == pytest.approx(np.sqrt(1e6 / 300), rel=1e-2)


def test_a_cycle_is_reported_with_its_energy():
    assert not driven_cycles(case("respiring_tube"))
    biased = case("respiring_tube", {"reactions.4.forward": "700 / s"})
    assert [cycle.energy for cycle in driven_cycles(biased)] == pytest.approx([np.log(7)])
    assert any("1.95 kT" in text and "cD <-> mD" in text for text in preview(biased).warnings)
    assert [cycle.energy for cycle in driven_cycles(case("adp_tube"))] == [np.inf]


def test_a_second_route_to_atp_must_agree_with_the_synthase():
    constant = np.exp(-32e3 / (8.314462618 * 310))
    route = {"equation": "ADP[matrix] + Pi[matrix] <-> ATP[matrix]", "backward": "1 / s"}
    for factor, energies in (1, []), (np.e**3, [3]):
        reaction = route | {"forward": f"{factor * constant} / M / s"}
        cycles = driven_cycles(case("respiring_tube", {"reactions.6": reaction}))
        assert [cycle.energy for cycle in cycles] == pytest.approx(energies)


@pytest.mark.parametrize(("charge", "warns"), [(0, True), (1, False), (-1, True)])
def test_a_cycle_must_count_the_charge_of_its_protons(charge, warns):
    leak = {"equation": "c + H[lumen] -> c + H[matrix]", "forward": "1e7 / M / s", "charge": charge}
    warnings = preview(case("respiring_tube", {"reactions.6": leak})).warnings
    assert any("moves 1 protons" in text for text in warnings) == warns


def test_two_routes_for_one_solute_must_carry_the_same_charge():
    route = {"equation": "mT <-> cT", "forward": "200 / s", "backward": "20 / s"}
    warnings = preview(case("respiring_tube", {"reactions.6": route})).warnings
    assert any("`charge` of 1, but moves 0 protons" in text for text in warnings)


def test_opposite_one_way_steps_are_one_reversible_step():
    steps = [{"equation": e, "forward": "5 / s"} for e in ("a -> b", "b -> a")]
    protein = {"name": "p", "states": ["a", "b"], "count": 1}
    assert not driven_cycles(rigid(SPHERE, proteins=[protein], reactions=steps))


def test_a_steady_state_keeps_the_nucleotides_of_the_matrix():
    summary = run("respiring_tube", {"mesh.size": "5 nm"}).summary
    free = (summary["ADP_matrix_mean_uM"] + summary["ATP_matrix_mean_uM"]) * 1e-6 * MOLAR * 4e5
    at_start = 4e-3 * MOLAR * 4e5 + 5e-3 * summary["area_nm2"]
    bound = sum(summary[f"ANT_{state}_count"] for state in ("c", "cD", "cT", "mD", "mT"))
    assert free + bound == pytest.approx(at_start, rel=1e-9)


@pytest.mark.parametrize("time", [CHAIN["time"] | {"step": "0.5 ms"}, {"steady": True}])
def test_a_closed_system_keeps_its_molecules_across_a_free_mouth(time):
    closed = {"reactions.3": None, "time": time, "mesh.size": "3 nm"}
    history = fem_crista.simulate(with_values(make_case(CHAIN), closed)).history
    lumen, total = np.pi * 10**2 * 60, history["carrier_loaded_count"]
    for place, volume in ("lumen", lumen), ("cytosol", 3e4), ("matrix", 2e4):
        units = history[f"A_{place}_mean_uM"] + 2 * history.get(f"B_{place}_mean_uM", 0)
        total = total + units * 1e-6 * MOLAR * volume
    at_start = 1e-6 * MOLAR * (140 * lumen + 280 * 3e4 + 50 * 2e4)
    assert total == pytest.approx(at_start, rel=1e-9)


def test_proteins_that_pair_on_the_membrane():
    protein = {"name": "p", "states": ["single", "pair"], "density": "0.01 / nm^2"}
    pairing = {"equation": "2 single <-> pair", "forward": "300 nm^2/s", "backward": "2 / s"}
    summary = fem_crista.simulate(rigid(SPHERE, proteins=[protein], reactions=[pairing])).summary
    single = np.roots([2 * 150, 1, -0.01]).max()
    counts = summary["p_single_count"], summary["p_pair_count"]
    assert counts == pytest.approx(np.array([single, 150 * single**2]) * summary["area_nm2"])


@pytest.mark.parametrize("start", [1.5, 2.5])
def test_a_bistable_network_comes_to_the_state_that_its_start_leads_to(start):
    """Schlögl's reactions have the steady states 1, 2 and 3 mM, of which the middle one repels."""
    reactions = [
        {"equation": "2 A[lumen] <-> 3 A[lumen]", "forward": "6 / mM / s", "backward": "1/mM^2/s"},
        {"equation": "A[lumen] <->", "forward": "11 / s", "backward": "6 mM/s"},
    ]
    values = {"compartments.mixed": ["lumen"], "mesh.size": "10 nm"}
    bistable = rigid(SPHERE, values, solutes=[solute(lumen=f"{start} mM")], reactions=reactions)
    assert may_be_multistable(network(bistable))
    mean = fem_crista.simulate(bistable).summary["A_lumen_mean_uM"]
    assert mean == pytest.approx(1000 if start < 2 else 3000, rel=1e-6)


def test_a_carrier_that_its_substrate_blocks_may_be_bistable():
    blocked = {"equation": "loaded + ADP[lumen] <-> stuck", "forward": "1e8/M/s", "backward": "1/s"}
    changes = {"proteins.0.states": ["empty", "loaded", "stuck"], "reactions.2": blocked}
    assert may_be_multistable(network(case("adp_tube", changes)))
    assert not may_be_multistable(network(case("adp_tube")))


def test_a_saturated_carrier_empties_the_lumen_and_goes_no_further():
    """With a tiny Michaelis constant the uptake is of zero order, up to a front at √(D c R / j)."""
    summary = run("adp_tube", {"reactions.0.forward": "4e9 / M / s"}).summary
    flux, front = 5e-3 * 150, np.sqrt(15e6 * 45e-6 * MOLAR * 12 / 0.75)
    assert summary["uptake_per_s"] == pytest.approx(2 * np.pi * 12 * front * flux, rel=3e-2)


def test_each_sealed_region_keeps_its_own_amount(tmp_path):
    """Only the lumen round the matrix is supplied. A vesicle in the matrix keeps what it had."""
    points, faces = sphere(20, 400)
    inner = joined(sphere(50, 1500), (points, faces[:, ::-1]))
    geometry = mitochondrion(tmp_path, inner, sphere(65, 1500)) | {"pieces": "all"}
    keys = solute(lumen="10 uM", cytosol="100 uM", held=["cytosol"], permeability="free")
    result = fem_crista.simulate(rigid(geometry, {"mesh.size": "12 nm"}, solutes=[keys]))
    lumen = result.frames[-1].volumes["lumen"]
    exact = np.where(np.linalg.norm(lumen.points, axis=1) < 30, 10, 100)
    assert lumen.fields["A_lumen_uM"] == pytest.approx(exact, rel=1e-8)


def test_a_mixed_lumen_follows_a_shrinking_tube():
    """Suction shrinks the tube, which concentrates its solute, while a carrier takes that away."""
    tables = {
        "geometry": {"kind": "tube", "length": "40 nm", "radius": "20 nm"},
        "model": {"mechanics": "nonlinear", "pressure": "-2 kPa"},
        "membrane": {"bending_modulus": "82 pN*nm", "spontaneous_curvature": "0 / nm"}
        | VISCOSITIES,
        "ends": {"junction": "mirror", "tip": "mirror"},
        "compartments": {"mixed": ["lumen"], "matrix_volume": "1e5 nm^3"},
        "solutes": [solute(lumen="100 uM", matrix="0 uM")],
        "time": {"duration": "40 us", "tolerance": 1e-5, "scheme": "bdf2"},
        "mesh": {"size": "5 nm"},
    }
    history = fem_crista.simulate(make_case(tables | carrier(speed=1e5))).history
    t, volume = history["t_s"], history["volume_nm3"]
    assert abs(volume[-1] / volume[0] - 1) > 0.2
    assert history["lumen_volume_nm3"] == pytest.approx(volume, rel=1e-12)
    amount = history["A_lumen_mean_uM"] * volume
    total = amount + history["A_matrix_mean_uM"] * 1e5
    assert total == pytest.approx(100 * np.pi * 20**2 * 40, rel=1e-9)
    # The carriers keep their number, and so their conductance.
    conductance = 1e5 * 2 * np.pi * 20 * 40
    left = solve_ivp(
        lambda at, n: -conductance * n / np.interp(at, t, volume), t[[0, -1]], amount[:1], rtol=1e-8
    )
    assert amount[-1] == pytest.approx(left.y[0, -1], rel=1e-3)


class Uptake(Term):
    speed = Parameter("nm/s")

    def reactions(self, state):
        return {"A[lumen]": -self.speed * (state["A[lumen]"] - state["A[matrix]"])}


def test_a_users_term_reads_and_changes_a_solute_beside_the_membrane():
    tube = {"kind": "tube", "length": "60 nm", "radius": "20 nm"}
    values = {"compartments.open_ends": ["junction"], "mesh.size": "4 nm"}
    plain = rigid(tube, values, solutes=[SUPPLIED])
    own = with_values(plain, {"uptake.speed": f"{SPEED} nm/s"}, terms=[Uptake])
    k = (np.arange(100) + 0.5) * np.pi / 60
    conductances = 1 / (1 / SPEED + i0(20 * k) / (D * k * i1(20 * k)))
    exact = (
        1e-4
        * MOLAR
        * 2
        * np.pi
        * 20
        * (2 / 60 * np.sum((conductances - SPEED) / k**2) + SPEED * 60)
    )
    assert -fem_crista.simulate(own).summary["A_export_per_s"] == pytest.approx(exact, rel=1e-3)


def test_products_from_zero_are_exact_and_balanced_whatever_else_is_dissolved():
    solutes = [
        {"name": "salt", "lumen": "150 mM", "held": ["lumen"]},
        {"name": "A", "lumen": "100 nM", "held": ["lumen"]},
        *({"name": name, "lumen": "0 uM"} for name in "XY"),
    ]
    steps = {"A[lumen] -> X[lumen]": 10, "X[lumen] -> Y[lumen]": 1000, "Y[lumen] -> A[lumen]": 300}
    summary = fem_crista.simulate(
        rigid(
            SPHERE,
            {"compartments.mixed": ["lumen"], "mesh.size": "8 nm"},
            solutes=solutes,
            reactions=[{"equation": text, "forward": f"{k} / s"} for text, k in steps.items()],
            time={"duration": "5 ms", "tolerance": 1e-5, "scheme": "bdf2"},
        )
    ).summary
    exact = (1 - (1000 * np.exp(-1.5) - 300 * np.exp(-5)) / 700) / 300
    assert summary["Y_lumen_mean_uM"] == pytest.approx(exact, rel=2e-4)
    assert summary["solute_balance_error"] < 1e-9


def test_a_steady_state_whose_flux_has_run_down_is_balanced():
    closed = case("adp_tube", {"solutes.0.permeability": None, "mesh.size": "4 nm"})
    summary = fem_crista.simulate(closed).summary
    assert abs(summary["uptake_per_s"]) < 1e-6
    assert max(summary["state_balance_error"], summary["solute_balance_error"]) < 1e-9


@pytest.mark.extended
def test_a_solute_that_piles_up_has_no_steady_state():
    values = {"solutes.0.held": ["cytosol"], "compartments.matrix_volume": "1e5 nm^3"}
    with pytest.raises(fem_crista.SolverError, match="piles up"):
        fem_crista.simulate(case("adp_tube", values | {"mesh.size": "6 nm"}))


def test_a_lumen_that_starts_above_the_cytosol_has_the_cytosols_length():
    lengths = [
        rows(case("adp_tube", {"solutes.0.lumen": start}), "length over which the membrane")
        for start in ("45 uM", "5 mM")
    ]
    assert lengths[0] == lengths[1] != []


def test_a_state_follows_the_slow_mode_of_its_solute():
    steps = {
        "-> A[lumen]": "100 uM/s",
        "A[lumen] ->": "1 / s",
        "a + A[lumen] -> b + A[lumen]": "1e6 / M / s",
        "b -> a": "100 / s",
    }
    sensing = rigid(
        SPHERE,
        {"compartments.mixed": ["lumen"], "mesh.size": "8 nm"},
        solutes=[{"name": "A", "lumen": "100 uM"}],
        proteins=[{"name": "p", "states": ["a", "b"], "count": 10}],
        reactions=[{"equation": text, "forward": k} for text, k in steps.items()],
    )
    found = fem_crista.stability(sensing, count=1, axisymmetric_only=True)
    assert found.growth_rates_per_s == pytest.approx([-1])
    # Half of the protein is in each state, so (200 − 1) δb = 100 × 0.5 δA, in shares of each.
    mode = found.modes[0].columns
    assert mode["mode_p_b"][1:-1] == pytest.approx(50 / 199 * mode["mode_A_lumen"][1:-1], rel=1e-5)


def test_the_volumes_of_the_matrix_and_the_cytosol_are_reported():
    brief = {"time": {"duration": "0.1 ms", "step": "0.1 ms"}, "mesh.size": "5 nm"}
    summary = fem_crista.simulate(with_values(make_case(CHAIN), brief)).summary
    volumes = [summary[f"{place}_volume_nm3"] for place in ("matrix", "cytosol")]
    assert volumes == pytest.approx([2e4, 3e4], rel=1e-9)


def test_the_balance_errors_measure_amounts_that_are_miscounted(monkeypatch):
    assemble = DomainTotals.assemble

    def miscounted(totals):
        return {k: v * (1.001 if k.endswith(" amount") else 1) for k, v in assemble(totals).items()}

    monkeypatch.setattr(DomainTotals, "assemble", miscounted)
    decaying = rigid(
        SPHERE,
        {"mesh.size": "8 nm"},
        solutes=[solute(lumen="100 uM")],
        proteins=[{"name": "p", "states": ["a", "b"], "count": 10}],
        reactions=[{"equation": text, "forward": "1 / s"} for text in ("A[lumen] ->", "a -> b")],
        time={"duration": "1 s", "step": "1 s"},
    )
    summary = fem_crista.simulate(decaying).summary
    # One backward Euler step uses up half of the solute, and turns half of the protein into b.
    # With a = total − b, the rate counts as a gain of the total and a loss of b.
    assert summary["solute_balance_error"] == pytest.approx(0.5e-3 / 1.001, rel=1e-5)
    assert summary["state_balance_error"] == pytest.approx(0.5e-3, rel=1e-5)

"""Two cases that must give the same numbers, for seeded combinations of the options."""

import numpy as np
import pytest
from reference_cases import extended
from relations.random_cases import (
    POWERS,
    RADIUS,
    RELAXATION,
    Value,
    agree,
    draw,
    figures,
    mapped,
    moved,
    nm,
    profile,
    solve,
)

import fem_crista
from fem_crista.case.writer import case_text
from fem_crista.models.nonlinear.mesh_motion import MeshMotion, Update


def seeds(*numbers, further=()):
    """The relations share their seeds, and so their compiled forms."""
    return pytest.mark.parametrize("seed", [*numbers, *map(extended, further)])


ON_CURVES = seeds(0, 4, further=(1, 2, 3, *range(5, 10)))
ON_TUBES = seeds(0, further=(5, 10, 15))
ON_HORNS = seeds(4, further=(9, 14, 19))
ON_SURFACES = seeds(0, further=(1, 2, 3))
OUTPUT_POWERS = {
    "_pN_per_nm2": POWERS["pN/nm^2"],
    "_pN_per_nm": POWERS["pN/nm"],
    "_per_nm2": POWERS["/ nm^2"],
    "_pN_nm": POWERS["pN*nm"],
    "_pN": (0, 0, 1, 0),
    "_nm3": (3, 0, 0, 0),
    "_nm2": (2, 0, 0, 0),
    "_nm": POWERS["nm"],
    "": (0, 0, 0, 0),
}


@ON_CURVES
@pytest.mark.extended
def test_other_scales_give_the_same_numbers_in_their_own_units(seed):
    case, random = draw(seed), np.random.default_rng(seed)
    # A power of ten keeps the rounding of the default mesh size.
    scales = np.array([10.0 ** random.choice([-1, 1, 2]), *10 ** random.uniform(-4, 4, 3)])
    scaled = mapped(case, lambda value: value * np.prod(scales ** POWERS[value.unit]))
    if "points" in case["geometry"]:
        scaled["geometry"]["points"] = case["geometry"]["points"] * scales[0]
    found = figures(solve(scaled))
    for key in found:
        powers = next(powers for end, powers in OUTPUT_POWERS.items() if key.endswith(end))
        found[key] /= np.prod(scales**powers)
    agree(found, figures(solve(case)), 1e-6)


@ON_TUBES
def test_a_tube_in_its_own_keys_is_the_profile_in_general_ones(seed):
    case = draw(seed)
    length = case["geometry"]["length"].number
    general = case | {"geometry": profile(np.linspace(0, length, 5), RADIUS)}
    own, girth = mapped(case, lambda value: value), 2 * np.pi * RADIUS
    own["membrane.reduced_curvature"] = own.pop("membrane.spontaneous_curvature").number * RADIUS
    own["coupling.curvature"] = own["coupling.curvature"].number * RADIUS
    for sink in own["protons"].get("sinks", []):
        sink["rate"] = Value(sink["rate"].number / girth, "nm/s")
    own = mapped(own, lambda v: Value(v.number * girth, "/ nm") if v.unit == "/ nm^2" else v)
    agree(figures(solve(own)), figures(solve(general)), 1e-6)


@seeds(0, 1, further=range(2, 10))
@pytest.mark.extended
def test_the_stored_case_with_the_linear_law_spelt_out_repeats_the_run(seed, tmp_path):
    def law(h, rest, change):
        return fem_crista.Moduli(*(a + h * b for a, b in zip(rest, change, strict=True)))

    result = solve(draw(seed))
    (tmp_path / "case.toml").write_text(case_text(result.case, tmp_path), "utf-8")
    again = fem_crista.simulate(fem_crista.load_case(tmp_path / "case.toml"), law)
    agree(figures(again), figures(result), 1e-9)


@ON_HORNS
def test_a_shifted_profile_in_the_reverse_order_is_the_same(seed):
    case = draw(seed)
    other = moved(case, shift=-7e3)
    other["geometry"]["points"] = other["geometry"]["points"][::-1]
    agree(figures(solve(other)), figures(solve(case)), 1e-6)


@ON_HORNS
def test_a_mirror_image_has_its_ends_swapped(seed):
    case = draw(seed)
    result, image = solve(case), solve(moved(case, sign=-1))
    expected = figures(result)
    forces = "junction_force_z_pN", "tip_force_z_pN"
    expected |= {one: -expected[other] for one, other in (forces, forces[::-1])}
    agree(figures(image), expected, 1e-5)
    for name, sign in (("r_nm", 1), ("v_s_nm_per_s", -1), ("u_n_nm", 1)):
        values = result.profiles[name][-1]
        assert sign * image.profiles[name][-1, ::-1] == pytest.approx(
            values, abs=1e-4 * np.abs(values).max()
        )


@ON_HORNS
def test_swapping_the_sides_turns_curvatures_and_pressures(seed):
    case = draw(seed)
    signed = {"membrane.spontaneous_curvature", "coupling.curvature", "model.pressure"} & set(case)
    turned = case | {key: case[key] * -1 for key in signed} | {"geometry.inside": "matrix"}
    result, other = solve(case), solve(turned)
    expected = {k: -v if "pressure" in k else v for k, v in figures(result).items()}
    agree(figures(other), expected, 1e-5)
    for name, values in result.profiles.items():
        sign = -1 if name in ("u_n_nm", "v_n_nm_per_s", "curvature_per_nm") else 1
        assert sign * other.profiles[name] == pytest.approx(
            values, abs=1e-4 * np.abs(values).max() + 1e-6
        )


@ON_CURVES
def test_sources_and_sinks_in_parts_act_as_their_totals(seed):
    case = draw(seed)
    parts = mapped(case, lambda value: value)
    for name in {"sources", "sinks"} & set(case["protons"]):
        (item,) = case["protons"][name]
        parts["protons"][name] = [item | {"rate": item["rate"] * share} for share in (0.3, 0.7)]
    if "prescribed" in case["protons"]:
        parts["protons"]["prescribed"]["amplitude"] *= 3
        parts["coupling.reference"] *= 3
    found = figures(solve(parts))
    if "prescribed" in case["protons"]:
        found |= {key: found[key] / 3 for key in ("h_min_per_nm2", "h_max_per_nm2")}
    agree(found, figures(solve(case)), 1e-7)


@ON_TUBES
def test_half_a_tube_with_a_mirror_is_half_of_the_whole(seed):
    half = draw(seed) | {"ends.tip": "mirror"}
    length, protons = half["geometry"]["length"].number, half["protons"]
    # A band has its share of the Gaussian on the membrane, so one on the mirror has half its rate.
    middle = {"position": nm(length), "width": nm(8)}
    if "prescribed" in protons:
        protons["prescribed"] |= middle | {"shape": "gaussian"}
    else:
        everywhere = {"curvature_above": Value(0.0, "/ nm")}
        protons["sources"] = [middle | {"rate": protons["sources"][0]["rate"] * 2}]
        protons["sinks"] = [everywhere | {"rate": protons["sinks"][0]["rate"]}]
    whole = mapped(half, lambda value: value)
    whole |= {"geometry.length": nm(2 * length), "ends.tip": half["ends"]["junction"]}
    for sink in whole["protons"].get("sinks", []):
        sink["rate"] *= 2
    expected = figures(solve(half))
    for key in ("area_nm2", "volume_nm3", "energy_pN_nm", "bending_energy_over_8pi_kappa"):
        expected[key] *= 2
    expected["tip_force_z_pN"] = -expected["junction_force_z_pN"]
    agree(figures(solve(whole)), expected, 1e-3)


@ON_CURVES
def test_a_long_run_ends_in_the_steady_state(seed):
    case = draw(seed) | {"drive": None}
    steady = solve(case | {"time": {"steady": True}})
    long = solve(case | {"time": {"duration": Value(1e3 * RELAXATION, "s"), "tolerance": 3e-2}})
    last = {key: values[-1] for key, values in long.history.items()}
    expected = {key: value for key, value in figures(steady).items() if key in last}
    agree(last, expected, 2e-3, same_path=False)


def renewing(monkeypatch):
    """A new mesh after every third step."""
    check = MeshMotion.observe

    def distorted(self, *arguments):
        check(self, *arguments)
        self.checks = getattr(self, "checks", 0) + 1
        if self.checks in (3, 6):
            self.due = Update.NEW_MESH

    monkeypatch.setattr(MeshMotion, "observe", distorted)


def free_and_in_time(seed):
    case = draw(seed)
    for key in ("model.scaffold", "model.anchoring_length"):
        case.pop(key, None)
    # BDF2 starts afresh on a new mesh.
    return case | {"drive": None, "time": {"duration": "40 us", "step": "5 us"}}


@seeds(0, 1, 2, 4, further=(5, 6, 7, 9))
@pytest.mark.extended
def test_new_meshes_change_nothing(seed, monkeypatch):
    case = free_and_in_time(seed)
    plain = solve(case)
    renewing(monkeypatch)
    renewed = solve(case)
    assert renewed.summary["mesh_renewals"] >= 2
    agree(figures(renewed), figures(plain), 2e-3, same_path=False)


@ON_SURFACES
@pytest.mark.extended
def test_triangles_agree_with_the_curve(seed):
    case = draw(seed)
    agree(figures(solve(case | {"model.domain": "surface"})), figures(solve(case)), 1e-2)


@seeds(1)
@pytest.mark.extended
def test_renewed_triangles_agree_with_the_curve(seed, monkeypatch):
    case = free_and_in_time(seed)
    curve = solve(case)
    renewing(monkeypatch)
    surface = solve(case | {"model.domain": "surface"})
    assert surface.summary["mesh_renewals"] >= 2
    agree(figures(surface), figures(curve), 1e-2, same_path=False)

"""Separate pieces of one mesh do not feel each other."""

import numpy as np
import pytest
from reference_cases import VISCOSITIES, relative_error
from rough_meshes import joined, tube

import fem_crista
from fem_crista.inputs import limits
from fem_crista.mesh.measures import node_areas, pieces
from fem_crista.simulation import Simulation

NEAR = tube(16, 9, length=30)
FAR = tube(16, 7, radius=12, length=20)
FAR[0][:] += [70, 0, 300]


def pumped(meshes, time, **model):
    """Protons come and go on the near tube alone."""
    points, faces = joined(*meshes)
    near = points[:, 2].min() == 0
    source, sink = ({"point": [f"{x} nm", "0 nm", "15 nm"], "width": "12 nm"} for x in (10, -10))
    geometry = {"points": points, "faces": faces, "unit": "nm", "inside": "lumen", "pieces": "all"}
    return fem_crista.make_case(
        {
            "geometry": {"kind": "mesh", "smoothing": "0 nm", **geometry},
            "model": {"mechanics": "nonlinear", **model},
            "membrane": VISCOSITIES
            | {
                "spontaneous_curvature": "0.04 / nm",
                "bending_modulus": "10 pN*nm",
                "tension": "0.042 pN/nm",
            },
            "coupling": {"reference": "1e-3 / nm^2", "curvature": "0.1 / nm"},
            "protons": {
                "diffusivity": "1e7 nm^2/s",
                "baseline": "0.01 / nm^2",
                "sources": [source | {"rate": "1e5 / s"}] * int(near),
                "sinks": [sink | {"rate": "1e7 nm^2/s"}] * int(near),
            },
            "time": time,
            "mesh": {"size": "6 nm"},
        }
    )


def displacement(result, near):
    frame = result.frames[-1]
    own = (frame.points[:, 2] < 150) == near
    return np.linalg.norm(frame.fields["displacement_nm"][own], axis=1).max()


@pytest.mark.extended
def test_each_piece_keeps_its_own_volume_and_has_its_own_pressure():
    time = {"duration": "0.2 ms", "step": "40 us"}
    near, far, both = (
        fem_crista.simulate(pumped(meshes, time, volume="fixed"))
        for meshes in ([NEAR], [FAR], [NEAR, FAR])
    )
    key = "pressure_multiplier_pN_per_nm2"
    own = [value for name, value in both.summary.items() if name.endswith(f"_{key}")]
    alone = [near.summary[key], far.summary[key]]
    assert abs(alone[0] - alone[1]) > 0.15 * np.abs(alone).max()
    assert sorted(own) == pytest.approx(sorted(alone), rel=2e-2)
    areas = [near.summary["area_nm2"], far.summary["area_nm2"]]
    assert both.summary[key] == pytest.approx(np.average(alone, weights=areas), rel=2e-2)
    assert displacement(both, True) == pytest.approx(displacement(near, True), rel=2e-2)
    assert displacement(both, False) < 0.02 * displacement(both, True)
    for name in ("area_nm2", "volume_nm3", "energy_pN_nm"):
        assert both.summary[name] == pytest.approx(near.summary[name] + far.summary[name], 1e-3)


@pytest.mark.extended
def test_a_new_reference_moves_no_protons_or_volume_between_pieces():
    case = pumped([NEAR, FAR], {"duration": "0.2 ms", "step": "20 us"}, volume="fixed")
    simulation = Simulation(fem_crista.with_values(case, {"coupling.curvature": "0.6 / nm"}))
    membrane, volumes = simulation._model.integrator, []
    for step in simulation.steps():
        now, diagnostics = membrane.solution, membrane.discretisation.diagnostics
        volumes.append(diagnostics.by_piece(now.reference, now.flat, now.drive)["volume"])
        if step.index in (3, 6):
            membrane.mesh_motion.due = step.index // 3
    frame, summary = simulation.frame(), simulation.summary()
    assert summary["mesh_renewals"] >= 1
    assert relative_error(np.array(volumes), volumes[0]) < 1e-9
    surface = membrane.solution.surface
    counts = np.abs(np.bincount(pieces(surface), node_areas(surface) * frame.fields["h_per_nm2"]))
    assert counts.min() < 1e-12 * counts.max()
    assert summary["proton_balance_error"] < 1e-9


def test_too_many_pieces_with_their_own_volume_are_refused(monkeypatch):
    monkeypatch.setattr(limits, "MAX_PIECES", 1)
    with pytest.raises(fem_crista.InputError, match=r"geometry\.pieces: 2 pieces"):
        Simulation(pumped([NEAR, FAR], {"duration": "1 us", "step": "1 us"}, volume="fixed"))


@pytest.mark.extended
def test_a_stored_run_with_one_pressure_or_too_strong_a_source_is_not_resumed():
    case = pumped([NEAR, FAR], {"duration": "1 us", "step": "1 us"}, volume="fixed")
    state = Simulation(case).state()
    for key, values, fault in (
        ("model.past", state["model.past"][:, :-1], "share one area or volume"),
        ("model.spread_at_nodes", state["model.spread_at_nodes"] * [10, 1], "whole list's rate"),
    ):
        with pytest.raises(fem_crista.InputError, match=f"{fault}.*--force"):
            Simulation(case, state=state | {key: values})

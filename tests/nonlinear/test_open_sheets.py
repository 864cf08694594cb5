"""A run reports a volume only if its surface encloses one."""

import numpy as np
import pytest
from reference_cases import VISCOSITIES
from rough_meshes import joined, tube
from scipy.spatial import Delaunay

import fem_crista
from fem_crista.preview import preview
from fem_crista.simulation import Simulation


def sheet(side):
    """One face of a lamella 30 nm wide, slightly arched."""
    x, y = np.reshape(np.meshgrid(np.linspace(-60, 60, 13), np.linspace(0, 45, 6)), (2, -1))
    faces = Delaunay(np.column_stack([x, y])).simplices
    return np.column_stack([x, y, side * (15 - 0.001 * x**2)]), faces[:, ::side]


def rigid(points, faces):
    geometry = {"kind": "mesh", "unit": "nm", "points": points, "faces": faces}
    return fem_crista.make_case(
        {
            "geometry": geometry | {"inside": "lumen", "pieces": "all"},
            "model": {"mechanics": "rigid"},
            "protons": {"prescribed": {"shape": "uniform", "amplitude": "1 / nm^2"}},
            "time": {"duration": "1 s", "step": "1 s"},
        }
    )


SHEETS = rigid(*joined(sheet(1), sheet(-1)))


def test_two_open_sheets_have_no_volume_and_an_open_tube_has_its_own():
    sheets = fem_crista.simulate(SHEETS)
    assert "volume_nm3" not in {*sheets.summary, *sheets.history}
    found = fem_crista.simulate(rigid(*tube(48, 21))).summary["volume_nm3"]
    assert found == pytest.approx(np.pi * 10**2 * 60, rel=1e-2)


def test_a_fixed_volume_of_open_sheets_earns_a_warning():
    membrane = VISCOSITIES | {"bending_modulus": "82 pN*nm", "tension": "0.1 pN/nm"}
    values = {"model": {"mechanics": "nonlinear", "volume": "fixed"}, "membrane": membrane}
    warnings = preview(fem_crista.with_values(SHEETS, values)).warnings
    assert sum("enclose no volume" in text for text in warnings) == 1


def test_a_run_that_was_stored_with_such_a_volume_keeps_the_column_and_disowns_it():
    state = Simulation(SHEETS).state() | {"extremes.volume_nm3": np.array([9020.0, 9020.0])}
    resumed = Simulation(SHEETS, state=state)
    assert list(resumed.measures())[-2:] == ["area_nm2", "volume_nm3"]
    assert "volume_nm3" not in resumed.summary()
    assert any("encloses no volume" in text for text in resumed.summary()["warnings"])

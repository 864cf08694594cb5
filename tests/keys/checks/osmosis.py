"""Water, the electrical tension and a stored start, on a tube that stays a cylinder."""

import numpy as np
from keys.registry import File, check, to
from osmosis.swelling import (
    CHARGED,
    ELECTRICAL_TENSION,
    KAPPA,
    RADIUS,
    STEADY,
    TENSION,
    TUBE,
    radii_in_time,
    sealed,
    tube,
)

import fem_crista


@check(TUBE, pins=["compartments.water_permeability"], tolerance=1e-3)
def tube_that_water_swells(result):
    exact = radii_in_time(result.history["t_s"], sealed(200, 180))
    yield "radius", result.history["r_max_nm"] - RADIUS, exact - RADIUS


def _tube_under_voltage(is_on):
    dry = {"compartments.water_permeability": None, "solutes": None}
    case = TUBE | STEADY | CHARGED | dry | {"energetics.electrical_tension": is_on}

    @check(case, pins=["energetics.electrical_tension"], tolerance=1e-7, variant=str(is_on))
    def tube_under_voltage(result):
        tension = TENSION + is_on * ELECTRICAL_TENSION
        yield "radius", result.history["r_max_nm"][-1], np.sqrt(KAPPA / (2 * tension))
        yield "tension", result.history["tension_min_pN_per_nm"][-1], tension


_tube_under_voltage(True)
_tube_under_voltage(False)


def _stored_after(seconds):
    case = {"time.duration": f"{seconds} s"}
    return File(f"after_{seconds}", lambda path: fem_crista.run(tube(case), path))


@check(
    TUBE | {"initial.result": _stored_after(0.05), "initial.time": "2 s"},
    pins=[to("initial.result", _stored_after(0.06)), "initial.time"],
    tolerance=1e-3,
)
def tube_that_goes_on_swelling(result):
    times = result.history["t_s"]
    exact = radii_in_time(times - times[0] + 0.05, sealed(200, 180))
    yield "radius", result.history["r_max_nm"] - RADIUS, exact - RADIUS
    yield "clock", times[[0, -1]], [2, 2.1]

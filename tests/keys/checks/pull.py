"""A disc that is pulled at its centre."""

import numpy as np
import tethers
from keys.registry import check, to
from tethers import DISC

CAPPED = {"geometry.length": "20 nm", "membrane.reduced_curvature": 0, "membrane.tension": None}


@check(
    DISC | {"pull.height": "40 nm"},
    pins=["pull.height", "geometry.radius", to("geometry.kind", "capped_tube", CAPPED)],
    tolerance=2e-4,
)
def disc_pulled_to_a_height(result):
    yield "force", result.summary["pull_force_pN"], tethers.force(40)
    yield "reaction", result.summary["junction_force_z_pN"], -tethers.force(40), 1e-3
    yield "height", [result.summary["pull_height_nm"], result.profiles["z_nm"].max()], 40, 1e-9


@check(DISC | {"pull.force": "-0.01 pN"}, pins=["pull.force"], tolerance=2e-4)
def disc_pushed_gently(result):
    depth, area = 0.01 * tethers.compliance(), np.pi * tethers.RADIUS**2
    yield "height", result.summary["pull_height_nm"], -depth
    yield "force", result.summary["pull_force_pN"], -0.01
    yield "energy", result.summary["energy_pN_nm"] - tethers.SIGMA * area, -0.01 * depth / 2


@check(
    DISC
    | {"pull": {"height": "0.03 nm", "speed": "10 nm/s"}}
    | {"time": {"duration": "5 ms", "step": "1 ms"}},
    pins=["pull.speed"],
    tolerance=2e-4,
)
def disc_pulled_at_a_speed(result):
    heights = np.minimum(10 * result.history["t_s"], 0.03)
    yield "height", result.history["pull_height_nm"], heights
    yield "force", result.history["pull_force_pN"], heights / tethers.compliance()

"""A tube that pressure drives against itself and against a wall."""

from keys.registry import File, check, to
from keys.tubes import NONLINEAR_TUBE, R
from least_energy import Tube, tube_at_rest

BARE = NONLINEAR_TUBE | {"coupling": None}


def pressed(result, gap, **tube):
    exact, last = tube_at_rest(Tube(**tube), 40), result.frames[-1].columns
    yield "radius", last["r_nm"] - R, exact.r(last["z_nm"]) - R
    # The pressure works through the overlap, which is a thousandth of the gap.
    yield "energy", result.summary["energy_pN_nm"], exact.energy, 5e-4
    yield "gap", result.summary["min_gap_nm"], gap


@check(
    BARE | {"model.pressure": "-0.1 pN/nm^2", "contact.gap": "15 nm"},
    pins=["contact.gap"],
    tolerance=5e-3,
)
def tube_closes_to_its_gap(result):
    yield from pressed(result, 15, pressure=-0.1, limits=(7.5, None))


def sleeve(radius):
    return File("sleeve.csv", f"z,r\n-1,{radius}\n5,{radius}\n")


@check(
    BARE
    | {"model.pressure": "0.005 pN/nm^2", "contact.gap": "3 nm"}
    | {"contact.wall": sleeve(0.0135), "contact.wall_unit": "um"},
    pins=[to("contact.wall", sleeve(0.0137)), to("contact.wall_unit", "mm")],
    tolerance=5e-3,
)
def tube_swells_against_a_wall(result):
    yield from pressed(result, 3, pressure=0.005, limits=(None, 10.5))

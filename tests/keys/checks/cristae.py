"""Enzymes by number, cristae by number, and the opening of a walled lumen."""

import numpy as np
from compartments.shapes import SUPPLIED, D, carrier
from finite_volumes import Solver, band, tube
from keys.checks import energetics
from keys.checks.mesh_repairs import filling
from keys.registry import File, check, to, under
from keys.tubes import GIRTH, L, R
from made_cristae import TwoTubes
from rough_meshes import tube as tube_mesh

PUMPS, SYNTHASES = energetics.LISTS
AREA = GIRTH * L


def in_bands(pumps, synthases):
    """Each has the saturated rate of `energetics.BANDS`, but all of it on the membrane."""
    first = {"position": "12 nm", "width": "4 nm", "rate": None, "turnover": "150 / s"}
    second = {"position": "30 nm", "width": "5 nm", "rate": None, "turnover": "100 / s"}
    return energetics.enzymes(first | pumps, second | synthases)


def counted(result):
    shapes = band(12, 4, 1, L)[0], band(30, 5, 1, L)[0]
    crista = energetics.crista(tube(L, R, 2000), *shapes, (5 * 150 * 4, 15 * 100 * 2.7))
    yield from energetics.compared(result, Solver(crista).steady())
    yield "numbers", [result.summary["pumps"], result.summary["synthases"]], [5, 15]


check(
    in_bands({"count": 5.0}, {"density": f"{15 / AREA!r} / nm^2"}),
    [*under(PUMPS, "count", "turnover"), *under(SYNTHASES, "density", "turnover")],
    tolerance=1e-3,
    variant="pumps by count",
)(counted)
check(
    in_bands({"density": f"{5 / AREA!r} / nm^2"}, {"count": 15.0}),
    [f"{PUMPS}.density", f"{SYNTHASES}.count"],
    tolerance=1e-3,
    variant="pumps by density",
)(counted)

TUBES = TwoTubes()
FILES = {
    "file": File("inner.vtu", lambda path: TUBES.geometry(path.parent)),
    "outer": File("outer.vtu", lambda path: TUBES.geometry(path.parent)),
}


@check(
    filling((None, None))
    | {"geometry": {"kind": "mesh", "unit": "nm", "cristae": [1]} | FILES, "mesh.size": "6 nm"},
    [to("geometry.cristae", [2])],
    tolerance=5e-2,
)
def one_crista_alone(result):
    yield "area", result.summary["area_nm2"], TUBES.cristae[0].area


POINTS, FACES = tube_mesh(around=24, rings=25, radius=6.0, length=60.0)
UPTAKE = 1e3  # nm/s. It is so slow that the tube's section stays uniform


@check(
    {
        "geometry": {"kind": "mesh", "points": POINTS, "faces": FACES, "unit": "nm"},
        "geometry.inside": "lumen",
        "model.mechanics": "rigid",
        "mesh.size": "3 nm",
        "time.steady": True,
        "solutes": [SUPPLIED],
        "compartments.openings": [{"point": ["0 nm"] * 3, "diameter": "14 nm"}],
        **carrier(speed=UPTAKE),
    },
    [
        to("compartments.openings.0.point", ["0 nm", "0 nm", "60 nm"]),
        to("compartments.openings.0.diameter", "140 nm"),
    ],
    tolerance=1e-2,
)
def opening_at_one_end(result):
    last, k = result.frames[-1], np.sqrt(2 * UPTAKE / (D * 6))
    exact = 100 * np.cosh(k * (60 - last.points[:, 2])) / np.cosh(k * 60)
    yield "profile", last.fields["A_lumen_uM"], exact

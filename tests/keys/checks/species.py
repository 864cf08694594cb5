"""Mobile and fixed species, and what follows them."""

from dataclasses import replace

import numpy as np
from finite_volumes import Solver
from keys.checks.energetics import BUFFERS, compared, crista, enzymes
from keys.checks.mesh_regions import TUBE_FILE
from keys.checks.spots import AXIS, NORTH, RADIUS, SOUTH, proteins
from keys.gmsh_tube import gmsh_tube
from keys.meridians import arc, spheroid, spheroid_curvature
from keys.registry import check, to, under
from keys.solutions import steady_protons
from keys.tubes import GIRTH, KAPPA, NONLINEAR_TUBE, RIGID_TUBE, L, R, bell
from least_energy import KT, Species, Tube, boltzmann, tube_at_rest
from scipy.special import logit

WARM_TUBE = NONLINEAR_TUBE | {"coupling": None, "membrane.temperature": "310 K"}
DIMERS = Species(0.3, 20, curvature=0.15, bending=0.5, gaussian=-15, interaction=1, stiffness=30)


@check(
    WARM_TUBE
    | {"species": [DIMERS.keys("dimers")], "ends.tip": "hinged"}
    | {"membrane.gaussian_modulus": "-8 pN*nm"},
    pins=[
        to("species.0.name", "other"),
        *under("species.0", "fraction", "molecular_area", "curvature", "bending"),
        *under("species.0", "gaussian_modulus", "interaction", "gradient_stiffness"),
        "membrane.gaussian_modulus",
    ],
    tolerance=1e-4,
)
def mobile_species_on_a_hinged_tube(result):
    exact = tube_at_rest(Tube((DIMERS,), ("clamped", "hinged"), gaussian=-8))
    last, summary = result.frames[-1].columns, result.summary
    phi = exact.fractions[0](last["z_nm"])
    yield "radius", last["r_nm"] - R, exact.r(last["z_nm"]) - R
    yield "fraction", last.get("dimers_fraction", 0) - phi.mean(), phi - phi.mean(), 1e-3
    yield "energy", summary["energy_pN_nm"], exact.energy, 1e-6
    names = "fraction_min", "fraction_max", "area_nm2", "count"
    values = phi.min(), phi.max(), 0.3 * GIRTH * L, 0.3 * GIRTH * L / 20
    for name, value in zip(names, values, strict=True):
        yield name, summary.get(f"dimers_{name}", 0), value, 5e-4


LIPID = Species(0.2, 2, interaction=1.5, stiffness=40)


@check(
    RIGID_TUBE
    | {"membrane.temperature": "310 K", "species": [LIPID.keys("lipid") | {"noise": 0.01}]}
    | {"time": {"duration": "1.6 ms", "step": "10 us", "scheme": "bdf2"}},
    pins=under("species.0", "diffusivity", "noise"),
    tolerance=1e-3,
)
def noise_diffuses_away(result):
    phi, (*_, before, last) = result.profiles["lipid_fraction"], result.times[::20]
    q = np.pi / L
    rate = 1e6 * q**2 * (1 + 0.2 * 0.8 * (40 * q**2 * 2 / KT - 2 * 1.5))
    sizes = np.ptp(phi[::20], axis=1)
    yield "slowest rate", np.log(sizes[-2] / sizes[-1]) / (last - before), rate
    yield "noise", logit(phi[0]).std(), 0.01, 1e-2
    yield "count", result.history["lipid_count"], 0.2 * GIRTH * L / 2, 1e-9


def followed(geometry, first, second, **more):
    """Sources on one fixed species, and sinks on another."""
    return {
        "geometry": geometry,
        "model": {"mechanics": "rigid"},
        "species": [
            {"name": "a", "fraction": 0.6} | first,
            {"name": "b", "fraction": 0.3} | second,
        ],
        "protons": {
            "diffusivity": "1e7 nm^2/s",
            "sources": [{"species": "a", "rate": "600 / s"}],
            "sinks": [{"species": "b", "rate": "2e7 nm^2/s"}],
        },
        "time": {"steady": True},
    } | more


def covered(result, meridian, first, second, axis=(0, 0, 1), smooth=True):
    """`first` and `second` are the fractions along the meridian."""
    (z, r), last = meridian, result.frames[-1]
    on_curve = hasattr(last, "columns")
    fields, at = (
        (last.columns, last.columns["z_nm"]) if on_curve else (last.fields, last.points @ axis)
    )
    h = steady_protons(z, r, (600, first), (2e7, second))
    yield "h", fields["h_per_nm2"], np.interp(at, z, h)
    areas = 2 * np.pi * r * np.hypot(np.gradient(z), np.gradient(r))
    for name, phi in ("a", first), ("b", second):
        yield f"area of {name}", result.summary[f"{name}_area_nm2"], np.trapezoid(phi * areas)
        if smooth:
            yield name, fields[f"{name}_fraction"], np.interp(at, z, phi)
        else:
            yield f"peak of {name}", fields[f"{name}_fraction"].max(), phi.max()


Z = np.linspace(0, L, 8001)
CYLINDER = Z, R + 0 * Z


@check(
    followed(
        RIGID_TUBE["geometry"],
        {"position": "12 nm", "width": "4 nm"},
        {"position": "30 nm", "width": "5 nm"},
    ),
    pins=[
        *under("species.0", "position", "width", "fraction"),
        to("protons.sources.0.species", "b"),
        to("protons.sinks.0.species", "a"),
    ],
    tolerance=1e-3,
)
def fixed_species_in_bands(result):
    yield from covered(result, CYLINDER, 0.6 * bell(Z, 12, 4), 0.3 * bell(Z, 30, 5))


@check(
    followed(
        {"kind": "vesicle", "radius": "21 nm"},
        {"point": ["6 nm", "9 nm", "18 nm"], "width": "8 nm"},
        {"file": proteins("dimers", SOUTH, NORTH, SOUTH), "width": "10 nm", "fraction": None},
        **{"species.1.molecular_area": "100 nm^2", "model.domain": "surface"},
    ),
    pins=[
        to("species.0.point", ["9 nm", "6 nm", "18 nm"]),
        to("species.1.file", proteins("dimers", SOUTH, NORTH)),
        "species.1.molecular_area",
    ],
    tolerance=2e-3,
)
def fixed_species_in_spots(result):
    z, r = arc((0, 0), (RADIUS, RADIUS), (-90, 90))
    distances = np.hypot(z - [[RADIUS], [-RADIUS]], r)
    # On a sphere a Gaussian in the chord covers 2π w² (1 − exp(−2R²/w²)).
    each = 100 * bell(distances, 0, 10) / (200 * np.pi * (1 - np.exp(-2 * RADIUS**2 / 100)))
    yield from covered(result, (z, r), 0.6 * bell(distances[0], 0, 8), np.dot([1, 2], each), AXIS)
    yield "count", result.summary["b_count"], 3, 1e-9


IMPORTED = {
    "numbers": (TUBE_FILE | {"region_field": "part"}, "region", (1, 3, 7), (Z < 10, Z > 26)),
    "names": ({"file": gmsh_tube()}, "region", ("bottom", "top", "middle"), (Z < 10, Z > 26)),
    "fields": (
        TUBE_FILE,
        "field",
        ("pumps", "synthases", "part"),
        (1 - Z / L, np.minimum(Z // 10, 3) / 3),
    ),
}

for name, (geometry, way, (first, second, other), shapes) in IMPORTED.items():

    @check(
        followed({"kind": "mesh", "unit": "nm"} | geometry, {way: first}, {way: second})
        | {"mesh.size": "1 nm"},
        pins=[to(f"species.0.{way}", other)],
        tolerance=2e-2,
        variant=name,
    )
    def fixed_species_on_a_mesh(result, shapes=shapes):
        yield from covered(result, CYLINDER, 0.6 * shapes[0], 0.3 * shapes[1], smooth=False)


SPHEROID = {"kind": "vesicle", "radius": "20 nm", "reduced_volume": 0.85}
AXES = spheroid(20, 0.85, "prolate")


@check(
    followed(
        SPHEROID,
        {"curvature_above": "0.09 / nm", "curvature_below": "0.13 / nm"},
        {"curvature_above": "0.12 / nm"},
    )
    | {"mesh.size": "0.05 nm"},
    pins=under("species.0", "curvature_above", "curvature_below"),
    tolerance=3e-3,
)
def fixed_species_by_curvature(result):
    meridian = arc((0, 0), AXES, (-90, 90))
    curvature = spheroid_curvature(meridian[0], *AXES)
    shapes = 0.6 * (np.abs(curvature - 0.11) < 0.02), 0.3 * (curvature > 0.12)
    yield from covered(result, meridian, *shapes, smooth=False)


# Only the first bends the membrane, so each has its own Boltzmann distribution.
SORTED = Species(0.2, 40, curvature=0.1), Species(0.3, 40, gaussian=30)
SLOW = "1 nm^2/s"  # so that the sites carry no protons to speak of


@check(
    enzymes({"species": "saddles"}, {"species": "dimers"})
    | {"geometry": SPHEROID, "membrane.bending_modulus": "2e-20 J"}
    | {"species": [SORTED[0].keys("dimers", SLOW), SORTED[1].keys("saddles", SLOW)]}
    | {"protons.buffers": [BUFFERS[0] | {"species": "dimers"}]},
    pins=[
        to("energetics.pumps.0.species", "dimers"),
        to("energetics.synthases.0.species", "saddles"),
        to("protons.buffers.0.species", "saddles"),
    ],
    tolerance=1e-3,
)
def enzymes_and_buffers_follow_what_sorts(result):
    dimers, saddles = (boltzmann(species, AXES, KAPPA)[0] for species in SORTED)
    meridian = arc((0, 0), AXES, (-90, 90))[:, ::50]
    chemistry = crista(meridian, lambda z, r: saddles(z), lambda z, r: dimers(z))
    solver = Solver(replace(chemistry, buffers=((0.02, 7.5),)))
    exact = solver.steady()
    yield from compared(result, exact)
    rise = exact.shares[0](solver.z) - solver.shares(1)[0]
    bound = 0.02 * dimers(solver.z) / 0.2 * rise @ solver.areas
    yield "bound", result.history["bound_proton_count"], bound

"""STAR files and the scale of the curvature, in each list that places proteins."""

import numpy as np
from finite_volumes import Solver
from keys.checks import energetics, spots
from keys.checks.species import AXES, SPHEROID, covered, followed
from keys.meridians import arc, spheroid_curvature
from keys.registry import File, check, to, under
from keys.solutions import steady_protons
from keys.tubes import bell
from scipy.linalg import expm
from scipy.special import expit
from voxel_shapes import pointing, star_text, xyz

CENTRE = np.array([30, -20, 10])
# Tomogram 7 has two particles at the north pole, and two at the south pole, one 2 nm above it.
ROWS = np.outer([21, 21, -21, -23, -21], spots.AXIS)
NAMES = {"TomoName": [7, 7, 7, 7, 8]}
# Three heads stand 5 nm above the poles. A fourth is higher, and points down at the north pole.
HEADS, UPS = np.outer([26, 26, -26, 31], spots.AXIS), np.outer([1, 1, -1, -1], spots.AXIS)
FRAMES = {
    "pixels": {
        "file": File("pixels.star", star_text(NAMES | xyz("Coordinate{}", 2 * ROWS))),
        "tomogram": "7",
        "pixel_size": "0.5 nm",
    },
    "centred": {
        "file": File(
            "centred.star",
            star_text(NAMES | xyz("CenteredCoordinate{}Angst", 10 * (ROWS - CENTRE))),
        ),
        "tomogram": 7,
        "tomogram_centre": [f"{x} nm" for x in CENTRE],
    },
    "angles": {
        "file": File("angles.star", star_text(xyz("Coordinate{}", HEADS - CENTRE) | pointing(UPS))),
        "pixel_size": "1 nm",
        "tomogram_origin": [f"{x} nm" for x in CENTRE],
        "reference_axis": "z",
    },
}
Z, R = arc((0, 0), (21, 21), (-90, 90))
PROTONS, SPECIES = ("protons.sources.0", "protons.sinks.0"), ("species.0", "species.1")


def changes(paths, frame):
    for path in paths:
        if frame == "angles":
            yield to(f"{path}.tomogram_origin", ["30.5 nm", "-19.25 nm", "11.5 nm"])
            yield to(f"{path}.reference_axis", "-z")
            continue
        yield to(f"{path}.tomogram", 8)
        yield to(f"{path}.max_distance", "3 nm")
        if frame == "pixels":
            yield to(f"{path}.pixel_size", "0.47 nm")
        else:
            yield to(f"{path}.tomogram_centre", ["30.5 nm", "-19.25 nm", "11.5 nm"])


def at_poles(width):
    return lambda z, r: np.dot([2, 1], bell(np.hypot(z - [[21], [-21]], r), 0, width))


for frame, keys in FRAMES.items():
    narrow, wide = (keys | {"max_distance": "1 nm", "width": f"{w} nm"} for w in (10, 16))
    if frame == "angles":
        # On the sphere, a Gaussian about a point at the radius 26 nm is narrower by √(21/26).
        narrow, wide = (keys | {"width": f"{w * (26 / 21) ** 0.5} nm"} for w in (10, 16))

    @check(
        spots.SPHERE
        | {"protons.sources": [narrow | {"rate": "600 / s"}]}
        | {"protons.sinks": [wide | {"rate": "4e8 nm^2/s"}]},
        changes(PROTONS, frame),
        tolerance=2e-3,
        variant=frame,
    )
    def sources_from_star_files(result):
        h, last = (
            steady_protons(Z, R, (600, at_poles(10)(Z, R)), (4e8, at_poles(16)(Z, R))),
            result.frames[-1],
        )
        yield "h", last.fields["h_per_nm2"], np.interp(last.points @ spots.AXIS, Z, h)

    @check(
        energetics.enzymes(narrow, wide) | energetics.SPHERE,
        changes(energetics.LISTS, frame),
        tolerance=5e-3,
        variant=frame,
    )
    def enzymes_from_star_files(result):
        crista = energetics.crista(np.array([Z, R])[:, ::50], at_poles(10), at_poles(16))
        yield from energetics.compared(result, Solver(crista).steady(), spots.AXIS)

    each = {"fraction": None, "molecular_area": "100 nm^2"}

    @check(
        followed(spots.SPHERE["geometry"], narrow | each, wide | each)
        | {"model.domain": "surface"},
        changes(SPECIES[:1], frame),
        tolerance=2e-3,
        variant=frame,
    )
    def species_from_star_files(result):
        # On a sphere a Gaussian in the chord covers 2π w² (1 − exp(−2R²/w²)).
        covers = [
            100 * at_poles(w)(Z, R) / (2 * np.pi * w**2 * -np.expm1(-2 * 21**2 / w**2))
            for w in (10, 16)
        ]
        yield from covered(result, (Z, R), *covers, spots.AXIS)


def mean_curvatures(z, scale):
    """The Gaussian mean is diffusion for the time scale² / 2: here exactly, on rings."""
    heights, radii = arc((0, 0), AXES, (-90, 90))[:, ::200]
    lengths, middles = np.hypot(np.diff(heights), np.diff(radii)), (heights[1:] + heights[:-1]) / 2
    steps = np.diff(np.eye(len(middles)), axis=0)
    flows = steps.T * (2 * radii[1:-1] / (lengths[1:] + lengths[:-1])) @ steps
    rates = flows / (lengths * (radii[1:] + radii[:-1]) / 2)[:, None]
    return np.interp(z, middles, expm(-(scale**2) / 2 * rates) @ spheroid_curvature(middles, *AXES))


def soft_range(z, r):
    curvatures = mean_curvatures(z, 12)
    return expit((curvatures - 0.09) / 0.004) - expit((curvatures - 0.12) / 0.004)


def soft_step(z, r):
    return expit((mean_curvatures(z, 9) - 0.13) / 0.01)


RANGE = {"curvature_above": "0.09 / nm", "curvature_below": "0.12 / nm"}
RANGE |= {"curvature_scale": "12 nm", "curvature_softness": "0.004 / nm"}
STEP = {
    "curvature_above": "0.13 / nm",
    "curvature_scale": "9 nm",
    "curvature_softness": "0.01 / nm",
}
MERIDIAN = arc((0, 0), AXES, (-90, 90))


def softened(paths):
    for path in paths:
        yield to(f"{path}.curvature_scale", "5 nm")
        yield to(f"{path}.curvature_softness", "0.02 / nm")


for domain, size, tolerance in ("axisymmetric", "0.3 nm", 1e-3), ("surface", "2 nm", 5e-3):

    @check(
        spots.SPHERE
        | {"geometry": SPHEROID, "model.domain": domain, "mesh.size": size}
        | {"protons.sources": [RANGE | {"rate": "600 / s"}]}
        | {"protons.sinks": [STEP | {"rate": "2e7 nm^2/s"}]},
        [*softened(PROTONS), *under(PROTONS[0], "curvature_above", "curvature_below")],
        tolerance,
        variant=domain,
    )
    def sources_by_mean_curvature(result):
        last, shapes = result.frames[-1], (soft_range(*MERIDIAN), soft_step(*MERIDIAN))
        h = steady_protons(*MERIDIAN, (600, shapes[0]), (2e7, shapes[1]))
        fields, z = (
            (last.columns, last.columns["z_nm"])
            if hasattr(last, "columns")
            else (last.fields, last.points[:, 2])
        )
        yield "h", fields["h_per_nm2"], np.interp(z, MERIDIAN[0], h)


@check(
    energetics.enzymes(RANGE, STEP) | {"geometry": SPHEROID, "mesh.size": "0.2 nm"},
    softened(energetics.LISTS),
    tolerance=3e-3,
)
def enzymes_by_mean_curvature(result):
    exact = Solver(energetics.crista(MERIDIAN[:, ::10], soft_range, soft_step)).steady()
    yield from energetics.compared(result, exact)


@check(followed(SPHEROID, RANGE, STEP) | {"mesh.size": "0.2 nm"}, softened(SPECIES[:1]), 2e-3)
def species_by_mean_curvature(result):
    first, second = soft_range(*MERIDIAN), soft_step(*MERIDIAN)
    yield from covered(result, MERIDIAN, 0.6 * first, 0.3 * second)

"""Cardiolipin gathers in a tube that leaves a flat membrane. See docs/species.md.

    python demos/cardiolipin_sorting.py [FOLDER]

The shape is rigid, as one from a tomogram would be. The lipid's values are assumptions.
"""

import numpy as np
from paper_common import new_figure, publish, write_figures
from scipy.optimize import brentq
from scipy.special import logit

import fem_crista

KAPPA, KT, AREA, CURVATURE = 82.0, 4.28, 1.4, 0.5  # in nm and pN
RADII = np.array([7, 10, 14, 20, 28, 40])


def sorted_on(radius):
    """A wide pancake on a long neck, which is the tube."""
    geometry = {"kind": "pancake", "radius": "400 nm", "thickness": "120 nm"}
    geometry |= {"junction_radius": f"{radius} nm", "junction_length": "250 nm"}
    lipid = {"name": "cardiolipin", "fraction": 0.1, "molecular_area": f"{AREA} nm^2"}
    lipid |= {"diffusivity": "5 um^2/s", "curvature": f"{CURVATURE} / nm"}
    tables = {"geometry": geometry, "model": {"mechanics": "rigid"}, "species": [lipid]}
    tables["membrane"] = {"bending_modulus": f"{KAPPA} pN*nm", "temperature": "310 K"}
    case = fem_crista.make_case(tables | {"time": {"steady": True}})
    return fem_crista.simulate(case).frames[-1].columns


def boltzmann(radius, flat):
    """The fraction in a tube that has the same chemical potential as a flat membrane."""

    def potential(fraction, curvature):
        return logit(fraction) - KAPPA * (curvature - CURVATURE * fraction) * CURVATURE * AREA / KT

    return brentq(lambda tube: potential(tube, 1 / radius) - potential(flat, 0), 1e-6, 1 - 1e-6)


def enrichment(out):
    profiles = [sorted_on(radius) for radius in RADII]
    tube, flat = np.transpose([each["cardiolipin_fraction"][[0, -1]] for each in profiles])
    exact = [boltzmann(*pair) for pair in zip(RADII, flat, strict=True)] / flat
    figure, (shape, curve) = new_figure(1, 2)
    r, z, fraction = (profiles[1][name] for name in ("r_nm", "z_nm", "cardiolipin_fraction"))
    dots = shape.scatter([-r, r], [z, z], 5, np.tile(fraction, 2))
    shape.set(xlabel="$x$ (nm)", ylabel="$z$ (nm)", aspect="equal", xlim=(-150, 150), ylim=(0, 280))
    figure.colorbar(dots, ax=shape, label="fraction of cardiolipin")
    curve.plot(RADII, exact, color="grey", label="Boltzmann's distribution")
    curve.plot(RADII, tube / flat, "o", label="finite elements")
    curve.set(xlabel="radius of the tube (nm)", ylabel="fraction in the tube / on the flat", ylim=1)
    curve.legend(frameon=False)
    print(
        f"A tube of radius {RADII[1]} nm holds {tube[1] / flat[1]:.2f} times the flat's fraction."
    )
    data = {"radius_nm": RADII, "enrichment": tube / flat, "boltzmann": exact}
    publish(out, "cardiolipin_sorting", figure, data)


if __name__ == "__main__":
    write_figures("cardiolipin_sorting", enrichment)

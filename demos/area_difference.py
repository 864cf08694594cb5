"""Area-difference elasticity, after Miao et al., Phys. Rev. E 49, 5389 (1994), as your own term."""

import numpy as np
from paper_common import new_figure, publish, write_figures
from templates import template

from fem_crista import Parameter, Term, simulate, with_values


class AreaDifference(Term):
    modulus = Parameter("pN*nm", "0.02 pN*nm", meaning="α κ")
    relaxed = Parameter("nm", meaning="m0: the ∫ C dA at which neither leaflet is stretched")

    def energy(self, state):  # per area; its integral is (α κ π / 2A) (∫ C dA − m0)²
        area, total_curvature = state.integral(1), state.integral(state.curvature)
        return np.pi * self.modulus / 2 * ((total_curvature - self.relaxed) / area) ** 2


def tube(m0):  # 150 nm long and 10 nm in radius, with κ = 0.02 pN nm, between two mirrors
    values = {"protons": None, "coupling": None, "membrane.reduced_curvature": 0}
    values |= {
        "ends": {"junction": "mirror", "tip": "mirror"},
        "area_difference.relaxed": f"{m0}nm",
    }
    return with_values(template("bulge"), values, terms=[AreaDifference])


def radii(out):
    (figure, axes), m0 = new_figure(), np.linspace(500, 1400, 10)
    radius = [simulate(tube(value)).history["r_max_nm"][-1] for value in m0]
    exact = 10 * np.sqrt(1 + (2 * np.pi * 150 - m0) ** 2 / (4 * np.pi * 150**2))
    axes.plot(m0, radius, "o", m0, exact, "k+")
    axes.legend(["finite elements", "closed form"], frameon=False)
    axes.set(xlabel="$m_0$ (nm)", ylabel="radius of the tube (nm)")
    publish(out, "area_difference", figure, {"m0_nm": m0, "radius_nm": radius, "exact_nm": exact})


if __name__ == "__main__":
    write_figures("area_difference", radii)

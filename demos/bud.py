"""A bud that proteins grow from a flat patch. See docs/species.md.

    python demos/bud.py [FOLDER]

The coat starts evenly spread. It gathers into a domain, which bends and draws in its edge, until
contact holds the neck open. The values are illustrative.
"""

import numpy as np
from paper_common import long_table, new_figure, publish, write_figures

import fem_crista

COAT = {
    "name": "coat",
    "fraction": 0.28,
    "molecular_area": "10 nm^2",
    "diffusivity": "1 um^2/s",
    "curvature": "0.1 / nm",
    "interaction": 3,
    "gradient_stiffness": "20 pN*nm",
    "noise": 0.01,
}
PATCH = {
    # A profile (z, r) from its edge to its centre, so that the matrix is above it.
    "geometry": {"kind": "mesh", "unit": "nm", "points": [[0, 80], [0, 0]]},
    "model": {"mechanics": "nonlinear"},
    "membrane": {
        "bending_modulus": "82 pN*nm",
        "tension": "1e-5 N/m",
        "bulk_viscosity": "1e-9 N*s/m",
        "shear_viscosity": "5e-10 N*s/m",
        "temperature": "310 K",
    },
    "species": [COAT],
    "contact": {"gap": "8 nm"},
    "time": {"duration": "2 ms", "tolerance": 1e-3, "scheme": "bdf2"},
}


def growth(out):
    result = fem_crista.simulate(fem_crista.make_case(PATCH))
    heights = result.profiles["z_nm"].max(axis=1)
    stages = [
        result.frames[np.argmax(heights >= share * heights[-1])] for share in (0.1, 0.5, 0.85)
    ]
    stages.append(result.frames[-1])
    figure, panels = new_figure(2, 2, size=(8.4, 4.2))
    for axes, stage in zip(panels.ravel(), stages, strict=True):
        r, z, coat = (stage.columns[name] for name in ("r_nm", "z_nm", "coat_fraction"))
        dots = axes.scatter([-r, r], [z, z], 5, np.tile(coat, 2), vmin=0, vmax=1)
        axes.set(
            title=f"t = {1e3 * stage.time_s:.3g} ms", aspect="equal", ylim=(-5, 1.1 * heights.max())
        )
        axes.set(xlabel="$x$ (nm)", ylabel="$z$ (nm)")
        axes.label_outer()
    figure.colorbar(dots, ax=panels, label="fraction of the area under the coat")
    neck = result.summary["min_gap_nm"]
    print(f"The bud is {heights[-1]:.0f} nm high, on a neck {neck:.1f} nm wide.")
    publish(out, "bud", figure, long_table(stages, "r_nm", "z_nm", "coat_fraction"))


if __name__ == "__main__":
    write_figures("bud", growth)

"""The force that a tether takes, against its length.

    python demos/tether.py [FOLDER]

It rises as the patch makes a tent, overshoots, and levels off at 2π√(2κσ) once a tube has formed.
The wider the patch, the later the tube, and the nearer the overshoot is to 13%.
"""

import numpy as np
from paper_common import draw_section, new_figure, publish, write_figures
from templates import template

import fem_crista


def force_against_length(out):
    case = template("tether")
    found = fem_crista.branch(case, {"pull.height": "0 nm : 350 nm"}, axisymmetric_only=True)
    heights, forces = found.values, found.measures["pull_force_pN"]
    plateau = 2 * np.pi * np.sqrt(2 * case.membrane.bending_modulus * case.membrane.tension)
    figure, (curve, shapes) = new_figure(1, 2)
    curve.axhline(plateau, color="grey", linestyle=":", label=r"$2\pi\sqrt{2\kappa\sigma}$")
    curve.plot(heights, forces, color="black")
    for index in np.searchsorted(heights, 40), forces.argmax(), len(heights) - 1:
        (dot,) = curve.plot(heights[index], forces[index], "o")
        draw_section(shapes, found.frames[index], color=dot.get_color())
    curve.set(xlabel="length (nm)", ylabel="force (pN)")
    curve.legend(frameon=False, loc="lower right")
    shapes.set(xlabel="$x$ (nm)", ylabel="$z$ (nm)")
    print(f"The force overshoots by {forces.max() / plateau - 1:.1%}.")
    publish(out, "tether", figure, {"length_nm": heights, "force_pN": forces})


if __name__ == "__main__":
    write_figures("tether", force_against_length)

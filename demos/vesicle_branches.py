"""The shapes of a vesicle, against its reduced volume v.

    python demos/vesicle_branches.py [FOLDER]

With no protons and C0 = 0 this is Helfrich's own problem. As v falls, the lowest energy passes from
prolates to oblates, and then to stomatocytes. Those fork from the oblates, and turn stable at a
fold. Only axisymmetric modes are counted: above v = 0.75 an oblate would in fact turn prolate.
"""

import numpy as np
from paper_common import COLOURS, draw_section, new_figure, publish, write_figures
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from templates import template

import fem_crista

ENERGY = "bending_energy_over_8pi_kappa"


def follow(shape, **options):
    case, volumes = template("vesicle", {"geometry.shape": shape}), (0.95, 0.5)
    return fem_crista.branch(
        case, {"geometry.reduced_volume": volumes}, axisymmetric_only=True, **options
    )


def diagram(out):
    prolates, oblates = follow("prolate"), follow("oblate", switch=1)
    fork, fold = (point["index"] for point in oblates.points)
    parts = {
        "prolate": (prolates, slice(None)),
        "oblate": (oblates, slice(fork + 1)),
        "stomatocyte": (oblates, slice(fold, None)),
    }
    figure, _ = new_figure(size=(8.4, 4.4))
    figure.clear()
    panels = figure.subplot_mosaic([["energy", name] for name in parts], width_ratios=[3, 1])
    axes, curves = panels["energy"], {}
    for (name, (found, part)), colour in zip(parts.items(), COLOURS, strict=False):
        volumes, energies = found.values[part], found.measures[ENERGY][part]
        axes.plot(volumes, energies, color=colour)
        curves[name] = CubicSpline(volumes[::-1], energies[::-1])
        draw_section(panels[name], found.frames[part][np.abs(volumes - 0.6).argmin()], color=colour)
        panels[name].set_title(name, color=colour, size="medium")
        panels[name].set_axis_off()
    barrier = slice(fork, fold + 1)
    look = {"color": COLOURS[2], "label": "unstable, even among axisymmetric shapes"}
    axes.plot(oblates.values[barrier], oblates.measures[ENERGY][barrier], "--", **look)
    for one, other in ("prolate", "oblate"), ("oblate", "stomatocyte"):
        crossing = brentq(lambda v, a=one, b=other: curves[a](v) - curves[b](v), 0.55, 0.658)
        axes.plot(crossing, curves[one](crossing), "k.")
        place = crossing, curves[one](crossing)
        axes.annotate(f"{crossing:.3f}", place, (-30, -14), textcoords="offset points")
        print(f"{one.title()}s and {other}s cross at v = {crossing:.4f}.")
    axes.set(xlabel="reduced volume", ylabel=r"$E\,/\,8\pi\kappa$")
    axes.legend(frameon=False)
    both = prolates, oblates
    data = {
        "start": ["prolate"] * len(prolates.values) + ["oblate"] * len(oblates.values),
        "reduced_volume": np.concatenate([found.values for found in both]),
        ENERGY: np.concatenate([found.measures[ENERGY] for found in both]),
        "unstable_modes": np.concatenate([found.unstable_modes for found in both]),
    }
    publish(out, "vesicle_branches", figure, data)


if __name__ == "__main__":
    write_figures("vesicle_branches", diagram)

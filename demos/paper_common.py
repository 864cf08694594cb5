"""What the demos of the paper's figures share: their cases, and how a figure is saved."""

import csv
import functools
import sys
from pathlib import Path

import numpy as np
from matplotlib import cycler, rcParams
from matplotlib.figure import Figure

import fem_crista

PHASES = ("t = 0 (state IV)", "t = T/4", "t = T/2 (state III)", "t = 3T/4")
STYLES = ("-", "-", "-", "--")
# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
COLOURS = "#0072B2", "#009E73", "#D55E00", "#CC79A7", "#E69F00", "#56B4E9"
rcParams.update({"axes.prop_cycle": cycler(color=COLOURS), "pdf.fonttype": 42})
rcParams.update({"axes.spines.top": False, "axes.spines.right": False})


def new_figure(rows=1, columns=1, size=None, sharex=False):
    """A figure and its axes. `size` is in inches."""
    figure = Figure(size or (1 + 4.2 * columns, 0.8 + 2.8 * rows), dpi=200, layout="constrained")
    return figure, figure.subplots(rows, columns, sharex=sharex)


def write_figures(name, *figures):
    """Call each `figure(out)` for the folder on the command line, or else results/<name>."""
    out = Path(sys.argv[1] if len(sys.argv) > 1 else f"results/{name}")
    out.mkdir(parents=True, exist_ok=True)
    for figure in figures:
        figure(out)


def publish(out, name, figure, columns):
    """The figure as PNG and PDF, with its data beside it."""
    for suffix in "png", "pdf":
        figure.savefig(out / f"{name}.{suffix}")
    with (out / f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([columns, *zip(*columns.values(), strict=True)])
    print(f"Wrote {out / name}.png, .pdf and .csv")


def draw_section(axes, profile, **look):
    """A shape of revolution, cut along its axis."""
    r, z = profile.columns["r_nm"], profile.columns["z_nm"]
    axes.plot([*r, np.nan, *-r], [*z, np.nan, *z], **look)
    axes.set_aspect("equal")


def draw_branch(axes, branch, measure):
    """Solid where it is stable, and dashed where it is not."""
    is_stable = branch.unstable_modes == 0
    beside = np.convolve(~is_stable, [1, 1, 1], "same") > 0
    for shown, style, label in (is_stable, "k-", "stable"), (beside, "k--", "unstable"):
        axes.plot(branch.values, np.where(shown, measure, np.nan), style, label=label)
    axes.legend(frameon=False)


@functools.cache
def table_one():
    """The profiles of the paper's case at the four PHASES of its period."""
    case = fem_crista.load_case(Path(__file__).with_name("paper_crista.toml"))
    frames = fem_crista.simulate(case).frames
    return frames[: -1 : (len(frames) - 1) // 4]


def long_table(profiles, *names):
    """Columns of several profiles, one after the other, under their times."""
    times = [np.full(len(profile.columns["s_nm"]), profile.time_s) for profile in profiles]
    return {"t_s": np.concatenate(times)} | {
        name: np.concatenate([profile.columns[name] for profile in profiles]) for name in names
    }


def finite_element_shape(reduced_curvature, shape, amplitude, width, tension=0.0, curvature=0.0):
    """s/R and u/R at rest, around a prescribed ĥ in the middle of a tube 120 R long."""
    case = fem_crista.make_case(
        {
            "geometry": {"kind": "tube", "length": "1200 nm", "radius": "10 nm"},
            "membrane": {
                "reduced_curvature": reduced_curvature,
                "tension": "1e-7 N/m",
                "bulk_viscosity": "1e-9 N*s/m",
                "shear_viscosity": "5e-10 N*s/m",
            },
            "coupling": {
                "reference": "1 / nm",
                "tension": tension,
                "curvature": curvature,
                "bending": "stationary",
            },
            "protons": {
                "prescribed": {
                    "shape": shape,
                    "position": "600 nm",
                    "width": f"{10 * width} nm",
                    "amplitude": f"{amplitude} / nm",
                }
            },
            "ends": {"junction": "mirror", "tip": "mirror"},
            "time": {"steady": True},
        }
    )
    columns = fem_crista.simulate(case).frames[-1].columns
    return columns["s_nm"] / 10 - 60, columns["u_n_nm"] / 10

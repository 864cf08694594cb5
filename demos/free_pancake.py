"""A flat crista with no scaffold: dimers, contact and its volume hold it. See docs/species.md.

    python demos/free_pancake.py [FOLDER]

free_pancake_modes.py tells whether it is stable.
"""

import numpy as np
from paper_common import long_table, new_figure, publish, write_figures
from templates import template

import fem_crista

# Strauss et al., EMBO J. 27, 1154 (2008), give an outer radius. The mid-surface lies 2 nm within.
MEASURED_RADIUS = 17 - 2  # nm
THICKNESSES = 26, 29, 32, 35
# The chemistry of the template `atp`, with the synthases in the dimers, and ten times the enzymes
# for the larger area. The lipid's pKa and its change of curvature are illustrative.
PUMPS = {"region": "faces", "rate": "12000 / s", "stall": "210 mV", "protons_per_cycle": 4}
SYNTHASES = {"species": "dimers", "rate": "12000 / s", "stall": "150 mV", "protons_per_cycle": 2.7}
DRIVEN = {
    "membrane.temperature": "310 K",
    "protons": {
        "diffusivity": "5800 um^2/s",
        "ph": 7.2,
        "layer": "1 nm",
        "release_rate": "6e7 / s",
    },
    "protons.buffers": [{"name": "cardiolipin", "density": "0.17 / nm^2", "pka": 7.5}],
    "coupling": {"buffer": "cardiolipin", "curvature": "-0.1 / nm"},
    "energetics": {"matrix_ph": 7.8, "potential": "200 mV", "capacitance": "1 uF/cm^2"},
    "energetics.leak": "0.02 S/m^2",
    "energetics.pumps": [PUMPS],
    "energetics.synthases": [SYNTHASES],
    "drive": {"start": "1 s", "stop": "3 s"},
    "time": {"duration": "5 s", "tolerance": 3e-3, "scheme": "bdf2"},
}


def rim_radius(columns):
    """Of the cross-section, at its outermost point."""
    outermost = columns["r_nm"].argmax()
    return 1 / (columns["curvature_per_nm"][outermost] - 1 / columns["r_nm"][outermost])


def draw(axes, columns, *style, **label):
    r, z = columns["r_nm"], columns["z_nm"]
    axes.plot(np.concatenate([r, -r[::-1]]), np.concatenate([z, z[::-1]]), *style, **label)
    axes.set(xlabel="$x$ (nm)", ylabel="$z$ (nm)", aspect="equal")


def at_rest(values):
    return fem_crista.simulate(template("dimers", values)).frames[-1].columns


def held(out):
    """The same row of dimers, on pancakes of several volumes."""
    rows = [
        {"geometry.thickness": f"{t} nm", "species.0.fraction": 0.6 * 26 / t} for t in THICKNESSES
    ]
    shapes = [at_rest(values) for values in rows]
    radii = [rim_radius(shape) for shape in shapes]
    print("The rim's radius is", ", ".join(f"{r:.1f}" for r in radii), "nm.")
    figure, (section, rim) = new_figure(1, 2, size=(9.4, 3.4))
    draw(section, at_rest({"species": None}), "--", color="grey", label="no dimers")
    draw(section, shapes[0], label="dimers on the rim")
    section.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    rim.plot(THICKNESSES, radii, "o-")
    rim.axhline(MEASURED_RADIUS, color="grey", linestyle=":")
    place = THICKNESSES[1], MEASURED_RADIUS
    rim.annotate("measured, at the mid-surface", place, (0, -12), textcoords="offset points")
    rim.set(xlabel="initial thickness (nm)", ylabel="radius of the rim (nm)", ylim=(0, 25))
    publish(out, "free_pancake", figure, {"thickness_nm": THICKNESSES, "rim_radius_nm": radii})


def driven(out):
    result = fem_crista.simulate(template("dimers", DRIVEN))
    states = [result.frames[np.searchsorted(result.times, t, "right") - 1] for t in (1, 3)]
    figure, panels = new_figure(2, 2)
    (section, acidity), (atp, rim) = panels
    for state, name, style in zip(states, ("state IV", "state III"), ("--", "-"), strict=True):
        draw(section, state.columns, style, label=name)
        acidity.plot(state.columns["s_nm"], state.columns["ph"], style, label=name)
        print(f"In {name} the rim's radius is {rim_radius(state.columns):.2f} nm.")
    acidity.set(xlabel="distance from the junction, along the membrane (nm)", ylabel="pH")
    acidity.legend(frameon=False)
    atp.plot(result.history["t_s"], result.history["atp_per_s"], color="black")
    atp.set(xlabel="$t$ (s)", ylabel="ATP per s")
    # The initial shape relaxes within milliseconds, which this leaves out.
    later = [frame for frame in result.frames if frame.time_s > 0.05]
    rim.plot([f.time_s for f in later], [rim_radius(f.columns) for f in later], color="black")
    rim.set(xlabel="$t$ (s)", ylabel="radius of the rim (nm)")
    table = long_table(states, "r_nm", "z_nm", "ph", "dimers_fraction")
    publish(out, "free_pancake_driven", figure, table)


if __name__ == "__main__":
    write_figures("free_pancake", held, driven)

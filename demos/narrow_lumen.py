"""What the narrow space inside a crista does to its pH and its ATP. See docs/energetics.md.

python demos/narrow_lumen.py [FOLDER]
"""

import numpy as np
from paper_common import new_figure, publish, write_figures
from templates import template

import fem_crista

MEASURED_DIFFERENCE = 0.3  # Rieger, Junge and Busch, Nat. Commun. 5, 3103 (2014)
BUFFERS_MM = [0.01, 0.03, 0.1, 0.3, 0.8, 2, 5, 10, 20]

# The crista whose shape is varied, in nm. Its neck has a fixed length.
WIDTH, LENGTH, NECK_LENGTH = 30, 500, 20
# The template's enzymes and matrix, for each nm² of its membrane.
RATE_PER_AREA, MATRIX_PER_AREA = 1200 / 9425, 2e5 / 9425


def steady(values):
    return fem_crista.simulate(template("lumen", values)).summary


def difference(buffer_mm, crowding):
    """The pH at the synthases less that at the pumps, with `crowding` times the proteins."""
    summary = steady(
        {
            "protons.buffers.0.density": f"{buffer_mm} mM",
            "energetics.pumps.0.rate": f"{1200 * crowding} / s",
            "energetics.synthases.0.rate": f"{2400 * crowding} / s",
            "proteins.0.density": f"{5000 * crowding} / um^2",
        }
    )
    return summary["ph_at_synthases"] - summary["ph_at_pumps"]


def predicted_ph(out):
    figure, axes = new_figure()
    data = {"buffer_mM": BUFFERS_MM}
    for crowding, label in (4, "four times the proteins"), (1, "the template"):
        data[f"ph_difference_{crowding}x"] = found = [difference(b, crowding) for b in BUFFERS_MM]
        axes.semilogx(BUFFERS_MM, found, label=label)
    predicted = found[BUFFERS_MM.index(2)]
    axes.plot(2, predicted, "o", color="black")
    axes.annotate(f"{predicted:.2f} at 2 mM", (2, predicted), (4, 8), textcoords="offset points")
    axes.axhline(MEASURED_DIFFERENCE, color="grey", linestyle=":", label="measured")
    axes.set(xlabel="dissolved buffer (mM)", ylabel="pH at synthases − pH at pumps", ylim=0)
    axes.legend(frameon=False, loc="lower left")
    publish(out, "predicted_ph", figure, data)


def atp_per_area(width=WIDTH, length=LENGTH, junction=None, mixed=()):
    """ATP per s and µm² of a tube with a neck, whose enzymes and carriers lie evenly."""
    z = np.concatenate([np.arange(0, 3 * NECK_LENGTH), np.linspace(3 * NECK_LENGTH, length, 50)])
    opening = np.sin(np.pi / 2 * np.clip(z / NECK_LENGTH - 1, 0, 1)) ** 2
    neck = (junction or width) / 2
    r = neck + (width / 2 - neck) * opening
    area = np.sum(np.pi * (r[1:] + r[:-1]) * np.hypot(np.diff(z), np.diff(r)))
    shape = {"kind": "mesh", "points": np.c_[z, r].tolist(), "unit": "nm", "inside": "lumen"}
    values = {
        "geometry": shape,
        "compartments.mixed": list(mixed),
        "compartments.matrix_volume": f"{MATRIX_PER_AREA * area} nm^3",
    }
    evenly = {"position": None, "width": None, "curvature_above": "-1 / nm"}
    for enzyme in "pumps", "synthases":
        for key, value in (evenly | {"rate": f"{RATE_PER_AREA * area} / s"}).items():
            values[f"energetics.{enzyme}.0.{key}"] = value
    return steady(values)["atp_per_s"] / area * 1e6


def shape_and_atp(out):
    supplied = atp_per_area(mixed=["lumen"])  # the cytosol's ADP everywhere, whatever the shape
    print(f"A well-mixed lumen gives {supplied:.0f} ATP per s and µm².")
    scans = {
        "width": [8, 12, 16, 20, 30, 40, 60],
        "length": [100, 150, 300, 500, 750, 1000, 2000],
        "junction": [3, 4, 6, 8, 12, 20, 30],
    }
    figure, panels = new_figure(columns=3, size=(8.4, 3))
    data = {}
    for axes, (name, sizes) in zip(panels, scans.items(), strict=True):
        shares = [100 * atp_per_area(**{name: size}) / supplied for size in sizes]
        data |= {f"{name}_nm": sizes, f"percent_by_{name}": shares}
        axes.plot(sizes, shares, marker="o")
        axes.axhline(100, color="grey", linestyle=":")
        label = "diameter of the junction" if name == "junction" else f"{name} of the crista"
        axes.set(xlabel=f"{label} (nm)", xlim=0, ylim=(0, 105))
    panels[0].set_ylabel("ATP, in % of a well-mixed lumen's")
    publish(out, "shape_and_atp", figure, data)


if __name__ == "__main__":
    write_figures("narrow_lumen", predicted_ph, shape_and_atp)

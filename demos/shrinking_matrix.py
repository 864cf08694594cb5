"""The matrix of a made mitochondrion shrinks by a tenth, and its cristae widen.

    python demos/shrinking_matrix.py [FOLDER]

The mitochondrion is a sphere with three flat cristae, as labelled voxels. Its lumen is held at a
higher concentration than its matrix starts with, so water leaves the matrix. All values are
assumptions. See docs/what-moves.md, and open FOLDER/run/view.html.
"""

import numpy as np
from matplotlib.collections import LineCollection
from paper_common import COLOURS, new_figure, publish, write_figures

import fem_crista

VOXEL, RADIUS, SPACE = 2.0, 80, 14  # nm. SPACE lies between the inner and the outer membrane
CRISTAE = {90: 16, 210: 20, 330: 24}  # the width in nm of each, by its direction in degrees
SHRINKAGE = 0.1
MATRIX_MM = 300


def segmentation():
    """Voxels (z, y, x), with 1 on the outer membrane and 2 on the inner one."""
    reach = RADIUS + SPACE + 6
    z, y, x = np.meshgrid(*[np.arange(-reach, reach + 1, VOXEL)] * 3, indexing="ij")
    radius = np.sqrt(x**2 + y**2 + z**2)
    depth = RADIUS - radius  # from the inner membrane, and positive in the matrix
    for degrees, width in CRISTAE.items():
        cosine, sine = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
        along, across = x * cosine + z * sine, z * cosine - x * sine
        beyond_face = np.hypot(along - 40, y / 1.8) - 12
        disc = np.hypot(np.maximum(beyond_face, 0), across) - width / 2
        neck = np.sqrt(across**2 + y**2 + np.minimum(along - 40, 0) ** 2) - 7
        depth = -2 * np.logaddexp(-depth / 2, -np.minimum(disc, neck) / 2)  # with rounded lips
    return np.select([abs(radius - RADIUS - SPACE) < 2.2, abs(depth) < 2.2], [1, 2]).astype(np.int8)


def case():
    salt = {"name": "salt", "matrix": f"{MATRIX_MM} mM", "held": ["lumen"]}
    salt["lumen"] = f"{MATRIX_MM / (1 - SHRINKAGE):.4g} mM"
    geometry = {"kind": "mesh", "voxels": segmentation(), "voxel_size": f"{VOXEL} nm"}
    return fem_crista.make_case(
        {
            "geometry": geometry | {"label": 2, "outer": 1},
            "model": {"mechanics": "nonlinear", "scaffold": True, "anchoring_length": "18 nm"},
            "membrane": {
                "bending_modulus": "82 pN*nm",
                "tension": "1e-5 N/m",
                "bulk_viscosity": "1e-9 N*s/m",
                "shear_viscosity": "5e-10 N*s/m",
                "temperature": "310 K",
            },
            "compartments": {"mixed": ["matrix"], "water_permeability": "20 µm/s"},
            "solutes": [salt],
            "time": {"steady": True},
        }
    )


def section(points, cells, y):
    """The segments (x, z) in which a plane cuts the curved cells, each as four flat triangles."""
    corners = points[cells[:, [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]].reshape(-1, 3)]
    corners = corners[np.ptp((corners[..., 1] > y).astype(int), axis=1) > 0]
    ends = np.roll(corners, 1, axis=1)
    is_cut = (corners[..., 1] > y) != (ends[..., 1] > y)
    starts, ends = corners[is_cut], ends[is_cut]
    shares = (y - starts[:, 1]) / (ends[:, 1] - starts[:, 1])
    return (starts + shares[:, None] * (ends - starts))[:, ::2].reshape(-1, 2, 2)


def widening(out):
    summary = fem_crista.run(case(), out / "run", force=True)
    result = fem_crista.load_result(out / "run")
    frame, cristae = result.frames[-1], result.tables["cristae"]
    before, change = cristae["width_median_nm"], cristae["width_change_nm"]
    # The matrix keeps its salt, so its concentration tells how much it has shrunk.
    loss = 1 - 1e3 * MATRIX_MM / summary["salt_matrix_mean_uM"]
    print(
        f"The matrix shrinks by {loss:.1%}, and its cristae widen by {change.round(1).tolist()} nm."
    )

    figure, (cut, widths) = new_figure(1, 2, size=(8.4, 4.2))
    first = frame.points - frame.fields["displacement_nm"]
    centre = (first.min(axis=0) + first.max(axis=0)) / 2
    stages = {"before": (first, "darkgrey"), "after": (frame.points, COLOURS[0])}
    for label, (points, colour) in stages.items():
        segments = section(points - centre, frame.cells, 0.01)
        cut.add_collection(LineCollection(segments, colors=colour, label=label))
    angles = np.linspace(0, 2 * np.pi, 200)
    ring = (RADIUS + SPACE) * np.array([np.cos(angles), np.sin(angles)])
    cut.plot(*ring, color="black", linewidth=1, label="outer membrane")
    cut.set(aspect="equal", xlabel="$x$ (nm)", ylabel="$z$ (nm)")
    cut.set(title=f"The matrix loses {loss:.0%} of its volume")
    figure.legend(
        *cut.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    numbers = cristae["crista"]
    widths.bar(numbers - 0.18, before, 0.36, color="darkgrey")
    bars = widths.bar(numbers + 0.18, before + change, 0.36, color=COLOURS[0])
    widths.bar_label(bars, [f"{each:+.1f} nm" for each in change], padding=2)
    widths.set(xlabel="crista", ylabel="median width (nm)", xticks=numbers)
    columns = {"crista": numbers, "width_before_nm": before, "width_after_nm": before + change}
    publish(out, "shrinking_matrix", figure, columns)


if __name__ == "__main__":
    write_figures("shrinking_matrix", widening)

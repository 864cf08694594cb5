"""Which shapes can it take? A built-in crista, a free vesicle, and a surface made of voxels.

python demos/shapes.py [FOLDER]
"""

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from paper_common import write_figures
from templates import template
from tomography_crista import segmented_lumen, voxel_faces

import fem_crista


def cut_open(axes, case, field):
    """The far half of a shape of revolution."""
    columns = fem_crista.simulate(case).frames[-1].columns
    r, z, angles = columns["r_nm"], columns["z_nm"], np.linspace(0, np.pi, 60)[:, None]
    x, y, z, values = np.broadcast_arrays(r * np.cos(angles), r * np.sin(angles), z, columns[field])
    colours = colormaps["RdYlBu_r"](Normalize()(values))
    # Lit from above, on both sides.
    dr, dz = np.gradient(r), np.gradient(columns["z_nm"])
    colours[..., :3] *= (0.7 + 0.3 * np.abs(dr) / np.hypot(dr, dz))[:, None]
    axes.plot_surface(x, y, z, facecolors=colours, shade=False, rcount=60, ccount=200)
    for edge in 0, -1:
        axes.plot(x[edge], y[edge], z[edge], "k", zorder=3)
    axes.view_init(22, -90)


def voxels(axes):
    triangles = voxel_faces(segmented_lumen()).reshape(-1, 3, 3)
    normals = np.cross(*(triangles[:, 1:] - triangles[:, :1]).swapaxes(0, 1))
    shades = colormaps["Blues"](np.abs(normals) @ [0.45, 0.7, 0.25])
    axes.add_collection3d(Poly3DCollection(triangles, facecolors=shades, edgecolors=shades))
    axes.auto_scale_xyz(*triangles.T)
    axes.view_init(-14, -65)


def side_by_side(out):
    figure = Figure((8.4, 2.1), dpi=200)
    row = figure.subplots(1, 3, subplot_kw={"projection": "3d"})
    cut_open(row[0], template("pancake", {"drive": None, "time": {"steady": True}}), "h_per_nm2")
    oblate = {"geometry.shape": "oblate", "geometry.reduced_volume": 0.62}
    cut_open(row[1], template("vesicle", oblate), "curvature_per_nm")
    voxels(row[2])
    titles = "Half a pancake, by protons", "Half a vesicle, by curvature", "A made-up segmentation"
    for index, (axes, title) in enumerate(zip(row, titles, strict=True)):
        axes.set_axis_off()
        axes.set_box_aspect(np.ptp(np.reshape(axes.get_w_lims(), (3, 2)), axis=1), zoom=1.12)
        axes.set(position=(index / 3, -0.25, 1 / 3, 4 / 3), facecolor="none")
        figure.text((index + 0.5) / 3, 0.92, title, ha="center")
    figure.savefig(out / "shapes.png")
    print(f"Wrote {out / 'shapes.png'}")


if __name__ == "__main__":
    write_figures("shapes", side_by_side)

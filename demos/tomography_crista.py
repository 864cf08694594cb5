"""From a segmented tomogram to the deformation that the protons cause.

    python demos/tomography_crista.py [FOLDER]

The tomogram is made up: a warped pancake on a junction neck, in voxels of 2.5 nm, with noise. Its
surface is saved as a segmentation program would save it, as the bare faces of the voxels in an
STL file in ångströms. Open FOLDER/crista.xdmf in ParaView. The mesh and the case stay in
FOLDER/input, as a pattern for your own.
"""

import sys
from pathlib import Path

import meshio
import numpy as np
from scipy.ndimage import gaussian_filter

import fem_crista

VOXEL_NM = 2.5
CASE = """\
format = 1

[geometry]
kind = "mesh"
file = "crista.stl"
unit = "Å"
inside = "lumen"
shared_edges = "split"          # where two voxels touch along an edge

[model]
mechanics = "nonlinear"
scaffold = true                 # proteins hold the shape that the tomogram shows

[membrane]
bending_modulus = "1e-19 J"
tension = "1e-7 N/m"
bulk_viscosity = "1e-9 N*s/m"
shear_viscosity = "5e-10 N*s/m"

[coupling]
reference = "1e-5 / nm^2"
curvature = "0.005 / nm"

[protons]
diffusivity = "1e-7 cm^2/s"
baseline = "balanced"

[[protons.sources]]             # pumps on the flat faces
curvature_below = "0.04 / nm"
rate = "6000 / s"

[[protons.sinks]]               # synthases on the rim
curvature_above = "0.08 / nm"
rate = "2e6 nm^2/s"

[time]
steady = true
"""


def segmented_lumen():
    """True in the voxels of the lumen. The neck leaves the volume through its floor."""
    x, y, z = VOXEL_NM * np.mgrid[-26:27, -22:23, 0:28]
    middle = 38 + 0.002 * (x**2 - y**2) + 0.08 * x
    pancake = np.hypot(np.maximum(np.hypot(x / 1.2, y) - 34, 0), z - middle) - 11
    neck = np.maximum(np.hypot(x + 8, y) - 10, z - middle)
    distance = -4 * np.logaddexp(-pancake / 4, -neck / 4)  # a union with a rounded seam
    noise = gaussian_filter(np.random.default_rng(0).normal(size=x.shape), 1)
    return distance + 0.4 * noise / noise.std() < 0


def voxel_faces(lumen):
    """Two triangles, in voxel units, for each face between the lumen and the matrix."""
    triangles = []
    for axis in range(3):
        u, v, across = np.roll(np.eye(3), 2 - axis, axis=0)
        square = across + np.array([0 * u, u, u + v, 0 * u, u + v, v])
        triangles.append(np.argwhere(np.diff(lumen, axis=axis))[:, None] + square)
    return np.vstack(triangles).reshape(-1, 3)


def main(folder):
    inputs = folder / "input"
    inputs.mkdir(parents=True, exist_ok=True)
    points = 10 * VOXEL_NM * voxel_faces(segmented_lumen())
    faces = np.arange(len(points)).reshape(-1, 3)
    meshio.write_points_cells(inputs / "crista.stl", points, [("triangle", faces)], binary=True)
    (inputs / "case.toml").write_text(CASE, encoding="utf-8")

    summary = fem_crista.run(fem_crista.load_case(inputs / "case.toml"), folder, force=True)
    print(f"{len(faces)} voxel triangles became {summary['cells']} curved cells.")
    print(f"The protons move the membrane by up to {summary['max_displacement_nm']:.2g} nm.")
    print(f"Open {folder / 'crista.xdmf'} in ParaView.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "results/tomography_crista"))

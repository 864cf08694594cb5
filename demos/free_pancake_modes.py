"""Is the pancake of free_pancake.py stable to modes that break its symmetry? See docs/species.md.

    python demos/free_pancake_modes.py [FOLDER]

On triangles the way to rest already leaves the symmetric shape. So that is found on the curve, and
then revolved and imported, with its dimers as a field. It takes two minutes.
"""

import meshio
import numpy as np
from free_pancake import rim_radius
from paper_common import write_figures
from templates import template

import fem_crista

SECTORS = 96
DIMERS = {"measured": {}, "stronger": {"species.0.curvature": "0.12 / nm", "species.0.bending": 5}}


def revolve(columns, path):
    """The last ring lies on the axis, where the import welds it."""
    r, z, dimers = (columns[name][::-4][::-1] for name in ("r_nm", "z_nm", "dimers_fraction"))
    angles = np.arange(SECTORS) * 2 * np.pi / SECTORS
    rings = np.outer(r, np.cos(angles)), np.outer(r, np.sin(angles)), np.outer(z, 1 + 0 * angles)
    here = np.arange(len(r) * SECTORS).reshape(-1, SECTORS)
    ahead = np.roll(here, -1, axis=1)
    quads = np.stack([here[:-1], ahead[:-1], ahead[1:], here[1:]], axis=-1).reshape(-1, 4)
    fields = {"dimers": dimers.repeat(SECTORS)}
    meshio.write_points_cells(path, np.dstack(rings).reshape(-1, 3), [("quad", quads)], fields)


def on_triangles(out, name, values):
    columns = fem_crista.simulate(template("dimers", values)).frames[-1].columns
    revolve(columns, path := out / f"{name}.vtu")
    imported = {
        "geometry": {"kind": "mesh", "file": path.resolve(), "unit": "nm", "inside": "lumen"},
        "geometry.smoothing": "0 nm",
        "model.domain": "surface",
        "species.0.region": None,
        "species.0.field": "dimers",
        "species.0.fraction": columns["dimers_fraction"].max(),
        "mesh.size": "10 nm",
    }
    print(f"With {name} dimers, the rim's radius is {rim_radius(columns):.1f} nm.")
    return template("dimers", values | imported)


def modes(out):
    cases = {name: on_triangles(out, name, values) for name, values in DIMERS.items()}
    for name, case in cases.items():
        rates = fem_crista.stability(case, out / name, force=True).growth_rates_per_s
        print(f"With {name} dimers, the leading rates are", *(f"{r:.2g}" for r in rates), "per s.")
    leaving(out, cases["measured"])


def leaving(out, case):
    """Until the dimers, which stay with the mesh, would overlap."""
    in_time = fem_crista.with_values(case, {"time": {"duration": "20 us", "step": "0.25 us"}})
    try:
        fem_crista.run(in_time, out / "leaving", force=True)
    except fem_crista.SolverError as end:
        print(end)
    last = fem_crista.load_result(out / "leaving").frames[-1]
    shift = np.linalg.norm(last.fields["displacement_nm"], axis=1).max()
    print(f"After {1e6 * last.time_s:.3g} µs it has moved by up to {shift:.1f} nm.")


if __name__ == "__main__":
    write_figures("free_pancake_modes", modes)

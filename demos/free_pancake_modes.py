"""Is the pancake of free_pancake.py stable to modes that break its symmetry? See docs/species.md.

    python demos/free_pancake_modes.py [FOLDER]

On triangles the way to rest already leaves the symmetric shape. So that is found on the curve, and
then revolved and imported, with its dimers as a field. It takes some minutes.
"""

import meshio
import numpy as np
from paper_common import write_figures
from templates import template

import fem_crista

SECTORS = 96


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


def modes(out, values=None, size="10 nm"):
    columns = fem_crista.simulate(template("dimers", values)).frames[-1].columns
    revolve(columns, path := out / "pancake.vtu")
    imported = {
        "geometry": {"kind": "mesh", "file": path.resolve(), "unit": "nm", "inside": "lumen"},
        "geometry.smoothing": "0 nm",
        "model.domain": "surface",
        "species.0.region": None,
        "species.0.field": "dimers",
        "species.0.fraction": columns["dimers_fraction"].max(),
        "mesh.size": size,
    }
    found = fem_crista.stability(
        template("dimers", (values or {}) | imported), out / "modes", force=True
    )
    print(
        "The leading growth rates are",
        np.round(found.growth_rates_per_s),
        "per s.",
        *found.warnings,
    )


if __name__ == "__main__":
    write_figures("free_pancake_modes", modes)

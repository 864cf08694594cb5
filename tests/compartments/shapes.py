"""Small cases with closed forms: spheres, a shell between two, and a carrier of first order."""

import meshio
import numpy as np
from rough_meshes import sphere

import fem_crista

MOLAR = 0.602214076
D = 1e6  # nm²/s
SPEED = 2e4  # nm/s, at which the carrier takes a solute up


def carrier(equation="E + A[lumen] -> E + A[matrix]", speed=SPEED):
    """A protein that never saturates, so that its flux is speed × concentration."""
    return {
        "proteins": [{"name": "pore", "states": ["E"], "density": "0.01 / nm^2"}],
        "reactions": [
            {"equation": equation, "forward": f"{speed / 0.01!r} nm^3/s", "name": "flux"}
        ],
    }


def solute(**keys):
    return {"name": "A", "diffusivity": f"{D!r} nm^2/s"} | keys


def rigid(geometry, values=None, **tables):
    usual = {"geometry": geometry, "model": {"mechanics": "rigid"}, "time": {"steady": True}}
    return fem_crista.with_values(fem_crista.make_case(usual | tables), values or {})


def mitochondrion(folder, inner, outer):
    """The [geometry] of an inner and an outer membrane, each given as its points and its faces."""
    for name, (points, faces) in ("inner", inner), ("outer", outer):
        meshio.write(folder / f"{name}.vtu", meshio.Mesh(points, [("triangle", faces)]))
    files = {"file": str(folder / "inner.vtu"), "outer": str(folder / "outer.vtu")}
    return {"kind": "mesh", "unit": "nm", "inside": "matrix"} | files


def shell(folder, inner=40.0, outer=60.0):
    return mitochondrion(folder, sphere(inner, 1500), sphere(outer, 3000))


SUPPLIED = solute(
    lumen="100 uM", cytosol="100 uM", matrix="0 uM", held=["cytosol", "matrix"], permeability="free"
)


def shell_flux(inner, outer, permeability=np.inf):
    """Three resistances in series: the outer membrane, the shell, and the carriers."""
    resistance = (
        1 / (permeability * outer**2) + (1 / inner - 1 / outer) / D + 1 / (SPEED * inner**2)
    )
    return 4 * np.pi * 1e-4 * MOLAR / resistance

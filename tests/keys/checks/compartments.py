"""Solutes, reactions and the lumen's protons, against spectral elements."""

import functools
import tomllib

import numpy as np
import spectral_lumen
from compartments.chain import CHAIN, LENGTH, RADIUS, compared
from keys.registry import check, to, under
from reference_cases import CASES, table


@functools.cache
def _tube():
    return spectral_lumen.tube(LENGTH, RADIUS)


RENAMED = {
    "reactions.0.equation": "2 A[lumen] <-> C[lumen]",
    "reactions.3.equation": "C[cytosol] ->",
}


@check(
    CHAIN | {"compartments.mixed": ["matrix"]} | {"time.step": "0.01 ms", "mesh.size": "2 nm"},
    pins=[
        *under("compartments", "matrix_volume", "cytosol_volume"),
        to("compartments.mixed", ["lumen"]),
        to("compartments.open_ends", ["junction", "tip"]),
        to("solutes.1.name", "C", RENAMED),
        *under("solutes.0", "diffusivity", "lumen", "matrix", "cytosol"),
        to("solutes.0.permeability", "66 um/s"),
        to("solutes.1.permeability", "60 um/s"),
        to("proteins.0.name", "other"),
        to("proteins.0.states", ["loaded", "empty"]),
        "proteins.0.density",
        to("reactions.0.equation", "2 A[cytosol] <-> B[cytosol]"),
        *under("reactions.2", "forward", "backward"),
        to("reactions.2.name", "other"),
    ],
    tolerance=1e-3,
)
def solutes_in_a_resolved_lumen(result):
    yield from compared(result.history, _tube())


@check(
    CHAIN
    | {"compartments.mixed": ["lumen"], "compartments.lumen_volume": "9000 nm^3"}
    | {"proteins.0.density": None, "proteins.0.count": 2e-3 * 2 * np.pi * RADIUS * LENGTH}
    | {"time.step": "0.01 ms", "mesh.size": "10 nm"},
    pins=[
        "compartments.lumen_volume",
        "proteins.0.count",
    ],
    tolerance=1e-3,
)
def solutes_in_a_mixed_lumen(result):
    yield from compared(result.history, spectral_lumen.mixed(LENGTH, RADIUS, 9000))
    yield "volume", result.summary["lumen_volume_nm3"], 9000, 1e-12


@check(
    tomllib.loads((CASES / "respiring_tube.toml").read_text()),
    pins=[
        "protons.lumen_diffusivity",
        to("protons.buffers.0.diffusivity", "2e-7 cm^2/s"),
        *under("protons.buffers.0", "on_rate", "density", "pka"),
        to("energetics.synthases.0.reaction", "ADP[matrix] <-> ATP[matrix]"),
        "energetics.synthases.0.standard_energy",
        to("solutes.0.held", ["cytosol", "matrix"]),
        to("reactions.5.charge", 1.1),
    ],
    tolerance=1e-3,
)
def the_whole_chain_on_a_tube(result):
    exact, last, summary = table("respiring_tube"), result.frames[-1].columns, result.summary
    ph, adp = (np.interp(exact["z_nm"], last["z_nm"], last[k]) for k in ("ph", "ADP_lumen_uM"))
    yield "pH", ph - 7.2, exact["ph"] - 7.2
    yield "ADP", adp, exact["ADP_lumen_uM"]
    yield "ATP", [summary[f"{n}_per_s"] for n in ("atp", "exchange", "ATP_export")], 1136.42, 1e-5
    yield "potential", summary["potential_mV"], 163.946, 1e-5
    yield "matrix", summary["ADP_matrix_mean_uM"], 617.562, 1e-5
    yield "beside the matrix", last["ADP_matrix_uM"], 617.562, 1e-5

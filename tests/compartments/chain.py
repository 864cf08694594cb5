"""A short tube in time, with a finite cytosol, both kinds of mouth, and reactions all over."""

import numpy as np
import spectral_lumen

LENGTH, RADIUS = 60, 10
TIMES = np.array([1e-3, 2e-3, 4e-3])
CHAIN = {
    "geometry": {"kind": "tube", "length": f"{LENGTH} nm", "radius": f"{RADIUS} nm"},
    "model": {"mechanics": "rigid"},
    "compartments": {
        "open_ends": ["junction"],
        "matrix_volume": "2e4 nm^3",
        "cytosol_volume": "3e4 nm^3",
    },
    "solutes": [
        {"name": "A", "diffusivity": "2 um^2/s", "permeability": "60 um/s"}
        | {"lumen": "120 uM", "cytosol": "200 uM", "matrix": "50 uM"},
        {"name": "B", "diffusivity": "1 um^2/s", "permeability": "free"}
        | {"lumen": "10 uM", "cytosol": "40 uM"},
    ],
    "proteins": [{"name": "carrier", "states": ["empty", "loaded"], "density": "2000 / um^2"}],
    "reactions": [
        {"equation": "2 A[lumen] <-> B[lumen]", "name": "pairing"}
        | {"forward": "4e6 / M / s", "backward": "300 / s"},
        {"equation": "empty + A[lumen] <-> loaded", "forward": "1e7/M/s", "backward": "200 / s"},
        {"equation": "loaded <-> empty + A[matrix]", "name": "uptake"}
        | {"forward": "900 / s", "backward": "2e6 / M / s"},
        {"equation": "B[cytosol] ->", "forward": "150 / s"},
    ],
    "time": {"duration": "4 ms", "step": "0.02 ms", "scheme": "bdf2"},
}


def compared(history, lumen):
    """Yields the name, the run's values and the reference values of each output at `TIMES`."""
    for name, exact in spectral_lumen.chain(lumen, TIMES).items():
        yield name, np.interp(TIMES, history["t_s"], history.get(name, 0 * history["t_s"])), exact

"""The periodic response of the linearised mechanics to the periodic fields, by complex solves."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fem_crista.frames import Floats
from fem_crista.models.linear_membrane.linear_mechanics import LinearMechanics
from fem_crista.models.nonlinear.response import OF_SHAPE, normal_displacement_factors
from fem_crista.terms.unknowns import SHAPE

# The rate, in the membrane's own time, of a step that is long enough to end at rest.
STEADY_RATE = 1e-6

type Amplitudes = dict[str, np.ndarray]


def _apply_to_complex(measure: Callable[[Floats], Any], amplitude: np.ndarray) -> Any:
    """Apply a real, linear function to a complex amplitude."""
    return measure(amplitude.real) + 1j * measure(amplitude.imag)


def mechanical_waves(
    mechanics: LinearMechanics, frequencies: Floats, inputs: np.ndarray
) -> tuple[Amplitudes, Amplitudes]:
    """Return the complex amplitudes of the displacement, and those of the area and the volume.

    `inputs` has a row of the inputs' complex amplitudes for each angular frequency, per s.
    """
    problem, equations = mechanics.problem, mechanics.equations
    factors = normal_displacement_factors(problem, mechanics.rest)

    def displacement(change: Floats) -> Floats:
        """Return the normal displacement in nm at each node, for a mechanical state."""
        return factors * mechanics.as_whole_state(change)[SHAPE]

    def static_displacement(load: Floats) -> Floats:
        """Return the normal displacement under constant inputs, where viscosity plays no part."""
        return displacement(equations.static_response(load, STEADY_RATE))

    def area_and_volume(change: Floats) -> Floats:
        """Return the gains of area in nm² and of enclosed volume in nm³, for a mechanical state."""
        now = mechanics.outputs(change, None).solution.totals
        rest = mechanics.rest.totals
        outwards = np.sign(rest["volume"] + problem.volume.caps)
        return np.array([now["area"] - rest["area"], outwards * (now["volume"] - rest["volume"])])

    loads = [mechanics.local_inputs(row) for row in inputs]
    inviscid = np.array([_apply_to_complex(static_displacement, load) for load in loads])
    rates = frequencies * problem.scales.time
    changes = [equations.harmonic_response(r, load) for r, load in zip(rates, loads, strict=True)]
    viscous = np.array([_apply_to_complex(displacement, change) for change in changes])
    sizes = np.transpose([_apply_to_complex(area_and_volume, change) for change in changes])
    measures = dict(zip(OF_SHAPE, sizes, strict=True))
    if not problem.encloses_volume:
        del measures["volume_nm3"]
    return {"u_n_nm": viscous, "u_n_inviscid_nm": inviscid}, measures

"""One state of the membrane in nm and s, as the solvers hand it to the outputs."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.float64]
type Indices = NDArray[np.int64]
type State = dict[str, np.ndarray]  # what a checkpoint holds


@dataclass(frozen=True)
class Profile:
    """An axisymmetric state, sampled along the meridian from the junction to the tip.

    Args:
        time_s: The time of the state.
        columns: The columns of profiles.csv after `t_s`, by name. A run always has `z_nm`, `r_nm`
            and `h_per_nm2`.
        velocity: Rows of (v_r, v_z) in nm/s, or None with no mechanics.
        volumes: Each resolved compartment by its name, as its section in the plane y = 0.

    Example:
        >>> radii = simulate(bulge).frames[-1].columns["r_nm"]
    """

    time_s: float
    columns: dict[str, Floats]
    velocity: Floats | None
    volumes: dict[str, "Snapshot"] = field(default_factory=dict)


@dataclass(frozen=True)
class Snapshot:
    """A state of the membrane on a mesh of triangles, or of a compartment on its own mesh.

    Args:
        time_s: The time of the state.
        points: Rows of (x, y, z) in nm.
        cells: Rows of six nodes in VTK's order, or of three. Tetrahedra have four.
        fields: Point data, of shape (n,) or (n, 3). A membrane always has `h_per_nm2`.
        volumes: Of a membrane: each resolved compartment, by its name.

    Example:
        >>> rigid = {"model": {"mechanics": "rigid", "domain": "surface"}, "membrane": None}
        >>> case = with_values(bulge, rigid | {"coupling": None, "ends": None})
        >>> heights = simulate(case).frames[-1].points[:, 2]
    """

    time_s: float
    points: Floats
    cells: Indices
    fields: dict[str, Floats]
    volumes: dict[str, "Snapshot"] = field(default_factory=dict)


type Frame = Profile | Snapshot


def under[T](prefix: str, named: dict[str, T]) -> dict[str, T]:
    """Return the entries whose keys start with `prefix`, with that prefix removed from the keys."""
    return {key.removeprefix(prefix): named[key] for key in named if key.startswith(prefix)}

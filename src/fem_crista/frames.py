"""One state of the membrane in nm and s, as the solvers hand it to the outputs."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.float64]
type Indices = NDArray[np.int64]


@dataclass(frozen=True)
class Profile:
    """An axisymmetric state, sampled along the meridian from the junction to the tip.

    `columns` are those of profiles.csv after `t_s`, in order. They always include `z_nm`,
    `r_nm` and `h_per_nm2`. `velocity` holds (v_r, v_z) in nm/s, or None with no mechanics.
    """

    time_s: float
    columns: dict[str, Floats]
    velocity: Floats | None


@dataclass(frozen=True)
class Snapshot:
    """A state on triangles. `cells` has six nodes each in VTK's order, or three.

    `fields` are point data, of shape (n,) or (n, 3). They always include `h_per_nm2`.
    """

    time_s: float
    points: Floats
    cells: Indices
    fields: dict[str, Floats]


type Frame = Profile | Snapshot

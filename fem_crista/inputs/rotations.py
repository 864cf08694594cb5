"""Particles' orientations as rotation matrices: their check, and the kind of key for them."""

from typing import Any

import numpy as np

from fem_crista.frames import Floats
from fem_crista.inputs.kinds import Kind, ParseContext

_TOLERANCE = 0.02  # of RᵀR − 1, which admits matrices that were rounded to two decimals


def first_non_rotation(matrices: Floats) -> int | None:
    """Return the index of the first of some matrices (n, 3, 3) that is no rotation, or None.

    A rotation is orthogonal, and does not mirror.
    """
    with np.errstate(all="ignore"):
        misfits = np.abs(matrices.mT @ matrices - np.eye(3)).max(axis=(1, 2))
        is_rotation = (misfits < _TOLERANCE) & (np.linalg.det(matrices) > 0)
    return None if is_rotation.all() else int(is_rotation.argmin())


class Rotations(Kind):
    """A key that takes a rotation matrix for each of some particles."""

    def read(self, value: Any, context: ParseContext) -> np.ndarray:
        """Return a read-only array (n, 3, 3), from matrices or from a `Rotation` of SciPy."""
        try:
            matrices = np.array(value.as_matrix() if hasattr(value, "as_matrix") else value, float)
        except (TypeError, ValueError):
            raise ValueError(f"needs {self.describe()}") from None
        if matrices.shape[1:] != (3, 3):
            raise ValueError(f"needs {self.describe()}, not the shape {matrices.shape}")
        if (index := first_non_rotation(matrices)) is not None:
            raise ValueError(
                f"matrix {index}, counted from 0, is no rotation. Its columns must be unit vectors "
                "at right angles, in right-handed order"
            )
        matrices.flags.writeable = False
        return matrices

    def describe(self) -> str:
        return "an array (n, 3, 3) of rotation matrices"

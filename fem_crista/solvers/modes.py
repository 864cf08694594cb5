"""The leading modes of a model about its steady state, as rates per s and as shapes."""

from dataclasses import dataclass, field

import numpy as np

from fem_crista.errors import InputError
from fem_crista.frames import Frame
from fem_crista.solvers.pencil import Pencil

# The displacement at which a mode is shown, over the shape's typical length.
_VISIBLE = 0.2
# Constraints and round-off take the last few modes: this share of them, and two more.
_LOST_SHARE = 0.2
FEW_CELLS_WARNING = (
    "the mesh has few cells for each wave, so the rate may be far off. Lower mesh.size."
)


@dataclass(frozen=True)
class Modes:
    rates: np.ndarray
    frames: list[Frame]
    neutral: bool  # the leading rate has no certain sign
    warnings: list[str] = field(default_factory=list)


def check_mode_count(origin: str, pencil: Pencil, count: int) -> None:
    if count > (most := int((1 - _LOST_SHARE) * pencil.most_modes) - 2):
        remedy = f"Ask for {most} or fewer, or lower" if most > 0 else "Lower"
        raise InputError(
            f"{origin}: mesh.size: this mesh is too coarse for {count} modes. {remedy} mesh.size."
        )


def scale_for_display(displacement: np.ndarray, length: float) -> np.ndarray:
    """Real, and with its largest value visible and outwards."""
    peak = displacement[np.abs(displacement).argmax()]
    return (displacement / peak).real * _VISIBLE * length if peak else displacement.real


def warnings_for_modes(marked: list[bool], remark: str) -> list[str]:
    numbers = [str(number) for number, mark in enumerate(marked, 1) if mark]
    return [f"Mode{'s' * (len(numbers) > 1)} {', '.join(numbers)}: {remark}"] if numbers else []

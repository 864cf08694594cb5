"""A rough estimate of the memory and the disk space that a run will take."""

import math
import os
import shutil
from dataclasses import dataclass

from fem_crista.case.schedule import schedule
from fem_crista.case.schema import Case
from fem_crista.case.species import mobile
from fem_crista.errors import InputError
from fem_crista.inputs.limits import (
    DEFAULT_SAVED_STEPS,
    GIB,
    MAX_SEGMENTS,
    MAX_TRIANGLES,
    size_text,
)

# In bytes.
_BASE_MEMORY = 0.15 * GIB
_MEMORY_PER_TRIANGLE = {"monolithic": 125e3, "blocks": 65e3, "rigid": 5e3}
_MEMORY_PER_SEGMENT = 10e3
_MEMORY_PER_VOLUME_VALUE, _DISK_PER_VOLUME_VALUE = 7e3, 30
_DISK_PER_TRIANGLE = {"nonlinear": 200, "linear": 200, "rigid": 90}  # at each saved step
_DISK_PER_PROFILE = 0.25e6  # the revolved surface and the rows of profiles.csv
_DISK_PER_STEP = 200  # a row of history.csv
_DISK_FOR_FIGURES = 1e6
_MARGIN = 1.2  # the estimate is rough, so only a clear excess is refused


def _machine_memory() -> int:
    """Return the physical memory of this machine in bytes."""
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


@dataclass(frozen=True)
class ResourceEstimate:
    """The memory and the disk space that a run will take, in bytes, and the steps it will save."""

    memory: float
    disk: float
    saved_steps: int

    def rows(self) -> list[tuple[str, str]]:
        """Return the estimate as pairs of a label and a text, for `check` to print."""
        saved = f"{self.saved_steps} saved step" + "s" * (self.saved_steps > 1)
        return [
            ("memory", f"about {size_text(self.memory)}"),
            ("disk", f"about {size_text(self.disk)}, for {saved}"),
        ]

    def warnings(self) -> list[str]:
        """Return a warning for each resource of which this machine has too little."""
        memory, disk, warnings = _machine_memory(), shutil.disk_usage(".").free, []
        if self.memory > memory:
            warnings.append(
                f"This machine has only {size_text(memory)} of memory. Raise mesh.size."
            )
        if self.disk > disk:
            warnings.append(f"Only {size_text(disk)} of this disk is free. Raise output.every.")
        return warnings


def estimate_resources(
    case: Case, cells: int, in_blocks: bool, volume_values: float = 0
) -> ResourceEstimate:
    """Estimate the memory and the disk space of a run. An adaptive one counts as 1000 steps.

    `in_blocks` says whether the Jacobian will be factorised in blocks, which need less memory.
    `volume_values` is the number of values that the fields in resolved compartments have.
    """
    steps = 0 if case.time.steady else schedule(case).steps or DEFAULT_SAVED_STEPS
    every = case.output.every or max(1, math.ceil(steps / DEFAULT_SAVED_STEPS))
    saved = 1 + math.ceil(steps / every)
    if case.model.domain == "surface":
        is_rigid = case.model.mechanics == "rigid"
        factors = "blocks" if in_blocks else "monolithic"
        memory = cells * _MEMORY_PER_TRIANGLE["rigid" if is_rigid else factors]
        # Each mobile species adds two unknowns to each node.
        unknowns_per_node = 1 if is_rigid else 7
        memory *= (1 + 2 * len(mobile(case)) / unknowns_per_node) ** 1.5
        frame = float(cells * _DISK_PER_TRIANGLE[case.model.mechanics])
    else:
        memory, frame = cells * _MEMORY_PER_SEGMENT, _DISK_PER_PROFILE
    memory += volume_values * _MEMORY_PER_VOLUME_VALUE
    frame += volume_values * _DISK_PER_VOLUME_VALUE
    # A run keeps a second copy of its frames until it ends. One more is for final.vtu.
    disk = _DISK_FOR_FIGURES + (2 * saved + 1) * frame + steps * _DISK_PER_STEP
    return ResourceEstimate(_BASE_MEMORY + memory, disk, saved)


def check_memory(
    case: Case, cells: int, in_blocks: bool, ranks: int, volume_values: float = 0
) -> None:
    """Refuse a run that the system would kill, even if each rank had a machine of its own."""
    needed = estimate_resources(case, cells, in_blocks, volume_values).memory
    if needed > _MARGIN * ranks * _machine_memory():
        raise InputError(
            f"{case.origin}: mesh.size: {cells:,} cells need about {size_text(needed)} of memory, "
            f"and this machine has {size_text(_machine_memory())}. Raise mesh.size, or run on "
            "several machines."
        )


def check_cells(case: Case, cells: float) -> None:
    """Raise InputError if a mesh would have too many cells. `cells` may be an estimate."""
    on_surface = case.model.domain == "surface"
    limit, name = (MAX_TRIANGLES, "triangles") if on_surface else (MAX_SEGMENTS, "cells")
    if not cells <= limit:
        raise InputError(
            f"{case.origin}: mesh.size: the mesh would have about {cells:.3g} {name}, and the "
            f"limit is {limit:,}. Set a larger mesh.size, or check the units of the lengths."
        )

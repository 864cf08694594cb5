"""The largest jobs that are accepted. See docs/limits.md."""

from typing import TYPE_CHECKING

from fem_crista.errors import InputError

if TYPE_CHECKING:
    from fem_crista.case.schema import Case

MIB, GIB = 2**20, 2**30

MAX_CASE_BYTES = 32 * MIB  # room for a mesh given as arrays
MAX_CASE_KEYS = 30_000
MAX_TABLE_BYTES = 64 * MIB
MAX_TABLE_ROWS = 1_000_000
MAX_STAR_BYTES = 512 * MIB
MAX_MESH_BYTES = 1 * GIB
MAX_TRIANGLES = 2_000_000
MAX_BOX_VOXELS, MAX_SECTION_VOXELS = 2**35, 2**26
MAX_LABEL_BYTES = 2 * GIB  # a byte a voxel, in the blocks that hold some of the label
MAX_SEGMENTS = 100_000
MAX_STEPS = 10_000_000
MAX_SAVED_STEPS = 100_000
MAX_PLACEMENTS = 1000  # entries of protons.sources, and of protons.sinks
MAX_BANDS = 30  # beyond the linear tube, where each is a term of the compiled forms
MAX_PIECES = 30  # that each keep their area or volume, for the same reason
MAX_SPECIES = 30  # likewise
MAX_SWEEP_POINTS = 100_000

DEFAULT_SAVED_STEPS = 1000


def check_cells(case: "Case", cells: float) -> None:
    """Refuse a mesh of this many cells, an estimate will do, before it is built."""
    on_surface = case.model.domain == "surface"
    limit, name = (MAX_TRIANGLES, "triangles") if on_surface else (MAX_SEGMENTS, "cells")
    if not cells <= limit:
        raise InputError(
            f"{case.origin}: mesh.size: the mesh would have about {cells:.3g} {name}, and the "
            f"limit is {limit:,}. Set a larger mesh.size, or check the units of the lengths."
        )


def size_text(size: float) -> str:
    return f"{size / GIB:.3g} GiB" if size >= 1000 * MIB else f"{size / MIB:.3g} MiB"

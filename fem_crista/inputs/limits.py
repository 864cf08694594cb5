"""The largest jobs that are accepted. See docs/limits.md."""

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
MAX_CHUNK_BYTES, MAX_CHUNKS = 2 * GIB, 2**21  # of a Zarr array, whose chunks are read whole
MAX_GIVEN_POINTS = 100_000  # in all `points` of a case, so that its case.toml can be read again
MAX_SEGMENTS = 100_000
MAX_STEPS = 10_000_000
MAX_SAVED_STEPS = 100_000
MAX_PLACEMENTS = 1000  # entries of protons.sources, and of protons.sinks
MAX_BANDS = 30  # beyond the linear tube, where each is a term of the compiled forms
MAX_PIECES = 30  # that each keep their area or volume, for the same reason
MAX_SPECIES = 30  # likewise
MAX_SOLUTES, MAX_STATES, MAX_REACTIONS = 30, 60, 200  # likewise
MAX_SWEEP_POINTS = 100_000

DEFAULT_SAVED_STEPS = 1000


def size_text(size: float) -> str:
    """Return a number of bytes as text, in MiB or GiB."""
    return f"{size / GIB:.3g} GiB" if size >= 1000 * MIB else f"{size / MIB:.3g} MiB"

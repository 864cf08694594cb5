"""Readers of mesh files.

meshio's readers loop for ever on truncated files, trust the counts in a header, drop data in
silence, and refuse or misread much that people really save (relative indices, polygons in OFF,
POLYDATA, entities in several physical groups, DOLFINx's tags), so every format is parsed here.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from fem_crista.errors import InputError
from fem_crista.importing.formats import gmsh, obj_and_off, ply, stl
from fem_crista.importing.formats.content import FileContent, FormatError
from fem_crista.importing.formats.vtk import bezier, legacy, xml_files
from fem_crista.importing.formats.xdmf import grids
from fem_crista.inputs.kinds import SEGMENTATION_FORMATS, segmentation_format
from fem_crista.inputs.limits import MAX_MESH_BYTES, size_text
from fem_crista.inputs.zarr_stores import is_store

READERS: dict[str, Callable[[Path], FileContent]] = {
    ".stl": stl.read,
    ".obj": obj_and_off.read_obj,
    ".off": obj_and_off.read_off,
    ".ply": ply.read,
    ".vtk": legacy.read,
    ".vtu": xml_files.read,
    ".vtp": xml_files.read,
    ".msh": gmsh.read,
    ".xdmf": grids.read,
    ".xmf": grids.read,
}


def check_mesh_file(path: Path, or_segmentation: bool = False) -> None:
    """Raise InputError unless the path is a file of a known format, neither empty nor too large.

    With `or_segmentation`, a segmentation of any size is accepted too, which may be a Zarr folder.
    """
    is_segmentation = segmentation_format(path) is not None
    if is_segmentation and not or_segmentation:
        raise InputError(
            f"{path}: only geometry.file and geometry.outer may be segmentations. Make a mesh of "
            "it with `fem-crista mesh -o DIR`, and give DIR/repaired.ply, which is in nm."
        )
    if is_store(path):
        return
    if path.is_dir():
        raise InputError(f"{path}: this is a folder. Give a file, or the folder of a Zarr store.")
    if not path.exists() and any(map(is_store, path.parents)):
        raise InputError(f"{path}: the Zarr store has no such folder. Check its name.")
    if path.suffix.lower() not in READERS and not is_segmentation:
        raise InputError(
            f"{path}: the extension names no mesh format. Use one of {', '.join(READERS)}; or "
            f"for a segmentation {', '.join(SEGMENTATION_FORMATS)}."
        )
    if not path.is_file():
        raise InputError(f"{path}: there is no such file.")
    if not path.stat().st_size:
        raise InputError(f"{path}: the file is empty. Copy or export it again.")
    if path.stat().st_size > MAX_MESH_BYTES and not is_segmentation:
        raise InputError(
            f"{path}: the file is larger than the limit of {size_text(MAX_MESH_BYTES)}. "
            "Decimate the mesh, or cut out the part that you need."
        )


def read_mesh_file(path: Path) -> FileContent:
    """Read and validate a mesh file, in the format that its extension names.

    Any fault in the file is raised as an InputError that names the path.
    """
    check_mesh_file(path)
    suffix = path.suffix.lower()
    try:
        with np.errstate(all="ignore"):
            content = READERS[suffix](path).validated()
            return bezier.replace_control_points(content)
    except InputError:
        raise
    except FormatError as error:
        raise InputError(f"{path}: {error}.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}.") from None
    except Exception as error:
        # Damage can strike anywhere in a file, and each library reports it in its own way.
        raise InputError(
            f"{path}: this is not a valid {suffix[1:].upper()} file ({str(error)[:80]}). "
            "Export it again."
        ) from error

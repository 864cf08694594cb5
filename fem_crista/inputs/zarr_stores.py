"""Zarr stores as inputs: a folder of metadata and chunks, where other formats have one file.

This module looks only at names in the file system, so it does not import the `zarr` library.
"""

from pathlib import Path

# Zarr 2 has the first three, and Zarr 3 the last.
METADATA_FILES = ".zarray", ".zgroup", ".zattrs", "zarr.json"
# An OME-Zarr image names its levels as "0" or as "scale0/image", so at most two folders down.
_LEVEL_DEPTH = 2
_DESKTOP_FILES = ".DS_Store", "Thumbs.db", "desktop.ini"


def _has_metadata(folder: Path) -> bool:
    """Return whether a folder is a Zarr group or array, by its files of metadata."""
    return any((folder / name).is_file() for name in METADATA_FILES)


def is_store(path: Path) -> bool:
    """Return whether a path is a folder that is named *.zarr, or is a Zarr group or array."""
    return path.is_dir() and (path.suffix.lower() == ".zarr" or _has_metadata(path))


def enclosing_stores(path: Path) -> list[Path]:
    """Return each Zarr folder that is `path` or holds it, innermost first, with links resolved."""
    path = path.resolve()
    return [folder for folder in (path, *path.parents) if is_store(folder)]


def groups_above(store: Path) -> list[Path]:
    """Return the Zarr groups near enough above a folder to describe it as a level of an image."""
    return [folder for folder in store.resolve().parents[:_LEVEL_DEPTH] if _has_metadata(folder)]


def store_files(store: Path) -> dict[str, Path]:
    """Return each file that the content of a store depends on, by its relative name, in order.

    These are the files inside the folder, and the metadata of the groups above, which may give an
    array its scale. Files that a desktop leaves in a folder on browsing it do not count.
    """
    files = {}
    visited = set()
    for folder, subfolders, names in store.walk(follow_symlinks=True):
        if folder.resolve() in visited:  # a link may lead in a circle
            subfolders.clear()
            continue
        visited.add(folder.resolve())
        subfolders.sort()
        for name in names:
            if name not in _DESKTOP_FILES and not name.startswith("._"):
                files[(folder / name).relative_to(store).as_posix()] = folder / name
    for height, group in enumerate(groups_above(store), 1):
        files |= {"../" * height + name: group / name for name in METADATA_FILES}
    return {name: files[name] for name in sorted(files) if files[name].is_file()}

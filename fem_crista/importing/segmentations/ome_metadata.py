"""The metadata of OME-Zarr (NGFF 0.4 and 0.5): which array holds the voxels, and where they lie.

An image is a Zarr group whose `multiscales` lists arrays of falling resolution, the levels. A
voxel's indices become a place by its level's scale and translation, and then by the image's own.
"""

from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from fem_crista.frames import Floats
from fem_crista.importing.formats.content import FormatError
from fem_crista.inputs.json_values import JsonError, member, numbers, parse_json
from fem_crista.inputs.limits import MAX_TABLE_BYTES
from fem_crista.inputs.numerals import short_repr
from fem_crista.inputs.text import read_text
from fem_crista.inputs.units import length_unit_in_nm
from fem_crista.inputs.zarr_stores import groups_above, is_store

_VERSIONS = "0.4", "0.5"
_TRANSFORMS = "coordinateTransformations"
_MAX_LISTED_FOLDERS = 12


@dataclass(frozen=True)
class Level:
    """One array of an OME-Zarr image. The voxel with the indices i lies at translation + scale × i.

    Attributes:
        folder: Of the Zarr array.
        axes: The name of each of the array's axes, in lower case.
        scale: Along each axis, in that axis's unit.
        translation: Likewise.
        units: The length in nm of the units of x, y and z, or None if the image states none.
    """

    folder: Path
    axes: tuple[str, ...]
    scale: Floats
    translation: Floats
    units: Floats | None

    @property
    def xyz(self) -> list[int]:
        """The positions of x, y and z among the array's axes."""
        return [self.axes.index(name) for name in "xyz"]


def _metadata(path: Path) -> Any:
    """Return the content of one of a store's JSON files, or an empty object if there is none."""
    try:
        return parse_json(read_text(path, MAX_TABLE_BYTES)) if path.is_file() else {}
    except JsonError as fault:
        raise JsonError(f"{path.parent.name}/{path.name}: {fault}") from None


def _is_array(folder: Path) -> bool:
    """Return whether a folder is a Zarr array, as opposed to a group."""
    node_type = member(_metadata(folder / "zarr.json"), "node_type")
    return node_type == "array" or (folder / ".zarray").is_file()


def _ome_attributes(folder: Path) -> Any:
    """Return a group's attributes of OME, which NGFF 0.5 keeps under "ome" and 0.4 at the top."""
    if (folder / "zarr.json").is_file():
        attributes = member(_metadata(folder / "zarr.json"), "attributes", {})
    else:
        attributes = _metadata(folder / ".zattrs")
    return member(attributes, "ome", attributes)


def _list(value: Any, name: str) -> list[Any]:
    """Return the member `name` of a JSON object, which must be a list that is not empty."""
    found = member(value, name)
    if not isinstance(found, list) or not found:
        raise JsonError(f"{name!r} is missing, or is not a list with entries")
    return found


def _axes(image: Any) -> tuple[tuple[str, ...], Floats | None]:
    """Return the names of an image's axes, and the units of x, y and z in nm if it states them."""
    axes = _list(image, "axes")
    names = tuple(str(member(axis, "name")).lower() for axis in axes)
    if any(names.count(name) != 1 for name in "xyz"):
        raise FormatError(
            f"its axes are {short_repr(names)}. Give a volume with the axes z, y and x"
        )
    units = [member(axes[names.index(name)], "unit") for name in "xyz"]
    if all(unit is None for unit in units):
        return names, None
    lengths = []
    for name, unit in zip("xyz", units, strict=True):
        try:
            lengths.append(length_unit_in_nm(unit if isinstance(unit, str) else "none"))
        except ValueError:
            raise FormatError(
                f"the 'unit' of its axis {name} is {short_repr(unit)}. Give each of x, y and z a "
                "unit of length in the store's attributes, such as 'angstrom' or 'nanometer'"
            ) from None
    return names, np.array(lengths)


def _scale_and_translation(owner: Any, axis_count: int) -> tuple[Floats, Floats]:
    """Return the scale and the translation of a level, or of a whole image, along each axis."""
    steps = [step for step in _list(owner, _TRANSFORMS) if member(step, "type") != "identity"]
    kinds = [member(step, "type") for step in steps]
    # NGFF allows no other order. A translation that came first could be meant in either unit.
    if kinds not in ([], ["scale"], ["translation"], ["scale", "translation"]):
        raise JsonError(
            f"{_TRANSFORMS!r} has {short_repr(kinds)}, and must have a scale and then at most a "
            "translation"
        )
    found = {step["type"]: numbers(step, step["type"], (axis_count,)) for step in steps}
    return found.get("scale", np.ones(axis_count)), found.get("translation", np.zeros(axis_count))


def _level_folder(group: Path, dataset: Any) -> Path:
    """Return the folder that an entry of `datasets` names, which must lie inside its `group`."""
    name = member(dataset, "path")
    path = PurePosixPath(name if isinstance(name, str) else "")
    if not path.parts or path.is_absolute() or ".." in path.parts:
        raise JsonError(f"a dataset's 'path' is {short_repr(name)}, not a folder in the image")
    return group / path


def _levels(group: Path, attributes: Any, image: Any) -> list[Level]:
    """Return the levels of one `image` of the `multiscales` in a group's `attributes`."""
    version = member(image, "version", member(attributes, "version"))
    if version is not None and str(version) not in _VERSIONS:
        raise FormatError(
            f"it is OME-Zarr {short_repr(version)}, and only {' and '.join(_VERSIONS)} are read. "
            "Convert it to one of those, or to MRC"
        )
    axes, units = _axes(image)
    image_scale, image_translation = np.ones(len(axes)), np.zeros(len(axes))
    if member(image, _TRANSFORMS):
        image_scale, image_translation = _scale_and_translation(image, len(axes))
    levels = []
    for dataset in _list(image, "datasets"):
        scale, translation = _scale_and_translation(dataset, len(axes))
        scale, translation = image_scale * scale, image_scale * translation + image_translation
        level = Level(_level_folder(group, dataset), axes, scale, translation, units)
        if scale[level.xyz].min() <= 0:
            raise JsonError("a 'scale' along x, y or z is not positive")
        levels.append(level)
    return levels


def _inner_stores(folder: Path) -> str:
    """Return the paths of the groups and arrays directly inside a folder, for a message."""
    inner = sorted(filter(is_store, folder.iterdir())) if folder.is_dir() else []
    more = " and more" * (len(inner) > _MAX_LISTED_FOLDERS)
    return ", ".join(map(str, inner[:_MAX_LISTED_FOLDERS])) + more


def _finest_level(group: Path) -> Level:
    """Return the level with the smallest voxels, of the one image that a group must be."""
    attributes = _ome_attributes(group)
    if labels := _inner_stores(group / "labels"):
        raise FormatError(f"it is an image that has labels. Name one of those instead: {labels}")
    if member(attributes, "multiscales") is None:
        if inner := _inner_stores(group):
            raise FormatError(
                "it is no array, and has no 'multiscales' among its attributes. If a copy lost its "
                "hidden files, such as .zattrs, copy it again. Or else name the folder of the "
                f"labels, which may be one of {inner}"
            )
        raise FormatError(
            "it holds no Zarr array or OME-Zarr image. Copy it again, with its hidden files such "
            "as .zattrs and .zarray"
        )
    images = _list(attributes, "multiscales")
    if len(images) > 1:
        raise FormatError(
            f"its 'multiscales' lists {len(images)} images. Name the folder of one array inside it"
        )
    levels = _levels(group, attributes, images[0])
    level = min(levels, key=lambda level: level.scale[level.xyz].prod())
    if not _is_array(level.folder):
        raise FormatError(
            f"its finest level, {level.folder}, is missing or has no metadata. Copy the store "
            "again with its hidden files, or name the folder of a coarser level"
        )
    return level


def _level_of_array(array: Path) -> Level | None:
    """Return what the image round an array says of it, or None if it is no level of an image."""
    for group in groups_above(array):
        attributes = _ome_attributes(group)
        if member(attributes, "multiscales") is None:
            continue
        for image in _list(attributes, "multiscales"):
            folders = [_level_folder(group, entry).resolve() for entry in _list(image, "datasets")]
            if array.resolve() in folders:
                return _levels(group, attributes, image)[folders.index(array.resolve())]
    return None


def find_level(store: Path) -> Level | None:
    """Return the array to read from a Zarr folder with its frame, or None for a bare array.

    An image gives its finest level. A level that is named directly keeps its image's frame.
    """
    try:
        return _level_of_array(store) if _is_array(store) else _finest_level(store)
    except JsonError as fault:
        raise FormatError(
            f"its metadata are not valid OME-Zarr: {fault}. Mend that, or export it again"
        ) from None

"""The files that a case reads, which no command may delete or overwrite."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from fem_crista.case.schema import Case
from fem_crista.inputs.label_arrays import LabelArray
from fem_crista.inputs.zarr_stores import is_store
from fem_crista.results import CHECKPOINT


def xdmf_data_files(path: Path, suffix: str = r"(?::/[^<>]*)?\s*<") -> list[Path]:
    """Return the files that hold the arrays of an XDMF file, or none for any other file.

    `suffix` is the pattern that follows a file's name in the XML.
    """
    text = path.read_text(errors="replace") if path.suffix.lower() in (".xdmf", ".xmf") else ""
    names = re.findall(r">\s*([^<>:\n]{1,250}?)" + suffix, text)
    return [path.parent / name for name in sorted(set(names))]


def _paths(value: Any) -> Iterator[Path]:
    """Yield every path within a value, searching cases, tables, dicts and lists recursively.

    A case also yields the path of its own file.
    """
    if isinstance(value, Path):
        yield value
    elif isinstance(value, LabelArray) and value.source:
        yield value.source
    elif isinstance(value, Case):
        yield Path(value.origin)
    if isinstance(value, BaseModel | dict):
        value = list(dict(value).values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from _paths(item)


def input_files(*sources: Any) -> list[Path]:
    """Return every existing file and Zarr store that some cases, paths or lists of them refer to.

    A case refers to its own file and to the value of each key that is a path. An XDMF file also
    refers to the files of its arrays, and a result's folder to its checkpoint.
    """
    paths = [each for path in _paths(sources) for each in (path, path / CHECKPOINT)]
    named = [path for path in paths if path.is_file() or is_store(path)]
    return [part for path in named for part in (path, *xdmf_data_files(path.resolve()))]

"""Aliases for the imports of scripts that were copied from the demos of version 0.1.0."""

import sys
from contextlib import AbstractContextManager
from pathlib import Path
from types import ModuleType
from typing import Any

from fem_crista.plotting import rasteriser, style, surfaces
from fem_crista.results import folder as _folder
from fem_crista.results import revolution, tables


def _claim(
    folder: str | Path, force: bool = False, resume: bool = False, comm: Any = None
) -> AbstractContextManager[_folder.Claim]:
    """Lock a folder for a script's results, with the arguments that were released."""
    return _folder.claim(folder, force, resume, comm)


drawing, rendering, revolving = surfaces, rasteriser, revolution
folder = ModuleType(f"{__name__}.folder")
vars(folder).update(vars(_folder) | vars(folder), claim=_claim)
__all__ = ["drawing", "folder", "rendering", "revolving", "style", "tables"]
sys.modules |= {f"{__name__}.{name}": globals()[name] for name in __all__}

"""Cases from files and from Python."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fem_crista.case.schema import Case


def load_case(path: str | Path) -> Case:
    return make_case(tomllib.loads(Path(path).read_text()))


def make_case(tables: Mapping[str, Any]) -> Case:
    return Case.model_validate(tables)

"""The finished points of a sweep, a line each, so that it can go on after any interruption."""

import contextlib
import json
from collections.abc import Callable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from fem_crista.analysis.sweeps.workers import Outcome
from fem_crista.errors import InputError
from fem_crista.results import FORMAT
from fem_crista.results.checkpoint import OF_DATA
from fem_crista.results.folder import replacing

NAME = "sweep.jsonl"

type Identity = dict[str, Any]  # the case and the varied values, by key


def read_journal(folder: Path, identity: Identity) -> dict[int, Outcome]:
    """The points so far. Raises InputError unless they belong to this very sweep."""
    path, remedy = folder / NAME, "Use --force to start again, or choose another folder with -o."
    try:
        first, *lines = path.read_bytes().splitlines()
        header = json.loads(first)
        version, stored = header["format"], dict(header["sweep"])
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{folder} holds no sweep that can be resumed. {remedy}") from None
    if version != FORMAT:
        raise InputError(f"{path} has format {version}, and this release reads {FORMAT}. {remedy}")
    keys = {key: None for key in identity if not key.endswith(OF_DATA)} | stored
    if changed := [key for key in keys if identity.get(key) != stored.get(key)]:
        raise InputError(
            f"{folder} holds another sweep: it differs in {', '.join(changed[:8])}. {remedy}"
        )
    outcomes = {}
    for line in lines:
        with contextlib.suppress(ValueError, TypeError):  # a line that a kill cut short
            outcome = Outcome(**{"revision": 0} | json.loads(line))
            outcomes[outcome.index] = outcome
    return outcomes


@contextlib.contextmanager
def appending(path: Path, identity: Identity) -> Iterator[Callable[[Outcome], object]]:
    if not path.exists():
        with replacing(path) as draft:
            draft.write_text(json.dumps({"format": FORMAT, "sweep": identity}))
    with path.open("a", buffering=1) as file:
        file.write("\n")
        yield lambda outcome: file.write(json.dumps(asdict(outcome)) + "\n")

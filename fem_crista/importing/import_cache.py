"""A cache of imported meshes, for an analysis that runs many cases on the same surface.

It is off by default, since a file may change between two calls. This module imports no heavy
library, so that any command can switch the cache on.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

# An error estimate comes back to its first few meshes, and a sweep needs its latest. So the first
# entries stay, and a new entry replaces only the last.
_MAX_ENTRIES = 4
_cache: dict[str, list[Any]] | None = None  # the entries of each stage; None while it is off


@contextlib.contextmanager
def imports_kept() -> Iterator[None]:
    """Cache imported meshes within a `with` block, during which files are taken not to change.

    A nested block shares the cache of the outer block.
    """
    global _cache
    outer_cache = _cache
    if _cache is None:
        _cache = {}
    try:
        yield
    finally:
        _cache = outer_cache


def keep_imports_for_good() -> None:
    """Start an empty cache of imported meshes that lasts until the process, a worker's, ends."""
    global _cache
    _cache = {}


def get_or_create[T](stage: str, matches: Callable[[T], bool], create: Callable[[], T]) -> T:
    """Return the first cached entry of an import `stage` that `matches`, or else `create` one.

    The new entry is cached, if the cache is on.
    """
    if _cache is None:
        return create()
    entries: list[T] = _cache.setdefault(stage, [])
    for entry in entries:
        if matches(entry):
            return entry
    entry = create()
    del entries[_MAX_ENTRIES - 1 :]
    entries.append(entry)
    return entry

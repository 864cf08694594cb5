"""Imported meshes, kept while one analysis runs many cases on them. No heavy import."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

# The meshes that an error estimate comes back to are its first few. A sweep needs the last.
_MOST = 4
_kept: dict[str, list[Any]] | None = None


@contextlib.contextmanager
def imports_kept() -> Iterator[None]:
    """Within this, a file is taken not to change."""
    global _kept
    outer, _kept = _kept, {} if _kept is None else _kept
    try:
        yield
    finally:
        _kept = outer


def keep_imports_for_good() -> None:
    """In a process that ends with its analysis."""
    global _kept
    _kept = {}


def recalled[T](kind: str, serves: Callable[[T], bool], make: Callable[[], T]) -> T:
    """One of that kind that was kept and serves, or else a new one."""
    if _kept is None:
        return make()
    entries = _kept.setdefault(kind, [])
    for entry in entries:
        if serves(entry):
            return entry  # type: ignore[no-any-return]
    entries[_MOST - 1 :] = [entry := make()]
    return entry

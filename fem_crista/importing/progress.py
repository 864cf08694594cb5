"""The stages of an import, and reports of how far it has come to whoever listens.

The steps of the import call `begin` and `counted`, which do nothing unless a command listens.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from enum import Enum


class Stage(Enum):
    """A stage of an import: its words, and the shares of a typical import at its start and end."""

    READING = "reading the file", 0.0, 0.08
    BLURRING = "blurring the label", 0.08, 0.14
    EXTRACTING = "extracting the surface", 0.14, 0.4
    REPAIRING = "repairing it and finding its sides", 0.4, 0.45
    SMOOTHING = "smoothing", 0.45, 0.6
    MESHING = "fitting curved cells", 0.6, 0.9
    MEASURING = "measuring the fit", 0.9, 1.0
    PLACING = "placing the proteins", 0.0, 1.0  # it follows a finished import, and starts anew


@dataclass
class _Listener:
    """The function that takes the reports, and how far the import has come."""

    show: Callable[[float, str], None]
    stage: Stage = Stage.READING
    fraction: float = 0.0


_listener: ContextVar[_Listener | None] = ContextVar("listener", default=None)


@contextmanager
def reported_to(show: Callable[[float, str], None]) -> Iterator[None]:
    """Within a `with` block, call `show(fraction, words)` whenever an import gets further.

    Until the work is done the fraction never falls, even if a stage comes again, as it does
    for an outer membrane.
    """
    token = _listener.set(_Listener(show))
    try:
        yield
    finally:
        _listener.reset(token)


def advance(share: float) -> None:
    """Report that this `share`, from 0 to 1, of the current stage is done."""
    if listener := _listener.get():
        words, start, end = listener.stage.value
        listener.fraction = max(listener.fraction, start + min(share, 1) * (end - start))
        listener.show(listener.fraction, words)


def begin(stage: Stage) -> None:
    """Report that a stage of the import begins."""
    if listener := _listener.get():
        listener.stage = stage
        advance(0)


def finish() -> None:
    """Report that the work is done. Whatever stage follows starts from nothing again."""
    if listener := _listener.get():
        listener.fraction = 0.0
        listener.show(1.0, "done")


def counted[T](stage: Stage, items: Iterable[T], count: int) -> Iterator[T]:
    """Begin a `stage` that works through `count` `items`, and yield them, reporting on each."""
    begin(stage)
    for done, item in enumerate(items, start=1):
        yield item
        advance(done / count)

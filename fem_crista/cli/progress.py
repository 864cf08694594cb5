"""The progress of a long job: a bar on a terminal, or occasional lines in a log file."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import click

from fem_crista.cli.ranks import is_first_rank

# A job that ends sooner than this shows no progress at all.
_BAR_AFTER_S = 2.0
_LOG_EVERY_S = 30.0


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[float, str], None]]:
    """Yield a function `show(fraction, status)` that reports a job's progress on standard error.

    A short job shows nothing. A longer one shows a bar on a terminal, and otherwise a line now
    and then. The bar is removed at the end of the `with` block.
    """
    began = last_logged = time.monotonic()
    bar: Any = None

    def show(fraction: float, status: str) -> None:
        """Report that a fraction of the job, from 0 to 1, is done. `status` is a short text."""
        nonlocal bar, last_logged
        now = time.monotonic()
        if now - began < _BAR_AFTER_S or not is_first_rank():
            return
        if sys.stderr.isatty():
            if bar is None:
                from rich.console import Console
                from rich.progress import Progress

                bar = stack.enter_context(Progress(console=Console(stderr=True), transient=True))
                bar.add_task(title, total=1, completed=fraction)
            bar.update(bar.task_ids[0], completed=fraction, description=f"{title}: {status}")
        elif now - last_logged > _LOG_EVERY_S:
            last_logged = now
            click.echo(f"{title}: {fraction:.0%}, {status}", err=True)

    with ExitStack() as stack:
        yield show


@contextmanager
def import_progress() -> Iterator[Callable[[], None]]:
    """Show the progress of any import of a surface, and of its proteins, within a `with` block.

    It yields a function that removes the bar earlier. Call that before printing a result, since a
    bar takes over the standard output.
    """
    from fem_crista.importing.progress import reported_to

    with ExitStack() as stack:
        stack.enter_context(reported_to(stack.enter_context(progress_bar("Importing"))))
        yield stack.close

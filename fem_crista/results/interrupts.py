"""Ctrl-C and SIGTERM as requests to stop after the current step."""

import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

# A launcher may pass one Ctrl-C on several times within this many seconds.
_ECHO_S = 1.0


class Interrupted(KeyboardInterrupt):
    """Raised when a run has stopped on a signal, after it wrote a checkpoint."""

    def __init__(self, message: str, signal_number: int = signal.SIGINT) -> None:
        super().__init__(message)
        self.signal_number = signal_number


@dataclass
class StopRequest:
    """The number of the signal that has asked a run to stop, or 0 while none has."""

    signal_number: int = 0


@contextmanager
def deferred_signals(announce: bool) -> Iterator[StopRequest]:
    """Within this context, record Ctrl-C and SIGTERM in a `StopRequest` and do not stop.

    The caller looks at the request between steps. A later Ctrl-C raises KeyboardInterrupt at once.
    With `announce`, a terminal is told so. Outside the main thread nothing is deferred.
    """
    request = StopRequest()
    first_signal_time = 0.0

    def handle(number: int, _: Any) -> None:
        """Record the first signal, and raise KeyboardInterrupt on a deliberate later Ctrl-C."""
        nonlocal first_signal_time
        if not request.signal_number:
            request.signal_number, first_signal_time = number, time.monotonic()
            if announce and sys.stderr.isatty():
                print("\nStopping after this step. Ctrl-C again stops now.", file=sys.stderr)
        elif number == signal.SIGINT and time.monotonic() > first_signal_time + _ECHO_S:
            raise KeyboardInterrupt

    old_handlers = {}
    if threading.current_thread() is threading.main_thread():
        old_handlers = {
            number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)
        }
    try:
        yield request
    finally:
        for number, handler in old_handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

"""Protection of the process's signal handlers from Mmg, which replaces them with its own."""

import ctypes
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_STOP_SIGNALS = signal.SIGINT, signal.SIGTERM
_CRASH_SIGNALS = signal.SIGABRT, signal.SIGFPE, signal.SIGILL, signal.SIGSEGV
_SIGACTION_BYTES = 512  # more than C's struct sigaction takes on any system
_WATCH_INTERVAL_S = 1e-3


@contextmanager
def signal_handlers_kept() -> Iterator[None]:
    """Hold back Ctrl-C and SIGTERM during a call of Mmg, and restore every handler after it.

    Mmg's handlers end the process, and on return it leaves the system's defaults, which do too.
    A signal that this thread blocks may go to a thread of MPI or BLAS instead, so a watcher puts
    the handlers back while Mmg still works. It calls C's sigaction, since Python's `signal` works
    only in the main thread.
    """
    sigaction = ctypes.CDLL(None).sigaction
    done = threading.Event()
    saved = {
        n: ctypes.create_string_buffer(_SIGACTION_BYTES) for n in (*_STOP_SIGNALS, *_CRASH_SIGNALS)
    }
    for number, action in saved.items():
        sigaction(int(number), None, action)

    def restore(*numbers: signal.Signals) -> None:
        """Put back the saved handlers of the given signals."""
        for number in numbers:
            sigaction(int(number), saved[number], None)

    def watch() -> None:
        """Put back the handlers of Ctrl-C and SIGTERM again and again, until Mmg is done."""
        while not done.wait(_WATCH_INTERVAL_S):
            restore(*_STOP_SIGNALS)

    watcher = threading.Thread(target=watch, daemon=True)
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
    try:
        watcher.start()
        yield
    finally:
        try:
            done.set()
            restore(*saved)
            watcher.join()
        finally:  # a KeyboardInterrupt may be raised at any of those lines
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

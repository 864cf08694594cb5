"""Suppression of what mesh libraries print to the terminal."""

import contextlib
import ctypes
import io
import os
import sys
import warnings
from collections.abc import Iterator


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Within this context, discard warnings and all that Python or C code prints."""
    sys.stdout.flush()
    sys.stderr.flush()
    saved = {stream: os.dup(stream) for stream in (1, 2)}
    sink = os.open(os.devnull, os.O_WRONLY)
    try:
        for stream in saved:
            os.dup2(sink, stream)
        with (
            contextlib.redirect_stdout(io.StringIO()),
            contextlib.redirect_stderr(io.StringIO()),
            warnings.catch_warnings(action="ignore"),
        ):
            yield
    finally:
        if os.name == "posix":
            ctypes.CDLL(None).fflush(None)
        for stream, original in saved.items():
            os.dup2(original, stream)
            os.close(original)
        os.close(sink)

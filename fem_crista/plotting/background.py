"""Drawing overview.png in a second process, which loads Matplotlib while the run is solved.

Loading Matplotlib takes as long as a linear run.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fem_crista.parallel import core_count
from fem_crista.plotting.overview import Overview, empty_overview_figure, overview_figure
from fem_crista.plotting.style import save_figure

_LAUNCHER_VARIABLES = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")


class BackgroundFigure:
    """Draws one overview figure: in a waiting child `process`, or without one in this process."""

    def __init__(self, process: "subprocess.Popen[bytes] | None" = None) -> None:
        self._process = process

    def begin(self, overview: Overview, path: Path) -> Callable[[], None]:
        """Send the overview to the child process, and return a function that completes `path`.

        That function waits for the child. If there is none, or it has failed, it draws the figure
        itself.
        """
        process, self._process = self._process, None
        if process is not None:
            assert process.stdin is not None
            with suppress(OSError), process.stdin:
                pickle.dump((overview, path.absolute()), process.stdin)

        def finish() -> None:
            """Wait for the child's figure, or draw it here if there is no child or it failed."""
            # Whatever stopped the other process is raised here, if it happens again.
            if process is None or process.wait() != 0:
                save_figure(overview_figure(overview), path)

        return finish


def _can_use_child_process() -> bool:
    """Return whether drawing in a second process would save time, and is safe.

    It needs a spare core, and saves nothing once Matplotlib is loaded. Starting a process is not
    safe once MPI has started, or under an MPI launcher.
    """
    is_too_late = "mpi4py.MPI" in sys.modules or "matplotlib" in sys.modules
    is_under_launcher = any(name in os.environ for name in _LAUNCHER_VARIABLES)
    return core_count() > 1 and not is_too_late and not is_under_launcher


@contextmanager
def background_figure() -> Iterator[BackgroundFigure]:
    """Yield a `BackgroundFigure`, with a child process where that helps. Kill the child on exit."""
    process = None
    if _can_use_child_process():
        with suppress(OSError):
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
    if process is None:
        yield BackgroundFigure()
        return
    try:
        yield BackgroundFigure(process)
    finally:
        process.kill()
        with suppress(OSError):
            process.__exit__(None, None, None)


if __name__ == "__main__":
    # The child process: prepare the figure, wait for its data, draw it, and exit without cleanup.
    import gc

    gc.disable()
    figure = empty_overview_figure()
    figure.axes[0].draw(figure.canvas.get_renderer())  # type: ignore[attr-defined]  # loads the font
    overview, path = pickle.load(sys.stdin.buffer)
    save_figure(overview_figure(overview, figure), path)
    os._exit(0)

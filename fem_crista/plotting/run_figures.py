"""The figures of a stored result, and which of its times they show."""

import base64
import html
import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from fem_crista.frames import Floats, Frame, Profile, Snapshot
from fem_crista.plotting.animation import draw_animation
from fem_crista.plotting.background import BackgroundFigure
from fem_crista.plotting.overview import (
    Overview,
    main_field,
    overview_figure,
    range_keys,
    term_fields,
)
from fem_crista.plotting.rasteriser import SIDE_ON, is_tubular
from fem_crista.plotting.style import new_figure, save_figure, split_suffix
from fem_crista.plotting.surfaces import draw_surface
from fem_crista.plotting.viewer import write_page
from fem_crista.results import ANIMATION, OVERVIEW, VIEW
from fem_crista.results.folder import Claim, claim
from fem_crista.results.loader import Stored, open_stored, read_summary
from fem_crista.results.revolution import as_surface

_FRAMES_PER_CYCLE, _MOST_FRAMES = 40, 200
# The most numbers, and the most states, that view.html holds beside its first state.
_MAX_PAGE_NUMBERS, _MAX_PAGE_STATES = 500_000, 21


def plot(folder: str | Path) -> list[Path]:
    """Draw the figures of a stored result again, and return their paths. Also write view.html.

    Args:
        folder: Of a run that is done, has stopped, or is going on.

    Example:
        >>> summary = run(bulge, "drawn")
        >>> [path.name for path in plot("drawn")]
        ['overview.png']
    """
    folder = Path(folder)
    with open_stored(folder):
        pass  # refuses a folder with no result before anything is created in it
    with claim(folder, resume=True) as out:
        out.check([OVERVIEW, ANIMATION, VIEW])
        draw_figures(out, read_summary(folder), BackgroundFigure())()
        return [folder / name for name in (OVERVIEW, ANIMATION) if name in out.files()]


def draw_figures(
    out: Claim, summary: dict[str, Any], background: BackgroundFigure
) -> Callable[[], None]:
    """Draw the figures of the result in a claimed folder, and write view.html.

    The animation is drawn only if there is more than one state. The overview is only begun, in
    `background`: call the returned function to finish it.
    """
    with open_stored(out.folder) as stored:
        overview = _choose_overview(stored, summary.get("status", "unfinished"))
        finish = background.begin(overview, out.path(OVERVIEW))
        if len(stored.times) > 1:
            field = main_field(overview.peak)
            draw_animation(stored.frame, _animation_indices(stored), field, out.path(ANIMATION))
        guessed = summary.get("mesh_import", {}).get("guessed_sides_share", 0.0)
        _write_view(stored, overview.peak, guessed, out.path(VIEW))
    return finish


def draw_unconverged_shape(frame: Frame, status: str, path: Path) -> None:
    """Save a picture of the last shape of a steady run that did not reach a steady state."""
    figure, axes = new_figure(size=(6, 4.4))
    draw_surface(axes, frame, main_field(frame))
    axes.set_title(f"Not a steady state: the last shape on the way ({status})")
    save_figure(figure, path)


def _write_view(stored: Stored, peak: Frame, guessed_sides: float, path: Path) -> None:
    """Write view.html, which opens on the state `peak`, with as many others as keep it small.

    `guessed_sides` is the share of the area on which lumen and matrix were only guessed.
    """

    def surface(frame: Frame) -> Snapshot:
        """Return a frame on triangles, with a profile revolved coarsely to keep the page small."""
        count = len(frame.columns["z_nm"]) if isinstance(frame, Profile) else 0
        return as_surface(frame, 32, 1 + count // 130)

    first = surface(peak)
    shown = _animation_indices(stored) if len(stored.times) > 1 else []
    numbers_per_state = len(first.points) * (3 + len(first.fields))
    count = min(_MAX_PAGE_NUMBERS // numbers_per_state, len(shown), _MAX_PAGE_STATES)
    indices = {shown[k] for k in np.linspace(len(shown) - 1, 0, count).round().astype(int)}
    others = [surface(stored.frame(k)) for k in sorted(indices) if stored.times[k] != peak.time_s]
    start = sum(frame.time_s < peak.time_s for frame in others)
    frames = [*others[:start], first, *others[start:]]
    axes = SIDE_ON if isinstance(peak, Profile) and is_tubular(peak) else None
    write_page(
        path,
        path.resolve().parent.name,
        frames,
        main_field(peak),
        start=start,
        axes=axes,
        guessed_sides=guessed_sides,
    )


def as_html(stored: Stored, summary: dict[str, Any]) -> str:
    """Return HTML for a notebook, with a result's overview figure, summary numbers and warnings."""
    image = io.BytesIO()
    overview_figure(_choose_overview(stored, summary.get("status", "done"))).savefig(
        image, format="png"
    )
    data = base64.b64encode(image.getvalue()).decode()
    numbers = ((html.escape(k), v) for k, v in summary.items() if isinstance(v, float))
    return "".join(
        [
            f'<img src="data:image/png;base64,{data}"><table>',
            *(f"<tr><td>{key}</td><td>{value:.6g}</td></tr>" for key, value in numbers),
            "</table>",
            *(f"<p><b>Warning:</b> {html.escape(text)}</p>" for text in summary["warnings"]),
        ]
    )


def _nearest_indices(times: Floats, wanted: Floats) -> list[int]:
    """Return the index of the nearest of the ascending `times` for each `wanted` time."""
    return np.rint(np.interp(wanted, times, np.arange(len(times)))).astype(int).tolist()


def _cycle_starts(stored: Stored) -> Floats:
    """Return the times at which the drive rises through the middle of its range, if any."""
    drive = stored.history.get("drive", np.zeros(1))
    high = drive > (drive.min() + drive.max()) / 2
    return stored.history["t_s"][1:][high[1:] & ~high[:-1]] if len(drive) > 1 else drive[:0]


def _animation_indices(stored: Stored) -> list[int]:
    """Choose the saved frames to animate, evenly in time, and return their indices.

    Of many drive cycles only the last few are shown, since all of them would alias.
    """
    times, cycles = stored.times, _cycle_starts(stored)
    shown_cycles = min(max(len(cycles), 1), _MOST_FRAMES // _FRAMES_PER_CYCLE)
    start = times[-1] * (1 - shown_cycles / len(cycles)) if len(cycles) > shown_cycles else times[0]
    count = min(shown_cycles * _FRAMES_PER_CYCLE + 1, max(int((times >= start).sum()), 2))
    indices = _nearest_indices(times, np.linspace(start, times[-1], count))
    if len(set(indices)) < count / 2:
        # Adaptive steps crowd where things happen, so follow them rather than the clock.
        first = int(np.searchsorted(times, start))
        return np.rint(np.linspace(first, len(times) - 1, count)).astype(int).tolist()
    return indices


def _last_peak(values: Floats) -> int:
    """Return the last index at which non-negative `values` are at their maximum, to 1e-5.

    On a plateau that is its end, where the shape has had time to follow.
    """
    return int(np.flatnonzero(values >= (1 - 1e-5) * values.max())[-1])


def _choose_overview(stored: Stored, status: str) -> Overview:
    """Choose what overview.png shows of a result: one state, its title, and some profiles.

    A finished run in time shows the state with the widest range of pH, or else with the largest
    proton excess or added field. Other runs show their last state. An axisymmetric run also gets up
    to five profiles, over its last drive cycle or else its whole time.
    """
    history, times = stored.history, stored.times
    peak = len(times) - 1
    title = "Last state" if len(times) > 1 else "Steady state"
    added_fields = term_fields(stored.frame(0))
    fields = [f for f in ("h_per_nm", "h_per_nm2", *added_fields) if range_keys(f)[0] in history]
    if status != "done":
        title = f"Last state of the {status} run"
    elif len(times) > 1 and "ph_min" in history:
        ph_range = np.interp(times, history["t_s"], history["ph_max"] - history["ph_min"])
        peak, title = _last_peak(ph_range), "Widest range of pH"
    elif len(times) > 1 and fields:
        excess = np.abs([history[key] for key in range_keys(fields[0])]).max(axis=0)
        peak = _last_peak(np.interp(times, history["t_s"], excess))
        name = split_suffix(fields[0])[0] if fields[0] in added_fields else "proton excess"
        title = f"Largest {name}"
    frame = stored.frame(peak)
    profiles = []
    if isinstance(frame, Profile):
        cycles = _cycle_starts(stored)
        span = cycles[-1] - cycles[-2] if len(cycles) > 1 else times[-1]
        indices = _nearest_indices(times, times[-1] - span * np.linspace(1, 0, 5))
        shown = [stored.frame(index) for index in sorted({*indices})]
        profiles = [profile for profile in shown if isinstance(profile, Profile)]
    return Overview(title, frame, profiles, history)

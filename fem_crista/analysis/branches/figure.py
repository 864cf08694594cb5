"""The diagram of a branch: stable parts solid, unstable ones dashed, and some of its shapes."""

from itertools import groupby
from pathlib import Path
from string import ascii_lowercase
from typing import TYPE_CHECKING, Any

import numpy as np

from fem_crista.analysis.branches.result import Branch
from fem_crista.frames import Floats, Frame, Profile
from fem_crista.plotting.overview import main_field
from fem_crista.plotting.style import LINE_COLOURS, axis_label, blank_figure, dress, save_figure
from fem_crista.plotting.surfaces import draw

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKS = {"fold": ("o", "fold"), "branch_point": ("D", "branch point"), "hopf": ("^", "Hopf point")}
_PICTURES = 6


def _plot_branch(axes: "Axes", result: Branch, heights: Floats) -> None:
    """Each kind of line and mark is labelled once, for a legend."""

    def once(label: str) -> str:
        return "_" if label in axes.get_legend_handles_labels()[1] else label

    counts = result.unstable_modes
    for is_stable, run in groupby(range(len(counts) - 1), lambda i: not counts[i : i + 2].any()):
        part = slice((steps := list(run))[0], steps[-1] + 2)
        style, label = ("-", "stable") if is_stable else ("--", "unstable")
        axes.plot(
            result.values[part], heights[part], style, color=LINE_COLOURS[0], label=once(label)
        )
    for point in result.points:
        marker, label = _MARKS[point["kind"]]
        look: dict[str, Any] = {"color": "black", "markerfacecolor": "white", "label": once(label)}
        axes.plot(point["value"], heights[point["index"]], marker, **look)


def _pictured(result: Branch, heights: Floats) -> list[int]:
    """The ends, the first bifurcations, and then the states that lie furthest from those."""
    places = np.column_stack([a / (np.ptp(a) or 1) for a in (result.values, heights)])
    along = np.append(0, np.cumsum(np.linalg.norm(np.diff(places, axis=0), axis=1)))
    chosen = {0, len(along) - 1, *(point["index"] for point in result.points[: _PICTURES - 3])}
    for _ in range(_PICTURES - len(chosen)):
        chosen.add(int(np.abs(along[:, None] - along[[*chosen]]).min(axis=1).argmax()))
    return sorted(chosen)


def draw_shapes(panels: list["Axes"], frames: list[Frame]) -> None:
    """To one scale. A meridian is shown in section, which hides no bud or neck."""
    profiles = [frame.columns for frame in frames if isinstance(frame, Profile)]
    if not profiles:
        for panel, frame in zip(panels, frames, strict=True):
            bar = "nm" if frame is frames[0] else None
            draw(panel, frame, main_field(frame), beside=frames, colour_bar=False, scale_bar=bar)
        return
    widest = 1.05 * max(columns["r_nm"].max() for columns in profiles)
    z = np.concatenate([columns["z_nm"] for columns in profiles])
    margin = 0.05 * max(widest, np.ptp(z))
    for panel, columns in zip(panels, profiles, strict=True):
        for side in -1, 1:
            panel.plot(
                side * columns["r_nm"], columns["z_nm"], color=LINE_COLOURS[0], linewidth=1.2
            )
        panel.set(xlim=(-widest, widest), ylim=(z.min() - margin, z.max() + margin), aspect="equal")
        panel.set_axis_off()


def draw_branch(result: Branch, label: str, measure: str, path: Path) -> None:
    figure, heights = blank_figure((8, 6.4)), result.measures[measure]
    figure.set_layout_engine("constrained")
    grid, shown = (
        figure.add_gridspec(2, _PICTURES, height_ratios=[2.6, 1]),
        _pictured(result, heights),
    )
    dress(axes := figure.add_subplot(grid[0, :]))
    _plot_branch(axes, result, heights)
    axes.set(xlabel=label, ylabel=axis_label(measure))
    if np.ptp(heights) < 1e-6 * abs(heights[0]):  # or round-off would fill the axes
        axes.set_ylim(heights[0] + abs(heights[0]) * np.array([-0.1, 0.1]))
    if len(heights) > 1:
        axes.legend(frameon=False)
    panels = [figure.add_subplot(grid[1, column]) for column in range(len(shown))]
    draw_shapes(panels, [result.frames[index] for index in shown])
    for letter, index, panel in zip(ascii_lowercase, shown, panels, strict=False):
        place = result.values[index], heights[index]
        axes.plot(*place, ".", color="black", markersize=4)
        axes.annotate(letter, place, (5, 5), textcoords="offset points")
        panel.set_title(f"{letter}: {place[0]:.4g}", fontsize=10)
    save_figure(figure, path)

"""The diagram of a branch: stable parts solid, unstable ones dashed, and some of its shapes."""

from itertools import groupby
from pathlib import Path
from string import ascii_lowercase
from typing import TYPE_CHECKING

import numpy as np

from fem_crista.analysis.branches.result import Branch
from fem_crista.frames import Floats, Frame, Profile
from fem_crista.plotting.overview import main_field
from fem_crista.plotting.style import (
    LINE_COLOURS,
    axis_label,
    blank_figure,
    save_figure,
    style_axes,
)
from fem_crista.plotting.surfaces import draw

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The Matplotlib marker and the legend of each kind of bifurcation.
_MARKS = {"fold": ("o", "fold"), "branch_point": ("D", "branch point"), "hopf": ("^", "Hopf point")}
_SHAPES_DRAWN = 6
# Both ends are drawn too, and at least one place is left for a state between bifurcations.
_BIFURCATIONS_DRAWN = _SHAPES_DRAWN - 3
# A measure that varies by less than this fraction is constant, and its round-off is not shown.
_CONSTANT = 1e-6


def _plot_branch(axes: "Axes", result: Branch, heights: Floats) -> None:
    """Plot a measure against the key: solid where stable, else dashed, with each bifurcation.

    `heights` has the measure's value at each point of the branch.
    """

    def label_once(label: str) -> str:
        """Return a label, or "_" if the legend has it already, which Matplotlib then skips."""
        return "_" if label in axes.get_legend_handles_labels()[1] else label

    def is_stable_segment(index: int) -> bool:
        """Whether the branch has no growing mode at point `index`, nor at the next point."""
        return not result.unstable_modes[index : index + 2].any()

    for is_stable, group in groupby(range(len(heights) - 1), is_stable_segment):
        segments = list(group)
        part = slice(segments[0], segments[-1] + 2)
        style, label = ("-", "stable") if is_stable else ("--", "unstable")
        axes.plot(
            result.values[part],
            heights[part],
            style,
            color=LINE_COLOURS[0],
            label=label_once(label),
        )
    for point in result.points:
        marker, label = _MARKS[point["kind"]]
        axes.plot(
            point["value"],
            heights[point["index"]],
            marker,
            color="black",
            markerfacecolor="white",
            label=label_once(label),
        )


def _states_to_draw(result: Branch, heights: Floats) -> list[int]:
    """Choose the points of a branch whose shapes are drawn, and return their indices in order.

    They are the two ends, the first bifurcations, and then each time the point that lies furthest
    from those chosen, along the curve of `heights` against the key.
    """
    scaled = np.column_stack([axis / (np.ptp(axis) or 1) for axis in (result.values, heights)])
    arclengths = np.append(0, np.cumsum(np.linalg.norm(np.diff(scaled, axis=0), axis=1)))
    chosen = {0, len(arclengths) - 1}
    chosen |= {point["index"] for point in result.points[:_BIFURCATIONS_DRAWN]}
    for _ in range(_SHAPES_DRAWN - len(chosen)):
        distances = np.abs(arclengths[:, None] - arclengths[list(chosen)]).min(axis=1)
        chosen.add(int(distances.argmax()))
    return sorted(chosen)


def _draw_shapes(panels: list["Axes"], frames: list[Frame]) -> None:
    """Draw each frame into its panel, all to one scale.

    An axisymmetric shape is shown in section, which hides no bud or neck.
    """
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


def draw_branch(result: Branch, key_label: str, measure: str, path: Path) -> None:
    """Save the bifurcation diagram of a measure against the key, above a row of lettered shapes."""
    heights = result.measures[measure]
    figure = blank_figure((8, 6.4))
    figure.set_layout_engine("constrained")
    grid = figure.add_gridspec(2, _SHAPES_DRAWN, height_ratios=[2.6, 1])
    axes = figure.add_subplot(grid[0, :])
    style_axes(axes)
    _plot_branch(axes, result, heights)
    axes.set(xlabel=key_label, ylabel=axis_label(measure))
    if np.ptp(heights) < _CONSTANT * abs(heights[0]):
        axes.set_ylim(heights[0] + abs(heights[0]) * np.array([-0.1, 0.1]))
    if len(heights) > 1:
        axes.legend(frameon=False)

    drawn = _states_to_draw(result, heights)
    panels = [figure.add_subplot(grid[1, column]) for column in range(len(drawn))]
    _draw_shapes(panels, [result.frames[index] for index in drawn])
    for letter, index, panel in zip(ascii_lowercase, drawn, panels, strict=False):
        place = result.values[index], heights[index]
        axes.plot(*place, ".", color="black", markersize=4)
        axes.annotate(letter, place, (5, 5), textcoords="offset points")
        panel.set_title(f"{letter}: {place[0]:.4g}", fontsize=10)
    save_figure(figure, path)

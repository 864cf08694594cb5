"""The figure of a study: a SuperPlot, in which the cristae of one mitochondrion stand together."""

import math
import textwrap
from pathlib import Path
from typing import Any

import numpy as np

from fem_crista.analysis.studies.gathering import Comparison, Sample
from fem_crista.plotting.style import LINE_COLOURS, axis_label, new_figure, save_figure

_PANELS_IN_A_ROW = 4
_WIDTH = 0.7  # of a condition's place on the axis, which its mitochondria share
_MOST_NUMBERED = 12  # mitochondria of a condition, above which their numbers would overlap
_TITLES = {"cristae": "Cristae", "junctions": "Junctions", "sweep": "Whole membranes"}
_LABELS = {
    "width_median_nm": "width (nm)",
    "diameter_min_nm": "least diameter (nm)",
    "ph_mean": "mean pH at the membrane",
}
_CAPTION = (
    "Each column is one mitochondrion, numbered by its row of the table. Dots: its cristae or "
    "junctions, hollow if partly out of view. Dash: their median. Black: the mean of those "
    "medians, with its standard error."
)


def _draw_sample(panel: Any, place: float, sample: Sample, colour: str) -> None:
    """Draw the values of one mitochondrion in a column, joined by a line, with their median."""
    values = sample.values
    panel.plot([place] * 2, [values.min(), values.max()], color=colour, linewidth=0.6, alpha=0.6)
    fills = [colour if is_complete else "white" for is_complete in sample.is_complete]
    panel.scatter([place] * len(values), values, 14, fills, edgecolors=colour, lw=0.7, zorder=3)
    panel.plot(place, sample.median, "_", color=colour, markersize=11, markeredgewidth=2, zorder=4)


def _draw_comparison(panel: Any, comparison: Comparison) -> None:
    """Draw one measure, with the conditions side by side."""
    numbered: dict[float, str] = {}
    for index, (condition, samples) in enumerate(comparison.samples.items()):
        # The last place is the mean's.
        *places, last = index + _WIDTH * (np.linspace(0, 1, len(samples) + 1) - 0.5)
        for place, sample in zip(places, samples, strict=True):
            _draw_sample(panel, place, sample, LINE_COLOURS[index % (len(LINE_COLOURS) - 1)])
            if len(samples) * len(comparison.samples) <= 2 * _MOST_NUMBERED:
                numbered[place] = f"{sample.rows[0]}{'+' * (len(sample.rows) > 1)}"
        mean, error = comparison.mean_and_error(condition)
        if mean is not None:
            panel.errorbar(last, mean, error, fmt="D", color="black", markersize=4, capsize=3)
    names = [
        f"{textwrap.fill(condition, 16, max_lines=2)}\n(n = {len(samples)})".strip()
        for condition, samples in comparison.samples.items()
    ]
    panel.set_xticks(range(len(names)), names)
    panel.set_xticks(list(numbered), list(numbered.values()), minor=True)
    panel.xaxis.remove_overlapping_locs = False
    panel.tick_params("x", which="major", length=0, pad=16)
    panel.tick_params("x", which="minor", labelsize=6)
    panel.ticklabel_format(axis="y", useOffset=False)
    label = _LABELS.get(comparison.measure) or axis_label(comparison.measure)
    panel.set(xlim=(-0.55, len(names) - 0.45), ylabel=label, title=_TITLES[comparison.table])


def draw_study(comparisons: list[Comparison], path: Path) -> None:
    """Save a figure with a panel for each comparison of a study's conditions."""
    rows = math.ceil(len(comparisons) / _PANELS_IN_A_ROW)
    columns = math.ceil(len(comparisons) / rows)
    width = max(3.6, 1.3 * len(comparisons[0].samples)) * columns
    figure, _ = new_figure(rows, columns, size=(max(width, 6), 0.6 + 3.3 * rows))
    for index, panel in enumerate(figure.axes):
        if index < len(comparisons):
            _draw_comparison(panel, comparisons[index])
        else:
            panel.set_axis_off()
    figure.supxlabel(textwrap.fill(_CAPTION, int(12 * figure.get_figwidth())), fontsize=8)
    save_figure(figure, path)

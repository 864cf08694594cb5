"""The diagram of a sweep: a curve over one key, or a map over two."""

from pathlib import Path
from typing import Any

import numpy as np

from fem_crista.analysis.sweeps.axes import Axis
from fem_crista.frames import Floats
from fem_crista.plotting.style import axis_label, new_figure, save_figure

_MISSING_COLOUR = "#D55E00"
# A few points near a singularity would take the whole colour scale. So the scale ends at this
# percentile, if the full range of values is more than so many times the range up to there.
_TOP_PERCENTILE, _OUTLIER_RATIO = 95, 3
# Of a longer text, such as a path, a tick label shows the end.
_LONGEST_TICK_LABEL = 30


def draw_sweep(axes: list[Axis], name: str, measure: np.ma.MaskedArray, path: Path) -> None:
    """Save a diagram of one measure: a curve over one key, or a colour map over two.

    `measure` has a dimension for each of the sweep's `axes`. Crosses mark its masked points.
    """
    figure, panel = new_figure(size=(6, 4.4))
    positions = [_set_up_side(panel, side, axis) for side, axis in zip("xy", axes, strict=False)]
    orders = [np.argsort(along) for along in positions]
    positions = [along[order] for along, order in zip(positions, orders, strict=True)]
    measure = measure[np.ix_(*orders)]

    masked = np.ma.getmaskarray(measure).nonzero()
    crosses = [along[indices] for along, indices in zip(positions, masked, strict=True)]
    cross_style: dict[str, Any] = {"color": _MISSING_COLOUR, "label": "no value: see sweep.csv"}
    if len(axes) == 1:
        panel.plot(positions[0], measure, "o-" if axes[0].is_numeric else "o", markersize=4)
        panel.set_ylabel(axis_label(name))
        # The crosses have no value, and stand just above the lower edge.
        crosses.append(np.full(len(crosses[0]), 0.03))
        cross_style["transform"] = panel.get_xaxis_transform()
    else:
        _draw_colour_map(panel, positions, measure, axis_label(name))
    if len(crosses[0]):
        panel.plot(*crosses, "x", **cross_style)
        figure.legend(loc="outside upper right", frameon=False)
    save_figure(figure, path)


def _draw_colour_map(
    panel: Any, positions: list[Floats], measure: np.ma.MaskedArray, label: str
) -> None:
    """Draw a measure as coloured cells about sorted x and y `positions`, with a colour bar."""
    x = _cell_edges(positions[0], panel.get_xscale())
    y = _cell_edges(positions[1], panel.get_yscale())
    low, high = np.percentile(measure.compressed(), [0, _TOP_PERCENTILE])
    clipped = high > low and measure.max() - low > _OUTLIER_RATIO * (high - low)
    cells = panel.pcolormesh(x, y, measure.T, vmax=high if clipped else None)
    panel.figure.colorbar(cells, ax=panel, label=label, extend="max" if clipped else "neither")


def _set_up_side(panel: Any, side: str, axis: Axis) -> Floats:
    """Label and scale the "x" or "y" side of a panel for a key, and return its values' positions.

    Texts stand at 0, 1, 2 and so on. Numbers that span over a decade get a logarithmic scale, if
    they lie more evenly on it.
    """
    panel.set(**{f"{side}label": axis.label})
    if not axis.is_numeric:
        positions = np.arange(len(axis.coordinates), dtype=float)
        labels = [text[-_LONGEST_TICK_LABEL:] for text in axis.coordinates]
        getattr(panel, f"set_{side}ticks")(positions, labels)
        return positions
    positions = np.array(axis.coordinates, dtype=float)
    if len(positions) > 2 and positions.min() > 0 and positions.max() > 10 * positions.min():
        steps = np.diff(np.sort(positions))
        log_steps = np.diff(np.log(np.sort(positions)))
        if log_steps.max() / log_steps.min() < steps.max() / steps.min():
            panel.set(**{f"{side}scale": "log"})
    return positions


def _cell_edges(centres: Floats, scale: str) -> Floats:
    """Return the edges of cells about sorted centres, midway on a "linear" or a "log" scale."""
    if scale == "log":
        return np.exp(_cell_edges(np.log(centres), "linear"))
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5]) * (abs(centres[0]) or 1)
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2

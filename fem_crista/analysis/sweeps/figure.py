"""The diagram of a sweep: a curve over one key, or a map over two."""

from pathlib import Path
from typing import Any

import numpy as np

from fem_crista.analysis.sweeps.axes import Axis
from fem_crista.frames import Floats
from fem_crista.plotting.style import axis_label, new_figure, save_figure

_MISSING = "#D55E00"


def draw_sweep(axes: list[Axis], name: str, measure: np.ma.MaskedArray, path: Path) -> None:
    figure, panel = new_figure(size=(6, 4.4))
    places = [_lay_out(axis, panel, "xy"[i]) for i, axis in enumerate(axes)]
    orders = [np.argsort(place) for place in places]
    places = [place[order] for place, order in zip(places, orders, strict=True)]
    measure = measure[np.ix_(*orders)]
    missing = [
        place[i] for place, i in zip(places, np.ma.getmaskarray(measure).nonzero(), strict=True)
    ]
    marks: dict[str, Any] = {"color": _MISSING, "label": "no value: see sweep.csv"}
    if len(axes) == 1:
        panel.plot(places[0], measure, "o-" if axes[0].is_numeric else "o", markersize=4)
        panel.set_ylabel(axis_label(name))
        missing.append(np.full(len(missing[0]), 0.03))
        marks["transform"] = panel.get_xaxis_transform()
    else:
        x, y = _edges(places[0], panel.get_xscale()), _edges(places[1], panel.get_yscale())
        label, (low, high) = axis_label(name), np.percentile(measure.compressed(), [0, 95])
        # A few points near a singularity would otherwise take the whole colour scale.
        clipped = high > low and measure.max() - low > 3 * (high - low)
        cells = panel.pcolormesh(x, y, measure.T, vmax=high if clipped else None)
        figure.colorbar(cells, ax=panel, label=label, extend="max" if clipped else "neither")
    if len(missing[0]):
        panel.plot(*missing, "x", **marks)
        figure.legend(loc="outside upper right", frameon=False)
    save_figure(figure, path)


def _lay_out(axis: Axis, panel: Any, side: str) -> Floats:
    """Label one side of the panel, and return where the axis's values lie along it."""
    panel.set(**{f"{side}label": axis.label})
    if not axis.is_numeric:
        places = np.arange(len(axis.shown), dtype=float)
        getattr(panel, f"set_{side}ticks")(places, [text[-30:] for text in axis.shown])
        return places
    places = np.array(axis.shown, dtype=float)
    if len(places) > 2 and places.min() > 0 and places.max() > 10 * places.min():
        steps, ratios = np.diff(np.sort(places)), np.diff(np.log(np.sort(places)))
        if ratios.max() / ratios.min() < steps.max() / steps.min():
            panel.set(**{f"{side}scale": "log"})
    return places


def _edges(centres: Floats, scale: str) -> Floats:
    if scale == "log":
        return np.exp(_edges(np.log(centres), "linear"))
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5]) * (abs(centres[0]) or 1)
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2

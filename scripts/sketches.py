"""The manual's two sketches, which make_pictures.py saves."""

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

LUMEN, MATRIX, MEMBRANE, PUMP, SYNTHASE = "#cfe6f5", "#fbe9d0", "#333333", "#0072B2", "#D55E00"


def _canvas(*widths, height):
    figure = Figure((8.4, height), dpi=200, layout="constrained")
    panels = figure.subplots(1, len(widths), width_ratios=widths, squeeze=False)[0]
    for axes in panels:
        axes.set_aspect("equal")
        axes.set_axis_off()
    return figure, *panels


def _label(axes, text, place, at, colour="black"):
    line = {"arrowstyle": "-", "color": colour, "linewidth": 0.7}
    axes.annotate(text, at, place, color=colour, arrowprops=line, ha="center", va="center")


def _arrow(axes, start, end, colour, width=1.5):
    look = {"arrowstyle": "-|>", "color": colour, "linewidth": width, "shrinkA": 0, "shrinkB": 0}
    axes.annotate("", end, start, arrowprops=look)


def _inner_membrane(axes, x, y, is_matrix):
    level = gaussian_filter(is_matrix.astype(float), 6)
    axes.contourf(x, y, level, [0.5, 2], colors=MATRIX)
    axes.contour(x, y, level, [0.5], colors=MEMBRANE, linewidths=2)


def crista():
    figure, whole, one = _canvas(1, 1.75, height=2.7)
    x, y = np.meshgrid(np.linspace(-2.1, 2.1, 840), np.linspace(-1.1, 1.1, 440))
    outside = np.hypot(np.maximum(abs(x) - 1, 0), y)
    is_matrix = outside < 0.86
    for index, place in enumerate(np.linspace(-1.2, 1.2, 6)):
        is_matrix &= np.hypot(x - place, np.maximum((-1) ** index * y - 0.35, 0)) > 0.09
    whole.contourf(x, y, outside, [-1, 1], colors=LUMEN)
    whole.contour(x, y, outside, [1], colors="grey")
    _inner_membrane(whole, x, y, is_matrix)
    _label(whole, "outer membrane", (-1, 1.45), (-0.6, 1))
    _label(whole, "inner membrane", (-1, -1.45), (-1.5, -0.7))
    _label(whole, "cristae", (1.2, -1.45), (0.72, -0.5))
    whole.set(ylim=(-1.7, 1.7))

    x, y = np.meshgrid(np.linspace(-0.7, 6.6, 730), np.linspace(-1.7, 1.7, 340))
    body = np.hypot(np.maximum(abs(x - 2.9) - 1.7, 0), y) < 0.55
    one.fill_between([-0.69, 6.5], -1.69, 1.69, color=LUMEN, linewidth=0)
    _inner_membrane(one, x, y, (x > 0) & ~body & ~((abs(y) < 0.25) & (x < 1)))
    for place in 1.7, 2.5, 3.3:
        for side in -1, 1:
            one.plot(place, 0.55 * side, "s", color=PUMP, markersize=9)
            _arrow(one, (place, 0.95 * side), (place, 0.18 * side), PUMP)
    for angle in -0.6, 0.6:
        ray = np.array([np.cos(angle), np.sin(angle)])
        one.plot(*((4.6, 0) + 0.68 * ray), "o", color=SYNTHASE, markersize=12)
        _arrow(one, (4.6, 0) + 0.25 * ray, (4.6, 0) + 1.25 * ray, SYNTHASE)
    _arrow(one, (4.1, -0.55), (4.1, -1.2), "black", 1)
    _label(one, "junction", (0.75, -1.3), (0.2, -0.27))
    for text, place, colour in (
        ("pumps: protons in", (2.3, 1.25), PUMP),
        ("synthases: protons\nout, ATP made", (5.3, 1.25), SYNTHASE),
        ("lumen", (1.0, 0), "black"),
        ("matrix", (2.5, -1.4), "black"),
        ("normal", (4.1, -1.4), "black"),
        ("tip, or rim", (5.85, 0), "black"),
    ):
        one.text(*place, text, color=colour, ha="center", va="center")
    return figure


def director():
    figure, axes = _canvas(1, height=2.6)
    angles = np.linspace(-0.6, 0.6, 241)
    rays = np.column_stack([np.sin(angles), np.cos(angles)])
    reference = 6 * rays
    moved = reference + (0.15 + 1.1 * np.exp(-((angles / 0.24) ** 2)))[:, None] * rays
    axes.plot(*reference.T, "--", color="grey")
    axes.plot(*moved.T, color=MEMBRANE, linewidth=2)
    for node in range(0, 241, 30):
        axes.plot(*np.transpose([reference[node], moved[node]]), ".:", color="grey")
    along = np.gradient(moved, axis=0)
    along /= np.linalg.norm(along, axis=1, keepdims=True)
    normal = np.array([-along[150, 1], along[150, 0]])
    for start, vector, text, offset, colour in (
        (reference[60], rays[60], "director d", (-0.5, 0.15), PUMP),
        (reference[120], moved[120] - reference[120], "displacement ξ d", (0, 0.2), PUMP),
        (moved[150], 0.8 * normal, "normal n", (0.55, 0.05), "black"),
        (moved[180], along[180] + [0.2, 0.35], "velocity v", (0.65, 0), SYNTHASE),
    ):
        _arrow(axes, start, start + vector, colour)
        axes.text(*(start + vector + offset), text, color=colour, ha="center", va="center")
    _label(axes, "reference surface", (0, 5.3), reference[105], "dimgrey")
    _label(axes, "membrane", (-3.6, 5.9), moved[20])
    axes.set(xlim=(-4.5, 4.5), ylim=(4.9, 7.7))
    return figure

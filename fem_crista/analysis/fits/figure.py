"""The figure of a fit: the data, the fitted values or shape, and the residuals."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fem_crista.analysis.fits.result import Fit, estimate_text
from fem_crista.frames import Floats
from fem_crista.plotting.style import LINE_COLOURS, axis_label, new_figure, save_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_fit(fit: Fit, path: Path) -> None:
    """Save the figure of a fit, in the form that suits its data: radii, points or other values."""
    if "residual_nm" not in fit.table:
        _draw_values(fit, path)
    elif "x_nm" in fit.table:
        _draw_points(fit, path)
    else:
        _draw_radii(fit, path)


def _set_title(axes: "Axes", fit: Fit) -> None:
    """Title a panel with the fitted value and the error of each free key, a line each."""
    lines = [f"{key} = {estimate_text(estimate)}" for key, estimate in fit.parameters.items()]
    axes.set_title("\n".join(lines), loc="left", fontsize="medium")


def _draw_points(fit: Fit, path: Path) -> None:
    """Save a figure of measured points, coloured by their residuals, above a histogram of those.

    The points are seen along the coordinate axis in which they spread least.
    """
    table = fit.table
    residuals = table["residual_nm"]
    limit = np.abs(residuals).max() or 1
    across, up, _ = sorted(("x_nm", "y_nm", "z_nm"), key=lambda name: -np.ptp(table[name]))
    figure, (cloud, histogram) = new_figure(2, 1, size=(6.5, 6.4))
    style = {"cmap": "coolwarm", "vmin": -limit, "vmax": limit, "linewidths": 0}
    dots = cloud.scatter(table[across], table[up], s=9, c=residuals, **style)
    figure.colorbar(dots, ax=cloud, label="normal residual (nm)")
    cloud.set(xlabel=axis_label(across), ylabel=axis_label(up))
    cloud.set_aspect("equal", adjustable="datalim")
    _set_title(cloud, fit)
    histogram.hist(residuals, bins=31, range=(-limit, limit), color=LINE_COLOURS[0])
    histogram.set(xlabel="normal residual (nm)", ylabel="points")
    save_figure(figure, path)


def _draw_values(fit: Fit, path: Path) -> None:
    """Save a figure with a panel for each measured column, such as the pH, and its fitted values.

    They are drawn against the time or a coordinate if any of those varies, and else by row.
    """
    table = fit.table
    fitted = [name for name in table if "_fit" in name]
    varying = [name for name in ("t_s", "z_nm", "x_nm", "y_nm") if np.ptp(table.get(name, 0)) > 0]
    along = table[varying[0]] if varying else np.arange(1, len(table[fitted[0]]) + 1)
    is_curve = len(varying) == 1 and len(along) > 2
    figure, _ = new_figure(len(fitted), 1, size=(6.5, 1.2 + 2.8 * len(fitted)), sharex=True)
    for axes, name in zip(figure.axes, fitted, strict=True):
        measured = name.replace("_fit", "")
        errors = table.get(name.replace("_fit", "_err"))
        axes.errorbar(along, table[measured], errors, fmt="o", ms=3, ecolor="0.8", label="measured")
        axes.plot(along, table[name], "k-" if is_curve else "k_", lw=1, label="fitted", zorder=3)
        axes.set_ylabel(axis_label(measured))
    figure.axes[0].legend(frameon=False)
    _set_title(figure.axes[0], fit)
    figure.axes[-1].set_xlabel(axis_label(varying[0]) if varying else "row")
    if not varying:
        figure.axes[-1].locator_params("x", integer=True, min_n_ticks=1)
    save_figure(figure, path)


def _draw_radii(fit: Fit, path: Path) -> None:
    """Save a figure of measured and fitted radii against z, above their residuals.

    Data of several times are coloured by their time.
    """
    from matplotlib import cm, colors

    table = fit.table
    z, residuals = table["z_nm"], table["residual_nm"]
    times = table.get("t_s", np.zeros_like(z))
    figure, (upper, lower) = new_figure(2, 1, size=(6.5, 5.6), sharex=True)
    if np.ptp(times) > 0:
        scale = cm.ScalarMappable(colors.Normalize(times.min(), times.max()), "viridis")
        figure.colorbar(scale, ax=[upper, lower], label="t (s)")
        colours = scale.to_rgba(times)
    else:
        colours = colors.to_rgba_array([LINE_COLOURS[0]] * len(z))
    upper.scatter(z, table["r_nm"], s=9, c=colours, linewidths=0, label="measured")
    if "r_fit_nm" in table:
        _plot_fitted_radii(upper, z, table["r_fit_nm"], times, colours)
    else:
        upper.plot(*fit.outline, "k", lw=1, label="fitted")
    upper.set_ylabel("r (nm)")
    upper.legend(frameon=False)
    _set_title(upper, fit)

    lower.axhline(0, color="black", lw=0.8)
    if "r_err_nm" in table:
        lower.errorbar(z, residuals, table["r_err_nm"], fmt="none", color="0.8", lw=0.7, zorder=0)
    lower.scatter(z, residuals, s=9, c=colours, linewidths=0)
    lower.set(xlabel="z (nm)", ylabel=f"{fit.statistics['residuals']} residual (nm)")
    save_figure(figure, path)


def _plot_fitted_radii(
    axes: "Axes", z: Floats, radii: Floats, times: Floats, colours: np.ndarray
) -> None:
    """Plot fitted radii against z, as a curve for each time. The rows must be in order of time.

    With under three rows a time there are no curves to draw, and each radius is a dash.
    """
    starts = np.unique(times, return_index=True)[1]
    if len(starts) > len(z) / 3:
        axes.plot(z, radii, "k_", label="fitted")
        return
    for rows in np.split(np.arange(len(z)), starts[1:]):
        colour = colours[rows[0]] if len(starts) > 1 else "black"
        label = "fitted" if rows[0] == 0 else None
        axes.plot(z[rows], radii[rows], color=colour, lw=1, label=label)

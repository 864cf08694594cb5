"""The data, the fitted shape and the residuals."""

from pathlib import Path

import numpy as np

from fem_crista.analysis.fits.report import Fit, estimate_text
from fem_crista.plotting.style import LINE_COLOURS, axis_label, new_figure, save_figure


def _title(fit: Fit) -> str:
    return "\n".join(f"{key} = {estimate_text(item)}" for key, item in fit.parameters.items())


def _draw_points(fit: Fit, path: Path) -> None:
    """Seen along the direction in which they spread least."""
    table = fit.table
    residuals, limit = table["residual_nm"], np.abs(table["residual_nm"]).max() or 1
    names = sorted(("x_nm", "y_nm", "z_nm"), key=lambda name: -np.ptp(table[name]))[:2]
    figure, (places, spread) = new_figure(2, 1, size=(6.5, 6.4))
    style = {"cmap": "coolwarm", "vmin": -limit, "vmax": limit, "linewidths": 0}
    dots = places.scatter(*(table[name] for name in names), 9, residuals, **style)
    figure.colorbar(dots, ax=places, label="normal residual (nm)")
    places.set(xlabel=axis_label(names[0]), ylabel=axis_label(names[1]))
    places.set_aspect("equal", adjustable="datalim")
    places.set_title(_title(fit), loc="left", fontsize="medium")
    spread.hist(residuals, 31, (-limit, limit), color=LINE_COLOURS[0])
    spread.set(xlabel="normal residual (nm)", ylabel="points")
    save_figure(figure, path)


def _draw_values(fit: Fit, path: Path) -> None:
    """Each measured column with its fit, against the time or the place if there is one."""
    table, fitted = fit.table, [name for name in fit.table if "_fit" in name]
    varying = [name for name in ("t_s", "z_nm", "x_nm", "y_nm") if np.ptp(table.get(name, 0)) > 0]
    along = table[varying[0]] if varying else np.arange(1, len(table[fitted[0]]) + 1)
    figure, _ = new_figure(len(fitted), 1, size=(6.5, 1.2 + 2.8 * len(fitted)), sharex=True)
    for axes, name in zip(figure.axes, fitted, strict=True):
        measured, errors = table[name.replace("_fit", "")], table.get(name.replace("_fit", "_err"))
        axes.errorbar(along, measured, errors, fmt="o", ms=3, ecolor="0.8", label="measured")
        is_curve = len(varying) == 1 and len(along) > 2
        axes.plot(along, table[name], "k-" if is_curve else "k_", lw=1, label="fitted", zorder=3)
        axes.set_ylabel(axis_label(name.replace("_fit", "")))
    figure.axes[0].legend(frameon=False)
    figure.axes[0].set_title(_title(fit), loc="left", fontsize="medium")
    figure.axes[-1].set_xlabel(axis_label(varying[0]) if varying else "row")
    if not varying:
        figure.axes[-1].locator_params("x", integer=True, min_n_ticks=1)
    save_figure(figure, path)


def draw_fit(fit: Fit, path: Path) -> None:
    if "residual_nm" not in fit.table:
        _draw_values(fit, path)
    elif "x_nm" in fit.table:
        _draw_points(fit, path)
    else:
        _draw_radii(fit, path)


def _draw_radii(fit: Fit, path: Path) -> None:
    from matplotlib import cm, colors

    table = fit.table
    z, residuals = table["z_nm"], table["residual_nm"]
    times = table.get("t_s", np.zeros_like(z))
    figure, (shape, rest) = new_figure(2, 1, size=(6.5, 5.6), sharex=True)
    if np.ptp(times) > 0:
        scale = cm.ScalarMappable(colors.Normalize(times.min(), times.max()), "viridis")
        figure.colorbar(scale, ax=[shape, rest], label="t (s)")
        shades = scale.to_rgba(times)
    else:
        shades = colors.to_rgba_array([LINE_COLOURS[0]] * len(z))
    shape.scatter(z, table["r_nm"], 9, shades, linewidths=0, label="measured")
    if "r_fit_nm" in table:
        starts = np.unique(times, return_index=True)[1]
        if len(starts) > len(z) / 3:  # a series in time, with too few points for a curve at each
            shape.plot(z, table["r_fit_nm"], "k_", label="fitted")
        else:
            for rows in np.split(np.arange(len(z)), starts[1:]):
                colour = shades[rows[0]] if len(starts) > 1 else "black"
                label = "fitted" if rows[0] == 0 else None
                shape.plot(z[rows], table["r_fit_nm"][rows], color=colour, lw=1, label=label)
    else:
        shape.plot(*fit.outline, "k", lw=1, label="fitted")
    shape.set_ylabel("r (nm)")
    shape.legend(frameon=False)
    shape.set_title(_title(fit), loc="left", fontsize="medium")
    rest.axhline(0, color="black", lw=0.8)
    if "r_err_nm" in table:
        rest.errorbar(z, residuals, table["r_err_nm"], fmt="none", color="0.8", lw=0.7, zorder=0)
    rest.scatter(z, residuals, 9, shades, linewidths=0)
    rest.set(xlabel="z (nm)", ylabel=f"{fit.statistics['residuals']} residual (nm)")
    save_figure(figure, path)

"""overview.png: shape and protons at a glance."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fem_crista.frames import Floats, Frame, Profile, Snapshot
from fem_crista.output import rendering
from fem_crista.output.drawing import draw_colour_bar, draw_surface
from fem_crista.output.style import (
    LINE_COLOURS,
    axis_label,
    blank_figure,
    dress,
    save_figure,
    time_unit,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DPI = 120
_WIDTH = 9.0  # inches. The layout is fixed, since a layout engine would draw everything twice.
_ROW = 2.3


@dataclass(frozen=True)
class Overview:
    title: str
    peak: Frame  # the state to show in three dimensions
    profiles: list[Profile]  # an axisymmetric run at a few times
    history: dict[str, Floats]  # one row only in a steady run


def main_field(frame: Frame) -> str:
    """What colours the shape: h, or the curvature if there are no protons."""
    fields = frame.columns if isinstance(frame, Profile) else frame.fields
    if "curvature_per_nm" in fields and not fields["h_per_nm2"].any():
        return "curvature_per_nm"
    return "h_per_nm" if "h_per_nm" in fields else "h_per_nm2"


def field_label(field: str) -> str:
    return "proton excess " * field.startswith("h_") + axis_label(field)


def blank_sheet() -> "Figure":
    """A figure with its panels and ticks made, which is half the work of drawing it."""
    figure = blank_figure((1, 1), _DPI)
    for _ in range(4):
        axes = figure.add_axes((0, 0, 1, 1))
        dress(axes)
        axes.locator_params(nbins=4)
        axes.ticklabel_format(axis="y", scilimits=(-2, 4), useOffset=False)
        # Left to itself, Matplotlib lays out every tick again to place these.
        axes.xaxis.set_label_coords(0.5, -0.19)
        axes.set_title("", y=1)
        axes.xaxis.get_major_ticks(6)
        axes.yaxis.get_major_ticks(6)
    return figure


def draw_overview(overview: Overview, path: Path, sheet: "Figure | None" = None) -> None:
    peak, history = overview.peak, overview.history
    in_time = len(history["t_s"]) > 1
    tubular = isinstance(peak, Profile) and rendering.is_tubular(peak)
    top = 1.5 if tubular else 3.4
    views: list[rendering.View | None] = [None]
    if isinstance(peak, Snapshot):
        whole = rendering.view_of(peak.points)
        views = [view for view in (whole, rendering.cut_open(peak, whole)) if view]
    height = 0.75 + top * len(views) + _ROW * (bool(overview.profiles) + in_time)
    figure = sheet or blank_sheet()
    figure.set_size_inches(_WIDTH, height)
    panels = figure.axes

    def box(left: float, below: float, width: float, tall: float) -> Any:
        return left / _WIDTH, 1 - (below + tall) / height, width / _WIDTH, tall / height

    def row(below: float) -> list[Any]:
        pair = [panels.pop(), panels.pop()]
        for axes, left in zip(pair, (0.85, 5.35), strict=True):
            axes.set_position(box(left, below + 0.2, 3.45, _ROW - 0.75))
        return pair

    unit = time_unit(history["t_s"][-1])
    when = f", at t = {peak.time_s / unit[0]:.4g} {unit[1]}" if in_time else ""
    figure.text(0.5, 1 - 0.3 / height, overview.title + when, ha="center", size="large")
    pictures = [main_field(peak)]
    if isinstance(peak, Snapshot) and "displacement_nm" in peak.fields:
        pictures.append("displacement_nm")
    width = _WIDTH / len(pictures)
    for number, field in enumerate(pictures):
        limits = rendering.colour_limits(*rendering.field_range(peak, field))
        for level, view in enumerate(views):
            axes = figure.add_axes(box(number * width + 0.15, 0.5 + level * top, width - 1.5, top))
            draw_surface(axes, peak, field, limits=limits, view=view, colour_bar=False)
            if level:
                axes.text(1, 0, "cut open", transform=axes.transAxes, ha="right")
        bar = figure.add_axes(box((number + 1) * width - 1.25, 0.5 + 0.1 * top, 0.12, 0.8 * top))
        draw_colour_bar(axes, limits, axis_label(field), into=bar)
    below = 0.7 + top * len(views)
    if overview.profiles:
        _draw_profiles(row(below), overview.profiles, pictures[0], unit if in_time else None)
        below += _ROW
    if in_time:
        _draw_history(row(below), history, unit)
    for unused in panels:
        unused.remove()
    save_figure(figure, path)


def _draw_profiles(
    panels: list[Any], profiles: list[Profile], field: str, unit: tuple[float, str] | None
) -> None:
    protons, shape = panels
    tubular = all(map(rendering.is_tubular, profiles))
    shifts = [np.abs(p.columns["u_n_nm"]).max() for p in profiles if "u_n_nm" in p.columns]
    # A change that the outline would not show is drawn by itself.
    slight = not tubular and 0 < max(shifts, default=0) < 0.03 * profiles[0].columns["r_nm"].max()
    # Later curves are dashed, since in a cycle they fall on earlier ones.
    for profile, style in zip(profiles, ("-", "-", "-", "--", "--"), strict=False):
        z, r = profile.columns["z_nm"], profile.columns["r_nm"]
        label = f"t = {profile.time_s / unit[0]:.4g} {unit[1]}" if unit else None
        along = z if tubular else np.append(0, np.cumsum(np.hypot(np.diff(z), np.diff(r))))
        protons.plot(along, profile.columns[field], style, label=label)
        outline = (z, r) if tubular else (r, z)
        shape.plot(*((along, profile.columns["u_n_nm"]) if slight else outline), style)
    protons.set(xlabel="z (nm)" if tubular else "length along the meridian (nm)")
    protons.set(ylabel=field_label(field))
    if tubular:
        shape.set(xlabel="z (nm)", ylabel="radius r (nm)")
    elif slight:
        shape.set(xlabel=protons.get_xlabel(), ylabel="normal displacement (nm)")
    else:
        shape.set(xlabel="r (nm)", ylabel="z (nm)")
        shape.set_aspect("equal", adjustable="datalim")
    if unit:
        protons.legend(
            loc="lower center",
            bbox_to_anchor=(1.15, 1.06),
            ncols=len(profiles),
            frameon=False,
            fontsize="small",
        )


def _draw_history(panels: list[Any], history: dict[str, Floats], unit: tuple[float, str]) -> None:
    choices = [
        ("h_per_nm", ["h_max_per_nm", "h_min_per_nm"]),
        ("h_per_nm2", ["h_max_per_nm2", "h_min_per_nm2"]),
        ("radius_nm", ["r_max_nm", "r_min_nm"]),
        *((key, [key]) for key in ("max_displacement_nm", "energy_pN_nm", "proton_count", "drive")),
    ]
    present = [choice for choice in choices if all(key in history for key in choice[1])]
    if "h_max_per_nm" in history:
        present = [choice for choice in present if choice[0] != "h_per_nm2"]
    present.sort(key=lambda choice: not any(np.ptp(history[key]) for key in choice[1]))
    for axes, (name, keys) in zip(panels, present, strict=False):
        for key, style, label in zip(keys, ("-", "--"), ("largest", "smallest"), strict=False):
            axes.plot(
                history["t_s"] / unit[0], history[key], style, color=LINE_COLOURS[-1], label=label
            )
        axes.set(xlabel=f"t ({unit[1]})", ylabel=axis_label(name))
        if len(keys) > 1:
            axes.legend(
                loc="lower right",
                bbox_to_anchor=(1, 0.94),
                ncols=2,
                frameon=False,
                fontsize="small",
            )
    for axes in panels[len(present) :]:
        axes.remove()

"""overview.png: the shape and its fields at a glance."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fem_crista.frames import Floats, Frame, Profile, Snapshot
from fem_crista.plotting import rasteriser
from fem_crista.plotting.style import (
    LINE_COLOURS,
    axis_label,
    blank_figure,
    split_suffix,
    style_axes,
    time_unit,
)
from fem_crista.plotting.surfaces import draw_colour_bar, draw_surface
from fem_crista.plotting.volume_cuts import draw_cut
from fem_crista.terms.term import RESERVED

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DPI = 120
_WIDTH = 9.0  # inches. The layout is fixed, since a layout engine would draw everything twice.
_ROW_HEIGHT = 2.3
_MOST_CUTS = 6
_ROUND_OFF = 1e-9  # a solute that is no more uneven than this is mixed or held

type _Box = tuple[float, float, float, float]  # left, top, width and height, in inches


@dataclass(frozen=True)
class Overview:
    """The data that overview.png shows. It can be pickled, for another process to draw."""

    title: str
    peak: Frame  # the state to show in three dimensions
    profiles: list[Profile]  # an axisymmetric run at a few times
    history: dict[str, Floats]  # one row only in a steady run


def _unevenness(values: Floats) -> float:
    """Return the range of some values over their largest magnitude."""
    return float(np.ptp(values) / (np.abs(values).max() or 1))


def term_fields(frame: Frame) -> list[str]:
    """Return the names of the fields that terms have added to a frame, beyond the standard ones."""
    fields = frame.columns if isinstance(frame, Profile) else frame.fields
    solutes = [name for name in fields if name.endswith("_uM")]
    others = [name for name in fields if name not in solutes and not RESERVED.match(name)]
    others = [
        name
        for name in others
        if not name.endswith("_density_per_nm2") or _unevenness(fields[name]) > 0.01
    ]
    # One solute is enough on the membrane, since the cuts show all. It is the most uneven one.
    uneven = [name for name in solutes if _unevenness(fields[name]) > _ROUND_OFF]
    return sorted(uneven, key=lambda name: -_unevenness(fields[name]))[:1] + others


def main_field(frame: Frame) -> str:
    """Return the name of the field by which a frame's shape is coloured.

    That is the pH if there is one, and else the proton excess h. If h is zero everywhere, it is the
    first field that a term has added, or else the curvature.
    """
    fields = frame.columns if isinstance(frame, Profile) else frame.fields
    if "ph" in fields:
        return "ph"
    others = term_fields(frame)
    if "curvature_per_nm" in fields:
        others.append("curvature_per_nm")
    if others and not fields["h_per_nm2"].any():
        return others[0]
    return "h_per_nm" if "h_per_nm" in fields else "h_per_nm2"


def range_keys(field: str) -> list[str]:
    """Return the names of the history's columns for a field's largest and smallest value."""
    name, suffix = split_suffix(field)
    return [f"{name}_{end}{suffix}" for end in ("max", "min")]


def field_label(field: str) -> str:
    """Return the axis label of a field, with the words "proton excess" in front of h."""
    return "proton excess " * field.startswith("h_") + axis_label(field)


def empty_overview_figure() -> "Figure":
    """Return a figure with four styled panels, which are not yet placed or filled.

    Making the panels and their ticks is half the work of an overview, and needs no data.
    """
    figure = blank_figure((1, 1), _DPI)
    for _ in range(4):
        axes = figure.add_axes((0, 0, 1, 1))
        style_axes(axes)
        axes.locator_params(nbins=4)
        axes.ticklabel_format(axis="y", scilimits=(-2, 4), useOffset=False)
        # Left to itself, Matplotlib lays out every tick again to place these.
        axes.xaxis.set_label_coords(0.5, -0.19)
        axes.set_title("", y=1)
        axes.xaxis.get_major_ticks(6)
        axes.yaxis.get_major_ticks(6)
    return figure


def _box(figure: "Figure", left: float, top: float, width: float, height: float) -> Any:
    """Convert a box in inches from a figure's top left corner to Matplotlib's axes rectangle."""
    full_width, full_height = figure.get_size_inches()
    bottom = 1 - (top + height) / full_height
    return left / full_width, bottom, width / full_width, height / full_height


def _title(overview: Overview) -> str:
    """Return the overview's title, with the time, potential and ATP rate of the state it shows."""
    history, time_s = overview.history, overview.peak.time_s
    title = overview.title
    if len(history["t_s"]) > 1:
        unit_s, unit_name = time_unit(history["t_s"][-1])
        title += f", at t = {time_s / unit_s:.4g} {unit_name}"
    if "potential_mV" in history:
        potential = np.interp(time_s, history["t_s"], history["potential_mV"])
        atp = np.interp(time_s, history["t_s"], history["atp_per_s"])
        title += f": potential {potential:.1f} mV, {atp:,.0f} ATP per s"
    return title


def _draw_field(
    figure: "Figure",
    frame: Frame,
    field: str,
    views: list[rasteriser.View | None],
    box: _Box,
) -> None:
    """Draw a frame's shape coloured by `field`, once for each of `views`, with one colour bar.

    `box` is the (left, top, width, height) of the first view, in inches. A second view lies below
    it, and is labelled as cut open.
    """
    left, top, width, height = box
    limits = rasteriser.colour_limits(*rasteriser.field_range(frame, field))
    for level, view in enumerate(views):
        axes = figure.add_axes(_box(figure, left + 0.15, top + level * height, width - 1.5, height))
        draw_surface(axes, frame, field, limits=limits, view=view, colour_bar=False)
        if level:
            axes.text(1, 0, "cut open", transform=axes.transAxes, ha="right")
    _draw_bar(figure, axes, limits, field, box)


def _draw_volume(
    figure: "Figure", volume: Snapshot, field: str, membrane: Floats | None, box: _Box
) -> None:
    """Draw a cut through a compartment, coloured by `field`, with its colour bar, into a box."""
    left, top, width, height = box
    axes = figure.add_axes(_box(figure, left + 0.15, top + 0.1, width - 1.5, height - 0.35))
    _draw_bar(figure, axes, draw_cut(axes, volume, field, membrane), field, box)


def _draw_bar(
    figure: "Figure", axes: Any, limits: tuple[float, float], field: str, box: _Box
) -> None:
    """Draw the colour bar of a picture in `axes`, at the right end of its box."""
    left, top, width, height = box
    bar = figure.add_axes(_box(figure, left + width - 1.25, top + 0.1 * height, 0.12, 0.8 * height))
    draw_colour_bar(axes, limits, axis_label(field), into=bar)


def overview_figure(overview: Overview, figure: "Figure | None" = None) -> "Figure":
    """Draw the overview: pictures of the shape, then any profiles, then any history in time.

    `figure` is an `empty_overview_figure` that was prepared beforehand. By default one is made.
    """
    peak, history = overview.peak, overview.history
    in_time = len(history["t_s"]) > 1
    tubular = isinstance(peak, Profile) and rasteriser.is_tubular(peak)
    views: list[rasteriser.View | None] = [None]
    fields = list(dict.fromkeys([main_field(peak), *term_fields(peak)]))
    if isinstance(peak, Snapshot):
        whole = rasteriser.view_of(peak.points)
        views = [view for view in (whole, rasteriser.cut_open(peak, whole)) if view]
        if "displacement_nm" in peak.fields:
            fields.append("displacement_nm")

    # The layout is in inches.
    columns = 1 if tubular else min(len(fields), 2)
    picture_width = _WIDTH / columns
    picture_height = 1.5 if tubular else 3.4
    cuts = [(volume, name) for volume in peak.volumes.values() for name in volume.fields]
    cuts, cut_columns = cuts[:_MOST_CUTS], 1 if tubular else min(len(cuts), 2) or 1
    shape_rows = len(views) * math.ceil(len(fields) / columns)
    picture_rows = shape_rows + math.ceil(len(cuts) / cut_columns)
    plot_rows = bool(overview.profiles) + in_time
    height = 0.75 + picture_height * picture_rows + _ROW_HEIGHT * plot_rows
    figure = figure or empty_overview_figure()
    figure.set_size_inches(_WIDTH, height)
    unused_panels = figure.axes

    def place_panels(top: float) -> list[Any]:
        """Take two unused panels, and place them side by side, `top` inches down the figure."""
        pair = [unused_panels.pop(), unused_panels.pop()]
        for axes, left in zip(pair, (0.85, 5.35), strict=True):
            axes.set_position(_box(figure, left, top + 0.2, 3.45, _ROW_HEIGHT - 0.75))
        return pair

    figure.text(0.5, 1 - 0.3 / height, _title(overview), ha="center", size="large")
    for index, field in enumerate(fields):
        row, column = divmod(index, columns)
        top = 0.5 + row * len(views) * picture_height
        box = column * picture_width, top, picture_width, picture_height
        _draw_field(figure, peak, field, views, box)
    for index, (volume, field) in enumerate(cuts):
        row, column = divmod(index, cut_columns)
        top, width = 0.5 + (shape_rows + row) * picture_height, _WIDTH / cut_columns
        membrane = peak.points if isinstance(peak, Snapshot) else None
        _draw_volume(figure, volume, field, membrane, (column * width, top, width, picture_height))
    unit = time_unit(history["t_s"][-1])
    top = 0.7 + picture_height * picture_rows
    if overview.profiles:
        _draw_profiles(place_panels(top), overview.profiles, fields[0], unit if in_time else None)
        top += _ROW_HEIGHT
    if in_time:
        _draw_history(place_panels(top), history, term_fields(peak), unit)
    for panel in unused_panels:
        panel.remove()
    return figure


def _draw_profiles(
    panels: list[Any], profiles: list[Profile], field: str, unit: tuple[float, str] | None
) -> None:
    """Plot axisymmetric states in two panels: `field` along the membrane, and the shape.

    Where the outline would not show the change of shape, the normal displacement is plotted
    instead. `unit` is the size in s and the name of the legend's time unit, or None for no legend.
    """
    field_panel, shape_panel = panels
    tubular = all(map(rasteriser.is_tubular, profiles))
    displacements = [np.abs(p.columns["u_n_nm"]).max() for p in profiles if "u_n_nm" in p.columns]
    # A change that the outline would not show is drawn by itself.
    is_slight = (
        not tubular and 0 < max(displacements, default=0) < 0.03 * profiles[0].columns["r_nm"].max()
    )
    # Later curves are dashed, since in a cycle they fall on earlier ones.
    for profile, style in zip(profiles, ("-", "-", "-", "--", "--"), strict=False):
        z, r = profile.columns["z_nm"], profile.columns["r_nm"]
        label = f"t = {profile.time_s / unit[0]:.4g} {unit[1]}" if unit else None
        along = z if tubular else np.append(0, np.cumsum(np.hypot(np.diff(z), np.diff(r))))
        field_panel.plot(along, profile.columns[field], style, label=label)
        outline = (z, r) if tubular else (r, z)
        shape_panel.plot(*((along, profile.columns["u_n_nm"]) if is_slight else outline), style)
    field_panel.set(xlabel="z (nm)" if tubular else "length along the meridian (nm)")
    field_panel.set(ylabel=field_label(field))
    if tubular:
        shape_panel.set(xlabel="z (nm)", ylabel="radius r (nm)")
    elif is_slight:
        shape_panel.set(xlabel=field_panel.get_xlabel(), ylabel="normal displacement (nm)")
    else:
        shape_panel.set(xlabel="r (nm)", ylabel="z (nm)")
        shape_panel.set_aspect("equal", adjustable="datalim")
    if unit:
        field_panel.legend(
            loc="lower center",
            bbox_to_anchor=(1.15, 1.06),
            ncols=len(profiles),
            frameon=False,
            fontsize="small",
        )


def _most_changed_means(history: dict[str, Floats]) -> list[str]:
    """Return the history's mean concentrations, those with the largest relative change first."""
    means = {key: values for key, values in history.items() if key.endswith("_mean_uM")}
    return sorted(means, key=lambda key: -_unevenness(means[key]))


def _draw_history(
    panels: list[Any], history: dict[str, Floats], added_fields: list[str], unit: tuple[float, str]
) -> None:
    """Plot the two most telling quantities of the history against time, one in each panel.

    They come from a fixed order of preference, in which quantities that vary go first. A field is
    shown by its largest and smallest value. `added_fields` are the fields that terms have added,
    and `unit` is the time unit's size in s and its name.
    """
    protons = ["ph"] if "ph_min" in history else ["h_per_nm", "h_per_nm2"]
    choices = [
        *((key, [key]) for key in ("potential_mV", "atp_per_s")),
        *((key, [key]) for key in _most_changed_means(history)),
        *((field, range_keys(field)) for field in (*protons, *added_fields)),
        ("radius_nm", ["r_max_nm", "r_min_nm"]),
        *((key, [key]) for key in ("max_displacement_nm", "energy_pN_nm", "proton_count", "drive")),
    ]
    present = [choice for choice in choices if all(key in history for key in choice[1])]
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

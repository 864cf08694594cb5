"""A shaded, coloured surface in a Matplotlib figure."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fem_crista.errors import InputError
from fem_crista.frames import Frame, Profile, Snapshot
from fem_crista.plotting import rasteriser
from fem_crista.plotting.rasteriser import View
from fem_crista.plotting.style import axis_label
from fem_crista.results.revolution import as_surface

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable


def draw(
    axes: "Axes",
    frame: Frame,
    field: str | None = None,
    *,
    limits: tuple[float, float] | None = None,
    beside: Sequence[Frame] = (),
    colour_bar: bool = True,
    scale_bar: str | None = "nm",
) -> "ScalarMappable":
    """Draw a shaded shape into plain 2D axes, and return its colour scale.

    Args:
        axes: Of any Matplotlib figure.
        frame: One of a result's `frames`, or of a `Stability`'s `modes`.
        field: The name of the field that colours it; a vector by its length. None for grey.
        limits: Of the colour scale. By default the range of the field.
        beside: Frames that other axes show. All then share one view, one size and one scale.
        colour_bar: Whether to add one. For a shared one, pass the result to `figure.colorbar`.
        scale_bar: The unit with which to label it, or None to leave it out.

    Example:
        >>> from matplotlib.figure import Figure
        >>> scale = draw(Figure().subplots(), simulate(bulge).frames[-1], "h_per_nm2")
    """
    frames = [*beside] if any(frame is item for item in beside) else [*beside, frame]
    if not all(isinstance(item, Profile | Snapshot) for item in frames):
        raise InputError("draw: frame: give one state, such as result.frames[-1].")
    surfaces = [as_surface(item) for item in frames]
    for known in (surface.fields for surface in surfaces):
        if field is not None and field not in known:
            raise InputError(f"draw: field: there is no {field!r}. Choose from {', '.join(known)}.")
    side_on = all(isinstance(item, Profile) and rasteriser.is_tubular(item) for item in frames)
    points = np.concatenate([surface.points for surface in surfaces])
    view = rasteriser.view_of(points, rasteriser.SIDE_ON if side_on else None)
    ranges = np.array(
        [rasteriser.field_range(item, field) if field else (0, 1) for item in surfaces]
    )
    limits = limits or rasteriser.colour_limits(ranges.min(), ranges.max())
    draw_surface(
        axes, frame, field, limits=limits, view=view, colour_bar=colour_bar, scale_unit=scale_bar
    )
    return colour_scale(limits)


def colour_scale(limits: tuple[float, float]) -> "ScalarMappable":
    """Return Matplotlib's mapping from values within `limits` to the surfaces' colours."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import ListedColormap, Normalize

    return ScalarMappable(
        Normalize(*limits), ListedColormap(rasteriser.colours(np.linspace(0, 1, 256)))
    )


def draw_surface(
    axes: Any,
    frame: Frame,
    field: str | None,
    *,
    limits: tuple[float, float] | None = None,
    view: View | None = None,
    colour_bar: bool = True,
    scale_unit: str | None = "nm",
) -> View:
    """Draw a frame's shaded shape into plain 2D axes, and return the camera that was used.

    The shape is coloured by `field` (a vector by its length) within `limits`, or is grey for None.
    To mark places, plot `view.project(points)` of the returned view. `scale_unit` labels the scale
    bar; None leaves it out.
    """
    side_on = isinstance(frame, Profile) and rasteriser.is_tubular(frame)
    surface = as_surface(frame)
    view = view or rasteriser.view_of(surface.points, rasteriser.SIDE_ON if side_on else None)
    box = axes.get_window_extent()
    size = int(1.5 * box.width), int(1.5 * box.height)  # finer than shown, for smooth outlines
    values = rasteriser.magnitude(surface.fields[field]) if field else np.zeros(len(surface.points))
    if isinstance(frame, Profile) and view.axes is rasteriser.SIDE_ON and field in frame.columns:
        picture = rasteriser.render_side_on(frame, frame.columns[field], view, *size)
    else:
        picture = rasteriser.render(surface, values, view, *size)

    low, high = limits or rasteriser.colour_limits(values.min(), values.max())
    palette = rasteriser.colours(np.linspace(0, 1, 256)) if field else np.full((256, 3), 0.85)
    is_drawn = picture.light > 0
    level = (255 * (picture.values[is_drawn] - low) / (high - low)).clip(0, 255).astype(np.uint8)
    shaded = (255 * palette).astype(np.float32).take(level, axis=0) * picture.light[is_drawn, None]
    image = np.full((*is_drawn.shape, 3), 255, dtype=np.uint8)
    image[is_drawn] = shaded
    extent = (view.low[0], view.high[0], view.low[1], view.high[1])
    axes.imshow(image, extent=extent, interpolation="bilinear")
    # With room for a scale bar either way, so that panels of one view have one scale.
    room = 0.03 * (view.high - view.low).max()
    axes.set(xlim=extent[:2], ylim=(view.low[1] - room, view.high[1]))
    axes.set_axis_off()
    if scale_unit:
        draw_scale_bar(axes, view, scale_unit)
    if field and colour_bar:
        draw_colour_bar(axes, (low, high), axis_label(field))
    return view


def draw_colour_bar(axes: Any, limits: tuple[float, float], label: str, into: Any = None) -> None:
    """Add the colour bar of a surface that spans `limits`, beside `axes` or in the axes `into`."""
    figure = np.ravel(axes)[0].figure
    placement = {"ax": axes, "shrink": 0.8} if into is None else {"cax": into}
    # A narrow range far from zero, as of a pH, needs more digits to tell its ticks apart.
    digits = 3 + int(np.log10(max(1, np.abs(limits).max() / (np.ptp(limits) or 1))))
    bar = figure.colorbar(colour_scale(limits), label=label, format=f"%.{digits}g", **placement)
    bar.outline.set_visible(False)


def draw_scale_bar(axes: Any, view: View, unit: str) -> None:
    """Draw a bar of a round length below a surface's picture, and label it in `unit`."""
    span = view.high - view.low
    length = rasteriser.round_length(span[0] / 4)
    x, y = view.low[0] + 0.02 * span.max(), view.low[1] - 0.01 * span.max()
    axes.plot([x, x + length], [y, y], color="black", linewidth=2, solid_capstyle="butt")
    axes.annotate(
        f"{length:g} {unit}", (x + length, y), (4, 0), textcoords="offset points", va="center"
    )

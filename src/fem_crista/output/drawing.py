"""A shaded, coloured surface in a Matplotlib figure."""

from typing import Any

import numpy as np

from fem_crista.frames import Frame, Profile
from fem_crista.output import rendering
from fem_crista.output.rendering import View
from fem_crista.output.revolving import as_surface
from fem_crista.output.style import axis_label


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
    """Draw on plain 2D axes, coloured by a field (a vector by its length), or grey for None.

    To mark places, plot `view.project(points)` of the view that comes back.
    `scale_unit` labels the scale bar; None leaves it out.
    """
    side_on = isinstance(frame, Profile) and rendering.is_tubular(frame)
    surface = as_surface(frame)
    view = view or rendering.view_of(surface.points, rendering.SIDE_ON if side_on else None)
    box = axes.get_window_extent()
    size = int(1.5 * box.width), int(1.5 * box.height)  # finer than shown, for smooth outlines
    values = rendering.magnitude(surface.fields[field]) if field else np.zeros(len(surface.points))
    if isinstance(frame, Profile) and view.axes is rendering.SIDE_ON and field in frame.columns:
        picture = rendering.render_side_on(frame, frame.columns[field], view, *size)
    else:
        picture = rendering.render(surface, values, view, *size)

    low, high = limits or rendering.colour_limits(values.min(), values.max())
    palette = rendering.colours(np.linspace(0, 1, 256)) if field else np.full((256, 3), 0.85)
    level = (255 * (picture.values - low) / (high - low)).clip(0, 255).astype(np.uint8)
    image = ((255 * palette).astype(np.float32)[level] * picture.light[..., None]).astype(np.uint8)
    image[picture.light == 0] = 255
    extent = (view.low[0], view.high[0], view.low[1], view.high[1])
    axes.imshow(image, extent=extent, interpolation="bilinear")
    # With room for a scale bar either way, so that panels of one view have one scale.
    room = 0.03 * (view.high - view.low).max()
    axes.set(xlim=extent[:2], ylim=(view.low[1] - room, view.high[1]))
    axes.set_axis_off()
    if scale_unit:
        _draw_scale_bar(axes, view, scale_unit)
    if field and colour_bar:
        draw_colour_bar(axes, (low, high), axis_label(field))
    return view


def draw_colour_bar(axes: Any, limits: tuple[float, float], label: str, into: Any = None) -> None:
    """The scale of `draw_surface`, beside `axes` or in the axes `into`."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import ListedColormap, Normalize

    palette = ListedColormap(rendering.colours(np.linspace(0, 1, 256)))
    scale = ScalarMappable(Normalize(*limits), palette)
    figure = np.ravel(axes)[0].figure
    place = {"ax": axes, "shrink": 0.8} if into is None else {"cax": into}
    figure.colorbar(scale, label=label, format="%.3g", **place).outline.set_visible(False)


def _draw_scale_bar(axes: Any, view: View, unit: str) -> None:
    span = view.high - view.low
    length = rendering.round_length(span[0] / 4)
    x, y = view.low[0] + 0.02 * span.max(), view.low[1] - 0.01 * span.max()
    axes.plot([x, x + length], [y, y], color="black", linewidth=2, solid_capstyle="butt")
    axes.annotate(
        f"{length:g} {unit}", (x + length, y), (4, 0), textcoords="offset points", va="center"
    )

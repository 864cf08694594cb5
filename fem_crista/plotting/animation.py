"""animation.gif: the shape, coloured by h on one scale.

Pillow alone draws it, straight into a fixed palette: Matplotlib would take longer than the run.
"""

import importlib.util
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import GifImagePlugin, Image, ImageDraw, ImageFont

from fem_crista.frames import Frame, Profile
from fem_crista.plotting import rasteriser
from fem_crista.plotting.overview import field_label
from fem_crista.plotting.style import time_unit
from fem_crista.results.folder import atomic_write
from fem_crista.results.revolution import as_surface

_WIDTH, _MAX_HEIGHT = 640, 300  # of the whole, and of the surface, in pixels
_MARGIN, _HEADER, _FOOTER = 16, 34, 60
_FRAME_MS = 80
_MAX_CURVED_CELLS = 10_000  # more cells are so small here that their corners show as much
_RINGS = 60  # of a revolved profile
# The palette is 8 greys from white to black for the text, then each hue in each shade.
_GREYS, _HUES, _SHADES = 8, 24, 10
_DARKEST = 0.35


def _palette() -> bytes:
    """Return the GIF's palette as RGB bytes: the greys for text, then each hue in each shade."""
    greys = np.linspace(1, 0, _GREYS).repeat(3)
    hues = rasteriser.colours((np.arange(_HUES) + 0.5) / _HUES)
    shaded = hues[:, None] * np.linspace(_DARKEST, 1, _SHADES)[:, None]
    return np.rint(255 * np.append(greys, shaded)).astype(np.uint8).tobytes()


def _palette_indices(picture: rasteriser.Picture, limits: tuple[float, float]) -> np.ndarray:
    """Convert a rendered picture to an index into the GIF's palette for each pixel.

    The field's value within `limits` gives the hue, and the light the shade. The background is 0,
    which is white.
    """
    share = (picture.values - limits[0]) / (limits[1] - limits[0])
    hue = (_HUES * share).clip(0, _HUES - 1).astype(np.uint8)
    shade = (picture.light - _DARKEST).clip(0) * ((_SHADES - 1) / (1 - _DARKEST)) + 0.5
    return (_GREYS + hue * _SHADES + shade.astype(np.uint8)) * (picture.light > 0)


def _font() -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """Load Matplotlib's DejaVu Sans without importing Matplotlib, or else Pillow's own font.

    Pillow's own font has no superscripts.
    """
    spec = importlib.util.find_spec("matplotlib")
    try:
        folder = Path(spec.origin or "").parent if spec else Path()
        file = folder / "mpl-data/fonts/ttf/DejaVuSans.ttf"
        return ImageFont.truetype(file, 14, layout_engine=ImageFont.Layout.BASIC)
    except OSError:
        return ImageFont.load_default(14)


def _common_view(
    read: Callable[[int], Frame], indices: Sequence[int], field: str, last: Frame
) -> tuple[rasteriser.View, tuple[float, float], bool]:
    """Return one camera and one colour range of `field` that suit all frames of an animation.

    `read` loads each frame of `indices`, and the `last` frame sets the direction of view. The third
    result says whether all frames are tubular profiles, which are shown from the side.
    """
    side_on = True
    ranges: list[float] = []
    extremes = []
    axes = rasteriser.view_of(as_surface(last).points).axes
    for index in dict.fromkeys(indices):
        frame = read(index)
        ranges += rasteriser.field_range(frame, field)
        side_on = side_on and isinstance(frame, Profile) and rasteriser.is_tubular(frame)
        extremes.append(_extreme_points(frame, axes))
    limits = rasteriser.colour_limits(min(ranges), max(ranges))
    view = rasteriser.view_of(np.concatenate(extremes), rasteriser.SIDE_ON if side_on else axes)
    return rasteriser.cut_open(last, view) or view, limits, side_on


def draw_animation(
    read: Callable[[int], Frame], indices: Sequence[int], field: str, path: Path
) -> None:
    """Write a looping GIF of the frames `read(i)` for i in `indices`, coloured by `field`.

    All share one view and one colour scale. Each frame is read twice, so that they need not all be
    in memory at once.
    """
    last = read(indices[-1])
    view, limits, side_on = _common_view(read, indices, field, last)
    stride = max(1, len(last.columns["r_nm"]) // _RINGS) if isinstance(last, Profile) else 1
    size = _WIDTH - 2 * _MARGIN, _MAX_HEIGHT
    columns, rows, nm_per_pixel = view.grid(*size)
    font = _font()
    palette = _palette()
    unit_s, unit_name = time_unit(last.time_s)
    legend = _draw_legend(rows, nm_per_pixel, limits, field_label(field), font)
    left = (_WIDTH - columns) // 2
    decimals = max(0, 2 - int(np.log10(max(last.time_s / unit_s, 1))))

    def images() -> Iterator[Image.Image]:
        """Yield each frame as a palette image, with its time above it and the legend below."""
        for index in indices:
            frame = read(index)
            if side_on and isinstance(frame, Profile):
                picture = rasteriser.render_side_on(frame, frame.columns[field], view, *size)
            else:
                surface = as_surface(frame, stride=stride)
                if len(surface.cells) > _MAX_CURVED_CELLS:
                    surface = replace(surface, cells=surface.cells[:, :3])
                picture = rasteriser.render(surface, surface.fields[field], view, *size)
            header = Image.new("L", (_WIDTH, _HEADER))
            label = f"t = {frame.time_s / unit_s:.{decimals}f} {unit_name}"
            label += ", cut open" if np.isfinite(view.near) else ""
            ImageDraw.Draw(header).text((_MARGIN, 10), label, fill=_GREYS - 1, font=font)
            pixels = legend.copy()
            pixels[:_HEADER] = header
            pixels[_HEADER : _HEADER + rows, left : left + columns] = _palette_indices(
                picture, limits
            )
            image = Image.fromarray(pixels)
            image.putpalette(palette)
            yield image

    # Frame by frame: `Image.save` would keep them all, and compare each with the one before.
    with atomic_write(path) as draft, draft.open("wb") as file:
        for image in images():
            if not file.tell():
                file.writelines(GifImagePlugin.getheader(image, info={"loop": 0})[0])
            file.writelines(GifImagePlugin.getdata(image, duration=_FRAME_MS))
        file.write(b";")


def _extreme_points(frame: Frame, axes: np.ndarray) -> np.ndarray:
    """Return a few points that span the frame's outline, as seen by a camera with `axes`.

    For a tubular profile they are the corners of its bounding box, which serve any view.
    """
    if isinstance(frame, Profile) and rasteriser.is_tubular(frame):
        z, r = frame.columns["z_nm"], frame.columns["r_nm"].max()
        return np.array([[x, y, end] for x in (-r, r) for y in (-r, r) for end in z[[0, -1]]])
    points = as_surface(frame).points
    flat = points @ axes[:2].T
    return points[[*flat.argmin(axis=0), *flat.argmax(axis=0)]]


def _draw_legend(
    rows: int,
    nm_per_pixel: float,
    limits: tuple[float, float],
    label: str,
    font: ImageFont.FreeTypeFont | ImageFont.ImageFont,
) -> np.ndarray:
    """Return a blank GIF frame, as palette indices, with the scale bar and colour bar below.

    `rows` is the height of the surface's picture. The colour bar spans `limits`, and has `label`.
    """
    image = Image.new("L", (_WIDTH, _HEADER + rows + _FOOTER))
    pen = ImageDraw.Draw(image)
    black = _GREYS - 1
    y = _HEADER + rows + 12
    length = rasteriser.round_length(nm_per_pixel * _WIDTH / 5)
    pen.rectangle((_MARGIN, y + 4, _MARGIN + round(length / nm_per_pixel) - 1, y + 7), fill=black)
    pen.text((_MARGIN, y + 18), f"{length:g} nm", fill=black, font=font)
    step, end = 12, _WIDTH - _MARGIN
    start = end - step * _HUES
    for hue in range(_HUES):
        box = start + step * hue, y, start + step * (hue + 1) - 1, y + 12
        pen.rectangle(box, fill=_GREYS + (hue + 1) * _SHADES - 1)
    pen.text((start - 10, y + 6), label, fill=black, font=font, anchor="rm")
    for x, value, anchor in (start, limits[0], "la"), (end, limits[1], "ra"):
        pen.text((x, y + 18), f"{value:.3g}", fill=black, font=font, anchor=anchor)
    return np.array(image)

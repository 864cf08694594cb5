"""The look of all figures. Nothing here changes Matplotlib's backend or its settings."""

import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fem_crista.inputs.units import BASES
from fem_crista.results.folder import atomic_write

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DPI = 150
# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
LINE_COLOURS = ("#0072B2", "#009E73", "#D55E00", "#CC79A7", "#E69F00", "#56B4E9", "#000000")

_SUFFIX = re.compile(
    "".join(rf"({per}_{symbol}\d?)?" for per in ("", "_per") for symbol in BASES) + "$"
)
_DISPLAY_NAMES = {"ph": "pH", "atp": "ATP"}
_SUPERSCRIPTS = str.maketrans("-123456789", "⁻¹²³⁴⁵⁶⁷⁸⁹")


def split_suffix(key: str) -> tuple[str, str]:
    """Split an output's name from its unit: "h_per_nm2" gives ("h", "_per_nm2")."""
    name = _SUFFIX.sub("", key, count=1)
    return name, key[len(name) :]


def axis_label(key: str) -> str:
    """Turn an output's name into an axis label with its unit: "h_per_nm2" gives "h (nm⁻²)"."""
    if key.endswith("_uM"):
        return f"{key.removesuffix('_uM').replace('_', ' ')} (µM)"
    name, suffix = split_suffix(key)
    name = _DISPLAY_NAMES.get(name, name if len(name) <= 3 else name.replace("_", " "))
    numerator, *denominators = suffix.split("_per_")
    if numerator:
        unit = "/".join([numerator[1:].replace("_", " "), *denominators])
    else:
        unit = " ".join(
            re.sub(r"(\D+)(\d?)", lambda m: f"{m[1]}-{m[2] or 1}", part) for part in denominators
        )
    return f"{name} ({unit.translate(_SUPERSCRIPTS)})" if unit else name


def time_unit(duration_s: float) -> tuple[float, str]:
    """Choose a unit in which to show times up to `duration_s`: its size in s, and its name."""
    units = (1.0, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns")
    return next((unit for unit in units if duration_s >= unit[0]), units[0])


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] | None = None, sharex: bool = False
) -> tuple["Figure", Any]:
    """Return a styled figure and its axes, as `pyplot.subplots` does. `size` is in inches."""
    figure = blank_figure(size or (1 + 4.2 * columns, 0.8 + 2.8 * rows))
    figure.set_layout_engine("constrained")
    grid = figure.subplots(rows, columns, sharex=sharex)
    for axes in figure.axes:
        style_axes(axes)
    return figure, grid


def blank_figure(size: tuple[float, float], dpi: int = DPI) -> "Figure":
    """Return an empty white figure of `size` inches, which needs neither pyplot nor a display."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, dpi=dpi, facecolor="white")
    FigureCanvasAgg(figure)
    return figure


def style_axes(axes: Any) -> None:
    """Apply the package's style to axes: its line colours, and no top or right border."""
    axes.set_prop_cycle(color=LINE_COLOURS)
    axes.spines[["top", "right"]].set_visible(False)


def _disable_mathtext(figure: "Figure") -> None:
    """Make a figure's labels plain text, so that a `$` in a user's name is not read as TeX."""
    from matplotlib.text import Text
    from matplotlib.ticker import ScalarFormatter

    labels = [*figure.texts, *figure.legends]
    for axes in figure.axes:
        labels += [child for child in axes.get_children() if not hasattr(child, "majorTicks")]
        for axis in (axes.xaxis, axes.yaxis):
            labels.append(axis.label)
            # The numbers on a logarithmic axis are mathtext; the names on a linear one not.
            is_linear = axis.get_scale() == "linear" and axis.get_visible() and axes.axison
            if is_linear and not isinstance(axis.get_major_formatter(), ScalarFormatter):
                labels += axis.get_ticklabels()
    for label in labels:
        for text in label.findobj(Text):
            text.set(parse_math=False, usetex=False)


def save_figure(figure: "Figure", path: str | Path, mathtext: bool = False) -> None:
    """Save a figure atomically, in the format of the path's suffix.

    Its labels are plain text, `$` included, unless `mathtext` is set.
    """
    import matplotlib

    if not mathtext:
        _disable_mathtext(figure)
    path = Path(path)
    options = {"pil_kwargs": {"compress_level": 1}} if path.suffix.lower() == ".png" else {}
    with (
        atomic_write(path) as draft,
        matplotlib.rc_context({"pdf.fonttype": 42}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        figure.savefig(draft, dpi=figure.dpi, **options)  # type: ignore[arg-type]

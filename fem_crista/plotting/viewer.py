"""One HTML page in which to turn a surface. It holds its data and its code, and loads nothing."""

import base64
import json
from collections.abc import Mapping, Sequence
from importlib import resources
from pathlib import Path

import numpy as np

from fem_crista.frames import Floats, Snapshot
from fem_crista.plotting import rasteriser
from fem_crista.plotting.style import axis_label, time_unit
from fem_crista.results.folder import atomic_write

MARK = "×"  # in place of a name, at a fault


def write_page(
    path: Path,
    title: str,
    frames: Sequence[Snapshot],
    first: str | None,
    *,
    start: int = 0,
    axes: Floats | None = None,
    names: Sequence[tuple[str, Floats]] = (),
    limits: Mapping[str, tuple[float, float]] = {},
    unit: str = "nm",
    guessed_sides: float = 0.0,
) -> None:
    """Write a self-contained HTML page in which to turn a surface and step through its `frames`.

    The page opens on the frame `start`, coloured by the field `first`, or by its two sides for
    None. `axes` are the camera's, and `names` are labels with their positions. A field's colours
    span its range over all frames, unless it has `limits`. If the share `guessed_sides` of the area
    is not 0, a banner says that its sides are a guess.
    """
    points = np.vstack([frame.points for frame in frames])
    view = rasteriser.view_of(points, axes)
    # About the middle, since the page has single precision.
    depths = points @ view.axes[2]
    centre = np.append((view.low + view.high) / 2, (depths.min() + depths.max()) / 2) @ view.axes
    arrays: dict[bytes, int] = {}

    def store_array(values: np.ndarray, kind: str) -> int:
        """Add an array to the page as the dtype `kind`, unless it is there. Return its index."""
        return arrays.setdefault(values.astype(kind).tobytes(), len(arrays))

    def describe_field(key: str) -> dict[str, object]:
        """Return a field's label, and the limits of its colour scale over all frames."""
        ranges = np.array([rasteriser.field_range(frame, key) for frame in frames])
        spanned = limits.get(key) or (ranges.min(), ranges.max())
        label = axis_label(key).replace("nm", unit)
        return {"label": label, "limits": rasteriser.colour_limits(*spanned)}

    keys = list(frames[0].fields)
    time_unit_s, time_unit_name = time_unit(frames[-1].time_s)
    caution = (
        f"The sides of {100 * guessed_sides:.3g}% of this membrane are a guess: there, matrix and "
        "lumen may be swapped, and with them the sign of the curvature. The warnings say where."
    )
    data = {
        "title": title,
        "unit": unit,
        "caution": caution * (guessed_sides > 0),
        "axes": view.axes.tolist(),
        "span": (1.15 * (view.high - view.low)).tolist(),
        "palette": (255 * rasteriser.colours(np.linspace(0, 1, 256))).astype(int).tolist(),
        "fields": [describe_field(key) for key in keys],
        "first": keys.index(first) if first else -1,
        "start": start,
        "names": [(name, (place - centre).tolist()) for name, place in names],
        "frames": [
            {
                "label": f"{frame.time_s / time_unit_s:.4g} {time_unit_name}",
                "points": store_array(frame.points - centre, "<f4"),
                "cells": store_array(rasteriser.flat_cells(frame), "<u4"),
                "fields": [store_array(rasteriser.magnitude(frame.fields[k]), "<f4") for k in keys],
            }
            for frame in frames
        ],
        "arrays": [base64.b64encode(array).decode() for array in arrays],
    }
    page = resources.files(__package__).joinpath("viewer.html").read_text(encoding="utf-8")
    # No name may end the script that holds it.
    text = json.dumps(data).replace("<", "\\u003c")
    with atomic_write(path) as draft:
        draft.write_text(page.replace(">DATA<", f">{text}<"), encoding="utf-8")

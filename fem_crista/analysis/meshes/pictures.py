"""The whole surface, its pieces one by one, and the histograms of its shape."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fem_crista.analysis.meshes.morphometry import Morphometry
from fem_crista.analysis.meshes.survey import Survey
from fem_crista.frames import Floats, Snapshot
from fem_crista.importing.field_transfer import loop_names
from fem_crista.mesh.triangles import Triangles
from fem_crista.plotting import rasteriser, style, surfaces
from fem_crista.plotting.rasteriser import View
from fem_crista.plotting.viewer import MARK, write_page

_SIDES = -1.4, 1.4  # the limits that give the two sides their colours, as in viewer.html
_MOST_PIECES, _MOST_LOOPS = 24, 12  # that get a panel, and that get their names in one
_MOST_NUMBERS, _MOST_CURVES = 60, 6
_ARCHES = {"boxstyle": "circle,pad=0.15", "facecolor": "white", "linewidth": 0.6}


def best_view(mesh: Triangles, detail: int = 5000) -> View:
    """That which shows most of the surface, at the size to which it has to shrink."""
    # Some `detail` faces stand for all, each blown up to cover its share.
    step = 1 + len(mesh.faces) // detail
    corners, centres = mesh.points[mesh.faces[::step]], mesh.centres[::step, None]
    points = (centres + np.sqrt(step) * (corners - centres)).reshape(-1, 3)
    sketch = Snapshot(0, points, np.arange(len(points)).reshape(-1, 3), {})
    # None is along an axis, where a voxel surface would show no relief.
    rank = np.arange(30) + 0.5
    heights, angles = 0.97 * rank / len(rank), 2.39996 * rank
    rings = np.sqrt(1 - heights**2)
    fronts = np.column_stack([rings * np.cos(angles), rings * np.sin(angles), heights])

    def facing(front: Floats, points: Floats) -> View:
        flat = points - np.outer(points @ front, front)
        right = np.linalg.eigh(np.cov(flat.T) - np.outer(front, front) * flat.var())[1][:, 2]
        return rasteriser.view_of(points, np.array([right, np.cross(front, right), front]))

    def shown(front: Floats) -> float:
        view = facing(front, points)
        covered = (rasteriser.render(sketch, points[:, 0], view, 120, 90).light > 0).sum()
        return float(covered * view.grid(120, 90)[2])  # half-way between pixels and nm²

    return facing(max(fronts, key=shown), mesh.points)


def middle(piece: Triangles) -> Floats:
    """A place on the piece."""
    centre = np.average(piece.centres, axis=0, weights=piece.areas)
    return piece.centres[np.linalg.norm(piece.centres - centre, axis=1).argmin()]


def _name(found: Survey, number: int) -> str:
    """Return a piece's number, with a question mark if most of its sides are a guess."""
    return f"{number}{'?' * (found.sides(number)[1] > 0.5)}"


def _draw_sides(axes: Any, mesh: Triangles, view: View, unit: str) -> None:
    # Each face gets its own vertices, so that it is shaded flat.
    sides = {"side": np.repeat(np.sign(mesh.area_vectors @ view.axes[2]), 3)}
    facets = Snapshot(0, mesh.points[mesh.tails], np.arange(mesh.faces.size).reshape(-1, 3), sides)
    surfaces.draw_surface(
        axes, facets, "side", limits=_SIDES, view=view, colour_bar=False, scale_unit=unit
    )


def _mark(axes: Any, view: View, places: Floats) -> None:
    look = {"markersize": 16, "markerfacecolor": "none", "markeredgewidth": 2}
    axes.plot(*view.project(places).T, "o", color="magenta", clip_on=False, in_layout=False, **look)


def _legend(figure: Any, marked: bool) -> None:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    lumen, matrix = rasteriser.colours(np.interp([-1, 1], _SIDES, [0, 1]))
    handles: list[Any] = [
        Patch(color=matrix, label="side that faces the matrix"),
        Patch(color=lumen, label="side that faces the lumen or the intermembrane space"),
    ]
    if marked:
        ring: Any = {"marker": "o", "markerfacecolor": "none", "markersize": 10, "linestyle": ""}
        handles.append(Line2D([], [], color="magenta", label="fault: see the warnings", **ring))
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)


def _curvature_limits(measures: Morphometry, key: str) -> tuple[float, float]:
    values, areas = measures.distribution(key)
    reach = np.quantile(np.abs(values), 0.99, weights=areas, method="inverted_cdf") or 1.0
    return -float(reach), float(reach)


def draw_whole(found: Survey, view: View, path: Path) -> None:
    mesh, imported, measures = found.mesh, found.imported, found.measures
    width, height = view.high - view.low
    wide, count = width > 1.3 * height, 2 if imported else 1
    panel = (
        (10, max(9 * height / width, 2) + 0.5) if wide else (7, min(6.5 * height / width, 8) + 0.5)
    )
    rows, columns = (count, 1) if wide else (1, count)
    figure, _ = style.new_figure(rows, columns, (columns * panel[0], rows * panel[1] + 0.4))
    axes: Any = figure.axes
    _draw_sides(axes[0], mesh, view, found.unit)
    pieces = f"{len(found.pieces)} piece{'s' * (len(found.pieces) > 1)}"
    axes[0].set_title(f"Repaired: {pieces}, {len(mesh.faces):,} flat triangles")
    placed = np.empty((0, 2))
    for number, piece in list(found.pieces.items())[:_MOST_NUMBERS]:
        at = spot = view.project(middle(piece))
        while (np.linalg.norm(placed - spot, axis=1) < 0.03 * max(width, height)).any():
            spot = spot + np.array([0.01, 0.01]) * max(width, height)
        placed = np.vstack([placed, spot])
        line = {"arrowstyle": "-", "linewidth": 0.6, "shrinkB": 0}
        axes[0].annotate(
            _name(found, number), at, spot, ha="center", va="center", bbox=_ARCHES, arrowprops=line
        )
    _mark(axes[0], view, found.marks)
    if imported and measures:
        key, surface = "curvature_per_nm", imported.surface
        limits = _curvature_limits(measures, key)
        frame = Snapshot(0, surface.points, surface.cells, measures.fields)
        surfaces.draw_surface(
            axes[1], frame, key, limits=limits, view=view, colour_bar=False, scale_unit=None
        )
        label = f"c₁ + c₂ (1/{found.unit}), positive round the lumen"
        surfaces.draw_colour_bar(axes[1], limits, label)
        axes[1].set_title(f"Smoothed: {len(frame.cells):,} curved cells")
    _legend(figure, len(found.marks) > 0)
    style.save_figure(figure, path)


def draw_pieces(found: Survey, path: Path) -> None:
    """Each at a scale of its own, with the names of its ends."""
    mesh, shown = found.mesh, list(found.pieces.items())[:_MOST_PIECES]
    names = loop_names(found.cleaned.content, found.cleaned.mesh)
    columns = math.ceil(math.sqrt(len(shown)))
    rows, side = math.ceil(len(shown) / columns), max(3.4, 7 / columns)
    figure, _ = style.new_figure(rows, columns, (max(side * columns, 9), 0.8 * side * rows + 0.5))
    for axes in figure.axes:
        axes.set_axis_off()
    owners = [found.cleaned.numbers[mesh.origins[sides[0] // 3]] for sides in mesh.loops]
    for axes, (number, piece) in zip(figure.axes, shown, strict=False):
        view = best_view(piece, 600)
        _draw_sides(axes, piece, view, found.unit)
        title = (
            f"Piece {number}: {piece.areas.sum():,.5g} {found.unit}², {found.sides_text(number)}"
        )
        axes.set_title(title, fontsize="medium")
        own = [k for k, owner in enumerate(owners) if owner == number]
        for rank, k in enumerate(sorted(own, key=lambda k: -len(mesh.loops[k]))):
            loop = mesh.tails[mesh.loops[k]]
            x, y = view.project(mesh.points[np.append(loop, loop[0])]).T
            axes.plot(x, y, color="black", linewidth=0.6)
            if rank < _MOST_LOOPS:
                box = _ARCHES | {"boxstyle": "square,pad=0.1", "linewidth": 0, "alpha": 0.8}
                top = x[y.argmax()], y.max()
                axes.annotate(f"end {names[k]}", top, va="top", fontsize="small", bbox=box)
    if len(found.pieces) > len(shown):
        figure.suptitle(f"The {len(shown)} largest of {len(found.pieces)} pieces")
    _legend(figure, marked=False)
    style.save_figure(figure, path)


def draw_histograms(found: Survey, measures: Morphometry, path: Path) -> None:
    numbers, unit = np.unique(measures.numbers).tolist(), found.unit
    labels = {
        "curvature_per_nm": f"c₁ + c₂ (1/{unit})",
        "gaussian_curvature_per_nm2": f"Gaussian curvature c₁ c₂ (1/{unit}²)",
        "bending_energy_over_kappa_per_nm2": f"bending energy (κ/{unit}²)",
        "facing_distance_nm": f"distance to the facing membrane ({unit})",
        "lumen_width_nm": f"the same across the lumen ({unit})",
        "matrix_width_nm": f"the same across the matrix ({unit})",
    }
    figure, _ = style.new_figure(2, 3, (13, 7.5))
    for axes, (key, label) in zip(figure.axes, labels.items(), strict=True):
        axes.set(xlabel=label, ylabel=f"area ({unit}²)")
        values, areas = measures.distribution(key)
        if not len(values):
            words = f"no membrane within {measures.reach:.3g} {unit}"
            axes.text(0.5, 0.5, words, ha="center", transform=axes.transAxes)
            continue
        low, high = np.quantile(values, [0.01, 0.99], weights=areas, method="inverted_cdf")
        margin = max(0.1 * (high - low), 0.01 * abs(high), 1e-12)
        bins = np.linspace(
            max(low - margin, 0 if values.min() >= 0 else -np.inf), high + margin, 51
        )
        axes.hist(values, bins.tolist(), weights=areas, color="0.8", label="all")
        for number in numbers[: _MOST_CURVES * (len(numbers) > 1)]:
            values, areas = measures.distribution(key, number)
            axes.stairs(np.histogram(values, bins, weights=areas)[0], bins, label=f"piece {number}")
        axes.locator_params(axis="x", nbins=5)
    if len(numbers) > 1:
        handles = figure.axes[0].get_legend_handles_labels()
        figure.legend(*handles, loc="outside lower center", ncols=7, frameon=False)
    style.save_figure(figure, path)


def write_view(found: Survey, view: View, path: Path) -> None:
    frame, limits = Snapshot(0, found.mesh.points, found.mesh.faces, {}), {}
    if (imported := found.imported) and (measures := found.measures):
        surface = imported.surface
        frame = replace(frame, points=surface.points, cells=surface.cells, fields=measures.fields)
        limits = {key: _curvature_limits(measures, key) for key in measures.means}
        energy = "bending_energy_over_kappa_per_nm2"
        limits[energy] = 0, limits[energy][1]
    names = [(_name(found, number), middle(piece)) for number, piece in found.pieces.items()]
    names += [(MARK, place) for place in found.marks]
    title = Path(found.case.geometry.file or "surface").name
    write_page(
        path,
        title,
        [frame],
        None,
        axes=view.axes,
        names=names,
        limits=limits,
        unit=found.unit,
        guessed_sides=found.cleaned.sides.guessed_share(found.mesh),
    )

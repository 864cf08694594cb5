"""The pictures of a mesh's report: the whole surface, its pieces, histograms, and a web page."""

import math
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from fem_crista.analysis.meshes.morphometry import (
    BENDING_ENERGY,
    GAUSSIAN_CURVATURE,
    TOTAL_CURVATURE,
    Morphometry,
    area_quantile,
)
from fem_crista.analysis.meshes.survey import MeshSurvey
from fem_crista.frames import Floats, Indices, Snapshot
from fem_crista.importing.fitting.field_transfer import loop_names
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import Triangles
from fem_crista.plotting import rasteriser, style, surfaces
from fem_crista.plotting.rasteriser import View
from fem_crista.plotting.viewer import MARK, write_page

# With these limits of the colour scale, -1 and 1 get the colours of the two sides in viewer.html.
_SIDE_COLOUR_LIMITS = -1.4, 1.4
_MAX_PIECE_PANELS = 24
_MAX_NAMED_LOOPS = 12  # in one panel
_MAX_NUMBERED_PIECES = 60  # in the picture of the whole surface
_MAX_HISTOGRAM_CURVES = 6
_HISTOGRAM_BINS = 50
_LEGEND_HEIGHT, _HEADING_HEIGHT, _PADDING = 0.4, 0.25, 0.2  # inches, at the edges of a figure
_PIECE_LABEL_BOX = {"boxstyle": "circle,pad=0.15", "facecolor": "white", "linewidth": 0.6}
_LOOP_LABEL_BOX = {"boxstyle": "square,pad=0.1", "facecolor": "white", "linewidth": 0, "alpha": 0.8}

# The best view is chosen from so many directions, each rendered at this size in pixels,
_VIEW_DIRECTIONS = 30
_TRIAL_PIXELS = 120, 90
# and with about so many of the faces of the whole surface, or of one piece.
_TRIAL_FACES = 5000
_TRIAL_FACES_OF_PIECE = 600
_GOLDEN_ANGLE = 2.39996  # radians


def _hemisphere_directions() -> Floats:
    """Return unit vectors (n, 3) spread evenly over the upper hemisphere, on a Fibonacci lattice.

    None lies along an axis, from where a surface of voxels would show no relief.
    """
    ranks = np.arange(_VIEW_DIRECTIONS) + 0.5
    heights = 0.97 * ranks / _VIEW_DIRECTIONS
    angles = _GOLDEN_ANGLE * ranks
    radii = np.sqrt(1 - heights**2)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])


def _views_from(directions: Floats, points: Floats) -> list[View]:
    """Return a view of `points` from each unit direction, with their principal axis horizontal."""
    along_sight = directions[:, :, None] * directions[:, None]
    projectors = np.eye(3) - along_sight
    covariance = np.cov(points.T)
    # The second term keeps the line of sight from being taken for the principal axis.
    projected = projectors @ covariance @ projectors - along_sight * np.trace(covariance)
    rights = np.linalg.eigh(projected)[1][..., 2]
    cameras = np.stack([rights, np.cross(directions, rights), directions], axis=1)
    return [rasteriser.view_of(points, axes) for axes in cameras]


def _unconnected_triangles(corners: Floats, fields: dict[str, Floats]) -> Snapshot:
    """Return a drawable surface in which each three rows of `corners` (3 n, 3) are one triangle."""
    return Snapshot(0, corners, np.arange(len(corners)).reshape(-1, 3), fields)


def best_view(mesh: Triangles, max_faces: int = _TRIAL_FACES) -> View:
    """Return the camera view that shows most of a surface, once that is scaled to fit a picture.

    Each of 30 directions is scored by rendering a small picture of up to `max_faces` of the faces,
    each enlarged to stand for those that are left out.
    """
    stride = 1 + len(mesh.faces) // max_faces
    corners = mesh.points[mesh.faces[::stride]]
    centres = mesh.centres[::stride, None]
    points = (centres + np.sqrt(stride) * (corners - centres)).reshape(-1, 3)
    sketch = _unconnected_triangles(points, {})

    views = _views_from(_hemisphere_directions(), points)
    # The score is the geometric mean of the area that a view covers, in pixels and in nm². It is
    # highest if no face hides another, so most views need not be rendered to know that they lose.
    nm_per_pixel = np.array([view.grid(*_TRIAL_PIXELS)[2] for view in views])
    area_vectors = stride * mesh.area_vectors[::stride]
    bounds = np.abs(_hemisphere_directions() @ area_vectors.T).sum(axis=1) / nm_per_pixel
    scores = np.full(len(views), -1.0)
    for index in np.argsort(-bounds):
        if bounds[index] <= scores.max():
            break
        picture = rasteriser.render(sketch, points[:, 0], views[index], *_TRIAL_PIXELS)
        scores[index] = (picture.light > 0).sum() * nm_per_pixel[index]
    return _views_from(_hemisphere_directions()[[scores.argmax()]], mesh.points)[0]


def _panel_figure(
    rows: int, columns: int, size: tuple[float, float], margins: tuple[float, float, float]
) -> Any:
    """Return a figure of equal panels, with room for a legend below. All lengths are in inches.

    Each panel has `margins` to its left, below it and above it. Fixed margins spare Matplotlib's
    layout, which takes longer than the drawing.
    """
    left, below, above = margins
    figure, _ = style.new_figure(rows, columns, size)
    figure.set_layout_engine(None)
    width, height = size
    panel_width = (width - _PADDING) / columns - left
    panel_height = (height - _LEGEND_HEIGHT - _HEADING_HEIGHT) / rows - below - above
    figure.subplots_adjust(
        left=left / width,
        right=1 - _PADDING / width,
        bottom=(_LEGEND_HEIGHT + below) / height,
        top=1 - (_HEADING_HEIGHT + above) / height,
        wspace=left / panel_width,
        hspace=(below + above) / panel_height,
    )
    return figure


def _label_anchor(piece: Triangles) -> Floats:
    """Return a point on a piece to attach its label to: the face centre nearest to its centroid."""
    centroid = np.average(piece.centres, axis=0, weights=piece.areas)
    return piece.centres[np.linalg.norm(piece.centres - centroid, axis=1).argmin()]


def _piece_label(survey: MeshSurvey, number: int) -> str:
    """Return a piece's number as text, with "?" if its matrix side is a guess on most of it."""
    return f"{number}?" if survey.guessed_share(number) > 0.5 else f"{number}"


def _draw_sides(axes: Any, mesh: Triangles, view: View, unit: str) -> None:
    """Draw flat triangles in two colours, by whether the matrix side or the other side shows."""
    visible_side = np.sign(mesh.area_vectors @ view.axes[2])
    # Each face gets its own vertices, so that it is shaded flat.
    facets = _unconnected_triangles(mesh.points[mesh.tails], {"side": np.repeat(visible_side, 3)})
    surfaces.draw_surface(
        axes,
        facets,
        "side",
        limits=_SIDE_COLOUR_LIMITS,
        view=view,
        colour_bar=False,
        scale_unit=unit,
    )


def _draw_piece_labels(axes: Any, survey: MeshSurvey, view: View) -> None:
    """Write each piece's number on a picture of the whole surface, moving labels that overlap."""
    picture_size = max(view.high - view.low)
    leader_line = {"arrowstyle": "-", "linewidth": 0.6, "shrinkB": 0}
    taken = np.empty((0, 2))
    for number, piece in list(survey.pieces.items())[:_MAX_NUMBERED_PIECES]:
        anchor = view.project(_label_anchor(piece))
        position = anchor
        while (np.linalg.norm(taken - position, axis=1) < 0.03 * picture_size).any():
            position = position + 0.01 * picture_size
        taken = np.vstack([taken, position])
        axes.annotate(
            _piece_label(survey, number),
            anchor,
            position,
            ha="center",
            va="center",
            bbox=_PIECE_LABEL_BOX,
            arrowprops=leader_line,
        )


def _circle_faults(axes: Any, view: View, points: Floats) -> None:
    """Draw a magenta ring round each of the `points` (n, 3), as they appear in a view."""
    ring = {"markersize": 16, "markerfacecolor": "none", "markeredgewidth": 2}
    axes.plot(*view.project(points).T, "o", color="magenta", clip_on=False, in_layout=False, **ring)


def _add_sides_legend(figure: Any, has_faults: bool) -> None:
    """Add a legend of the two sides' colours below a figure, and of the ring that marks a fault."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    lumen, matrix = rasteriser.colours(np.interp([-1, 1], _SIDE_COLOUR_LIMITS, [0, 1]))
    handles: list[Any] = [
        Patch(color=matrix, label="side that faces the matrix"),
        Patch(color=lumen, label="side that faces the lumen or the intermembrane space"),
    ]
    if has_faults:
        ring: Any = {"marker": "o", "markerfacecolor": "none", "markersize": 10, "linestyle": ""}
        handles.append(Line2D([], [], color="magenta", label="fault: see the warnings", **ring))
    place = "outside lower center" if figure.get_constrained_layout() else "lower center"
    figure.legend(handles=handles, loc=place, ncols=3, frameon=False)


def _symmetric_colour_limits(morphometry: Morphometry, key: str) -> tuple[float, float]:
    """Return limits (-a, a) of a colour scale that hold the quantity `key` on 99% of the area."""
    values, areas = morphometry.distribution(key)
    limit = float(area_quantile(np.abs(values), areas, 0.99) or 1.0)
    return -limit, limit


def _draw_curvature(
    axes: Any, surface: Surface, morphometry: Morphometry, view: View, unit: str
) -> None:
    """Draw the smooth surface coloured by its total curvature, with a colour bar and a title."""
    limits = _symmetric_colour_limits(morphometry, TOTAL_CURVATURE)
    snapshot = Snapshot(0, surface.points, surface.cells, morphometry.fields)
    surfaces.draw_surface(
        axes, snapshot, TOTAL_CURVATURE, limits=limits, view=view, colour_bar=False, scale_unit=None
    )
    surfaces.draw_colour_bar(axes, limits, f"c₁ + c₂ (1/{unit}), positive round the lumen")
    axes.set_title(f"Smoothed: {len(surface.cells):,} curved cells")


def _overview_figure(view: View, panel_count: int) -> Any:
    """Return an empty figure whose panels suit a view: stacked if it is wide, else side by side."""
    width, height = view.high - view.low
    # Sizes are in inches, with room for a panel's title and for the legend.
    if width > 1.3 * height:
        rows, columns = panel_count, 1
        panel_width = 10
        panel_height = max(9 * height / width, 2) + 0.5
    else:
        rows, columns = 1, panel_count
        panel_width = 7
        panel_height = min(6.5 * height / width, 8) + 0.5
    figure, _ = style.new_figure(rows, columns, (columns * panel_width, rows * panel_height + 0.4))
    return figure


def draw_overview(survey: MeshSurvey, view: View, path: Path) -> None:
    """Save a picture of the repaired mesh with its sides, piece numbers and faults.

    If a smooth surface was fitted, a second panel shows that surface's curvature.
    """
    figure = _overview_figure(view, panel_count=2 if survey.imported else 1)
    axes = figure.axes[0]
    _draw_sides(axes, survey.mesh, view, survey.unit)
    piece_count = len(survey.pieces)
    noun = "pieces" if piece_count > 1 else "piece"
    axes.set_title(f"Repaired: {piece_count} {noun}, {len(survey.mesh.faces):,} flat triangles")
    _draw_piece_labels(axes, survey, view)
    _circle_faults(axes, view, survey.fault_points)
    if survey.imported and survey.morphometry:
        surface = survey.imported.surface
        _draw_curvature(figure.axes[1], surface, survey.morphometry, view, survey.unit)
    _add_sides_legend(figure, has_faults=len(survey.fault_points) > 0)
    # Matplotlib would draw the whole figure twice, first to lay it out.
    if engine := figure.get_layout_engine():
        engine.execute(figure)
        figure.set_layout_engine(None)
    style.save_figure(figure, path)


def _draw_loops(axes: Any, mesh: Triangles, view: View, loops: list[tuple[str, Indices]]) -> None:
    """Outline boundary loops of a mesh, and write the names of those with the most edges.

    Each loop is given as its name, and the sides of the mesh's faces that form the loop.
    """
    most_edges_first = sorted(loops, key=lambda loop: -len(loop[1]))
    for rank, (name, sides) in enumerate(most_edges_first):
        vertices = mesh.tails[sides]
        x, y = view.project(mesh.points[np.append(vertices, vertices[0])]).T
        axes.plot(x, y, color="black", linewidth=0.6)
        if rank < _MAX_NAMED_LOOPS:
            top = x[y.argmax()], y.max()
            axes.annotate(f"end {name}", top, va="top", fontsize="small", bbox=_LOOP_LABEL_BOX)


def draw_pieces(survey: MeshSurvey, path: Path) -> None:
    """Save a picture with a panel for each of the largest pieces, with the names of its open ends.

    Each piece has its own view and its own scale.
    """
    mesh, cleaned = survey.mesh, survey.cleaned
    loops_of_piece: dict[int, list[tuple[str, Indices]]] = defaultdict(list)
    for name, sides in zip(loop_names(cleaned.content, cleaned.mesh), mesh.loops, strict=True):
        number = int(cleaned.numbers[mesh.origins[sides[0] // 3]])
        loops_of_piece[number].append((name, sides))

    shown = list(survey.pieces.items())[:_MAX_PIECE_PANELS]
    columns = math.ceil(math.sqrt(len(shown)))
    rows = math.ceil(len(shown) / columns)
    panel_width = max(3.4, 7 / columns)  # inches
    size = max(panel_width * columns, 9), 0.8 * panel_width * rows + 0.5
    figure = _panel_figure(rows, columns, size, margins=(_PADDING, 0.1, 0.3))
    for axes in figure.axes:
        axes.set_axis_off()

    for axes, (number, piece) in zip(figure.axes, shown, strict=False):
        view = best_view(piece, _TRIAL_FACES_OF_PIECE)
        _draw_sides(axes, piece, view, survey.unit)
        area = f"{piece.areas.sum():,.5g} {survey.unit}²"
        axes.set_title(f"Piece {number}: {area}, {survey.sides_text(number)}", fontsize="medium")
        _draw_loops(axes, mesh, view, loops_of_piece[number])
    if len(survey.pieces) > len(shown):
        figure.suptitle(f"The {len(shown)} largest of {len(survey.pieces)} pieces", y=0.995)
    _add_sides_legend(figure, has_faults=False)
    style.save_figure(figure, path)


def _histogram_bins(values: Floats, areas: Floats) -> Floats:
    """Return the edges of bins that span the values on the middle 98% of the area, and a margin.

    The bins of a quantity that is never negative do not reach below 0.
    """
    low, high = area_quantile(values, areas, [0.01, 0.99])
    margin = max(0.1 * (high - low), 0.01 * abs(high), 1e-12)
    start = low - margin
    if values.min() >= 0:
        start = max(start, 0)
    return np.linspace(start, high + margin, _HISTOGRAM_BINS + 1)


def draw_histograms(survey: MeshSurvey, morphometry: Morphometry, path: Path) -> None:
    """Save histograms of the curvatures, the bending energy and the widths, weighted by area.

    If the surface has several pieces, the first few also get a curve each.
    """
    unit = survey.unit
    piece_numbers = np.unique(morphometry.cell_pieces).tolist()
    pieces_with_curve = piece_numbers[:_MAX_HISTOGRAM_CURVES] if len(piece_numbers) > 1 else []
    labels = {
        TOTAL_CURVATURE: f"c₁ + c₂ (1/{unit})",
        GAUSSIAN_CURVATURE: f"Gaussian curvature c₁ c₂ (1/{unit}²)",
        BENDING_ENERGY: f"bending energy (κ/{unit}²)",
        "facing_distance_nm": f"distance to the facing membrane ({unit})",
        "lumen_width_nm": f"the same across the lumen ({unit})",
        "matrix_width_nm": f"the same across the matrix ({unit})",
    }
    figure = _panel_figure(2, 3, (13, 7.5), margins=(0.95, 0.55, 0.1))
    for axes, (key, label) in zip(figure.axes, labels.items(), strict=True):
        axes.set(xlabel=label, ylabel=f"area ({unit}²)")
        values, areas = morphometry.distribution(key)
        if not len(values):
            text = f"no membrane within {morphometry.max_distance:.3g} {unit}"
            axes.text(0.5, 0.5, text, ha="center", transform=axes.transAxes)
            continue
        bins = _histogram_bins(values, areas)
        area_per_bin, _ = np.histogram(values, bins, weights=areas)
        axes.stairs(area_per_bin, bins, fill=True, color="0.8", label="all")
        for number in pieces_with_curve:
            values, areas = morphometry.distribution(key, number)
            area_per_bin, _ = np.histogram(values, bins, weights=areas)
            axes.stairs(area_per_bin, bins, label=f"piece {number}")
        axes.locator_params(axis="x", nbins=5)
    if pieces_with_curve:
        handles, names = figure.axes[0].get_legend_handles_labels()
        figure.legend(handles, names, loc="lower center", ncols=7, frameon=False)
    style.save_figure(figure, path)


def write_interactive_page(survey: MeshSurvey, view: View, path: Path) -> None:
    """Write a web page on which a surveyed surface can be turned, with its pieces and faults named.

    The page shows the smooth surface with its measured fields, or the flat triangles if none was
    fitted. `view` is the direction from which the surface is first seen.
    """
    snapshot = Snapshot(0, survey.mesh.points, survey.mesh.faces, {})
    limits = {}
    if survey.imported and survey.morphometry:
        surface, morphometry = survey.imported.surface, survey.morphometry
        snapshot = Snapshot(0, surface.points, surface.cells, morphometry.fields)
        limits = {key: _symmetric_colour_limits(morphometry, key) for key in morphometry.cell_means}
        limits[BENDING_ENERGY] = 0, limits[BENDING_ENERGY][1]  # which is never negative

    labels = [
        (_piece_label(survey, number), _label_anchor(piece))
        for number, piece in survey.pieces.items()
    ]
    labels += [(MARK, point) for point in survey.fault_points]
    title = Path(survey.case.geometry.file or "surface").name
    write_page(
        path,
        title,
        [snapshot],
        None,
        axes=view.axes,
        names=labels,
        limits=limits,
        unit=survey.unit,
        guessed_sides=survey.cleaned.sides.guessed_share(survey.mesh),
    )

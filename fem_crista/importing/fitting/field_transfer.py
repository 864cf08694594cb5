"""Transferring a file's regions, fields and named curves to the cells and loops of a new mesh."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.importing.cleaning.cleaned_mesh import Cleaned
from fem_crista.importing.fitting.region_numbers import labels_at, region_numbers
from fem_crista.importing.formats.content import GMSH_PHYSICAL_FIELD, FileContent, FormatError
from fem_crista.importing.formats.fields import POINT_FIELD_SUFFIX, Skipped
from fem_crista.mesh.closest_points import FlatLocator, evaluate_on_cells, subtriangle_centres
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import Mask, Triangles, dot, norm, unit

# The new cells get about so many quadrature points for each old face, up to a total.
_SAMPLES_PER_FACE, _MAX_SAMPLES = 40, 400_000
_MIN_DIVISIONS, _MAX_DIVISIONS = 2, 16  # of each side of a new cell
# A curve names a loop that it mostly runs round. Short of nearly all, the user may not mean that.
_NAMING_SHARE, _COMPLETE_SHARE = 0.75, 0.97


@dataclass(frozen=True)
class TransferredData:
    """A file's regions and fields on the cells of a new mesh, and what to tell the user."""

    regions: dict[str, Floats]  # the share of each cell's area that each region covers
    fields: dict[str, Floats]  # cell means
    skipped: list[Skipped]
    warnings: list[str]


@dataclass(frozen=True)
class _Quadrature:
    """Evenly spread points on every cell of a new mesh, located on the faces of an old mesh."""

    points: Floats  # cell after cell
    weights: Floats  # (cell, point), adding up to 1 in each cell
    faces: Indices  # the old face under each point
    barycentric: Floats  # each point's coordinates in that face
    file_cells: Indices  # the cell of the file that the face came from

    def cell_means(self, values: Floats | Mask) -> Floats:
        """Return the mean over each new cell of values that are given at the quadrature points."""
        return dot(self.weights, values.reshape(len(self.weights), -1).astype(float))


def _matching_names(names: Iterable[str], wanted: str) -> list[str]:
    """Return `wanted` alone if it is among `names`, or else the names that differ only in case."""
    names = list(dict.fromkeys(names))
    if wanted in names:
        return [wanted]
    return [name for name in names if name.casefold() == wanted.casefold()]


def check_name(key: str, wanted: str, known: Iterable[str], skipped: Iterable[Skipped]) -> None:
    """Raise FormatError if the name that a case's `key` gives is ambiguous, or was left out.

    `known` are the file's usable fields or regions. A name that matches nothing passes.
    """
    known = list(known)
    reasons = dict(skipped)
    matches = _matching_names([*known, *reasons], wanted)
    if len(matches) > 1:
        raise FormatError(
            f"{key}: {wanted!r} could be {' or '.join(map(repr, matches))}. Say which"
        )
    if matches and matches[0] not in known:
        advice = f"Choose among {', '.join(map(repr, known))}, or save" if known else "Save"
        raise FormatError(
            f"{key}: {matches[0]!r} was left out: {reasons[matches[0]]}. {advice} it in a form "
            "that docs/meshes.md lists"
        )


def region_field_name(content: FileContent, wanted: str) -> str:
    """Return the file's spelling of the field in `geometry.region_field`, or raise FormatError."""
    names = [*content.cell_fields, *content.point_fields]
    check_name("geometry.region_field", wanted, names, content.skipped)
    matches = _matching_names(names, wanted)
    if not matches:
        advice = f"Choose among {', '.join(map(repr, names))}" if names else "It has no fields"
        raise FormatError(f"geometry.region_field: the file has no field {wanted!r}. {advice}")
    return matches[0]


def field_warnings(content: FileContent, wanted: str, as_labels: bool) -> list[str]:
    """Return the warnings for a run that uses a file's field, as region labels or as a density."""
    names = _matching_names([*content.cell_fields, *content.point_fields], wanted)
    names += [name.removesuffix(POINT_FIELD_SUFFIX) for name in names]
    return [
        caveat.text
        for caveat in content.caveats
        if caveat.name in names and (caveat.affects_labels or not as_labels)
    ]


def _build_quadrature(source: Triangles, surface: Surface) -> _Quadrature:
    """Spread quadrature points over the curved cells of `surface`, and locate them on `source`."""
    sample_count = min(_MAX_SAMPLES, _SAMPLES_PER_FACE * len(source.faces))
    divisions = np.clip(np.sqrt(sample_count / len(surface.cells)), _MIN_DIVISIONS, _MAX_DIVISIONS)
    points, area_vectors = evaluate_on_cells(surface, subtriangle_centres(int(divisions)))
    points = points.reshape(-1, 3)
    faces, barycentric = FlatLocator(source, 5).locate(points, unit(area_vectors).reshape(-1, 3))
    weights = norm(area_vectors) / norm(area_vectors).sum(axis=1, keepdims=True)
    return _Quadrature(points, weights, faces, barycentric, source.origins[faces])


def _labelled_regions(cleaned: Cleaned, name: str, quadrature: _Quadrature) -> dict[str, Floats]:
    """Return for each label of the file's field `name` the share of each new cell that has it."""
    content = cleaned.content
    labels = labels_at(content, name, quadrature.file_cells, cleaned.in_file(quadrature.points))
    regions = {}
    for number in region_numbers(content.labels(name), name):
        in_region = labels == number
        if name in content.cell_fields:
            # A face that is repeated under two labels is in both regions.
            kept, dropped = content.copies.T
            repeated_with_label = kept[content.labels(name)[dropped] == number]
            in_region |= np.isin(quadrature.file_cells, repeated_with_label)
        regions[str(int(number))] = quadrature.cell_means(in_region)
    return regions


def transfer_to_cells(
    cleaned: Cleaned, source: Triangles, surface: Surface, region_field: str | None
) -> TransferredData:
    """Average a file's fields and regions over each curved cell of a new mesh, by quadrature.

    Args:
        cleaned: The repaired mesh, with the content of its file.
        source: The smoothed flat triangles, which carry the file's cells and point fields.
        surface: The curved cells that were laid on `source`.
        region_field: A field whose labels are to become regions, beside the file's own groups.
    """
    content = cleaned.content
    label_field = region_field and region_field_name(content, region_field)
    if not (content.groups or content.cell_fields or content.point_fields):
        return TransferredData({}, {}, [], [])
    quadrature = _build_quadrature(source, surface)

    fields = {}
    for column, name in enumerate(content.point_fields):
        at_corners = source.values[quadrature.faces, :, column]
        fields[name] = quadrature.cell_means(dot(at_corners, quadrature.barycentric))
    for name, values in content.cell_fields.items():
        fields[name] = quadrature.cell_means(values[quadrature.file_cells])

    regions = {
        name: quadrature.cell_means(np.isin(quadrature.file_cells, cells))
        for name, cells in content.groups.items()
    }
    warnings = []
    if label_field:
        labelled = _labelled_regions(cleaned, label_field, quadrature)
        if label_field == GMSH_PHYSICAL_FIELD:  # it holds only the first of a cell's groups
            labelled = {name: shares for name, shares in labelled.items() if name not in regions}
        for name, shares in labelled.items():
            if name in regions and (regions[name] != shares).any():
                regions[f"group {name}"] = regions[name]
                warnings.append(
                    f"The region {name} is where {label_field!r} is {name}. The file's own group "
                    f"{name} lies elsewhere, and is the region 'group {name}'."
                )
        regions |= labelled
    reason = "none of the surface that was kept is in such a region"
    skipped = [(name, reason) for name, shares in regions.items() if not shares.any()]
    regions = {name: np.minimum(shares, 1) for name, shares in regions.items() if shares.any()}
    return TransferredData(regions, fields, skipped, warnings)


def _shares_on_curves(content: FileContent, mesh: Triangles) -> list[Floats]:
    """Return for each boundary loop the share of its vertices on each named curve of a file."""
    at_corners = mesh.values.reshape(mesh.faces.size, -1)
    curve_indicators = at_corners[:, len(content.point_fields) :]
    return [curve_indicators[sides].mean(axis=0) for sides in mesh.loops]


def _curves_of_loops(content: FileContent, mesh: Triangles) -> dict[int, str]:
    """Return the name of the file's curve that runs round most of a loop, by the loop's index."""
    names = list(content.curves)
    return {
        loop: names[shares.argmax()]
        for loop, shares in enumerate(_shares_on_curves(content, mesh))
        if shares.max(initial=0) > _NAMING_SHARE
    }


def unused_curves(content: FileContent, mesh: Triangles) -> list[Skipped]:
    """Return the file's named curves that name no boundary loop of `mesh`, with the reason."""
    used = _curves_of_loops(content, mesh).values()
    reason = "a curve names an end only if it runs round a boundary loop that no other has named"
    return [(name, reason) for name in content.curves if name not in used]


def warnings_on_end_names(content: FileContent, mesh: Triangles) -> list[str]:
    """Return warnings of boundary loops that have a file curve's name, but are not that curve."""
    names = loop_names(content, mesh)
    shares = _shares_on_curves(content, mesh)
    warnings = []
    for curve, _ in unused_curves(content, mesh):
        if curve in names:
            warnings.append(
                f"The end {curve} is numbered by its height. It is not the file's curve {curve}, "
                "which runs round no whole loop."
            )
    for loop, curve in _curves_of_loops(content, mesh).items():
        if shares[loop].max() < _COMPLETE_SHARE:
            warnings.append(
                f"The end {names[loop]} is a whole loop, though the file's curve {curve} runs "
                f"round only about {shares[loop].max():.0%} of it."
            )
    return warnings


def loop_names(content: FileContent, mesh: Triangles) -> list[str]:
    """Return a name for each boundary loop of `mesh`: its curve's in the file, or else a number.

    The number is the loop's rank by z, then y, then x, from 1, or the next that is free. Loops
    that share a curve are called "<curve>_1", "<curve>_2" and so on.
    """
    centres = loop_centres(mesh) / np.ptp(mesh.points)
    # Rounded, so that round-off orders no loops; the odd shift keeps round values off the ties.
    lowest_first = np.lexsort((centres + 1e-4 / np.pi).round(4).T).tolist()
    curve_of_loop = _curves_of_loops(content, mesh)
    loops_per_curve = Counter(curve_of_loop.values())
    named_so_far = Counter[str]()
    names = [""] * len(lowest_first)
    for rank, loop in enumerate(lowest_first, start=1):
        if loop in curve_of_loop:
            curve = curve_of_loop[loop]
            named_so_far[curve] += 1
            names[loop] = curve if loops_per_curve[curve] == 1 else f"{curve}_{named_so_far[curve]}"
        else:
            while str(rank) in loops_per_curve or str(rank) in names:
                rank += 1
            names[loop] = str(rank)
    return names


def loop_centres(mesh: Triangles) -> Floats:
    """Return the centroid, by arc length, of each boundary loop of a mesh: (loop, axis)."""
    centres = np.empty((len(mesh.loops), 3))
    for loop, sides in enumerate(mesh.loops):
        edges = mesh.edge_of_side[sides]
        midpoints = mesh.points[mesh.edges[edges]].mean(axis=1)
        centres[loop] = np.average(midpoints, axis=0, weights=mesh.edge_lengths[edges])
    return centres

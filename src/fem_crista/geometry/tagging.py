"""Carry a file's regions, fields and named curves over to a new mesh."""

from collections import Counter

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.geometry.formats.content import Content, FormatError
from fem_crista.geometry.locating import FlatLocator, even_points, on_every_cell
from fem_crista.geometry.surface import Surface
from fem_crista.geometry.triangles import Mask, Triangles, dot, norm, unit

_MOST_REGIONS = 1000
_MOST_SAMPLES = 400_000


def region_field_name(content: Content, wanted: str) -> str:
    names = [*content.cell_fields, *content.point_fields]
    matches = [n for n in names if n == wanted] or [n for n in names if n.lower() == wanted.lower()]
    if not matches:
        offer = f"Choose among {', '.join(map(repr, names))}" if names else "It has no fields"
        raise FormatError(f"geometry.region_field: the file has no field {wanted!r}. {offer}")
    return matches[0]


def _region_numbers(values: Floats, name: str) -> Floats:
    numbers = np.unique(values[np.isfinite(values)])
    if len(numbers) > _MOST_REGIONS or (numbers != numbers.round()).any():
        raise FormatError(
            f"geometry.region_field: {name!r} must hold at most {_MOST_REGIONS} different whole "
            "numbers. To place proteins by a continuous field, use their key `field`"
        )
    return numbers


def carry_over(
    content: Content, source: Triangles, surface: Surface, region_field: str | None
) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """The share of each cell that each region covers, and the cell means of each field."""
    name = region_field and region_field_name(content, region_field)
    if not (content.groups or content.cell_fields or content.point_fields):
        return {}, {}
    count = len(surface.cells)
    divisions = int(np.clip(np.sqrt(min(_MOST_SAMPLES, 40 * len(source.faces)) / count), 2, 16))
    points, normals = on_every_cell(surface, even_points(divisions))
    faces, corners = FlatLocator(source, 5).locate(
        points.reshape(-1, 3), unit(normals).reshape(-1, 3)
    )
    weights = norm(normals) / norm(normals).sum(axis=1, keepdims=True)
    origins = source.origins[faces]

    def means(values: Floats | Mask) -> Floats:
        return dot(weights, values.reshape(count, -1).astype(float))

    at_corners = {n: source.values[faces, :, k] for k, n in enumerate(content.point_fields)}
    fields = {n: means(dot(values, corners)) for n, values in at_corners.items()}
    fields |= {n: means(values[origins]) for n, values in content.cell_fields.items()}
    regions = {n: means(np.isin(origins, cells)) for n, cells in content.groups.items()}
    if name and name in content.cell_fields:
        labels = content.cell_fields[name][origins]
        numbers = _region_numbers(content.cell_fields[name], name)
    elif name:
        labels = np.choose(corners.argmax(axis=1), at_corners[name].T)
        numbers = _region_numbers(content.point_fields[name], name)
        # A vertex made between two regions joins the one whose number is closer.
        labels = numbers[np.searchsorted((numbers[1:] + numbers[:-1]) / 2, labels)]
    if name:
        regions |= {str(int(number)): means(labels == number) for number in numbers}
    return {n: np.minimum(share, 1) for n, share in regions.items() if share.any()}, fields


def loop_names(content: Content, mesh: Triangles) -> list[str]:
    """A name for each of `mesh.loops`: its curve's in the file, or its rank by height."""
    on_curves = mesh.values.reshape(mesh.faces.size, -1)[:, len(content.point_fields) :]
    centres = loop_centres(mesh) / np.ptp(mesh.points)
    order = np.lexsort((centres + 1e-4 / np.pi).round(4).T).tolist()
    given: dict[int, str] = {}
    for k in order:
        shares = on_curves[mesh.loops[k]].mean(axis=0)
        if shares.max(initial=0) > 0.75:
            given[k] = list(content.curves)[shares.argmax()]
    uses, seen = Counter(given.values()), Counter[str]()
    names = [""] * len(order)
    for rank, k in enumerate(order, start=1):
        if k in given:
            seen[given[k]] += 1
            names[k] = given[k] if uses[given[k]] == 1 else f"{given[k]}_{seen[given[k]]}"
        else:
            while str(rank) in uses or str(rank) in names:
                rank += 1
            names[k] = str(rank)
    return names


def loop_centres(mesh: Triangles) -> Floats:
    def centre(sides: Indices) -> Floats:
        edges = mesh.edge_of_side[sides]
        middles = mesh.points[mesh.edges[edges]].mean(axis=1)
        return np.average(middles, axis=0, weights=mesh.edge_lengths[edges])

    return np.array([centre(sides) for sides in mesh.loops]).reshape(-1, 3)

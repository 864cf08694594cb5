"""Carry a file's regions, fields and named curves over to a new mesh."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.importing.formats.content import PHYSICAL, Content, FormatError
from fem_crista.importing.formats.fields import OF_POINTS, Skip
from fem_crista.importing.region_numbers import labels_at, region_numbers
from fem_crista.importing.repair.manifold import Cleaned
from fem_crista.mesh.closest_points import FlatLocator, even_points, on_every_cell
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import Mask, Triangles, dot, norm, unit

_MOST_SAMPLES = 400_000
# A curve names a loop that it mostly runs round. Short of nearly all, the user may not mean that.
_MOSTLY, _NEARLY_ALL = 0.75, 0.97


@dataclass(frozen=True)
class Carried:
    regions: dict[str, Floats]  # the share of each cell that each covers
    fields: dict[str, Floats]  # cell means
    skipped: list[Skip]
    warnings: list[str]


def _matches(names: Iterable[str], wanted: str) -> list[str]:
    names = list(dict.fromkeys(names))
    return [wanted] if wanted in names else [n for n in names if n.casefold() == wanted.casefold()]


def check_name(key: str, wanted: str, known: Iterable[str], skipped: Iterable[Skip]) -> None:
    """Refuse a name that means something left out, or that could mean several things."""
    known, reasons = list(known), dict(skipped)
    matches = _matches([*known, *reasons], wanted)
    if len(matches) > 1:
        raise FormatError(
            f"{key}: {wanted!r} could be {' or '.join(map(repr, matches))}. Say which"
        )
    if matches and matches[0] not in known:
        offer = f"Choose among {', '.join(map(repr, known))}, or s" if known else "S"
        raise FormatError(
            f"{key}: {matches[0]!r} was left out: {reasons[matches[0]]}. {offer}ave it in a form "
            "that docs/meshes.md lists"
        )


def region_field_name(content: Content, wanted: str) -> str:
    names = [*content.cell_fields, *content.point_fields]
    check_name("geometry.region_field", wanted, names, content.skipped)
    if not (matches := _matches(names, wanted)):
        offer = f"Choose among {', '.join(map(repr, names))}" if names else "It has no fields"
        raise FormatError(f"geometry.region_field: the file has no field {wanted!r}. {offer}")
    return matches[0]


def caveats_of(content: Content, wanted: str, as_labels: bool) -> list[str]:
    """What a run should be told if it uses this field."""
    names = _matches([*content.cell_fields, *content.point_fields], wanted)
    names += [name.removesuffix(OF_POINTS) for name in names]
    return [c.text for c in content.caveats if c.name in names and (c.of_labels or not as_labels)]


def carry_over(
    cleaned: Cleaned, source: Triangles, surface: Surface, region_field: str | None
) -> Carried:
    """From `source`, which stems from the cleaned mesh, to the cells that were laid on it."""
    content = cleaned.content
    name = region_field and region_field_name(content, region_field)
    if not (content.groups or content.cell_fields or content.point_fields):
        return Carried({}, {}, [], [])
    count = len(surface.cells)
    divisions = int(np.clip(np.sqrt(min(_MOST_SAMPLES, 40 * len(source.faces)) / count), 2, 16))
    points, normals = on_every_cell(surface, even_points(divisions))
    points = points.reshape(-1, 3)
    faces, corners = FlatLocator(source, 5).locate(points, unit(normals).reshape(-1, 3))
    weights = norm(normals) / norm(normals).sum(axis=1, keepdims=True)
    origins = source.origins[faces]

    def means(values: Floats | Mask) -> Floats:
        return dot(weights, values.reshape(count, -1).astype(float))

    at_corners = {n: source.values[faces, :, k] for k, n in enumerate(content.point_fields)}
    fields = {n: means(dot(values, corners)) for n, values in at_corners.items()}
    fields |= {n: means(values[origins]) for n, values in content.cell_fields.items()}
    regions = {n: means(np.isin(origins, cells)) for n, cells in content.groups.items()}
    warnings = []
    if name:
        labels = labels_at(content, name, origins, cleaned.in_file(points))
        numbers = region_numbers(content.labels(name), name)
        kept, dropped = content.copies[: None if name in content.cell_fields else 0].T
        # A face that is repeated under two labels is in both regions.
        also = {n: np.isin(origins, kept[content.labels(name)[dropped] == n]) for n in numbers}
        numbered = {str(int(n)): means((labels == n) | also[n]) for n in numbers}
        if name == PHYSICAL:  # it holds only the first of a cell's groups
            numbered = {n: share for n, share in numbered.items() if n not in regions}
        for n in [n for n in numbered if n in regions and (regions[n] != numbered[n]).any()]:
            regions[f"group {n}"] = regions[n]
            warnings.append(
                f"The region {n} is where {name!r} is {n}. The file's own group {n} lies "
                f"elsewhere, and is the region 'group {n}'."
            )
        regions |= numbered
    reason = "none of the surface that was kept is in such a region"
    skipped = [(n, reason) for n, share in regions.items() if not share.any()]
    regions = {n: np.minimum(share, 1) for n, share in regions.items() if share.any()}
    return Carried(regions, fields, skipped, warnings)


def _shares_of_loops(content: Content, mesh: Triangles) -> list[Floats]:
    """For each loop, the share of its vertices that is on each curve."""
    on_curves = mesh.values.reshape(mesh.faces.size, -1)[:, len(content.point_fields) :]
    return [on_curves[sides].mean(axis=0) for sides in mesh.loops]


def _curves_of_loops(content: Content, mesh: Triangles) -> dict[int, str]:
    shares = _shares_of_loops(content, mesh)
    names = list(content.curves)
    return {k: names[of.argmax()] for k, of in enumerate(shares) if of.max(initial=0) > _MOSTLY}


def unused_curves(content: Content, mesh: Triangles) -> list[Skip]:
    used = _curves_of_loops(content, mesh).values()
    reason = "a curve names an end only if it runs round a boundary loop that no other has named"
    return [(name, reason) for name in content.curves if name not in used]


def misleading_names(content: Content, mesh: Triangles) -> list[str]:
    """Warnings of ends that have the name of a curve, but are not that curve."""
    names, shares = loop_names(content, mesh), _shares_of_loops(content, mesh)
    return [
        f"The end {name} is numbered by its height. It is not the file's curve {name}, which runs "
        "round no whole loop."
        for name, _ in unused_curves(content, mesh)
        if name in names
    ] + [
        f"The end {names[k]} is a whole loop, though the file's curve {curve} runs round only "
        f"about {shares[k].max():.0%} of it."
        for k, curve in _curves_of_loops(content, mesh).items()
        if shares[k].max() < _NEARLY_ALL
    ]


def loop_names(content: Content, mesh: Triangles) -> list[str]:
    """A name for each of `mesh.loops`: its curve's in the file, or its rank by height."""
    centres = loop_centres(mesh) / np.ptp(mesh.points)
    order = np.lexsort((centres + 1e-4 / np.pi).round(4).T).tolist()
    given = _curves_of_loops(content, mesh)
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

"""Named boundary curves from tags on edges, as DOLFINx writes its facet MeshTags to XDMF."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from fem_crista.frames import Indices
from fem_crista.importing.formats import cell_types
from fem_crista.importing.formats.content import FileContent
from fem_crista.importing.formats.fields import Skipped, Values

# Of curved cells. In every other cell that XDMF gives, all the nodes are corners.
_CORNER_COUNTS = {
    cell_types.TRIANGLE6: 3,
    cell_types.LAGRANGE_TRIANGLE: 3,
    cell_types.QUAD8: 4,
    cell_types.QUAD9: 4,
    cell_types.LAGRANGE_QUAD: 4,
}


class FacetTags(NamedTuple):
    """A named array of whole numbers on edges of a surface mesh."""

    name: str
    edges: list[list[int]]  # the nodes of each edge, with its two ends first
    tags: Values


def _boundary_edges(mesh: FileContent) -> set[frozenset[int]]:
    """Return the edges that belong to just one surface cell, each as the set of its two ends."""
    cells_per_edge = Counter[frozenset[int]]()
    for block in mesh.surface_blocks():
        corners = mesh.nodes[block.entries][:, : _CORNER_COUNTS.get(block.cell_type)]
        edges = np.stack([corners, np.roll(corners, 1, axis=1)], axis=-1).reshape(-1, 2)
        cells_per_edge.update(map(frozenset, edges.tolist()))
    return {edge for edge, count in cells_per_edge.items() if count == 1}


def curves_from_facet_tags(
    mesh: FileContent, facet_tags: list[FacetTags], skipped: list[Skipped]
) -> dict[str, Indices]:
    """Return the nodes of the boundary edges that carry each tag, by the name of that curve.

    The name is the tag's number, or "<array>_<number>" if several arrays use the number. The tags
    that give no curve are added to `skipped`.
    """
    if not facet_tags:
        return {}
    boundary = _boundary_edges(mesh)
    tagged_curves = []
    for name, edges, tags in facet_tags:
        on_boundary = np.array([frozenset(edge[:2]) in boundary for edge in edges])
        for tag in np.unique(tags[np.isfinite(tags)]):
            has_tag = tags == tag
            if tag == 0 and not on_boundary[has_tag].all():
                skipped.append((f"{name} = 0", "it marks the facets that have no tag"))
            elif not on_boundary[has_tag].any():
                skipped.append((f"{name} = {int(tag)}", "no facet is on the boundary"))
            else:
                nodes = np.concatenate([edges[k] for k in np.flatnonzero(has_tag & on_boundary)])
                tagged_curves.append((name, int(tag), nodes))
        skipped.append((name, "tags of facets name ends, and are no field"))
    arrays_per_tag = Counter(tag for _, tag, _ in tagged_curves)
    curves: dict[str, Indices] = {}
    for name, tag, nodes in tagged_curves:
        key = str(tag) if arrays_per_tag[tag] == 1 else f"{name}_{tag}"
        curves[key] = np.append(curves[key], nodes) if key in curves else nodes
    return curves

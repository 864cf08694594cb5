"""Tetrahedra in the compartments that a membrane of triangles bounds.

1. The curved cells become flat facets that straddle them, and so enclose the same volume.
   Sheets that touch are parted.
2. Flat caps close the open ends, and any outer membrane joins them.
3. Delaunay tetrahedra are made to conform to all those facets, and fall into regions.
4. Mmg adds inner points and removes the slivers, and leaves the facets as they are.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import scipy  # loads a subpackage at first use, which a small run never gets to

from fem_crista.frames import Floats, Indices
from fem_crista.mesh.conforming_delaunay import ConformingMesh, conforming_tetrahedra
from fem_crista.mesh.measures import node_normals
from fem_crista.mesh.polygons import fill_polygon, polygon_crossing
from fem_crista.mesh.remeshing_error import RemeshingError
from fem_crista.mesh.signal_handlers import signal_handlers_kept
from fem_crista.mesh.silence import silenced
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.touching_sheets import parted
from fem_crista.mesh.triangles import Mask, Triangles, dot
from fem_crista.mesh.volume_mesh import VolumeMesh

# Inner edges over the membrane's. At 1 a real lumen has 1.5 times the nodes, and its diffusion
# length gains 0.8%.
INNER_GROWTH = 1.3
# What a face of the closed surface is, as its `origins` say.
_MEMBRANE, _MOUTH, _WALL = range(3)


def vertex_sizes(mesh: Triangles) -> Floats:
    """Return the mean length of the edges at each vertex."""
    ends = mesh.edges.ravel()
    return np.bincount(ends, np.repeat(mesh.edge_lengths, 2)) / np.bincount(ends)


def _plane_axes(points: Floats) -> Floats:
    """Return as rows two axes of the least-squares plane through some points, and its normal."""
    return np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[2]


def straddling_facets(surface: Surface) -> tuple[Triangles, Indices]:
    """Return flat facets that lie as much outside the curved cells as inside, and their nodes.

    Chords would cut off a share of the volume that goes as the square of their length. So each
    vertex moves along the normal by the mean height of its cells above their chords. An end stays
    in its plane. The second result has the surface's node for each vertex of the facets.
    """
    nodes, faces = np.unique(surface.cells[:, :3], return_inverse=True)
    chords = Triangles.bare(surface.points[nodes], faces.reshape(-1, 3))
    # The mean of a parabola over a triangle is that of its values at the middles of the edges.
    bulges = surface.points[surface.cells[:, 3:]].mean(axis=1) - chords.centres
    per_face = np.column_stack([dot(bulges, chords.area_vectors), chords.areas])
    volumes, areas = chords.to_vertices(np.repeat(per_face[:, None], 3, axis=1)).T
    directions = node_normals(surface)[nodes]
    for sides in chords.loops:
        rim = chords.tails[sides]
        across = _plane_axes(chords.points[rim])[2]
        directions[rim] -= np.outer(directions[rim] @ across, across)
    return chords.moved(chords.points + (volumes / areas)[:, None] * directions), nodes


def _cap(rim: Floats) -> tuple[Floats, Indices]:
    """Return the inner points and the triangles of a cap on a nearly plane loop of points.

    The triangles number the loop's points first, and run the way that the loop does.
    """
    centre, axes = rim.mean(axis=0), _plane_axes(rim)
    local = (rim - centre) @ axes.T
    if polygon_crossing(local[:, :2]) is not None:
        raise RemeshingError(centre)
    size = float(np.median(np.linalg.norm(np.diff(rim, axis=0), axis=1)))
    points, triangles = fill_polygon(local[:, :2], INNER_GROWTH * size)
    inner = points[len(rim) :]
    heights = scipy.interpolate.griddata(local[:, :2], local[:, 2], inner, fill_value=0.0)
    return centre + np.column_stack([inner, heights]) @ axes, triangles


def _capped(facets: Triangles, is_open: Mask) -> Triangles:
    """Close each loop of a membrane with a cap, which is a mouth if its vertices are `is_open`."""
    points, faces = facets.points, [facets.faces]
    kinds = [np.full(len(facets.faces), _MEMBRANE)]
    for sides in facets.loops:
        rim = facets.tails[sides][::-1]
        inner, triangles = _cap(facets.points[rim])
        faces.append(np.append(rim, len(points) + np.arange(len(inner)))[triangles])
        kinds.append(np.full(len(triangles), _MOUTH if is_open[rim[0]] else _WALL))
        points = np.vstack([points, inner])
    origins = np.concatenate(kinds)
    return Triangles(points, np.vstack(faces), origins, np.zeros((len(origins), 3, 0)))


def with_inner_points(points: Floats, cells: Indices, sizes: Floats) -> tuple[Floats, Indices]:
    """Refine and improve tetrahedra with Mmg, to edges of `sizes` at the vertices.

    The boundary stays as it is, and the given points keep their places and numbers.
    """
    from mmgpy._mmgpy import MmgMesh3D

    mmg = MmgMesh3D()
    mmg.set_mesh_size(vertices=len(points), tetrahedra=len(cells))
    mmg.set_vertices(np.ascontiguousarray(points))
    mmg.set_tetrahedra(np.ascontiguousarray(cells, dtype=np.int32))
    # At a fold of a walled membrane, the space may lie all round a vertex, which Mmg would move.
    mmg.set_required_vertices(np.arange(len(points), dtype=np.int32))
    mmg["metric"] = np.ascontiguousarray(sizes[:, None])
    try:
        with signal_handlers_kept(), silenced():
            # Without nofem, Mmg first splits every cell that spans a gap, at eight times the cost.
            mmg.remesh(verbose=-1, nosurf=1, nofem=1, nosizreq=1, hgrad=-1, hgradreq=-1)
    except RuntimeError as error:
        raise RemeshingError from error
    refined = mmg.get_vertices()
    if len(refined) < len(points) or not np.allclose(refined[: len(points)], points, 0, 1e-6):
        raise RemeshingError
    return refined, mmg.get_elements().astype(np.int64)


def _compartment(
    mesh: ConformingMesh, side: Indices, nodes: Indices, node_count: int
) -> VolumeMesh:
    """Return the mesh of the regions on one side of the membrane.

    `side` has the region on that side of each face. `nodes` are the nodes of the membrane, of which
    it has `node_count`, that the first vertices of `mesh` stand for.
    """
    surface = mesh.surface
    at_membrane = side[surface.origins == _MEMBRANE]
    if at_membrane.min() < 0:
        raise RemeshingError(surface.centres[surface.origins == _MEMBRANE][at_membrane.argmin()])
    used, cells = np.unique(
        mesh.tetrahedra[np.isin(mesh.regions, at_membrane)], return_inverse=True
    )
    sizes = INNER_GROWTH * vertex_sizes(surface)[used]
    points, cells = with_inner_points(surface.points[used], cells.reshape(-1, 4), sizes)
    beside = np.full(node_count, -1)
    beside[nodes] = np.arange(len(nodes))
    is_mouth = (surface.origins == _MOUTH) & np.isin(side, at_membrane)
    return VolumeMesh(points, cells, beside, np.searchsorted(used, surface.faces[is_mouth]))


def mesh_compartments(
    surface: Surface, outer: Triangles | None, open_ends: Collection[str], names: Sequence[str]
) -> dict[str, VolumeMesh]:
    """Fill the lumen, the matrix or both with tetrahedra that meet the membrane at its vertices.

    Raises RemeshingError, with the place if it is known, where sheets cross deeply.

    Args:
        surface: The membrane, whose normal points from the lumen to the matrix.
        outer: The closed outer membrane with outward normals, if the lumen lies within one.
        open_ends: The ends whose caps belong to the lumen's mouth, as `outer` does.
        names: Which of "lumen" and "matrix" to mesh.
    """
    facets, nodes = straddling_facets(surface)
    facets, distances = parted(facets)
    pushes = np.column_stack([facets.points, distances])[distances > 0]
    open_nodes = np.concatenate([np.zeros(0, int), *(surface.ends[name] for name in open_ends)])
    closed = _capped(facets, np.isin(nodes, open_nodes))
    if outer is not None and "lumen" in names:
        mouth = np.full(len(outer.faces), _MOUTH)
        closed = Triangles.joined(
            [closed, Triangles(outer.points, outer.faces, mouth, outer.values)]
        )
    mesh = conforming_tetrahedra(closed)
    sides = {"lumen": mesh.behind, "matrix": mesh.in_front}
    is_membrane = mesh.surface.origins == _MEMBRANE
    # Where a piece is inside out, one region lies on the lumen's side of some and the matrix's of
    # others.
    is_confused = np.isin(mesh.behind[is_membrane], mesh.in_front[is_membrane])
    if is_confused.any():
        raise RemeshingError(mesh.surface.centres[is_membrane][is_confused.argmax()])
    return {
        name: replace(_compartment(mesh, sides[name], nodes, len(surface.points)), pushes=pushes)
        for name in names
    }

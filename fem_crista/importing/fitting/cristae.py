"""The cristae of an imported membrane: finding them, cutting some out, and naming them."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from fem_crista.anatomy.membrane import InnerMembrane
from fem_crista.anatomy.necks import BORDER_LEVEL
from fem_crista.anatomy.parts import Anatomy, find_anatomy
from fem_crista.frames import Floats, Indices
from fem_crista.importing.cleaning.cleaned_mesh import Cleaned
from fem_crista.importing.formats.content import FormatError
from fem_crista.importing.repair.face_removal import clip_to_positive
from fem_crista.importing.smoothing.smooth_surface import SmoothSurface
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import Mask, Triangles, dot, sum_by

BOUNDARY_MEMBRANE, CRISTAE, JUNCTIONS = "boundary_membrane", "cristae", "junctions"
_ONE_CRISTA = re.compile(r"crista[ _]?(\d+)", re.IGNORECASE)
_MID_SURFACE_ERROR = 0.1  # of a voxel, where the membrane runs askew through the voxels
_ALONG_AXIS_COSINE = np.cos(np.radians(2))  # of a normal that counts as along a voxel's axis
_CORNER_TURN = 1.0  # radians
_NEAR_BOX = 2.0  # edges: a rim that lies closer to a face of the box was cut by that face


def _residuals(cleaned: Cleaned, smooth: SmoothSurface, offset: float) -> tuple[Floats, Floats]:
    """Return the local mean and the rms of the file's heights above the smooth surface, in nm.

    The smoothing overshoots beside a tight bend, which narrows a junction by half a nanometre.
    Adding the mean back undoes that, and leaves the noise out (Tukey's "twicing").
    """
    mesh, patches, raw = smooth.mesh, smooth.patches, cleaned.mesh
    points = raw.points + offset * raw.normals
    nearest = patches.nearest_vertices(points, raw.normals)
    heights = dot(points - patches.project_onto_patches(points, nearest), patches.normals[nearest])
    moments = sum_by(nearest, heights[:, None] ** np.arange(3), len(mesh.points))
    moments += 2 * mesh.neighbour_mean(moments)
    mean, mean_square = moments[:, 1:].T / np.maximum(moments[:, 0], 1e-12)
    return mean, np.sqrt(mean_square)


def _voxel_errors(cleaned: Cleaned, normals: Floats) -> Floats | float:
    """Return how far a segmentation's mid-surface may lie off, in nm, where it has these normals.

    That is a tenth of a voxel, and half a voxel more where the membrane lies in a plane of voxels,
    whose rounding is then the same throughout.
    """
    if not cleaned.segmentation:
        return 0.0
    size = cleaned.segmentation.voxel_size
    return _MID_SURFACE_ERROR * size.max() + (abs(normals) > _ALONG_AXIS_COSINE) @ size / 2


def _on_box(cleaned: Cleaned, mesh: Triangles) -> Mask:
    """Return whether each vertex lies at a face of the tomogram, or of the crop."""
    boxes = [] if cleaned.box is None else [cleaned.box]
    if voxels := cleaned.segmentation:
        corners = (np.outer([0, 1], voxels.shape) - 0.5) * voxels.voxel_size
        boxes.append(voxels.origin + corners - cleaned.centre)
    planes = np.reshape(boxes, (-1, 1, 3))
    return (abs(mesh.points - planes) < _NEAR_BOX * np.median(mesh.edge_lengths)).any(axis=(0, 2))


def _principal_curvatures(smooth: SmoothSurface) -> Floats:
    """Return the two principal curvatures at each vertex, the lower first, from its quadric."""
    normals, hessians = smooth.patches.normals, smooth.patches.hessians
    total = np.trace(hessians, axis1=1, axis2=2) - np.einsum(
        "vi,vij,vj->v", normals, hessians, normals
    )
    difference = np.sqrt(np.maximum(2 * smooth.patches.curvedness**2 - total**2, 0))
    return np.column_stack([total - difference, total + difference]) / 2


def anatomy_of(cleaned: Cleaned, smooth: SmoothSurface, offset: float) -> Anatomy:
    """Split a smoothed inner membrane into its parts, in the frame of its file.

    `cleaned` must have an outer membrane. `offset` is what `geometry.offset` has moved it by.
    """
    assert cleaned.outer is not None
    mesh = smooth.mesh
    cell_of_vertex = np.empty(len(mesh.points), dtype=np.int64)
    cell_of_vertex[mesh.faces] = mesh.origins[:, None]
    normals, (bias, scatter) = smooth.patches.normals, _residuals(cleaned, smooth, offset)
    membrane = InnerMembrane(
        mesh=Triangles.bare(mesh.points + bias[:, None] * normals + cleaned.centre, mesh.faces),
        pieces=cleaned.numbers[cell_of_vertex],
        normals=normals,
        curvatures=_principal_curvatures(smooth),
        position_errors=scatter + _voxel_errors(cleaned, normals),
        rim_error=float(cleaned.segmentation.voxel_size.max()) if cleaned.segmentation else 0.0,
        is_on_box=_on_box(cleaned, mesh),
        is_guessed=(cleaned.sides.guessed | cleaned.sides.merged)[cell_of_vertex],
    )
    left_out = None
    if cleaned.uncut and (is_out := ~np.isin(cleaned.uncut.origins, cleaned.mesh.origins)).any():
        left_out = cleaned.uncut.select(is_out)
    outer = cleaned.outer.moved(cleaned.outer.points + cleaned.centre)
    return find_anatomy(membrane, outer, left_out)


def _check_number(number: int, anatomy: Anatomy, key: str) -> None:
    """Raise FormatError unless a membrane has the crista whose `number` the case's `key` gives."""
    numbers = [crista.number for crista in anatomy.cristae]
    if number not in numbers:
        known = numbers if anatomy.is_cut_out else f"1 to {len(numbers)}"
        remedy = f"Choose from {known}, as in the cristae.csv that `fem-crista mesh` writes"
        raise FormatError(
            f"{key}: there is no crista {number}. {remedy if numbers else 'None was found'}"
        )


def cut_out(
    cleaned: Cleaned, smooth: SmoothSurface, anatomy: Anatomy, numbers: tuple[int, ...]
) -> tuple[Cleaned, SmoothSurface]:
    """Return the part of a repaired and of a smoothed membrane that some cristae cover.

    The smooth surface is cut along their junctions.
    """
    for number in numbers:
        _check_number(number, anatomy, "geometry.cristae")
    heights = anatomy.levels - BORDER_LEVEL
    heights = np.where(np.isin(anatomy.numbers, numbers), heights, -np.abs(heights) - 1e-9)
    mesh = clip_to_positive(smooth.mesh, heights)
    # The cut runs through flat faces, and so lies a little within the smooth surface.
    on_cut = mesh.on_boundary & (KDTree(smooth.mesh.points).query(mesh.points)[0] > 0)
    points = mesh.points.copy()
    if on_cut.any():
        points[on_cut] = smooth.patches.project_onto_blend(points[on_cut], mesh.normals[on_cut])
    mesh = mesh.moved(points)
    corners = np.zeros(len(points), dtype=bool)
    if smooth.corners.any():
        corners = KDTree(smooth.mesh.points[smooth.corners]).query(points)[0] == 0
    # Where a cut meets a rim, the boundary has a corner.
    corners |= mesh.on_boundary & (np.abs(mesh.boundary_turning()) > _CORNER_TURN)
    whole = cleaned.mesh
    part = replace(
        cleaned,
        mesh=whole.select(np.isin(whole.origins, mesh.origins)),
        uncut=cleaned.uncut or whole.moved(whole.points + cleaned.centre),
    )
    return part, SmoothSurface(mesh, corners & mesh.on_boundary)


def _ends_named_after_junctions(surface: Surface, anatomy: Anatomy) -> dict[str, Indices]:
    """Return the ends of cut-out cristae. That along the whole junction k is `junction_k`."""
    names = {}
    for junction in anatomy.junctions:
        if junction.seen_share == 1:
            tree = KDTree(junction.points)
            gaps = {n: tree.query(surface.points[at])[0].mean() for n, at in surface.ends.items()}
            names[min(gaps, key=gaps.__getitem__)] = f"junction_{junction.number}"
    return {names.get(name, name): nodes for name, nodes in surface.ends.items()}


def with_anatomical_names(
    surface: Surface, anatomy: Anatomy, used: Iterable[tuple[str, str]]
) -> Surface:
    """Return a surface with a region for each of its parts. A file's own of the same name stays.

    A single crista is a region only if it is among the `used` pairs of a dotted key and a region.
    The ends at which cristae were cut out are named after their junctions.
    """
    shares = anatomy.cell_shares(surface)
    regions = {
        BOUNDARY_MEMBRANE: shares[:, [0]].toarray().ravel(),
        CRISTAE: shares[:, 1:].sum(axis=1),
        JUNCTIONS: anatomy.junction_shares(surface),
    }
    own = {name.casefold() for name in surface.regions}
    for key, name in used:
        if name.casefold() in own:
            continue
        if match := _ONE_CRISTA.fullmatch(name):
            _check_number(int(match[1]), anatomy, key)
            regions[name] = shares[:, [int(match[1])]].toarray().ravel()
        elif name.casefold() in regions and not regions[name.casefold()].any():
            raise FormatError(
                f"{key}: the membrane that is kept shows no {name.replace('_', ' ')}. Look at it "
                "with `fem-crista mesh`"
            )
    added = {name: each for name, each in regions.items() if each.any() and name not in own}
    ends = _ends_named_after_junctions(surface, anatomy) if anatomy.is_cut_out else surface.ends
    return replace(surface, ends=ends, regions=surface.regions | added)

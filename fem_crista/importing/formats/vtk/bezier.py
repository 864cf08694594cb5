"""Evaluating VTK's Bézier cells, whose nodes are control points that lie off the surface."""

from dataclasses import replace

import numpy as np
from scipy.special import comb

from fem_crista.frames import Floats, Indices
from fem_crista.importing.formats import cell_types
from fem_crista.importing.formats.content import FileContent, FormatError
from fem_crista.importing.formats.fields import are_labels

_ROUND_OFF = 1e-10  # of the surface's extent: positions that are closer than this are the same


def _bernstein_matrix(cell_type: int, lattice: Indices) -> Floats:
    """Evaluate the Bernstein polynomials of a Bézier triangle or quad at its own lattice points.

    `lattice` holds the integer coordinates (i, j) of each node. The result has the shape
    (point, polynomial).
    """
    i, j = lattice.T
    p, q = lattice.max(axis=0)  # the degrees
    u, v = i[:, None] / p, j[:, None] / q
    if cell_type == cell_types.BEZIER_TRIANGLE:
        w = (p - i - j)[:, None] / p
        return comb(p, i) * comb(p - i, j) * u**i * v**j * w ** (p - i - j)
    return comb(p, i) * u**i * (1 - u) ** (p - i) * comb(q, j) * v**j * (1 - v) ** (q - j)


def _evaluate_at_nodes(content: FileContent, control_values: Floats) -> Floats:
    """Evaluate the rational Bézier interpolant of `control_values` at each node of each cell.

    `control_values` has a row for each point, and the result a row for each entry of
    `content.nodes`. Cells of other types keep their points' values.
    """
    weights = np.ones(len(control_values)) if content.weights is None else content.weights
    if len(weights) != len(control_values):
        raise FormatError("its rational weights do not match its points. Export it again")
    values = control_values[content.nodes]
    for block in content.surface_blocks():
        if block.cell_type in cell_types.BEZIER:
            basis = _bernstein_matrix(block.cell_type, block.bezier_lattice())
            nodes = content.nodes[block.entries]
            denominators = basis @ weights[nodes, None]
            if not (denominators > 0).all():
                raise FormatError("the rational weights of a Bézier cell must be above zero")
            numerators = basis @ (weights[nodes, None] * control_values[nodes])
            values[block.entries] = numerators / denominators
    return values


def replace_control_points(content: FileContent) -> FileContent:
    """Replace the control points of Bézier cells by points on the surface, with their fields.

    Only the corners of a Bézier cell lie on the surface to begin with. A field of whole numbers
    also keeps its original values, in `given_labels`.
    """
    if not np.isin(content.types, cell_types.BEZIER).any():
        return content
    # A row for each point: three coordinates, and then the point fields.
    table = np.column_stack([content.points, *content.point_fields.values()])
    evaluated = _evaluate_at_nodes(content, table)
    entries = np.flatnonzero(np.repeat(content.is_surface_cell, content.sizes))
    table[content.nodes[entries]] = evaluated[entries]

    # Cells may share a control point and yet put it in different places, as at a pole. Each such
    # entry gets a point of its own.
    gaps = np.abs(table[content.nodes[entries], :3] - evaluated[entries, :3]).max(axis=1)
    extent = np.ptp(evaluated[entries, :3], axis=0).max()
    conflicting = entries[gaps > _ROUND_OFF * extent]
    nodes = content.nodes.copy()
    nodes[conflicting] = len(table) + np.arange(len(conflicting))
    original_point = np.append(np.arange(len(content.points)), content.nodes[conflicting])
    table = np.vstack([table, evaluated[conflicting]])

    labels = {
        name: values[original_point]
        for name, values in content.point_fields.items()
        if are_labels(values)
    }
    return replace(
        content,
        points=table[:, :3],
        nodes=nodes,
        point_fields=dict(zip(content.point_fields, table[:, 3:].T, strict=True)),
        given_labels=labels,
        weights=None,
    )

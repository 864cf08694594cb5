"""Smoothing and remeshing during a run keep the surface and what lives on it."""

from dataclasses import replace

import numpy as np
import pytest
from rough_meshes import joined, sphere, tube

from fem_crista.mesh import remeshing
from fem_crista.mesh.intersections import find_contact
from fem_crista.mesh.isotropic import loop_nodes, quadratic_surface
from fem_crista.mesh.quality import quality
from fem_crista.mesh.surface import sample
from fem_crista.mesh.triangles import Triangles, unit

NONE = np.empty(0, dtype=np.int64)


def on_sphere(count, squeeze=1.0):
    """Nodes on the unit sphere; with `squeeze`, crowded towards the equator."""
    points, faces = sphere(1, count)
    mesh = Triangles.bare(unit(points * [1, 1, squeeze]), faces)
    return quadratic_surface(mesh, unit(mesh.points[mesh.edges].mean(axis=1)))


def on_tube(stretch):
    mesh = Triangles.bare(*tube(length=60 * stretch))
    surface = quadratic_surface(mesh, mesh.points[mesh.edges].mean(axis=1))
    surface.points[:, :2] = 10 * unit(surface.points[:, :2])
    return replace(surface, ends=dict(zip(("junction", "tip"), loop_nodes(mesh), strict=True)))


def off_sphere(surface):
    return np.abs(np.linalg.norm(surface.points, axis=1) - 1).max()


def test_quality_is_one_when_ideal_and_not_positive_when_folded():
    corners = np.array([[0, 0, 0], [2, 0, 0], [1, 3**0.5, 0], [1, -(3**0.5), 0]])
    mesh = Triangles.bare(corners, np.array([[0, 1, 2], [1, 0, 3]]))
    flat = quadratic_surface(mesh, corners[mesh.edges].mean(axis=1))
    assert quality(flat) == pytest.approx(1)
    flat.points[flat.cells[0, 3], 0] = 0.4  # past the quarter point
    assert quality(flat) <= 0
    corners[3, 1] *= -0.9
    assert quality(quadratic_surface(mesh.moved(corners), corners[mesh.edges].mean(axis=1))) <= 0


def test_sliding_improves_the_cells_and_leaves_ends_and_fixed_nodes():
    before = on_tube(1)
    z = before.points[:, 2]
    z += 8 * np.sin(2 * np.pi * z / 60)
    after = remeshing.smooth_tangentially(before, np.array([165]))
    still = np.concatenate([[165], *before.ends.values()])
    assert np.array_equal(after.points[still], before.points[still])
    assert quality(after) > 1.2 * quality(before)
    assert np.linalg.norm(after.points[:, :2], axis=1) == pytest.approx(10, rel=1e-3)


def test_sliding_remeshing_and_interpolation_are_third_order():
    errors = []
    for count in (200, 800):
        old = on_sphere(count, squeeze=0.6)
        new, _ = remeshing.remesh(old, 4.2 / count**0.5, 1.0, NONE)
        values = remeshing.interpolation(old, new) @ np.sin(old.points @ [2, 1, 3])
        wrong = np.sqrt(np.mean((values - np.sin(unit(new.points) @ [2, 1, 3])) ** 2))
        errors.append(
            [off_sphere(remeshing.smooth_tangentially(old, NONE)), off_sphere(new), wrong]
        )
    assert (np.log2(np.divide(*errors)) > 2.7).all()


def test_remeshing_keeps_ends_fixed_vertices_and_regions():
    old = on_tube(4)
    lower = (old.points[old.cells, 2].mean(axis=1) < 60) * 1.0
    new, fixed = remeshing.remesh(replace(old, regions={"a": lower}), 4.0, 0.6, np.array([165, 3]))
    assert quality(new) > 0.5 > quality(old)
    assert np.array_equal(new.points[fixed], old.points[[165, 3]])
    for name, nodes in old.ends.items():
        assert np.array_equal(new.points[new.ends[name]], old.points[nodes])
    areas = sample(new).areas.sum(axis=1)
    assert areas.sum() == pytest.approx(2 * np.pi * 10 * 240, rel=2e-4)
    assert np.average(new.regions["a"], weights=areas) == pytest.approx(0.25, abs=3e-3)


def test_remeshing_follows_the_curvature():
    old = on_sphere(2000)
    old.points[:, 2] *= 0.3
    new, _ = remeshing.remesh(old, 0.3, 0.5, NONE)
    samples, lengths = sample(new), new.edge_lengths().mean(axis=1)
    assert np.quantile(samples.cell_means(samples.curvedness) * lengths, 0.9) < 0.6
    assert lengths.max() > 3 * lengths.min()


def shells(counts, gap):
    """Two spheres whose normals face each other across `gap`."""
    outer, faces = sphere(1 + gap, counts[1])
    mesh = Triangles.bare(*joined(sphere(1, counts[0]), (outer, faces[:, ::-1])))
    radii = np.linalg.norm(mesh.points[mesh.edges[:, :1]], axis=2)
    return quadratic_surface(mesh, radii * unit(mesh.points[mesh.edges].mean(axis=1)))


def test_values_never_jump_to_a_facing_sheet():
    old, new = shells((60, 300), 0.002), shells((150, 100), 0.002)

    def is_outer(surface):
        return (np.linalg.norm(surface.points, axis=1) > 1.001) * 1.0

    assert remeshing.interpolation(old, new) @ is_outer(old) == pytest.approx(is_outer(new))
    means = remeshing.cell_transfer(old, new) @ is_outer(old)[old.cells[:, 0]]
    assert means == pytest.approx(is_outer(new)[new.cells[:, 0]])


def test_contact_is_found_only_where_sheets_cross():
    surface = shells((400, 500), 0.02)
    assert find_contact(surface) is None
    inner = np.linalg.norm(surface.points, axis=1) < 1.01
    surface.points[inner, 0] += 0.025
    assert find_contact(surface)[0] > 0.7

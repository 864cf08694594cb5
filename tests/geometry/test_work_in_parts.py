"""What is computed in parts, for speed, equals what is computed as a whole."""

import threading

import numpy as np
import pytest
from rough_meshes import joined, sphere, tube
from scipy.sparse.csgraph import dijkstra

from fem_crista.configuration import spots
from fem_crista.importing.segmentations.ridge import _lowest_eigenvectors
from fem_crista.importing.smoothing import noise_filter, smooth_surface
from fem_crista.importing.smoothing.regions import Region
from fem_crista.mesh import isotropic, threads
from fem_crista.mesh.closest_points import split_into_flat_triangles
from fem_crista.mesh.measures import node_areas
from fem_crista.mesh.quality import quality
from fem_crista.mesh.surface import sample
from fem_crista.mesh.triangles import Triangles


def test_threads_keep_the_order_and_pass_an_error_on():
    count = threading.active_count()
    assert list(threads.map_in_threads(lambda x: x * x, range(50))) == [x * x for x in range(50)]
    with pytest.raises(ZeroDivisionError):
        list(threads.map_in_threads(lambda x: 1 / x, range(-30, 30)))
    assert threading.active_count() == count


def test_the_lowest_eigenvector_of_general_and_of_degenerate_matrices():
    matrices = np.random.default_rng(0).normal(size=(200, 3, 3))
    matrices += matrices.mT
    matrices[:4] = [np.diag(each) for each in ([0, 0, 0], [1, 1, 1], [-1, 2, -1], [0, -1, 0])]
    vectors = _lowest_eigenvectors(matrices[:, *np.triu_indices(3)].T)
    lowest = np.linalg.eigvalsh(matrices)[:, :1]
    assert np.linalg.norm(vectors, axis=1) == pytest.approx(1)
    assert (matrices @ vectors[..., None])[..., 0] == pytest.approx(lowest * vectors, abs=1e-5)


def test_a_limit_on_mmgs_memory_changes_no_triangle(monkeypatch):
    mesh = Triangles.bare(*sphere(20, 500))
    job = mesh, np.full(len(mesh.points), 2.0), np.empty(0, dtype=np.int64)
    limited = isotropic.remesh_isotropic(*job)
    monkeypatch.setattr(isotropic, "_MMG_DEFAULT_MEMORY", 0)
    assert np.array_equal(isotropic.remesh_isotropic(*job).points, limited.points)


def test_a_region_is_a_manifold_and_is_sewn_back_in():
    mesh = Triangles.bare(*tube())
    region = Region(mesh, np.random.default_rng(0).random(len(mesh.faces)) < 0.03)
    starts = region.mesh.tails[region.mesh.boundary_sides]
    assert len(set(starts)) == len(starts)
    assert region.rim_edges_in(region.mesh).sum() == (~region.is_seam).sum()
    sewn = region.replaced_by(region.mesh)
    assert (len(sewn.points), len(sewn.edges)) == (len(mesh.points), len(mesh.edges))


def test_cells_that_are_laid_in_two_parts_join_without_a_trace(monkeypatch):
    mesh = Triangles.bare(*tube(32, 61, length=120))
    smooth = smooth_surface.SmoothSurface(mesh, np.zeros(len(mesh.points), dtype=bool))
    monkeypatch.setattr(smooth_surface, "_MANY_FACES", 0)
    monkeypatch.setattr(smooth, "_sharp_places", lambda _: mesh.centres[:, 0] > 2)
    flat, surface = smooth.triangulate(smooth.size_field(5))
    assert len(flat.loops) == 2 and flat.faces_per_edge.max() == 2
    assert quality(surface) > 0.35
    assert np.hypot(*surface.points[:, :2].T) == pytest.approx(10, abs=1e-3)
    assert sample(surface).areas.sum() == pytest.approx(2400 * np.pi, rel=1e-3)


def test_pieces_are_smoothed_apart_as_they_are_together(monkeypatch):
    points, faces = joined(sphere(20, 800), (sphere(10, 300)[0] + 50, sphere(10, 300)[1]))
    mesh = Triangles.bare(points + np.random.default_rng(0).normal(0, 0.1, points.shape), faces)
    together = noise_filter.smooth(mesh, 3).points
    monkeypatch.setattr(noise_filter, "_FACES_PER_SYSTEM", 100)
    assert noise_filter.smooth(mesh, 3).points == pytest.approx(together, abs=5e-3)


def test_spots_in_groups_equal_spots_with_paths_over_the_whole_mesh():
    points, faces = sphere(40, 900)
    flat = Triangles.bare(points * [1, 1, 0.15], faces)  # its two faces lie within a spot's reach
    surface = isotropic.quadratic_surface(flat, flat.points[flat.edges].mean(axis=1))
    mesh, width = split_into_flat_triangles(surface), 4.0
    places = (flat.points + 3 * flat.normals)[::6]
    squares = ((places[:, None] - mesh.points) ** 2).sum(axis=2)
    starts = squares.argmin(axis=1)
    paths = dijkstra(mesh.edge_lengths_among(np.arange(len(mesh.points))), indices=starts)
    chords = np.linalg.norm(mesh.points[starts, None] - mesh.points, axis=2)
    bells = np.exp(-(squares + np.maximum((paths / 1.8) ** 2 - chords**2, 0)) / (2 * width**2))
    exact = 1 / (bells @ node_areas(surface)) @ bells
    assert spots.sums_of_gaussians(surface, places, np.zeros(len(places), int), width, True)[0][
        :, 0
    ] == pytest.approx(exact, rel=1e-6)

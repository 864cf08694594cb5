"""Flat, faulty meshes of known shapes, and cases that import them."""

import numpy as np
from scipy.spatial import ConvexHull

from fem_crista.case_reader import make_case
from fem_crista.importing.pipeline import import_surface


def sphere(radius=20.0, count=300):
    """Vertices on the sphere, in a Fibonacci spiral; faces turned outwards."""
    k = np.arange(count) + 0.5
    z, angle = 1 - 2 * k / count, np.pi * (1 + 5**0.5) * k
    points = np.column_stack([np.cos(angle), np.sin(angle), z])
    points[:, :2] *= np.sqrt(1 - z**2)[:, None]
    faces = ConvexHull(points).simplices.astype(np.int64)
    inward = np.linalg.det(points[faces]) < 0
    faces[inward] = faces[inward, ::-1]
    return radius * points, faces


def lathe(z, r, around):
    """Quads of a surface of revolution, turned outwards where z rises."""
    angle = 2 * np.pi * np.arange(around) / around
    z, r = np.broadcast_arrays(np.asarray(z, dtype=float), r)
    points = np.stack(
        [np.outer(r, np.cos(angle)), np.outer(r, np.sin(angle)), np.outer(z, np.ones(around))], -1
    )
    here = np.arange(len(z) * around).reshape(-1, around)
    ahead = np.roll(here, -1, axis=1)
    quads = np.stack([here[:-1], ahead[:-1], ahead[1:], here[1:]], axis=-1)
    return points.reshape(-1, 3), quads.reshape(-1, 4)


def torus(radius, thickness, around=48):
    """Its first and last ring of points are the same, which the import welds."""
    angle = np.linspace(0, 2 * np.pi, around // 2 + 1)
    return lathe(thickness * np.sin(angle), radius + thickness * np.cos(angle), around)


def halved(quads):
    return quads[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)


def tube(around=16, rings=21, radius=10.0, length=60.0):
    points, quads = lathe(np.linspace(0, length, rings), radius, around)
    return points, halved(quads)


def voxel_surface(solid):
    """The square faces between the true and the false voxels, each with its own vertices."""
    quads = []
    for axis in range(3):
        u, v, normal = np.roll(np.eye(3), 2 - axis, axis=0)
        for cell in np.argwhere(np.diff(solid, axis=axis)):
            quads.append(cell + normal + np.array([0 * u, u, u + v, v]) - 0.5)
    return np.vstack(quads), np.arange(4 * len(quads)).reshape(-1, 4)


def voxel_ball(radius):
    reach = int(radius) + 2
    grid = np.moveaxis(np.mgrid[(slice(-reach, reach + 1),) * 3], 0, -1)
    shift = np.array([0.2, 0.3, 0.1])
    points, quads = voxel_surface(np.linalg.norm(grid - shift, axis=-1) < radius)
    return points - reach - shift, quads


def joined(*meshes):
    starts = np.cumsum([0] + [len(points) for points, _ in meshes])
    faces = [faces + start for (_, faces), start in zip(meshes, starts, strict=False)]
    return np.vstack([points for points, _ in meshes]), np.vstack(faces)


def mesh_case(mesh=None, size=None, **geometry):
    if mesh is not None:
        geometry |= {"points": mesh[0], "faces": mesh[1]}
    tables = {
        "geometry": {"kind": "mesh", "unit": "nm"} | geometry,
        "model": {"mechanics": "rigid", "domain": "surface"},
        "protons": {"prescribed": {"shape": "uniform", "amplitude": "1e-5 / nm^2"}},
        "time": {"steady": True},
    }
    return make_case(tables | ({"mesh": {"size": f"{size} nm"}} if size else {}))


def imported(mesh=None, size=None, **geometry):
    return import_surface(mesh_case(mesh, size, **geometry))


def box(low, high):
    return {"min": [f"{x} nm" for x in low], "max": [f"{x} nm" for x in high]}

"""A made mitochondrion with cristae of each kind, whose measures follow from closed forms."""

from dataclasses import dataclass

import meshio
import numpy as np
from rough_meshes import sphere
from scipy.ndimage import gaussian_filter
from scipy.spatial import ConvexHull
from voxel_shapes import TILT, save_mrc

FILLET = 6.0  # nm: the radius with which a crista's wall turns into the boundary membrane
THICKNESS = 4.4


def norm(*parts):
    return np.sqrt(sum(part**2 for part in parts))


def beyond(values, limit):
    return np.maximum(values - limit, 0)


@dataclass(frozen=True)
class Crista:
    """Its junctions are rows of a centre, a perimeter, and the least and the greatest diameter."""

    distance: object  # from its wall, as a function of x, y and z; negative in the lumen
    area: float
    volume: float
    width: float
    junctions: list


def wall_begins(radius, reach):
    """How far from the centre the fillet ends, on a radial wall so far off its axis."""
    return np.sqrt((radius - FILLET) ** 2 - (reach + FILLET) ** 2)


def round_junction(centre, r):
    return centre, 2 * np.pi * r, 2 * r, 2 * r


def crossing_tube(radius, r):
    """Along x, with a junction at either end."""
    half = wall_begins(radius, r)
    junctions = [round_junction((x, 0, 0), r) for x in (-half, half)]
    area, volume = 4 * np.pi * r * half, 2 * np.pi * r**2 * half
    return Crista(lambda x, y, z: norm(y, z) - r, area, volume, 2 * r, junctions)


def blind_tube(radius, r, end):
    """From +y, to a round tip about y = `end`."""
    start = wall_begins(radius, r)
    area = 2 * np.pi * r * (start - end + r)
    volume = np.pi * r**2 * (start - end + 2 * r / 3)
    junctions = [round_junction((0, start, 0), r)]
    return Crista(lambda x, y, z: norm(x, beyond(-y, -end), z) - r, area, volume, 2 * r, junctions)


def slot_lamella(radius, r, half, end):
    """From +z: all within r of the strip |x| < `half`, y = 0, z > `end`."""
    start = wall_begins(radius, half + r)
    perimeter, section = 4 * half + 2 * np.pi * r, 4 * half * r + np.pi * r**2
    return Crista(
        lambda x, y, z: norm(beyond(abs(x), half), y, beyond(-z, -end)) - r,
        perimeter * (start - end) + 2 * np.pi * r * (half + r),
        section * (start - end) + np.pi * r**2 * (half + 2 * r / 3),
        2 * r,
        [((0, 0, start), perimeter, 2 * r, 2 * (half + r))],
    )


def necked_lamella(radius, r, disc, neck, centre):
    """A disc about z = `centre` < 0, on a thin neck from −z. The neck's seam is left sharp."""
    start = wall_begins(radius, neck)
    # The seam lies this far from the disc's centre on average, to first order.
    seam = disc + np.mean(np.sqrt(r**2 - (neck * np.sin(np.linspace(0, np.pi, 99))) ** 2))
    length = start + centre - seam + neck**2 / (4 * seam)
    area = 2 * np.pi * (disc**2 + np.pi * disc * r + 2 * r**2) - 1.15 * np.pi * neck**2
    volume = np.pi * r * (2 * disc**2 + np.pi * disc * r + 4 * r**2 / 3)

    def distance(x, y, z):
        sac = norm(beyond(norm(x, z - centre), disc), y) - r
        return np.minimum(sac, norm(x, y, beyond(z, centre)) - neck)

    return Crista(
        distance,
        area + 2 * np.pi * neck * length,
        volume + np.pi * neck**2 * length,
        2 * r,
        [round_junction((0, 0, -start), neck)],
    )


def vesicle(r, y0):
    area = 4 * np.pi * r**2
    return Crista(lambda x, y, z: norm(x, y - y0, z) - r, area, area * r / 3, 2 * r, [])


@dataclass(frozen=True)
class Mitochondrion:
    """A sphere of boundary membrane, `gap` within the outer one. Its cristae fall in area."""

    radius: float
    gap: float
    cristae: list
    turn: np.ndarray

    def inner(self, points):
        """The distance from the inner membrane, positive in the matrix."""
        x, y, z = np.moveaxis(points @ self.turn, -1, 0)
        depth = self.radius - norm(x, y, z)
        other = np.min([crista.distance(x, y, z) for crista in self.cristae], axis=0)
        corner = FILLET - norm(beyond(-depth, -FILLET), beyond(-other, -FILLET))
        return np.where(np.maximum(depth, other) < FILLET, corner, np.minimum(depth, other))

    def outer(self, points):
        return np.linalg.norm(points, axis=-1) - self.radius - self.gap

    def place(self, point):
        """Where a point of the unturned frame lies in the tomogram."""
        return np.asarray(point) @ self.turn.T

    def labels(self, voxel=2.0, wedge=0, slab=np.inf, noise=0.3, seed=0):
        """(z, y, x) with the outer membrane as 1 and the inner as 2, and the first voxel's centre.

        Membranes whose normal is within `wedge` degrees of the beam are missing.
        """
        reach = np.minimum(self.radius + self.gap + 6, [np.inf, np.inf, slab / 2])
        points = np.stack(np.meshgrid(*(np.arange(-r, r, voxel) for r in reach), indexing="ij"), -1)
        rough = gaussian_filter(np.random.default_rng(seed).normal(size=points.shape[:3]), 0.8)
        labels = np.zeros(points.shape[:3], dtype=np.int8)
        for value, distance in (1, self.outer(points)), (2, self.inner(points)):
            is_seen = abs(distance) + noise * rough / rough.std() < THICKNESS / 2
            if wedge:
                is_seen &= abs(np.gradient(distance, voxel, axis=2)) < np.cos(np.radians(wedge))
            labels[is_seen] = value
        return labels.T, -reach

    def save(self, path, voxel=2.0, **imaging):
        labels, origin = self.labels(voxel, **imaging)
        return save_mrc(path, labels, voxel, origin)


def of_every_kind(gap=14.0):
    cristae = [
        crossing_tube(100, 10),
        slot_lamella(100, 10, 18, 32),
        necked_lamella(100, 11, 17, 7.5, -50),
        blind_tube(100, 12, 40),
        vesicle(17, -52),
    ]
    return Mitochondrion(100, gap, cristae, TILT)


def small(turn=TILT):
    """A blind tube and a sealed vesicle."""
    return Mitochondrion(48, 12, [blind_tube(48, 10, 8), vesicle(10, -24)], turn)


def wall_of_tube(radius, r, end):
    """(z, r) from the tip of `blind_tube`, turned to +z, along its wall and round its fillet."""
    start, turn = wall_begins(radius, r), np.linspace(0, np.pi / 2, 200)
    lean = np.arcsin((r + FILLET) / (radius - FILLET))
    fillet = turn * (1 + lean / (np.pi / 2))
    z = [end - r * np.cos(turn), start + FILLET * np.sin(fillet)]
    return np.hstack(z), np.hstack([r * np.sin(turn), r + FILLET * (1 - np.cos(fillet))]), lean


def revolved(z, r, size):
    """Triangles of about one size on a meridian that runs from pole to pole."""
    length = np.concatenate([[0], np.cumsum(np.hypot(np.diff(z), np.diff(r)))])
    at = np.linspace(0, length[-1], round(length[-1] / size) + 1)
    z, r = np.interp(at, length, z), np.interp(at, length, r)
    counts = np.where(r > 1e-9, np.maximum(np.round(2 * np.pi * r / size), 12), 1).astype(int)
    ring = np.repeat(np.arange(len(at)), counts)
    angle = np.concatenate(
        [2 * np.pi * (np.arange(n) + 0.37 * i) / n for i, n in enumerate(counts)]
    )
    points = np.column_stack([r[ring] * np.cos(angle), r[ring] * np.sin(angle), z[ring]])
    faces = []
    for i in range(len(at) - 1):  # each two rings make a convex band between two planes
        pair = np.flatnonzero((ring == i) | (ring == i + 1))
        is_round = counts[ring[pair]] > 1
        band = [is_round * np.cos(angle[pair]), is_round * np.sin(angle[pair]), ring[pair]]
        hull = pair[ConvexHull(np.column_stack(band)).simplices]
        faces.append(hull[np.ptp(ring[hull], axis=1) > 0])
    return points, np.vstack(faces)


@dataclass(frozen=True)
class TwoTubes:
    """A clean mesh of a sphere with a blind tube at either pole. It is quick to import."""

    radius: float = 50.0
    upper: float = 10.0
    lower: float = 8.0
    gap: float = 12.0

    @property
    def cristae(self):
        return [blind_tube(self.radius, self.upper, 6), blind_tube(self.radius, self.lower, 24)]

    def geometry(self, folder, name="inner", size=3.5):
        """Write the two membranes, and return the [geometry] that names them."""
        top_z, top_r, top_lean = wall_of_tube(self.radius, self.upper, 6)
        low_z, low_r, low_lean = wall_of_tube(self.radius, self.lower, 24)
        polar = np.linspace(top_lean, np.pi - low_lean, 200)
        z = np.hstack([top_z, self.radius * np.cos(polar), -low_z[::-1]])
        r = np.hstack([top_r, self.radius * np.sin(polar), low_r[::-1]])
        meshes = {name: revolved(z, r, size), "outer": sphere(self.radius + self.gap, 700)}
        for stem, (points, faces) in meshes.items():
            meshio.write(folder / f"{stem}.vtu", meshio.Mesh(points, [("triangle", faces)]))
        files = {"file": str(folder / f"{name}.vtu"), "outer": str(folder / "outer.vtu")}
        return {"kind": "mesh", "unit": "nm", "smoothing": "0 nm"} | files

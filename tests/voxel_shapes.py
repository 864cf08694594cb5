"""Noisy labels of known surfaces."""

from dataclasses import dataclass

import mrcfile
import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

TILT = Rotation.from_euler("xy", [25, 40], degrees=True).as_matrix()


@dataclass(frozen=True)
class Shape:
    distance: object  # of points from the surface; negative inside, where it has one
    low: tuple
    high: tuple
    area: float
    genus: int
    loops: int
    pieces: int = 1
    kept: object = None  # where the label is not cut away


def radial(x):
    return np.hypot(x[..., 0], x[..., 1])


def ball(radius=25.0):
    reach = np.full(3, radius + 7)
    area = 4 * np.pi * radius**2
    return Shape(lambda x: np.linalg.norm(x, axis=-1) - radius, -reach, reach, area, 0, 0)


def ring(radius=24.0, tube=10.0):
    def distance(x):
        x = x @ TILT
        return np.hypot(radial(x) - radius, x[..., 2]) - tube

    reach = np.full(3, radius + tube + 6)
    return Shape(distance, -reach, reach, 4 * np.pi**2 * radius * tube, 1, 0)


def pancake_meridian(radius, below=0.0, half=10.0, neck=9.0, fillet=7.0, height=14.0):
    """(z, r) from `below` the floor, up the neck and round the rim to the pole."""
    s, floor = np.arange(2000) / 2000, height + fillet
    quarter, turn = s * np.pi / 2, (s - 0.5) * np.pi
    parts = [
        [height - (height + below) * (1 - s), neck + 0 * s],
        [height + fillet * np.sin(quarter), neck + fillet * (1 - np.cos(quarter))],
        [floor + 0 * s, neck + fillet + (radius - neck - fillet) * s],
        [floor + half * (1 + np.sin(turn)), radius + half * np.cos(turn)],
        [floor + 2 * half + 0 * s, radius * (1 - s)],
    ]
    return np.hstack(parts)


def pancake(radius=32.0):
    """Its neck leaves the box through the floor."""
    z, r = pancake_meridian(radius)
    area = np.pi * (r[1:] + r[:-1]) @ np.hypot(np.diff(r), np.diff(z))
    tree, reach = KDTree(pancake_meridian(radius, below=10)[::-1, ::10].T), r.max() + 6

    def distance(x):
        return tree.query(np.stack([radial(x), x[..., 2]], axis=-1), distance_upper_bound=6)[0]

    return Shape(distance, (-reach, -reach, 0), (reach, reach, z.max() + 6), area, 0, 1)


def nested(radius=22.0, gap=8.0):
    """Two sheets that are close everywhere."""
    middle, area = ball(radius + gap / 2), ball(radius).area + ball(radius + gap).area
    low, high = middle.low - gap / 2, middle.high + gap / 2
    return Shape(lambda x: abs(middle.distance(x)) - gap / 2, low, high, area, 0, 0, 2)


def pipe(radius=12.0, length=60.0):
    """Askew, and cut square at both ends."""
    reach = np.full(3, length / 2 + radius)
    return Shape(
        *(lambda x: radial(x @ TILT) - radius, -reach, reach, 2 * np.pi * radius * length, 0, 2),
        kept=lambda x: np.abs(x @ TILT[:, 2]) < length / 2,
    )


def barrel(radius=36.0, height=48.0):
    """A sphere less the caps that lie flat to the beam."""
    whole, area = ball(radius), 2 * np.pi * radius * height
    kept = lambda x: np.abs(x @ TILT[:, 2]) < height / 2  # noqa: E731
    return Shape(whole.distance, whole.low, whole.high, area, 0, 2, kept=kept)


def discs(radius=40.0, gap=8.0):
    reach = np.full(3, radius + 6)
    return Shape(
        *(lambda x: abs(x @ TILT[:, 2]) - gap / 2, -reach, reach, 2 * np.pi * radius**2, 0, 2, 2),
        kept=lambda x: radial(x @ TILT) < radius,
    )


def label(shape, size=1.3, thickness=4.5, noise=0.4, flips=0.0, seed=0):
    """(z, y, x), and the first voxel's centre. With no `thickness` it is filled.

    Each wall is off by `noise` nm rms, over about a voxel, and a share of `flips` of the voxels
    next to the walls is wrong.
    """
    size, random = np.broadcast_to(size, 3), np.random.default_rng(seed)
    axes = [np.arange(a + h / 2, b, h) for a, b, h in zip(shape.low, shape.high, size, strict=True)]
    x = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    depth = shape.distance(x)
    if thickness:
        depth = np.abs(depth) - thickness / 2
    rough = gaussian_filter(random.normal(size=depth.shape), 0.8)
    inside = depth + noise * rough / rough.std() < 0
    inside ^= (np.abs(depth) < size.mean()) & (random.random(depth.shape) < flips)
    if shape.kept:
        inside &= shape.kept(x)
    return inside.T.astype(np.int8), x[0, 0, 0]


def save_mrc(path, voxels, size=1.3, origin=(0, 0, 0), **header):
    """Lengths are in nm, but those in `header` as the format has them."""
    with mrcfile.new(path, voxels, "gzip" if str(path).endswith(".gz") else None, True) as file:
        file.voxel_size = tuple(10 * np.broadcast_to(size, 3))
        file.header.origin = tuple(10 * np.array(origin))
        for key, value in header.items():
            file.header[key] = value
    return path


def saved(path, shape, size=1.3, **noise):
    voxels, origin = label(shape, size, **noise)
    return save_mrc(path, voxels, size, origin)


def star_text(columns, optics=None):
    def block(name, table):
        rows = zip(*np.broadcast_arrays(*map(np.atleast_1d, table.values())), strict=True)
        head = "".join(f"_rln{key} #{k + 1}\n" for k, key in enumerate(table))
        lines = "".join(" ".join(map(str, row)) + "\n" for row in rows)
        return f"\n# version 30001\n\ndata_{name}\n\nloop_\n{head}{lines}\n"

    return block("optics", optics) + block("particles", columns) if optics else block("", columns)


def pointing(ups):
    """RELION's angles that turn z into these: its matrix's last column is (−sθ cψ, sθ sψ, cθ)."""
    x, y, z = np.transpose(ups)
    tilt, psi = np.degrees([np.arctan2(np.hypot(x, y), z), np.arctan2(y, -x)])
    return {"AngleRot": 37.0 * np.arange(len(x)) % 360, "AngleTilt": tilt, "AnglePsi": psi}


def xyz(pattern, rows):
    return {
        pattern.format(axis): column for axis, column in zip("XYZ", np.transpose(rows), strict=True)
    }


def sac(gap=10.0, radius=25.0):
    """A closed pancake, askew."""

    def distance(x):
        x = x @ TILT
        return np.hypot(np.maximum(radial(x) - radius, 0), x[..., 2]) - gap / 2

    area, reach = np.pi * (2 * radius**2 + np.pi * radius * gap + gap**2), radius + gap / 2 + 5
    return Shape(distance, np.full(3, -reach), np.full(3, reach), area, 0, 0)

"""Turning an axisymmetric state about its axis, into a surface of triangles for display."""

from functools import lru_cache

import numpy as np

from fem_crista.frames import Floats, Frame, Indices, Profile, Snapshot

_COORDINATES = ("s_nm", "z_nm")


def revolve(profile: Profile, sectors: int = 48, stride: int = 1) -> Snapshot:
    """Turn an axisymmetric profile about the z axis, into flat triangles with its fields.

    Every `stride`-th point of the profile, and its last point, becomes a ring of `sectors` nodes.
    """
    r, z = profile.columns["r_nm"], profile.columns["z_nm"]
    on_axis = np.abs(r[[0, -1]]) <= 1e-9 * np.abs(r).max()
    source, radial, cells = _ring_mesh(len(r), sectors, stride, bool(on_axis[0]), bool(on_axis[1]))

    def revolve_vectors(along_r: Floats, along_z: Floats) -> Floats:
        """Convert (r, z) components at the profile's points to (x, y, z) at the surface's nodes."""
        vectors = along_r[source, None] * radial
        vectors[:, 2] = along_z[source]
        return vectors

    fields = {
        name: values[source] for name, values in profile.columns.items() if name not in _COORDINATES
    }
    if profile.velocity is not None:
        fields["velocity_nm_per_s"] = revolve_vectors(
            profile.velocity[:, 0], profile.velocity[:, 1]
        )
    return Snapshot(profile.time_s, revolve_vectors(r, z), cells, fields)


def as_surface(frame: Frame, sectors: int = 48, stride: int = 1) -> Snapshot:
    """Return any frame on triangles: a Snapshot as it is, and a Profile turned by `revolve`."""
    return revolve(frame, sectors, stride) if isinstance(frame, Profile) else frame


@lru_cache(maxsize=8)
def _ring_mesh(
    count: int, sectors: int, stride: int, first_is_pole: bool, last_is_pole: bool
) -> tuple[Indices, Floats, Indices]:
    """Return the connectivity of a revolved profile of `count` points, which all its frames share.

    The results are each node's point of the profile, each node's radial unit vector, and the
    triangles. A pole is a single node.
    """
    rings = np.append(np.arange(0, count - 1, stride), count - 1)
    slots = np.arange(len(rings) * sectors).reshape(-1, sectors)
    if first_is_pole:
        slots[0] = slots[0, 0]
    if last_is_pole:
        slots[-1] = slots[-1, 0]
    used, nodes = np.unique(slots, return_inverse=True)
    nodes = nodes.reshape(slots.shape)
    after = np.roll(nodes, -1, axis=1)
    corners = [nodes[:-1], after[:-1], nodes[1:], after[:-1], after[1:], nodes[1:]]
    cells = np.stack(corners, axis=-1).reshape(-1, 3)
    cells = cells[(cells != np.roll(cells, 1, axis=1)).all(axis=1)]
    angle = 2 * np.pi * (used % sectors) / sectors
    radial = np.column_stack([np.cos(angle), np.sin(angle), np.zeros_like(angle)])
    return rings[used // sectors], radial, cells

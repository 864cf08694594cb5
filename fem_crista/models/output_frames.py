"""The nodal fields of one state as an output frame: a snapshot, or a profile of a meridian."""

import numpy as np

from fem_crista.frames import Floats, Frame, Profile, Snapshot
from fem_crista.mesh.measures import node_normals
from fem_crista.mesh.meridian import evaluate, locate
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import unit
from fem_crista.problem.problem import Problem

_FEWEST_INTERVALS = 400  # of a profile, so that a coarse mesh still plots as a smooth curve


def _with_derived(data: dict[str, Floats], problem: Problem) -> dict[str, Floats]:
    """Return output fields, with those that the terms derive from them point by point."""
    derived: dict[str, Floats] = {}
    for term in problem.terms:
        derived |= term.derived(data)
    return data | derived


def _runs_backwards(curve: Surface) -> bool:
    """Whether a meridian's nodes run against the order of a profile.

    A profile starts at the junction, or the lower pole. The nodes' order sets the membrane's sides.
    """
    if "junction" in curve.ends:
        return bool(curve.ends["junction"][0] > 0)
    return bool(curve.points[0, 1] > curve.points[-1, 1])


def profile_parameters(problem: Problem) -> Floats:
    """Return the curve parameters, from 0 to 1 or back, at which a meridian's profile is sampled.

    They are spread evenly among the cells, so that the points gather where the shape is sharp.
    """
    sense = -1 if _runs_backwards(problem.surface) else 1
    intervals = max(_FEWEST_INTERVALS, 2 * len(problem.surface.cells))
    return np.linspace(0, 1, intervals + 1)[::sense]


def arclengths(points: Floats) -> Floats:
    """Return the length of the polyline through points (r, z), from the first to each."""
    return np.concatenate([[0], np.cumsum(np.hypot(*np.diff(points, axis=0).T))])


def frame_on(
    surface: Surface,
    data: dict[str, Floats],
    time: float,
    problem: Problem,
    axes: Surface | None = None,
) -> Frame:
    """Return nodal `data` as a snapshot of triangles, or as a profile of a meridian.

    A profile's components are along the normal of `axes`, by default the surface itself.
    """
    if not surface.is_meridian:
        return Snapshot(time, surface.points, surface.cells, _with_derived(data, problem))
    return _profile(surface, data, time, problem, axes or surface)


def _profile(
    surface: Surface, data: dict[str, Floats], time: float, problem: Problem, axes: Surface
) -> Profile:
    """Sample nodal `data` along a meridian, with vectors split along the normal of `axes`."""
    t = profile_parameters(problem)
    sense = np.sign(t[-1] - t[0])
    points = evaluate(surface, surface.points, t)
    r, z = points.T
    bounded = [
        *problem.distributions.fixed_fractions,
        *(f.name for f in problem.fields if f.is_fraction),
    ]
    fractions = {name: data[name] for name in bounded if name in data}
    data = _with_derived({name: evaluate(surface, v, t) for name, v in data.items()}, problem)
    for name, nodal in fractions.items():
        # A parabola overshoots at the edge of a domain.
        around = nodal[surface.cells[locate(surface, t)[0]]]
        data[name] = np.clip(data[name], around.min(axis=1), around.max(axis=1))
    columns = {"z_nm": z, "r_nm": r, "h_per_nm2": data.pop("h_per_nm2")}
    velocity = data.pop("velocity_nm_per_s", None)
    if velocity is not None:
        normal = unit(evaluate(surface, node_normals(axes), t))
        columns["v_s_nm_per_s"] = sense * (
            velocity[:, 1] * normal[:, 0] - velocity[:, 0] * normal[:, 1]
        )
        columns["v_n_nm_per_s"] = (velocity * normal).sum(axis=1)
        columns["u_n_nm"] = (data.pop("displacement_nm") * normal).sum(axis=1)
    return Profile(time, columns | data | {"s_nm": arclengths(points)}, velocity)

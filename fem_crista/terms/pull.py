"""A point force along z on the upper pole, as of a bead or a motor."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import numpy as np

from fem_crista.errors import InputError
from fem_crista.frames import Floats, Indices
from fem_crista.inputs.key_tables import Faults, Table, exactly_one, key
from fem_crista.inputs.kinds import POSITIVE, Number
from fem_crista.inputs.units import Quantity
from fem_crista.laws import ufl
from fem_crista.mesh.measures import poles
from fem_crista.mesh.triangles import unit
from fem_crista.terms.built_in import SHAPE, Accuracy, BuiltIn, Density, Unknown
from fem_crista.terms.material import material

if TYPE_CHECKING:
    from ufl import Form
    from ufl.core.expr import Expr

    from fem_crista.case.schema import Case
    from fem_crista.mesh.surface import Surface
    from fem_crista.models.nonlinear.diagnostics import Solution
    from fem_crista.models.nonlinear.state import FormState
    from fem_crista.terms.ends import Ends

# Vertices within this share of the shape's size are equally high, as on a flat sheet.
_LEVEL = 1e-6
# The cosine between z and the normal, below which a highest vertex is no pole.
_UPRIGHT = 0.95
# The artificial drag on a pole is that on this area, in squares of the shape's typical length.
_POLE_DRAG = 1e3
_UPRIGHT_ANGLE = 0.5  # the slope in radians up to which the director leans towards z


class PullKeys(Table):
    """Nonlinear: a point force along z on the upper pole. A shape that no end holds along z is
    pulled apart by its two poles. Give `height` or `force`. [drive] does not act on them."""

    height: Annotated[Quantity | None, Number(("nm",))] = key(
        "How far the pole is lifted from its place on the initial shape, which need not be at "
        "rest. With two poles, how much the distance between them grows."
    )
    force: Annotated[Quantity | None, Number(("pN",))] = key("Upwards, from t = 0 on.")
    speed: Annotated[Quantity | None, Number(("nm/s",), POSITIVE)] = key(
        "In time: the pole moves this fast until it is at `height`. Without it, the run starts "
        "from the steady state at that height and f = 0."
    )


def _height_or_force(case: Case) -> Faults:
    if case.pull is not None:
        yield from exactly_one(case.pull, "pull", ["height", "force"], "a pull")


def is_pulled_beforehand(case: Case) -> bool:
    """No viscous membrane could follow a height that jumps at t = 0."""
    pull = case.pull
    return bool(pull and pull.height and pull.speed is None and not case.time.steady)


def tether_radius(case: Case) -> float:
    """√(κ / 2σ), or that which the force would draw. Infinite if the case does not tell."""
    if case.pull is None:
        return math.inf
    given, force = material(case), abs(case.pull.force or 0)
    tension = max(given.tension, (force / 2 / math.pi) ** 2 / (2 * given.bending_modulus))
    return math.sqrt(given.bending_modulus / (2 * tension)) if tension else math.inf


def _pole(surface: Surface, sense: int) -> int | None:
    """The highest vertex, or with a `sense` of −1 the lowest, unless it lies on an end."""
    nodes = poles(surface) if surface.is_meridian else np.unique(surface.cells[:, :3])
    if not len(nodes):
        return None
    heights = sense * surface.points[nodes, -1]
    level = nodes[heights >= heights.max() - _LEVEL * surface.span]
    places = surface.points[level]
    middle = (places.min(axis=0) + places.max(axis=0)) / 2
    node = int(level[np.linalg.norm(places - middle, axis=1).argmin()])
    return None if any(node in loop for loop in surface.ends.values()) else node


def _is_taut(surface: Surface, ends: Ends) -> bool:
    is_flat = float(np.ptp(surface.points[:, -1])) <= _LEVEL * surface.span
    return is_flat and not ends.mirror_axes


def pulled_poles(case: Case, surface: Surface, normals: Floats, ends: Ends) -> Indices:
    """The upper one, and the lower if nothing else takes the force."""
    along_z = surface.points.shape[1] - 1
    is_held = len(ends.nodes(surface, "clamped", "hinged")) or along_z in ends.mirror_axes.values()
    if is_held and case.model.area != "free" and _is_taut(surface, ends):
        raise InputError(
            f"{case.origin}: pull, model.area: a flat patch has no area to spare, so it cannot be "
            "lifted while its area is kept. Set model.area = 'free'."
        )
    found: list[int] = []
    for sense, name in ((1, "upper"), (-1, "lower"))[: 2 - bool(is_held)]:
        node = None
        if case.geometry.built_in is None or surface.is_meridian:
            node = _pole(surface, sense)
        elif len(on_axis := np.flatnonzero(~surface.points[:, :2].any(axis=1))):
            node = int(on_axis[(sense * surface.points[on_axis, 2]).argmax()])
        if node is None or node in found or abs(normals[node, -1]) < _UPRIGHT:
            raise InputError(
                f"{case.origin}: pull: this shape has no {name} pole to take hold of. Use a disc, "
                "a capped tube, a pancake or a vesicle, or turn the mesh so that it has one."
            )
        found.append(node)
    return np.array(found)


def upright_near(pulled: Indices, surface: Surface, normals: Floats) -> Floats:
    """A director along which the cells at each pole move as one.

    Along the normals they would fan out. The error of their energy, which the singular curvature
    makes large, would then change as the pole is lifted, and so become an error of the force.
    """
    director, is_beyond = normals.copy(), np.abs(normals[:, -1]) < math.cos(_UPRIGHT_ANGLE)
    is_beyond[np.concatenate([pulled[:0], *surface.ends.values()])] = True
    for pole in pulled:
        distances = np.linalg.norm(surface.points - surface.points[pole], axis=1)
        within = np.minimum(distances / max(distances[is_beyond].min(), 1e-300), 1)
        upright = np.eye(normals.shape[1])[-1] * np.sign(normals[pole, -1])
        director += np.cos(np.pi / 2 * within)[:, None] ** 2 * (upright - director)
    return unit(director)


def _grips(held: Indices, points: Floats) -> Floats:
    """At each node, the direction in which it is pulled."""
    directions = np.zeros_like(points)
    directions[held, -1] = [1, -1][: len(held)]
    return directions


class Pull(BuiltIn):
    """−F z at the pole. F is an unknown either way, so that one compiled form serves both."""

    rules = (_height_or_force,)

    @classmethod
    def applies(cls, case: Case) -> bool:
        return case.pull is not None

    @property
    def keys(self) -> PullKeys:
        assert self.problem.case.pull is not None
        return self.problem.case.pull

    def unknowns(self) -> Iterator[Unknown]:
        scale = self.problem.scales.energy / self.problem.scales.length
        yield Unknown.auxiliary("pull", scale, space="global", test_scale=1.0, accuracy=Accuracy())

    def _along_grips(self, state: FormState, vector: Expr) -> Expr:
        return ufl.dot(state.following_field(lambda r: _grips(r.held, r.origin)), vector)

    def constraint(self, state: FormState) -> Density:
        return Density(vertex=-state["pull"][0] * self._along_grips(state, state.displacement))

    def _lift(self, held: Indices, points: Floats) -> float:
        return float((_grips(held, points) * points).sum())

    def _pole_drag(self, state: FormState) -> Form:
        """Return an artificial drag on two poles that are pulled to a height. It vanishes at rest.

        One tether can grow at the cost of the other with almost no force and no friction, which
        leaves Newton's method nearly singular on the way to a steady state. The drag slows that
        exchange alone, since the distance between the poles is prescribed.
        """
        problem = self.problem
        is_needed = len(problem.held) == 2 and self.keys.height is not None
        area = state.constant(is_needed * _POLE_DRAG * problem.scales.length**2)
        speed = self._along_grips(state, state.mesh_velocity)
        virtual = self._along_grips(state, state.test(SHAPE) * state.director)
        return state.reference.vertex_sum(
            area * state.drag * (1 - state.linearised) * speed * virtual
        )

    def equations(self, state: FormState) -> Iterator[Form]:
        problem, keys, test = self.problem, self.keys, state.test("pull")[0]
        length, time, energy = problem.scales
        height, by_height = keys.height or 0.0, float(keys.height is not None)
        # On the way to a steady state the pole nears its height gently. Elsewhere there is no drag.
        lag = state.constant(time * (0.1 + abs(height) / length)) * state.functions.drag
        pole = state.reference.position + state.displacement
        pole += lag * (1 - state.linearised) * state.mesh_velocity
        yield state.reference.vertex_sum(
            state.constant(by_height / length) * self._along_grips(state, pole) * test
        )
        yield self._pole_drag(state)
        reached = state.constant((keys.speed or 0.0) / (abs(height) or 1)) * state.functions.time
        share = ufl.min_value(reached + state.constant(keys.speed is None), 1)
        initial = self._lift(problem.held, problem.surface.points - problem.volume.centre)
        goal = state.constant(by_height * initial / length)
        goal += state.constant(height / length) * share
        excess = state["pull"][0] - state.constant(keys.force or 0.0)
        misfit = state.constant((1 - by_height) * length / energy) * excess - goal
        yield state.reference.integral(misfit * test / state.reference_area)

    def measures(self, solution: Solution) -> dict[str, float]:
        reference = solution.reference
        lift = self._lift(reference.held, solution.surface.points - reference.origin)
        return {
            "energy_pN_nm": solution.totals["energy"] - (self.keys.force or 0.0) * lift,
            "pull_force_pN": solution.values["pull"][0],
            "pull_height_nm": lift,
        }

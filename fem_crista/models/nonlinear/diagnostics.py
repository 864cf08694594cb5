"""What the outputs get from a solved membrane: its measures and its frames, in nm, s and pN."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from ufl.core.expr import Expr

from fem_crista.fem.jit_cache import compile_expression, compile_form
from fem_crista.frames import Floats, Frame, Indices, Profile, Snapshot
from fem_crista.laws import Moduli
from fem_crista.mesh.measures import node_normals, pieces
from fem_crista.mesh.meridian import evaluate, locate
from fem_crista.mesh.surface import Surface
from fem_crista.mesh.triangles import unit
from fem_crista.models.nonlinear import forms
from fem_crista.models.nonlinear.state import FormState
from fem_crista.models.nonlinear.unknowns import Values
from fem_crista.problem.problem import Problem
from fem_crista.problem.reference import Reference
from fem_crista.terms.built_in import SHAPE
from fem_crista.terms.ends import column_name


@dataclass(frozen=True)
class Solution:
    """One state, with what was measured on it. All but `stored` is in nm, s, pN and mV."""

    reference: Reference
    stored: Values
    drive: float
    values: dict[str, Floats]  # of each unknown
    surface: Surface
    moduli: Moduli  # at the nodes, with a user's energy in σ; empty on a rigid shape
    attached: dict[str, Floats]  # at the nodes, for each fixed species
    totals: dict[str, float]
    forces: dict[str, float]  # that the supports exert on the membrane

    @property
    def flat(self) -> Floats:
        return self.stored.flat


def _radii_below(surface: Surface, heights: Floats, top: float) -> Floats:
    """At the nodes up to the height `top`, and at that height itself, which may have no node."""
    radii = np.linalg.norm(surface.points[:, :-1], axis=1)
    halves = (
        [[0, 2], [2, 1]]
        if surface.is_meridian
        else [[0, 3], [3, 1], [1, 4], [4, 2], [2, 5], [5, 0]]
    )
    first, second = surface.cells[:, halves].reshape(-1, 2).T
    crossing = (heights[first] <= top) != (heights[second] <= top)
    first, second = first[crossing], second[crossing]
    share = (top - heights[first]) / (heights[second] - heights[first])
    return np.append(radii[heights <= top], radii[first] + share * (radii[second] - radii[first]))


def support_sums(reference: Reference, total: Callable[[Indices], Floats]) -> dict[str, float]:
    """The columns of the supports' forces, from the `total` over the nodes of each."""
    supports = reference.surface.ends | ({"tip": reference.held} if len(reference.held) else {})
    axes = {"z": 1} if reference.surface.is_meridian else {"x": 0, "y": 1, "z": 2}
    return {
        f"{column_name(name)}_force_{axis}_pN": float(force[i])
        for name, force in zip(supports, map(total, supports.values()), strict=True)
        for axis, i in axes.items()
    }


class Diagnostics:
    """Every method is collective."""

    def __init__(self, state: FormState) -> None:
        self._state, self._functions = state, state.functions
        functions, moves = state.functions, self._problem.moves
        is_held = moves and self._problem.surface.ends
        self._shift = functions.nodal_function(functions.dimension) if is_held else None
        self._densities, at_nodes, forces = self.formulas(state)
        self._totals = self._integrals(functions.global_function(len(self._densities)))
        self._forces = None if forces is None else compile_form(forces)
        if moves:
            self._moduli = functions.nodal_function(3)
            self._law = compile_expression(at_nodes, self._moduli.function_space)

    def formulas(self, state: FormState) -> tuple[dict[str, Expr], Expr | None, ufl.Form | None]:
        """Of the totals, of the moduli at the nodes, and of the supports' forces."""
        densities, nodal = forms.totals(state), replace(state, at_nodes=True)
        if not self._problem.moves:
            return densities, None, None
        at_nodes = ufl.as_vector(nodal.moduli._replace(tension=nodal.tension))
        forces = None if self._shift is None else forms.support_forces(state, self._shift)
        return densities, at_nodes, forces

    @property
    def _problem(self) -> Problem:
        return self._functions.problem

    def _integrals(self, into: fem.Function) -> fem.Form:
        densities, test = (
            ufl.as_vector([*self._densities.values()]),
            ufl.TestFunction(into.function_space),
        )
        form = self._state.surface.integral(ufl.dot(densities, test))
        for name, density in forms.totals_at_ends(self._state).items():
            form += self._state.reference.end_integral(
                density * test[[*self._densities].index(name)], self._functions.is_end
            )
        return compile_form(form)

    def moduli(self) -> Moduli:
        """Of the state that the functions hold, which may be one of Newton's iterates."""
        if not self._problem.moves:
            return Moduli(*np.zeros((3, 0)))
        self._moduli.interpolate(self._law)
        return Moduli(*self._functions.get(self._moduli).T)

    def _sums(self) -> dict[str, float]:
        sums = self._functions.comm.allreduce(
            fem.assemble_vector(self._totals).array.copy(), MPI.SUM
        )
        return dict(zip(self._densities, sums.tolist(), strict=True))

    @functools.cached_property
    def _in_cells(self) -> tuple[fem.Function, fem.Form]:
        sums = self._functions.cell_function(len(self._densities))
        return sums, self._integrals(sums)

    def by_piece(self, reference: Reference, flat: Floats, drive: float) -> dict[str, Floats]:
        """The totals of each piece."""
        self._functions.load(flat, drive)
        piece = pieces(reference.surface)[reference.surface.cells[:, 0]]
        if not piece.any():
            return {name: np.array([total]) for name, total in self._sums().items()}
        sums, form = self._in_cells
        sums.x.array[:] = fem.assemble_vector(form).array
        rows = zip(self._densities, self._functions.get(sums).T, strict=True)
        return {name: np.bincount(piece, row) for name, row in rows}

    def _support_forces(self, reference: Reference) -> dict[str, float]:
        if self._forces is None or self._shift is None:
            return {}
        functions, numbering = self._functions, self._functions.numbering(self._shift)
        work = fem.assemble_vector(self._forces).array.reshape(-1, functions.dimension)
        own = support_sums(reference, lambda nodes: work[numbering.blocks(nodes)].sum(axis=0))
        sums = functions.comm.allreduce(np.array([*own.values()]), MPI.SUM)
        return dict(zip(own, sums.tolist(), strict=True))

    def surface(self, reference: Reference, flat: Floats) -> Surface:
        if not self._problem.moves:
            return reference.surface
        return reference.displaced(
            self._functions.unpack(flat)[SHAPE] * self._problem.scales.length
        )

    def _thin(self, reference: Reference, surface: Surface) -> dict[str, Floats]:
        """Also for `moduli`, since the mesh has no derivatives at its nodes."""
        names = [s.output for s in self._problem.case.species if not s.is_mobile]
        if not names:
            return {}
        thinned = reference.attached.stretched(reference.surface, surface).nodal(surface)
        self._functions.put(self._functions.thinned, thinned)
        return {name: thinned[:, self._problem.distributions.column(name)] for name in names}

    def solution(self, reference: Reference, flat: Floats, drive: float) -> Solution:
        self._functions.load(flat, drive)
        scaled, surface = self._functions.unpack(flat), self.surface(reference, flat)
        values = {name: u.value(scaled[name]) for name, u in self._problem.unknowns.items()}
        attached = self._thin(reference, surface)
        measured = self.moduli(), attached, self._sums(), self._support_forces(reference)
        return Solution(reference, scaled, drive, values, surface, *measured)


def measures(problem: Problem, solution: Solution) -> dict[str, float]:
    totals, surface, origin = solution.totals, solution.surface, solution.reference.origin
    found: dict[str, float] = {}
    for field in problem.fields:
        values = solution.values[field.name]
        found |= {field.output("_min"): values.min(), field.output("_max"): values.max()}
        found[field.total_names[0]] = totals[f"{field.name} total"]
    found["area_nm2"] = totals["area"]
    if problem.encloses_volume or problem.history_has_volume:
        found["volume_nm3"] = abs(totals["volume"] + problem.volume.caps)
    if problem.moves:
        shape, is_open_curve = (
            problem.case.geometry.built_in,
            surface.is_meridian and len(surface.ends) == 2,
        )
        if top := (shape and shape.wall_height()) or (is_open_curve and np.inf):
            radii = _radii_below(surface, origin[:, -1], top)
            found |= {"r_min_nm": radii.min(), "r_max_nm": radii.max()}
        found["max_displacement_nm"] = np.linalg.norm(surface.points - origin, axis=1).max()
    for term in problem.built_ins:
        found |= term.measures(solution)
    found |= {f"{n.replace(' ', '_')}_pN_nm": e for n, e in totals.items() if n.endswith(" energy")}
    return {key: float(value) for key, value in (found | solution.forces).items()}


def field_data(problem: Problem, solution: Solution) -> dict[str, Floats]:
    """A frame always has h."""
    data = {field.output(): solution.values[field.name] for field in problem.fields}
    return {"h_per_nm2": np.zeros(len(solution.surface.points))} | data


def _with_derived(data: dict[str, Floats], problem: Problem) -> dict[str, Floats]:
    return data | {name: v for term in problem.built_ins for name, v in term.derived(data).items()}


def _runs_backwards(curve: Surface) -> bool:
    """A curve's direction sets its sides. A profile starts at the junction, or the lower pole."""
    if "junction" in curve.ends:
        return bool(curve.ends["junction"][0] > 0)
    return bool(curve.points[0, 1] > curve.points[-1, 1])


def profile_parameters(problem: Problem) -> Floats:
    """Evenly among the cells, so that the points gather where the shape is sharp."""
    sense = -1 if _runs_backwards(problem.surface) else 1
    return np.linspace(0, 1, max(400, 2 * len(problem.surface.cells)) + 1)[::sense]


def arclengths(points: Floats) -> Floats:
    return np.concatenate([[0], np.cumsum(np.hypot(*np.diff(points, axis=0).T))])


def frame_on(
    surface: Surface,
    data: dict[str, Floats],
    time: float,
    problem: Problem,
    axes: Surface | None = None,
) -> Frame:
    """Nodal `data` as a snapshot of triangles, or as a profile of a meridian.

    A profile's components are along the normal of `axes`, by default the surface itself.
    """
    if not surface.is_meridian:
        return Snapshot(time, surface.points, surface.cells, _with_derived(data, problem))
    t = profile_parameters(problem)
    points, sense = evaluate(surface, surface.points, t), np.sign(t[-1] - t[0])
    r, z = points.T
    fractions = {s.output: data[s.output] for s in problem.case.species if s.output in data}
    data = _with_derived({name: evaluate(surface, v, t) for name, v in data.items()}, problem)
    for name, nodal in fractions.items():
        # A parabola overshoots at the edge of a domain.
        around = nodal[surface.cells[locate(surface, t)[0]]]
        data[name] = np.clip(data[name], around.min(axis=1), around.max(axis=1))
    columns = {"z_nm": z, "r_nm": r, "h_per_nm2": data.pop("h_per_nm2")}
    velocity = data.pop("velocity_nm_per_s", None)
    if velocity is not None:
        normal = unit(evaluate(surface, node_normals(axes or surface), t))
        columns["v_s_nm_per_s"] = sense * (
            velocity[:, 1] * normal[:, 0] - velocity[:, 0] * normal[:, 1]
        )
        columns["v_n_nm_per_s"] = (velocity * normal).sum(axis=1)
        columns["u_n_nm"] = (data.pop("displacement_nm") * normal).sum(axis=1)
    return Profile(time, columns | data | {"s_nm": arclengths(points)}, velocity)

"""A fluid membrane with Helfrich's energy, with no expansion.

It flows with the velocity v through a mesh that moves only along a director d, by ψ d. The
bending moment m = κ (C − C0) is carried by ζ, as m = ζ d·n, and λ is the normal force that the
energy exerts on the flow. Forces are variations of the energy, so they have its sign.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any, Literal

from fem_crista.frames import Floats, Indices
from fem_crista.inputs.key_tables import (
    Faults,
    Table,
    Viscosity,
    exactly_one,
    key,
    needed,
    stated,
)
from fem_crista.inputs.kinds import NOT_NEGATIVE, POSITIVE, Number
from fem_crista.inputs.units import Quantity, describe
from fem_crista.laws import Moduli, ufl
from fem_crista.mesh.measures import node_normals, poles
from fem_crista.terms.built_in import EVOLVING, FLOW, SHAPE, Accuracy, BuiltIn, Data, Unknown
from fem_crista.terms.material import TUBES, material
from fem_crista.terms.species.gaussian import GaussianRigidity

if TYPE_CHECKING:
    from ufl import Form
    from ufl.core.expr import Expr

    from fem_crista.case.schema import Case
    from fem_crista.fem.calculus import Calculus
    from fem_crista.models.nonlinear.diagnostics import Solution
    from fem_crista.models.nonlinear.state import FormState
    from fem_crista.problem.reference import Reference


class MembraneKeys(Table):
    """The membrane at h = 0, without its species. A rigid one has no viscosities, and with no
    species it has at most a `temperature`."""

    reduced_curvature: Annotated[float | None, Number()] = key(
        "Tubes: X = C00 R. Between −1 and 1, unless there is a scaffold."
    )
    spontaneous_curvature: Annotated[
        Literal["initial"] | Quantity | None, Number(("1/nm",), words=("initial",))
    ] = key(
        "C00, or the initial shape's own curvature. Default 'initial' with a scaffold; else 0, "
        "but a tube must state this or X."
    )
    tension: Annotated[Quantity | None, Number(("pN/nm",), NOT_NEGATIVE)] = key(
        "σ0. A tube at rest takes this or κ0, and the other follows."
    )
    bending_modulus: Annotated[Quantity | None, Number(("pN*nm",), POSITIVE)] = key("κ0.")
    gaussian_modulus: Annotated[Quantity | None, Number(("pN*nm",))] = key(
        "κ_G0. It adds a constant to the energy, and acts only at hinged ends. Default 0."
    )
    bulk_viscosity: Viscosity = key("η_b, against changes of area. Required unless rigid.")
    shear_viscosity: Viscosity = key("η_s, against shear. Required unless rigid.")
    temperature: Annotated[Quantity | None, Number(("K",), POSITIVE)] = key(
        "For [energetics] and mobile species, and to give the unit kT its value."
    )


def _is_resting_tube(case: Case) -> bool:
    """Whether the balance of tension and bending fixes the radius."""
    return (
        case.geometry.kind in TUBES
        and case.model.mechanics != "rigid"
        and not case.model.scaffold
        and getattr(case.membrane, "spontaneous_curvature", None) != "initial"
    )


def _moduli(case: Case) -> Faults:
    membrane = case.membrane
    if membrane is None or case.model.mechanics == "rigid":
        return
    viscosities = ["bulk_viscosity", "shear_viscosity"]
    yield from needed(membrane, "membrane", viscosities, f"and is {describe('pN*s/nm')}")
    if _is_resting_tube(case):
        why = ": at rest, σ0 = κ0 (1 − X²) / 2R² gives the other"
        yield from exactly_one(membrane, "membrane", ["tension", "bending_modulus"], "a tube", why)
        if membrane.tension == 0:
            yield "membrane.tension", "must be > 0 on a tube, or κ0 would be 0"
        return
    yield from needed(membrane, "membrane", ["bending_modulus"], "except on a tube at rest")
    if case.model.area == "free":
        yield from needed(membrane, "membrane", ["tension"], "while model.area is 'free'")
    if case.coupling and case.coupling.tension and not membrane.tension:
        yield "coupling.tension", "is a share of membrane.tension, so that must be > 0"


def _curvature(case: Case) -> Faults:
    membrane, radius = case.membrane, case.geometry.radius
    if membrane is None or case.geometry.kind not in TUBES:
        return
    names = ["reduced_curvature", "spontaneous_curvature"]
    if len(given := stated(membrane, *names)) == 2 or _is_resting_tube(case):
        yield from exactly_one(membrane, "membrane", names, "a tube", ", since X = C00 R")
    x, curvature = membrane.reduced_curvature, membrane.spontaneous_curvature
    if x is None and curvature not in (None, "initial") and radius:
        x = float(curvature) * radius
    if x is not None and _is_resting_tube(case) and not -1 < x < 1:
        yield (
            f"membrane.{given[0]}",
            f"X = C00 R is {x:g}, but a tube is at rest only for X between −1 and 1",
        )
    flat = curvature == "initial" or (x is not None and abs(float(x) - 1) < 1e-12)
    if flat and case.coupling and case.coupling.bending == "stationary":
        yield (
            "coupling.bending",
            "'stationary' has no solution at X = 1 or with the 'initial' curvature. Give a number",
        )


def helfrich(surface: Calculus, director: Expr, zeta: Expr, moduli: Moduli) -> Expr:
    """σ − m C0 − m²/(2κ) + div(ζ d), which is κ/2 (C − C0)² + σ where it is stationary in ζ.

    The last term is m C after integration by parts, so it needs first derivatives only. Where ζ
    is free on a boundary it keeps the surface perpendicular to d there.
    """
    kappa, sigma, spontaneous = moduli
    m = zeta * ufl.dot(director, surface.normal)
    return sigma - m * spontaneous - m**2 / (2 * kappa) + surface.div(zeta * director)


def _own_curvature(state: FormState) -> Expr:
    """Where it jumps, as at a pancake's rim, a continuous one would converge at first order."""
    return state.reference.div(state.director) + state.data("curvature_offset")


def _no_moment(state: FormState, test: Expr, spontaneous: Expr) -> Form:
    """The equation of ζ on the initial shape, where ζ = 0."""
    excess = -spontaneous * ufl.dot(state.director, state.reference.normal) * test
    return state.reference.integral(excess + state.reference.div(test * state.director))


class Membrane(BuiltIn):
    rules = _moduli, _curvature

    def unknowns(self) -> Iterator[Unknown]:
        scales, dimension = self.problem.scales, self.problem.surface.points.shape[1]
        length, force = scales.length, scales.energy / scales.length
        yield Unknown.auxiliary(
            FLOW,
            scales.speed,
            size=dimension,
            test_scale=1 / force,
            accuracy=Accuracy(rate=1e-12),
            block="flow",
        )
        yield Unknown.auxiliary(
            SHAPE,
            length,
            variational=True,
            evolves=True,
            from_reference=True,
            accuracy=EVOLVING._replace(scale=1e-12),
            most_expected=1e-3,
            block="shape",
        )
        yield Unknown.auxiliary(
            "zeta", force, variational=True, dual_to="zeta", accuracy=Accuracy(), block="shape"
        )
        yield Unknown.auxiliary(
            "traction", force / length**2, test_scale=scales.time / length**3, block="flow"
        )

    def data(self) -> Iterator[Data]:
        """C00 at the nodes, and what the forms add to div d if C00 is the shape's own."""
        given, scale = material(self.problem.case).spontaneous_curvature, self.problem.scales.length
        for name, curvature in (
            ("rest_curvature", lambda state: state.data("rest_curvature")),
            ("curvature_offset", _own_curvature),
        ):

            def equation(state: FormState, test: Expr, curvature: Any = curvature) -> Form:
                return _no_moment(state, test, curvature(state))

            yield Data(name, 1 / scale, given or 0.0, equation if given is None else None)

    def fixed(self, reference: Reference) -> Iterator[tuple[str, Indices, int | slice]]:
        surface, ends = reference.surface, self.problem.ends
        for name in FLOW, SHAPE, "traction":
            yield name, ends.nodes(surface, "clamped", "hinged"), slice(None)
        if not GaussianRigidity.applies(self.problem.case):
            yield "zeta", ends.nodes(surface, "hinged"), 0
        for name, axis in ends.mirror_axes.items():
            yield FLOW, surface.ends[name], axis
        yield FLOW, poles(surface), 0
        if self.problem.case.pull is None:
            yield SHAPE, reference.held, 0

    def moduli(self, state: FormState) -> Moduli:
        given = material(self.problem.case)
        if state.at_nodes:
            spontaneous = state.data("rest_curvature")
        else:
            own = state.constant(given.spontaneous_curvature is None)
            spontaneous = own * state.reference.div(state.director) + state.data("curvature_offset")
        kappa, sigma = map(state.constant, (given.bending_modulus, given.tension))
        return Moduli(kappa, sigma, spontaneous)

    def energy(self, state: FormState) -> Expr:
        return helfrich(state.surface, state.director, state["zeta"], state.moduli)

    def virtual_power(self, state: FormState, w: Expr) -> Expr:
        given = material(self.problem.case)
        bulk, shear = map(state.constant, (given.bulk_viscosity, given.shear_viscosity))
        return state.surface.viscous_power(state[FLOW], w, shear, bulk)

    def equations(self, state: FormState) -> Iterator[Form]:
        surface, w, shift = state.surface, state.test(FLOW), state.test(SHAPE) * state.director
        force, moving = state["traction"] * surface.normal - state.marangoni, state.mesh_velocity
        # The variation holds each field fixed at the nodes, which drags it along the tangential
        # part of the director. Taking the whole force off the director's motion undoes that.
        yield surface.integral(
            state.virtual_power(w)
            + ufl.dot(force, w - shift)
            + ufl.dot(state[FLOW] - moving, surface.normal) * state.test("traction")
        )
        yield state.reference.integral(state.drag * ufl.dot(moving, shift))

    def totals(self, state: FormState) -> dict[str, Expr]:
        moment = state["zeta"] * ufl.dot(state.director, state.surface.normal)
        return {"bending": moment**2 / (2 * state.moduli.bending_modulus)}

    def measures(self, solution: Solution) -> dict[str, float]:
        sphere = 8 * math.pi * self.problem.scales.energy
        return {
            "bending_energy_over_8pi_kappa": solution.totals["bending"] / sphere,
            "energy_pN_nm": solution.totals["energy"],
            "bending_modulus_min_pN_nm": solution.moduli.bending_modulus.min(),
            "tension_min_pN_per_nm": solution.moduli.tension.min(),
        }

    def point_data(self, solution: Solution) -> dict[str, Floats]:
        kappa, _, spontaneous = solution.moduli
        tilt = (node_normals(solution.surface) * solution.reference.director).sum(axis=1)
        return {
            "velocity_nm_per_s": solution.values[FLOW],
            "displacement_nm": solution.surface.points - solution.reference.origin,
            "curvature_per_nm": spontaneous + solution.values["zeta"] * tilt / kappa,
        }


class RigidMembrane(BuiltIn):
    """The energy by which species sort on a shape that stays. There C is div d, at every point."""

    @classmethod
    def applies(cls, case: Case) -> bool:
        return case.model.mechanics == "rigid" and bool(case.species)

    def moduli(self, state: FormState) -> Moduli:
        given = material(self.problem.case)
        own = state.constant(given.spontaneous_curvature is None)
        kappa, sigma, spontaneous = map(
            state.constant, (given.bending_modulus, given.tension, given.spontaneous_curvature or 0)
        )
        return Moduli(kappa, sigma, spontaneous + own * state.surface.div(state.director))

    def energy(self, state: FormState) -> Expr:
        kappa, sigma, spontaneous = state.moduli
        return kappa / 2 * (state.surface.div(state.director) - spontaneous) ** 2 + sigma

    def measures(self, solution: Solution) -> dict[str, float]:
        return {"energy_pN_nm": solution.totals["energy"]}

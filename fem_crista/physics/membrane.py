"""A fluid membrane: Helfrich's bending energy, and Boussinesq–Scriven surface flow.

The description is arbitrary Lagrangian–Eulerian (ALE). The lipids flow with the velocity v through
a mesh whose nodes move only along a director d, by ξ d, so that the mesh follows the shape and not
the flow. The four unknowns are:

    ξ    the shape: the displacement of the mesh along d
    v    the flow
    ζ    the bending moment M = κ (C − C0), as M = ζ d·n
    Λ    the traction: the energy's derivative by a normal displacement, per area

So the energy exerts the normal force −Λ n. UFL finds that derivative. The director is a smooth unit
vector near the normal of the reference surface, and stays fixed while the membrane moves.

The energy is in `helfrich`, and the flow and the mesh motion are in `Membrane.equations`.
"""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from fem_crista.case.material import TUBES, material
from fem_crista.case.schema import Case
from fem_crista.configuration.reference import Reference
from fem_crista.frames import Floats
from fem_crista.inputs.key_tables import (
    Faults,
    exactly_one,
    given_keys,
    missing_key_faults,
)
from fem_crista.inputs.units import describe
from fem_crista.laws import Moduli
from fem_crista.mesh.measures import node_normals, poles
from fem_crista.physics.gaussian_rigidity import GaussianRigidity
from fem_crista.symbolic import Expr, Form, ufl
from fem_crista.terms.form_state import Data, FormState
from fem_crista.terms.guarantees import ALL_SHORTCUTS, PAPER_PHYSICS, Guarantees
from fem_crista.terms.model_term import FixedValues, ModelTerm
from fem_crista.terms.solution import Solution
from fem_crista.terms.unknowns import (
    EVOLVING,
    FLOW,
    MOMENT,
    SHAPE,
    Accuracy,
    EnergyRole,
    SolverSettings,
    Unknown,
)

if TYPE_CHECKING:  # it imports UFL
    from fem_crista.fem.calculus import Calculus


def _is_resting_tube(case: Case) -> bool:
    """Whether a case is a tube whose radius is fixed by the balance of tension and bending."""
    return (
        case.geometry.kind in TUBES
        and case.model.mechanics != "rigid"
        and not case.model.scaffold
        and getattr(case.membrane, "spontaneous_curvature", None) != "initial"
    )


def _moduli_faults(case: Case) -> Faults:
    """Yield each key of the moduli and viscosities that is missing, or is one too many."""
    membrane = case.membrane
    if membrane is None or case.model.mechanics == "rigid":
        return
    viscosities = ["bulk_viscosity", "shear_viscosity"]
    yield from missing_key_faults(
        membrane, "membrane", viscosities, f"and is {describe('pN*s/nm')}"
    )
    if _is_resting_tube(case):
        why = ": at rest, σ0 = κ0 (1 − X²) / 2R² gives the other"
        yield from exactly_one(membrane, "membrane", ["tension", "bending_modulus"], "a tube", why)
        if membrane.tension == 0:
            yield "membrane.tension", "must be > 0 on a tube, or κ0 would be 0"
        return
    yield from missing_key_faults(
        membrane, "membrane", ["bending_modulus"], "except on a tube at rest"
    )
    if case.model.area == "free":
        yield from missing_key_faults(
            membrane, "membrane", ["tension"], "while model.area is 'free'"
        )
    if case.coupling and case.coupling.tension and not membrane.tension:
        yield "coupling.tension", "is a share of membrane.tension, so that must be > 0"


def _tube_curvature_faults(case: Case) -> Faults:
    """Yield the faults of a tube's spontaneous curvature, which may be given as C00 or as X."""
    membrane, radius = case.membrane, case.geometry.radius
    if membrane is None or case.geometry.kind not in TUBES:
        return
    names = ["reduced_curvature", "spontaneous_curvature"]
    given = given_keys(membrane, *names)
    if len(given) == 2 or _is_resting_tube(case):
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


def helfrich(
    surface: "Calculus", director: Expr, zeta: Expr, moduli: Moduli, applied_moment: Expr = 0
) -> Expr:
    """Return Helfrich's energy per area, κ/2 (C − C0)² + σ, in a mixed form with the moment M.

    The form is σ − M C0 − M²/(2κ) + M C, which equals the energy where it is stationary in M. With
    M = ζ d·n, integration by parts turns M C into div(ζ d), so that only first derivatives are
    needed. That is why ζ is the unknown. The same step leaves the boundary term ζ d·ν, with the
    conormal ν. So where ζ is free on a boundary, the surface stays perpendicular to d.

    If another energy exerts the `applied_moment` M₁, then M = κ (C − C0) + M₁, and M₁²/(2κ) is
    added.

    Reference: Helfrich, Z. Naturforsch. C 28, 693 (1973).
    """
    kappa, sigma, spontaneous = moduli
    moment = zeta * ufl.dot(director, surface.normal)
    complementary = (moment**2 - applied_moment**2) / (2 * kappa)
    return sigma - moment * spontaneous - complementary + surface.div(zeta * director)


def _initial_curvature(state: FormState) -> Expr:
    """Return the initial shape's curvature, as the divergence of its director plus a correction.

    The curvature may jump, as at a pancake's rim, where a continuous function would converge at
    first order only.
    """
    return state.reference.div(state.director) + state.data("curvature_offset")


def _zero_moment_residual(state: FormState, test: Expr, spontaneous: Expr) -> Form:
    """Return the weak form of C = C0 on the initial shape, which is ζ's equation at ζ = 0."""
    excess = -spontaneous * ufl.dot(state.director, state.reference.normal) * test
    return state.reference.integral(excess + state.reference.div(test * state.director))


class Membrane(ModelTerm):
    """A membrane that moves: Helfrich bending and tension, and Boussinesq–Scriven viscosity."""

    rules = _moduli_faults, _tube_curvature_faults

    @classmethod
    def applies(cls, case: Case) -> bool:
        """Whether the case lets the shape move."""
        return case.model.mechanics != "rigid"

    @property
    def guarantees(self) -> Guarantees:
        return PAPER_PHYSICS

    def unknowns(self) -> Iterator[Unknown]:
        """Yield the flow v, the shape ξ, the moment ζ and the traction Λ."""
        scales, dimension = self.problem.scales, self.problem.surface.points.shape[1]
        length, force = scales.length, scales.energy / scales.length
        yield Unknown(
            FLOW,
            scales.speed,
            size=dimension,
            solver=SolverSettings(
                accuracy=Accuracy(rate=1e-12), block="flow", test_scale=1 / force
            ),
        )
        yield Unknown(
            SHAPE,
            length,
            evolves=True,
            is_from_reference=True,
            role=EnergyRole(is_varied=True),
            solver=SolverSettings(
                accuracy=EVOLVING._replace(scale=1e-12), block="shape", largest_expected=1e-3
            ),
        )
        yield Unknown(
            MOMENT,
            force,
            role=EnergyRole(is_varied=True, dual_to=MOMENT),
            solver=SolverSettings(block="shape"),
        )
        yield Unknown(
            "traction",
            force / length**2,
            solver=SolverSettings(accuracy=None, block="flow", test_scale=scales.time / length**3),
        )

    def data(self) -> Iterator[Data]:
        """Yield C00 at the nodes, and what the forms add to div d to get C00 within the cells.

        If C00 is the initial shape's own curvature, both follow from a moment of zero there.
        """
        given = material(self.problem.case).spontaneous_curvature
        scale = 1 / self.problem.scales.length
        if given is not None:
            yield Data("rest_curvature", scale, given)
            yield Data("curvature_offset", scale, given)
            return

        def at_nodes(state: FormState, test: Expr) -> Form:
            return _zero_moment_residual(state, test, state.data("rest_curvature"))

        def in_cells(state: FormState, test: Expr) -> Form:
            return _zero_moment_residual(state, test, _initial_curvature(state))

        yield Data("rest_curvature", scale, equation=at_nodes)
        yield Data("curvature_offset", scale, equation=in_cells)

    def fixed(self, reference: Reference) -> Iterator[FixedValues]:
        """Yield the Dirichlet conditions of the ends, the axis and a held tip."""
        surface, ends = reference.surface, self.problem.ends
        for name in FLOW, SHAPE, "traction":
            yield name, ends.nodes(surface, "clamped", "hinged"), slice(None)
        if not GaussianRigidity.applies(self.problem.case):
            yield MOMENT, ends.nodes(surface, "hinged"), 0
        for name, axis in ends.mirror_axes.items():
            yield FLOW, surface.ends[name], axis
        yield FLOW, poles(surface), 0
        if self.problem.case.pull is None:
            yield SHAPE, reference.held, 0

    def moduli(self, state: FormState) -> Moduli:
        """Return κ0, σ0 and C00, to which the other terms add."""
        given = material(self.problem.case)
        if state.at_nodes:
            spontaneous = state.data("rest_curvature")
        else:
            is_initial = state.constant(given.spontaneous_curvature is None)
            spontaneous = is_initial * state.reference.div(state.director)
            spontaneous += state.data("curvature_offset")
        kappa, sigma = map(state.constant, (given.bending_modulus, given.tension))
        return Moduli(kappa, sigma, spontaneous)

    def energy(self, state: FormState) -> Expr:
        """Return Helfrich's energy per area, with the moduli of all terms together."""
        return helfrich(
            state.surface, state.director, state[MOMENT], state.moduli, state.applied_moment
        )

    def _elastic_moment(self, state: FormState) -> Expr:
        """Return κ (C − C0), which is the whole moment less what other energies exert."""
        return state[MOMENT] * ufl.dot(state.director, state.surface.normal) - state.applied_moment

    def curvature(self, state: FormState) -> Expr:
        """Return C = C0 + (M − M₁)/κ, with any applied moment M₁. It needs no second derivative."""
        kappa, _, spontaneous = state.moduli
        return spontaneous + self._elastic_moment(state) / kappa

    def virtual_power(self, state: FormState, w: Expr) -> Expr:
        """Return the power per area of the Boussinesq–Scriven stress, in a virtual flow w.

        That is 2 η_s ε(v):ε(w) + (η_b − η_s) div v div w, where ε is the tangential strain rate.
        """
        given = material(self.problem.case)
        bulk, shear = map(state.constant, (given.bulk_viscosity, given.shear_viscosity))
        return state.surface.viscous_power(state[FLOW], w, shear, bulk)

    def equations(self, state: FormState) -> Iterator[Form]:
        """Yield the weak forms of the surface flow, the shape and the ALE mesh motion.

        With the test functions w, ξ̃ and Λ̃, and with −f the force per area on the membrane:

            flow          ∫ viscous power(v, w) + f·w = 0
            shape         δL(ξ̃) − ∫ f·d ξ̃ = 0
            mesh motion   ∫ (v − ẋ)·n Λ̃ = 0

        The variation δL of all terms' Lagrangian is added by `forms.stationary_lagrangian`. The
        three equations are the first form that is yielded. The second is an artificial drag on the
        shape, which acts only in pseudo-time.
        """
        surface, w = state.surface, state.test(FLOW)
        virtual_shift = state.test(SHAPE) * state.director
        f = state["traction"] * surface.normal - state.marangoni
        # The shape's equation has all of f, and not Λ n alone. A shift along a tilted director also
        # slides the nodal fields along the surface, and δL includes the Marangoni work of that.
        flow_and_shape = state.virtual_power(w) + ufl.dot(f, w - virtual_shift)
        normal_slip = ufl.dot(state[FLOW] - state.mesh_velocity, surface.normal)
        mesh_motion = normal_slip * state.test("traction")
        yield surface.integral(flow_and_shape + mesh_motion)
        yield state.reference.integral(state.drag * ufl.dot(state.mesh_velocity, virtual_shift))

    def totals(self, state: FormState) -> dict[str, Expr]:
        """Return the bending energy κ/2 (C − C0)² per area."""
        return {"bending": self._elastic_moment(state) ** 2 / (2 * state.moduli.bending_modulus)}

    def measures(self, solution: Solution) -> dict[str, float]:
        """Return the total energy, the bending energy over a sphere's, and the least κ and σ."""
        of_sphere = 8 * math.pi * self.problem.scales.energy
        return {
            "bending_energy_over_8pi_kappa": solution.totals["bending"] / of_sphere,
            "energy_pN_nm": solution.totals["energy"],
            "bending_modulus_min_pN_nm": solution.moduli.bending_modulus.min(),
            "tension_min_pN_per_nm": solution.moduli.tension.min(),
        }

    def point_data(self, solution: Solution) -> dict[str, Floats]:
        """Return the velocity, the displacement and the curvature at the nodes."""
        kappa, _, spontaneous = solution.moduli
        cosines = (node_normals(solution.surface) * solution.reference.director).sum(axis=1)
        elastic_moment = solution.values[MOMENT] * cosines - solution.applied_moment
        return {
            "velocity_nm_per_s": solution.values[FLOW],
            "displacement_nm": solution.surface.points - solution.reference.origin,
            "curvature_per_nm": spontaneous + elastic_moment / kappa,
        }


class RigidMembrane(ModelTerm):
    """Helfrich's energy on a rigid shape, by which species sort. The curvature C is div d."""

    @classmethod
    def applies(cls, case: Case) -> bool:
        """Whether the case has species on a rigid shape."""
        return case.model.mechanics == "rigid" and bool(case.species)

    @property
    def guarantees(self) -> Guarantees:
        return ALL_SHORTCUTS

    def moduli(self, state: FormState) -> Moduli:
        """Return κ0, σ0 and C00, to which the species add."""
        given = material(self.problem.case)
        is_initial = state.constant(given.spontaneous_curvature is None)
        kappa, sigma, spontaneous = map(
            state.constant, (given.bending_modulus, given.tension, given.spontaneous_curvature or 0)
        )
        return Moduli(kappa, sigma, spontaneous + is_initial * state.curvature)

    def energy(self, state: FormState) -> Expr:
        """Return Helfrich's energy per area, κ/2 (C − C0)² + σ."""
        kappa, sigma, spontaneous = state.moduli
        return kappa / 2 * (state.curvature - spontaneous) ** 2 + sigma

    def measures(self, solution: Solution) -> dict[str, float]:
        """Return the total energy, as a column of history.csv."""
        return {"energy_pN_nm": solution.totals["energy"]}

"""Lipids and proteins that each cover a fraction φ of the area, and add to κ, C0 and κ_G.

A mobile species obeys the Cahn–Hilliard equation, with the energy g(φ) + b/2 |∇φ|², where g is the
Flory–Huggins free energy. Its chemical potential μ is the multiplier that keeps the species in
place while the shape varies:

    g = (kT/a) [ φ ln(φ/φ̄) + (1 − φ) ln((1 − φ)/(1 − φ̄)) − χ (φ − φ̄)² ]
    d/dt ∫ φ q + ∫ [ (D a / kT) φ (1 − φ) ∇μ − φ (v − ẋ) ]·∇q = 0,      δ(E − ∫ μ φ)/δφ = 0

So −μ φ is a tension, −φ ∇μ is a Marangoni force, and the energy falls by what flow and diffusion
dissipate. A fixed species is attached to the mesh, and thins out as the mesh stretches.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from fem_crista.case.material import material
from fem_crista.case.schema import Case
from fem_crista.case.species import (
    RULES,
    edge_width,
    fastest_demixing,
    fixed_shaping_species,
    mobile,
    pressure_scale,
)
from fem_crista.case.tables.species import SpeciesKeys
from fem_crista.configuration.patterns import pattern_logits
from fem_crista.frames import Floats
from fem_crista.laws import Moduli
from fem_crista.mesh.measures import (
    edge_midpoint_deviations,
    integral_of,
    pieces,
    split_into_pieces,
)
from fem_crista.mesh.surface import Surface
from fem_crista.physics.compressibility import compressible_flow_warning
from fem_crista.symbolic import Expr, Form, ufl
from fem_crista.terms.form_state import Density, FormState
from fem_crista.terms.guarantees import ALL_SHORTCUTS, Guarantees, SolverHints
from fem_crista.terms.model_term import ModelTerm
from fem_crista.terms.solution import Solution, Values
from fem_crista.terms.transforms import Logit
from fem_crista.terms.unknowns import EXPONENT, Balance, EnergyRole, SolverSettings, Unknown

# Where a fraction in the middle of an edge departs this far from the mean of its ends, its error
# is about 0.01.
_ROUGH = 0.04
_FULL = 1.001  # a fixed species may start at 1, and is measured to about this
# The least mobility, as a share of that at the mean fraction. Without such a floor, μ would be
# arbitrary where a species is absent or packed.
_LEAST_MOBILITY = 1e-4
# The artificial diffusion near saturation spreads a jump over this many squared edge lengths.
_SMOOTHING = 16.0
_NEGLIGIBLE_FLOW = 0.01  # the rate at which flow spreads a species, over that of diffusion
_NOISE_WAVES = 64  # the plane waves whose sum is the initial noise


def _noise(surface: Surface, shortest: float, seed: int) -> Floats:
    """Return smooth noise of rms 1 at the nodes, as a sum of random plane waves.

    Their wavelengths run from the size of the shape down to `shortest`.
    """
    random, points = np.random.default_rng(seed), surface.points
    longest = max(2 * np.ptp(points, axis=0).max(), shortest)
    directions = random.normal(size=(_NOISE_WAVES, points.shape[1]))
    numbers = 2 * np.pi / np.geomspace(shortest, longest, _NOISE_WAVES)
    waves = directions * (numbers / np.linalg.norm(directions, axis=1))[:, None]
    phases = random.uniform(0, 2 * np.pi, _NOISE_WAVES)
    values = np.cos((points - points.min(axis=0)) @ waves.T + phases).sum(axis=1)
    return (values - values.mean()) / values.std()


def _potential_name(species: SpeciesKeys) -> str:
    """Return the name of the unknown that holds a mobile species' chemical potential."""
    return f"{species.label} potential"


def _logit(species: SpeciesKeys) -> Logit:
    """Return the logit transform with which a mobile species' fraction is stored."""
    return Logit(mean=float(species.fraction or 0))


class Species(ModelTerm):
    """All of a case's [[species]]: the mobile ones as unknowns, the fixed ones as given fields."""

    rules = RULES

    @classmethod
    def applies(cls, case: Case) -> bool:
        return bool(case.species)

    @property
    def guarantees(self) -> Guarantees:
        """All shortcuts that remain safe. A mobile species is nonlinear, and may form domains."""
        are_fixed = not mobile(self.problem.case)
        return replace(
            ALL_SHORTCUTS,
            linearisable=are_fixed,
            unique_steady_state=are_fixed,
            linear_transport=are_fixed,
            gentle_onset=False,
        )

    @property
    def hints(self) -> SolverHints:
        """Whether a fixed species bends the membrane, and how fast a mobile one may demix."""
        case = self.problem.case
        remedy = "If a species forms domains, they may merge ever more slowly: run in time."
        return SolverHints(
            bends_where_attached=bool(fixed_shaping_species(case)),
            fastest_growth=max((fastest_demixing(case, s) for s in mobile(case)), default=0.0),
            steady_remedy=remedy if mobile(case) else "",
        )

    def check(self) -> None:
        """Refuse a pattern that cannot be made, and warn if a species has no reason to sort."""
        case = self.problem.case
        _ = self._patterns
        if material(case).spontaneous_curvature is None and any(s.curvature for s in mobile(case)):
            self.problem.warnings.append(
                "With the 'initial' spontaneous curvature every place is equally relaxed, so no "
                "species sorts by the initial shape. Give membrane.spontaneous_curvature a value."
            )

    def _fraction_unknown(self, species: SpeciesKeys) -> Unknown:
        """Return the unknown φ of a mobile species, which is stored as its logit."""
        return Unknown(
            species.output,
            1.0,
            evolves=True,
            transform=_logit(species),
            balance=Balance(
                diffusivity=float(species.diffusivity or 0),
                is_fickian=False,
                is_advected=True,
                warns_if_rough=False,
            ),
            solver=SolverSettings(
                accuracy=EXPONENT._replace(scale=1e-13),
                rows_of=_potential_name(species),
                is_exponent=True,
            ),
            totals_as=(f"{species.label}_area_nm2", f"{species.label}_balance_error"),
        )

    def fields(self) -> Iterator[Unknown]:
        """Yield the area fraction φ of each mobile species."""
        return map(self._fraction_unknown, mobile(self.problem.case))

    def unknowns(self) -> Iterator[Unknown]:
        """Yield the chemical potential μ of each mobile species."""
        for species in mobile(self.problem.case):
            scale = pressure_scale(self.problem.case, species)
            yield Unknown(
                _potential_name(species),
                scale,
                role=EnergyRole(dual_to=species.output, drives_marangoni_flow=True),
                solver=SolverSettings(
                    accuracy=None,
                    rows_of=species.output,
                    test_scale=1 / (scale * self.problem.scales.length**2),
                ),
            )

    @cached_property
    def _patterns(self) -> dict[str, Floats]:
        """The initial logit at the nodes of each mobile species that is placed, by output name."""
        problem = self.problem
        return {
            species.output: _logit(species).from_portable(pattern_logits(problem, index), 1.0)
            for index, species in enumerate(problem.case.species)
            if species.is_mobile and not species.lies_evenly and not self._is_taken_over(species)
        }

    def _is_taken_over(self, species: SpeciesKeys) -> bool:
        """Whether a mobile species starts as an earlier run has left it."""
        return self.problem.start is not None and species.output in self.problem.start.values

    def _initial_logit(self, species: SpeciesKeys, number: int) -> Floats:
        """Return a species' pattern plus seeded noise, shifted to each piece's mean fraction."""
        from scipy.optimize import brentq

        surface, fraction = self.problem.start_shape, self._fraction_unknown(species)
        shortest = min(2 * self.problem.sizing.length, 4 * edge_width(self.problem.case, species))
        logit = float(species.noise or 0) * _noise(surface, shortest, number)
        logit += self._patterns.get(species.output, 0.0)

        def excess(shift: float, piece: Surface) -> float:
            """Return the area that the species covers beyond its mean, after a uniform shift."""
            mean = integral_of(piece, 0 * logit, fraction.value)
            return integral_of(piece, logit + shift, fraction.value) - mean

        shifts = [
            brentq(excess, -10, 10, (piece,), xtol=1e-15) for piece in split_into_pieces(surface)
        ]
        return logit + np.array(shifts)[pieces(surface)]

    def initial_arrays(self) -> dict[str, Floats]:
        """Return the initial logit at the nodes, of each mobile species that starts unevenly."""
        return {
            species.output: self._initial_logit(species, number)
            for number, species in enumerate(mobile(self.problem.case))
            if species.noise or species.output in self._patterns
        }

    def quantities(self, state: FormState) -> dict[str, Expr]:
        """Return the fraction of each fixed species, so that `state[name]` offers that too."""
        fixed = (species for species in self.problem.case.species if not species.is_mobile)
        return {species.output: state.density(species.output) for species in fixed}

    def weighted_sum(self, state: FormState, name: str) -> Expr:
        """Return the sum of one key, such as "curvature", weighted by each species' fraction."""
        return sum(
            state.constant(getattr(species, name) or 0.0) * state[species.output]
            for species in self.problem.case.species
        )

    def _mixing(self, state: FormState, species: SpeciesKeys) -> Expr:
        """Return a species' Flory–Huggins free energy g per area, which is zero at its mean."""
        phi, logit = state[species.output], state.stored(species.output)
        mean, interaction = map(state.constant, (species.fraction, species.interaction or 0.0))
        # The same as φ ln(φ/φ̄) + (1 − φ) ln((1 − φ)/(1 − φ̄)), and its slope in φ is the logit.
        entropy = phi * logit - ufl.ln(1 - mean + mean * ufl.exp(logit))
        scale = state.constant(pressure_scale(self.problem.case, species))
        return scale * (entropy - interaction * (phi - mean) ** 2)

    def moduli(self, state: FormState) -> Moduli:
        """Return what the species add to κ and C0, and their energies of mixing as a tension."""
        case = self.problem.case
        return Moduli(
            state.constant(material(case).bending_modulus) * self.weighted_sum(state, "bending"),
            sum(self._mixing(state, species) for species in mobile(case)),
            self.weighted_sum(state, "curvature"),
        )

    def energy(self, state: FormState) -> Expr | None:
        """Return the gradient energy b/2 |∇φ|² of the mobile species."""
        squares = []
        for species in mobile(self.problem.case):
            slope = state.surface.grad(state[species.output])
            stiffness = state.constant(species.gradient_stiffness or 0.0)
            squares.append(stiffness * ufl.dot(slope, slope) / 2)
        return sum(squares) if squares else None

    def constraint(self, state: FormState) -> Density | None:
        """Return −Σ μ φ, whose multipliers μ hold the mobile species while the shape varies."""
        shares = [-state[_potential_name(s)] * state[s.output] for s in mobile(self.problem.case)]
        return Density(sum(shares)) if shares else None

    def osmotic_tension(self, solution: Solution) -> Floats | float:
        """Return the tension −Σ μ φ of the mobile species, at the nodes."""
        values = solution.values
        return -sum(
            values[_potential_name(s)] * values[s.output] for s in mobile(self.problem.case)
        )

    def fluxes(self, state: FormState) -> dict[str, Expr]:
        """Return the Cahn–Hilliard flux −(D a / kT) φ (1 − φ) ∇μ of each mobile species."""
        found = {}
        for species in mobile(self.problem.case):
            phi, mean = state[species.output], state.constant(species.fraction)
            mobility = (1 - _LEAST_MOBILITY) * phi * (1 - phi) + _LEAST_MOBILITY * mean * (1 - mean)
            slope = state.surface.grad(state.stored(_potential_name(species)))  # in kT/a
            found[species.output] = -state.constant(species.diffusivity) * mobility * slope
        return found

    def _artificial_diffusion(self, state: FormState, species: SpeciesKeys) -> Form:
        """Return an artificial diffusion of a species' logit, which acts only near saturation.

        Where a species with a gradient stiffness becomes packed, its logit jumps. This spreads the
        jump over a few cells. It vanishes at the mean fraction.
        """
        phi, mean = state[species.output], state.constant(species.fraction)
        floor = state.constant(_logit(species).floor)
        room, usual = phi * (1 - phi), mean * (1 - mean)
        scale = (
            bool(species.gradient_stiffness)
            * _SMOOTHING
            * pressure_scale(self.problem.case, species)
        )
        saturation = floor / (room + floor) * (usual - room) / (usual + room)
        weight = state.constant(scale) * floor * saturation**2
        fields = state.stored(species.output), state.test(_potential_name(species))
        slopes = ufl.dot(*map(state.surface.grad, fields))
        return state.surface.integral(weight * state.reference.squared_edge_length * slopes)

    def equations(self, state: FormState) -> Iterator[Form]:
        """Yield the equation μ = δE/δφ of each mobile species' chemical potential."""
        for species in mobile(self.problem.case):
            definition = state.stationarity(_potential_name(species))
            yield definition + self._artificial_diffusion(state, species)

    def totals(self, state: FormState) -> dict[str, Expr]:
        """Return each fixed species' fraction, whose integral is the area that it covers."""
        return {f"{name} total": fraction for name, fraction in self.quantities(state).items()}

    def point_data(self, solution: Solution) -> dict[str, Floats]:
        """Return the fraction of every species at the nodes, by its output name."""
        return {
            s.output: (solution.values if s.is_mobile else solution.attached)[s.output]
            for s in self.problem.case.species
        }

    def measures(self, solution: Solution) -> dict[str, float]:
        """Return each species' least and largest fraction, its area and its molecules."""
        found: dict[str, float] = {}
        fractions = self.point_data(solution)
        for species in self.problem.case.species:
            name, area = species.output, solution.totals[f"{species.output} total"]
            found |= {f"{name}_min": fractions[name].min(), f"{name}_max": fractions[name].max()}
            found[f"{species.label}_area_nm2"] = area
            if species.molecular_area:
                found[f"{species.label}_count"] = area / species.molecular_area
        return found

    def mode_fields(self, mode: Values, solution: Solution) -> dict[str, Floats]:
        """Return a mode's change of each fraction, which is φ (1 − φ) times that of its logit."""
        names = [species.output for species in mobile(self.problem.case)]
        fractions = solution.values
        return {f"mode_{n}": mode[n] * fractions[n] * (1 - fractions[n]) for n in names}

    def breakdown(self, solution: Solution) -> str | None:
        """Return why the model ends, if species have made κ ≤ 0 or a fraction exceeds 1."""
        fractions = self.point_data(solution)
        softening = sum(s.bending * fractions[s.output] for s in self.problem.case.species)
        if not self.problem.moves and np.min(softening) <= -1:
            return (
                "the bending modulus κ falls to zero or below, which is outside the model. Weaken "
                "the species' bending"
            )
        for name, fraction in fractions.items():
            if fraction.max() > _FULL:
                return (
                    f"{name} exceeds 1, since this fixed species has crowded as it follows the "
                    "mesh. Lower its fraction, or give it a diffusivity"
                )
        return None

    def rate_warnings(self) -> Iterator[str]:
        """Warn where a compressible flow evens out a species faster than diffusion does.

        The species' osmotic pressure drives a flow that dilutes it, at the rate
        φ kT / (a (1 − φ) (η_b + η_s)) whatever the wavelength. A bilayer has no such flow.
        """
        case = self.problem.case
        if not self.problem.moves or case.model.area == "inextensible":
            return
        viscosity = material(case).bulk_viscosity + material(case).shear_viscosity
        for species in mobile(case):
            phi = float(species.fraction or 0)
            by_flow = phi / (1 - phi) * pressure_scale(case, species) / viscosity
            longest_wave = np.pi / self.problem.surface.span
            by_diffusion = float(species.diffusivity or 0) * longest_wave**2
            if by_flow > _NEGLIGIBLE_FLOW * by_diffusion:
                yield compressible_flow_warning(
                    case.model.area,
                    f"the species {species.name} at about {by_flow:.2g} / s, beside "
                    f"{by_diffusion:.2g} / s by diffusion",
                )

    def warnings(self, solution: Solution) -> Iterator[str]:
        """Warn of a fraction that the mesh does not resolve, and of fractions that sum above 1."""
        fractions = self.point_data(solution)
        for species in mobile(self.problem.case):
            roughness = np.abs(
                edge_midpoint_deviations(solution.surface, fractions[species.output])
            ).max()
            if roughness > _ROUGH:
                yield (
                    f"The mesh is too coarse for {species.output}, which bends by {roughness:.2g} "
                    "along one edge. Lower mesh.size, or raise its gradient_stiffness."
                )
        most = np.max(sum(fractions.values()))
        if most > _FULL:
            yield (
                f"The fractions of the species add up to {most:.3g} in places. Each has its own "
                "entropy, so the model lets them overlap."
            )

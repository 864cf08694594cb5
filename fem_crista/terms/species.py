"""Lipids and proteins that each cover a fraction φ of the area, and add to κ, C0 and κ_G.

A mobile one has the energy g(φ) + b/2 |∇φ|², and its chemical potential μ is the multiplier that
keeps it in place while the shape varies:

    g = (kT/a) [ φ ln(φ/φ̄) + (1 − φ) ln((1 − φ)/(1 − φ̄)) − χ (φ − φ̄)² ]
    d/dt ∫ φ q + ∫ [ (D a / kT) φ (1 − φ) ∇μ − φ (v − ẋ) ]·∇q = 0,      δ(E − ∫ μ φ)/δφ = 0

So −μ φ is a tension, −φ ∇μ drives the flow, and the energy falls by what flow and diffusion
dissipate. A fixed one is attached to the mesh, and thins out as that stretches.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import numpy as np

from fem_crista.frames import Floats
from fem_crista.inputs import kinds, limits
from fem_crista.inputs.key_tables import Curvature, Faults, Unused, key, needed, required
from fem_crista.inputs.kinds import NOT_NEGATIVE, POSITIVE, Number, Range
from fem_crista.inputs.units import Quantity, in_unit
from fem_crista.laws import Moduli, ufl
from fem_crista.mesh.measuring import bulges, integral_of, pieces, split
from fem_crista.mesh.surface import Surface
from fem_crista.terms.built_in import EXPONENT, BuiltIn, Density, Unknown
from fem_crista.terms.material import material, temperature_faults
from fem_crista.terms.placement import Place

if TYPE_CHECKING:
    from ufl import Form
    from ufl.core.expr import Expr

    from fem_crista.case.schema import Case
    from fem_crista.model.diagnostics import Solution
    from fem_crista.model.state import FormState

FRACTION = "_fraction"
_TAKEN = "proton", "bound_proton", "charge"  # their counts and balances are outputs already
CRITICAL_INTERACTION = 2.0
# Where a fraction in the middle of an edge departs this far from the mean of its ends, its error
# is about 0.01.
_ROUGH = 0.04
_FULL = 1.001  # a fixed species may start at 1, and is measured to about this
# Of the mobility at the mean. Without it μ would be arbitrary where a species is absent or packed.
_LEAST_MOBILITY = 1e-4
_SMOOTHING = 16.0  # squared edges
_FAR = 0.3  # typical lengths: beyond, two ways to rest differ by a percent or more
_WAVES = 64  # in the noise


class SpeciesKeys(Place):
    """A lipid or a protein. With a `diffusivity` it is mobile and starts evenly spread. Without,
    it is fixed, and is placed with the same keys as the sources."""

    name: Annotated[str, kinds.Name()] = required("For the outputs, and for what follows it.")
    fraction: Annotated[float | None, Number(range=Range(0, 1, open_below=True))] = key(
        "Of the area. Mobile: its mean. Fixed: its peak, unless `file` lists the proteins."
    )
    molecular_area: Annotated[Quantity | None, Number(("nm^2",), POSITIVE)] = key(
        "a. Required if it is mobile or listed in a `file`; else it only gives the count."
    )
    curvature: Curvature = key("What it adds to C0 at a fraction of 1. Default 0.")
    bending: Annotated[float, Number()] = key("Likewise, δκ/κ0.", 0.0)
    gaussian_modulus: Annotated[Quantity | None, Number(("pN*nm",))] = key(
        "Likewise, what it adds to κ_G. Default 0."
    )
    diffusivity: Annotated[Quantity | None, Number(("nm^2/s",), POSITIVE)] = key("D.")
    interaction: Annotated[float | None, Number()] = key(
        "Mobile: χ. Above 2 it can demix by itself. Default 0."
    )
    gradient_stiffness: Annotated[Quantity | None, Number(("pN*nm",), NOT_NEGATIVE)] = key(
        "Mobile: b, which gives a domain's edge its width and its line tension. Default 0."
    )
    noise: Annotated[float | None, Number(range=Range(0, 1))] = key(
        "Mobile: the rms of a smooth, repeatable disturbance of ln(φ / (1 − φ)) at the start, "
        "from which domains can grow. Default 0."
    )

    @property
    def is_mobile(self) -> bool:
        return self.diffusivity is not None

    @property
    def label(self) -> str:
        return re.sub(r"\W+", "_", self.name.strip())

    @property
    def output(self) -> str:
        """Of its fraction, which a `State` has under this name too."""
        return self.label + FRACTION


def mobile(case: Case) -> list[SpeciesKeys]:
    return [species for species in case.species if species.is_mobile]


def bending_in_place(case: Case) -> list[SpeciesKeys]:
    """The fixed species that act on the shape."""
    fixed = (species for species in case.species if not species.is_mobile)
    return [s for s in fixed if s.curvature or s.bending or s.gaussian_modulus]


def named(case: Case, name: str) -> SpeciesKeys:
    return next(species for species in case.species if species.name == name)


def pressure_scale(case: Case, species: SpeciesKeys) -> float:
    """kT/a, in pN/nm."""
    assert case.membrane is not None and species.molecular_area is not None
    return in_unit(1.0, "kT", "pN*nm", case.membrane.temperature) / species.molecular_area


def edge_width(case: Case, species: SpeciesKeys) -> float:
    """The w of tanh(x / w) at the edge of a domain near the critical point. Infinite below it."""
    excess = (species.interaction or 0) - CRITICAL_INTERACTION
    if excess <= 0:
        return math.inf
    return math.sqrt((species.gradient_stiffness or 0) / (excess * pressure_scale(case, species)))


def fastest_demixing(case: Case, species: SpeciesKeys) -> float:
    """The growth rate of the fastest wave in a flat mixture with φ = 1/2, per s."""
    excess = max((species.interaction or 0) - CRITICAL_INTERACTION, 0)
    return float(species.diffusivity or 0) * excess / (4 * edge_width(case, species) ** 2)


def unused_species_keys(case: Case) -> Unused:
    for index, species in enumerate(case.species):
        if species.is_mobile:
            keys, reason = list(Place.model_fields), "by a species that has a diffusivity"
        else:
            keys, reason = ["interaction", "gradient_stiffness", "noise"], "without a diffusivity"
            if species.file is not None:
                yield [f"species.{index}.fraction"], "with a file, where each protein covers its a"
        yield [f"species.{index}.{name}" for name in keys], reason


def _amounts(case: Case) -> Faults:
    if len(case.species) > limits.MAX_SPECIES:
        yield "species", f"the limit is {limits.MAX_SPECIES} species"
    for index, species in enumerate(case.species):
        path = f"species.{index}"
        if species.is_mobile:
            yield from needed(species, path, ["fraction", "molecular_area"], "with a diffusivity")
            if species.fraction == 1:
                yield f"{path}.fraction", "must be below 1 for a mobile species"
            if (species.interaction or 0) > CRITICAL_INTERACTION and not species.gradient_stiffness:
                yield (
                    f"{path}.gradient_stiffness",
                    "must be > 0 with an interaction above 2, or domains would be infinitely fine",
                )
        elif species.file is None:
            yield from needed(species, path, ["fraction"], "unless a file lists the proteins")
        else:
            yield from needed(species, path, ["molecular_area"], "with a file")


def _names(case: Case) -> Faults:
    labels = [species.label for species in case.species if species.name]
    for index, label in enumerate(labels):
        if label in (*labels[:index], *_TAKEN) or not label.strip("_"):
            yield (
                f"species.{index}.name",
                "this name is taken, or has no letter or digit. Change it",
            )


def _surroundings(case: Case) -> Faults:
    if mobile(case):
        yield from temperature_faults(case, "a mobile species")
    bends = any(species.curvature or species.bending for species in case.species)
    if (
        bends
        and case.model.mechanics == "rigid"
        and not (case.membrane and case.membrane.bending_modulus)
    ):
        yield "membrane.bending_modulus", "is required by a species' curvature or bending"


def _noise(surface: Surface, shortest: float, seed: int) -> Floats:
    """Of rms 1: plane waves from the size of the shape down to the wavelength `shortest`."""
    random, points = np.random.default_rng(seed), surface.points
    longest = max(2 * np.ptp(points, axis=0).max(), shortest)
    directions = random.normal(size=(_WAVES, points.shape[1]))
    numbers = 2 * np.pi / np.geomspace(shortest, longest, _WAVES)
    waves = directions * (numbers / np.linalg.norm(directions, axis=1))[:, None]
    phases = random.uniform(0, 2 * np.pi, _WAVES)
    values = np.cos((points - points.min(axis=0)) @ waves.T + phases).sum(axis=1)
    return (values - values.mean()) / values.std()


def _potential(species: SpeciesKeys) -> str:
    return f"{species.label} potential"


class Species(BuiltIn):
    rules = _amounts, _names, _surroundings

    @classmethod
    def applies(cls, case: Case) -> bool:
        return bool(case.species)

    def check(self) -> None:
        case = self.problem.case
        if material(case).spontaneous_curvature is None and any(s.curvature for s in mobile(case)):
            self.problem.warnings.append(
                "With the 'initial' spontaneous curvature every place is equally relaxed, so no "
                "species sorts by the initial shape. Give membrane.spontaneous_curvature a value."
            )

    def _fraction(self, species: SpeciesKeys) -> Unknown:
        return Unknown(
            species.output,
            "",
            1.0,
            diffusivity=float(species.diffusivity or 0),
            advected=True,
            marangoni=False,
            mean=species.fraction,
            rows_of=_potential(species),
            exponent=True,
            accuracy=EXPONENT._replace(scale=1e-13),
            totals_as=(f"{species.label}_area_nm2", f"{species.label}_balance_error"),
        )

    def fields(self) -> Iterator[Unknown]:
        return map(self._fraction, mobile(self.problem.case))

    def unknowns(self) -> Iterator[Unknown]:
        for species in mobile(self.problem.case):
            scale = pressure_scale(self.problem.case, species)
            yield Unknown.auxiliary(
                _potential(species),
                scale,
                marangoni=True,
                dual_to=species.output,
                rows_of=species.output,
                test_scale=1 / (scale * self.problem.scales.length**2),
            )

    def _seed(self, species: SpeciesKeys, number: int) -> Floats:
        """Its noise, shifted so that each piece has the mean fraction."""
        from scipy.optimize import brentq

        surface, fraction = self.problem.surface, self._fraction(species)
        shortest = min(2 * self.problem.sizing.length, 4 * edge_width(self.problem.case, species))
        noise = float(species.noise or 0) * _noise(surface, shortest, number)

        def excess(shift: float, piece: Surface) -> float:
            mean = integral_of(piece, 0 * noise, fraction.value)
            return integral_of(piece, noise + shift, fraction.value) - mean

        shifts = [brentq(excess, -10, 10, (piece,), xtol=1e-15) for piece in split(surface)]
        return noise + np.array(shifts)[pieces(surface)]

    def seeds(self) -> dict[str, Floats]:
        numbered = enumerate(mobile(self.problem.case))
        return {s.output: self._seed(s, number) for number, s in numbered if s.noise}

    def quantities(self, state: FormState) -> dict[str, Expr]:
        fixed = (species for species in self.problem.case.species if not species.is_mobile)
        return {species.output: state.density(species.output) for species in fixed}

    def share(self, state: FormState, name: str) -> Expr:
        """The sum of one key over all species, weighted by their fractions."""
        return sum(
            state.constant(getattr(species, name) or 0.0) * state[species.output]
            for species in self.problem.case.species
        )

    def _mixing(self, state: FormState, species: SpeciesKeys) -> Expr:
        """g."""
        phi, logit = state[species.output], state.stored(species.output)
        mean, interaction = map(state.constant, (species.fraction, species.interaction or 0.0))
        # The same as φ ln(φ/φ̄) + (1 − φ) ln((1 − φ)/(1 − φ̄)), and its slope in φ is the logit.
        entropy = phi * logit - ufl.ln(1 - mean + mean * ufl.exp(logit))
        scale = state.constant(pressure_scale(self.problem.case, species))
        return scale * (entropy - interaction * (phi - mean) ** 2)

    def moduli(self, state: FormState) -> Moduli:
        case = self.problem.case
        return Moduli(
            state.constant(material(case).bending_modulus) * self.share(state, "bending"),
            sum(self._mixing(state, species) for species in mobile(case)),
            self.share(state, "curvature"),
        )

    def energy(self, state: FormState) -> Expr | None:
        squares = [
            state.constant(species.gradient_stiffness or 0.0) * ufl.dot(slope, slope) / 2
            for species in mobile(self.problem.case)
            for slope in [state.surface.grad(state[species.output])]
        ]
        return sum(squares) if squares else None

    def constraint(self, state: FormState) -> Density | None:
        shares = [-state[_potential(s)] * state[s.output] for s in mobile(self.problem.case)]
        return Density(sum(shares)) if shares else None

    def tension(self, solution: Solution) -> Floats | float:
        """−Σ μ φ, at the nodes."""
        values = solution.values
        return -sum(values[_potential(s)] * values[s.output] for s in mobile(self.problem.case))

    def fluxes(self, state: FormState) -> dict[str, Expr]:
        found = {}
        for species in mobile(self.problem.case):
            phi, mean = state[species.output], state.constant(species.fraction)
            mobility = (1 - _LEAST_MOBILITY) * phi * (1 - phi) + _LEAST_MOBILITY * mean * (1 - mean)
            slope = state.surface.grad(state.stored(_potential(species)))  # in kT/a
            found[species.output] = -state.constant(species.diffusivity) * mobility * slope
        return found

    def _smoothing(self, state: FormState, species: SpeciesKeys) -> Form:
        """Where a species with a gradient stiffness becomes packed, its logit jumps. This spreads
        the jump over a few cells. It vanishes at the mean, and is negligible until saturation."""
        phi, mean = state[species.output], state.constant(species.fraction)
        floor = state.constant(self._fraction(species).floor)
        room, usual = phi * (1 - phi), mean * (1 - mean)
        scale = (
            bool(species.gradient_stiffness)
            * _SMOOTHING
            * pressure_scale(self.problem.case, species)
        )
        saturation = floor / (room + floor) * (usual - room) / (usual + room)
        weight = state.constant(scale) * floor * saturation**2
        fields = state.stored(species.output), state.test(_potential(species))
        slopes = ufl.dot(*map(state.surface.grad, fields))
        return state.surface.integral(weight * state.reference.squared_edge * slopes)

    def equations(self, state: FormState) -> Iterator[Form]:
        for species in mobile(self.problem.case):
            yield state.stationarity(_potential(species)) + self._smoothing(state, species)

    def totals(self, state: FormState) -> dict[str, Expr]:
        return {f"{name} total": fraction for name, fraction in self.quantities(state).items()}

    def point_data(self, solution: Solution) -> dict[str, Floats]:
        return {
            s.output: (solution.values if s.is_mobile else solution.attached)[s.output]
            for s in self.problem.case.species
        }

    def measures(self, solution: Solution) -> dict[str, float]:
        found: dict[str, float] = {}
        fractions = self.point_data(solution)
        for species in self.problem.case.species:
            name, area = species.output, solution.totals[f"{species.output} total"]
            found |= {f"{name}_min": fractions[name].min(), f"{name}_max": fractions[name].max()}
            found[f"{species.label}_area_nm2"] = area
            if species.molecular_area:
                found[f"{species.label}_count"] = area / species.molecular_area
        return found

    def breakdown(self, solution: Solution) -> str | None:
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
                    f"{name} exceeds 1, since the membrane under this fixed species has shrunk. "
                    "Lower its fraction, or give it a diffusivity"
                )
        return None

    def warnings(self, solution: Solution) -> Iterator[str]:
        fractions = self.point_data(solution)
        for species in mobile(self.problem.case):
            roughness = np.abs(bulges(solution.surface, fractions[species.output])).max()
            if roughness > _ROUGH:
                yield (
                    f"The mesh is too coarse for {species.output}, which bends by {roughness:.2g} "
                    "along one edge. Lower mesh.size, or raise its gradient_stiffness."
                )
        moved = np.linalg.norm(solution.surface.points - solution.reference.origin, axis=1)
        for species in bending_in_place(self.problem.case):
            if (
                np.average(moved, weights=fractions[species.output])
                > _FAR * self.problem.sizing.length
            ):
                yield (
                    f"The fixed species {species.name} has moved far with the mesh, so its place "
                    "and the shape depend on the way there, by a percent or more of their change. "
                    "No error estimate covers that. Short adaptive steps follow the true way."
                )
        if (most := np.max(sum(fractions.values()))) > _FULL:
            yield (
                f"The fractions of the species add up to {most:.3g} in places. Each has its own "
                "entropy, so the model lets them overlap."
            )

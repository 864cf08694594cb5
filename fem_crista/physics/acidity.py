"""The pH of the protons on the membrane, and the buffers that bind them.

    pH = ph − log10(n / H),    n = H + h,    θ = n / (n + K),    K = H 10^(ph − pka)

H is what a water layer holds at the lumen's pH, and θ is the protonated share of a buffer's sites.
With protons in the lumen and no layer, n / H stands for [H] beside the membrane over that at rest.
"""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_crista.case.acidity import (
    felt_protons,
    has_lumen_protons,
    has_ph,
    has_surface_protons,
    resting_density,
)
from fem_crista.case.material import per_area
from fem_crista.case.schema import Case
from fem_crista.case.species import species_named
from fem_crista.case.tables.species import SpeciesKeys
from fem_crista.frames import Floats
from fem_crista.inputs.key_tables import Faults, given_keys, missing_key_faults
from fem_crista.mesh.measures import edge_midpoint_deviations, exact_samples
from fem_crista.symbolic import Expr, Form, expm1, ufl
from fem_crista.terms.context import TermContext
from fem_crista.terms.form_state import FormState
from fem_crista.terms.guarantees import ALL_SHORTCUTS, Guarantees
from fem_crista.terms.model_term import ModelTerm
from fem_crista.terms.solution import Solution, Values
from fem_crista.terms.unknowns import FLOW

LN10 = math.log(10)
# Where the pH in the middle of an edge departs this far from the mean of its ends, its error is
# about 0.005.
_ROUGH_PH = 0.03


@dataclass(frozen=True)
class Buffer:
    """Sites that bind protons in instant equilibrium, by the Langmuir isotherm θ = n / (n + K).

    Attributes:
        name: As in the case.
        sites: N, their mean density per nm² at the start.
        dissociation: K / H.
        species: The species on which the sites lie, or None if they are everywhere alike.
        protons: The name of the unknown protons that it binds.
    """

    name: str
    sites: float
    dissociation: float
    species: SpeciesKeys | None
    protons: str

    def protonated(self, u: Any = 0.0) -> Any:
        """Return the protonated share θ of the sites, where u = ln(n / H)."""
        return 1 / (1 + self.dissociation * np.exp(-u))

    def protonation_change(self, state: FormState) -> Expr:
        """Return θ less its value at n = H, free of cancellation however small that is."""
        u, dissociation = state.stored(self.protons), state.constant(self.dissociation)
        return dissociation / (1 + dissociation) * expm1(u) / (ufl.exp(u) + dissociation)

    def inverse_mean_fraction(self, state: FormState, problem: TermContext) -> Expr:
        """Return one over the initial mean fraction of the species that carries the sites."""
        assert self.species is not None
        if self.species.is_mobile:
            return state.constant(1 / float(self.species.fraction or 0))
        area = exact_samples(problem.surface).areas.sum()
        return state.constant(area / problem.distributions.totals[self.species.output])

    def bound_per_site(self, state: FormState, problem: TermContext) -> Expr:
        """Return the protons bound beyond those at n = H, per area and over the mean density N."""
        if self.species is None:
            return self.protonation_change(state)
        return (
            self.protonation_change(state)
            * self.inverse_mean_fraction(state, problem)
            * state[self.species.output]
        )


def buffers(case: Case) -> list[Buffer]:
    """Return the buffers on the membrane of a case, with their densities per nm²."""
    keys = case.protons
    if keys is None or keys.ph is None:
        return []
    return [
        Buffer(
            b.name,
            b.density * (keys.layer or 0)
            if b.density.base == "1/nm^3"
            else per_area(case, b.density),
            10 ** (keys.ph - b.pka),
            species_named(case, b.species) if b.species else None,
            felt_protons(case),
        )
        for b in keys.buffers
        if b.diffusivity is None
    ]


def buffer_capacity(case: Case) -> float:
    """Return β: how many protons are bound for each that stays mobile, near n = H."""
    slopes = [b.sites * b.dissociation * b.protonated() ** 2 for b in buffers(case)]
    return sum(slopes) / resting_density(case) if slopes else 0.0


def protonation_output(name: str) -> str:
    """Return the name of the output field that holds a buffer's protonated share."""
    return re.sub(r"\W+", "_", name.strip()) + "_protonated"


def _acidity_faults(case: Case) -> Faults:
    """Yield the keys that a pH or a buffer needs and lacks, and any buffer name that is doubled."""
    keys = case.protons
    if keys is None or keys.prescribed is not None:
        return
    if given := given_keys(keys, "ph", "layer") + ["buffers"] * bool(keys.buffers):
        needed = ["ph"] if has_lumen_protons(case) else ["ph", "layer"]
        yield from missing_key_faults(keys, "protons", needed, f"with protons.{given[0]}")
    names = [protonation_output(buffer.name) for buffer in keys.buffers if buffer.name]
    for index, name in enumerate(names):
        if name in names[:index]:
            yield f"protons.buffers.{index}.name", "another buffer has this name. Rename one"


def rough_ph_warnings(bend: float) -> Iterator[str]:
    """Warn if the pH departs from a straight line along one edge by as much as `bend`."""
    if bend > _ROUGH_PH:
        yield (
            f"The mesh is too coarse for the pH, which bends by {bend:.2g} along one edge. Lower "
            "mesh.size. `run --error-estimate` measures the error."
        )


class Acidity(ModelTerm):
    """The pH and the buffers of a case with `protons.ph`, whose stored unknown is u = ln(n / H)."""

    rules = (_acidity_faults,)

    @classmethod
    def applies(cls, case: Case) -> bool:
        return has_ph(case)

    @property
    def guarantees(self) -> Guarantees:
        return ALL_SHORTCUTS

    @property
    def _protons(self) -> str:
        """The name of the unknown protons that the membrane feels."""
        return felt_protons(self.problem.case)

    def _at_nodes(self, values: Values, solution: Solution) -> Floats:
        """Return the stored ln(n / H) of a state or a mode, at the membrane's nodes."""
        return self.problem.at_nodes(self._protons, values[self._protons], solution.surface)

    def ph(self, u: Any, constant: Any = float) -> Any:
        """Return the pH where ln(n / H) is u. For UFL, pass the state's `constant`."""
        assert self.problem.case.protons is not None
        return constant(self.problem.case.protons.ph) - u / LN10

    def quantities(self, state: FormState) -> dict[str, Expr]:
        """Return the local pH as UFL, so that `state["ph"]` offers it."""
        return {"ph": self.ph(state.stored(self._protons), state.constant)}

    def bound(self, state: FormState) -> dict[str, Expr]:
        """Return the protons per area that all buffers bind beyond those at rest: Σ N (θ − θ₀)."""
        amounts = [
            state.constant(b.sites) * b.bound_per_site(state, self.problem)
            for b in buffers(self.problem.case)
        ]
        return {self._protons: sum(amounts)} if amounts else {}

    def equations(self, state: FormState) -> Iterator[Form]:
        """Yield the transport of the protons that are bound to a species, which move with it.

        Mobile molecules also trade places, and so carry protons down the gradient of θ even where
        the species as a whole is at rest.
        """
        moves, grad = self.problem.moves, state.surface.grad
        for buffer in buffers(self.problem.case):
            species = buffer.species
            if species is None or not (species.is_mobile or moves):
                continue
            fraction, protonation_change = state[species.output], buffer.protonation_change(state)
            if species.is_mobile:
                flux = protonation_change * state.flux(species.output)
                flux -= state.constant(species.diffusivity) * fraction * grad(protonation_change)
                if moves:
                    flux += protonation_change * fraction * state[FLOW]
            else:
                flux = (
                    state.time_scaling(self._protons)
                    * protonation_change
                    * fraction
                    * state.mesh_velocity
                )
            sites = state.constant(buffer.sites) * buffer.inverse_mean_fraction(state, self.problem)
            yield state.surface.integral(-sites * ufl.dot(flux, grad(state.test(self._protons))))

    def totals(self, state: FormState) -> dict[str, Expr]:
        """Return the density of the protons that buffers bind, if the case has any buffer."""
        bound = self.bound(state)
        return {"bound protons": bound[self._protons]} if bound else {}

    def measures(self, solution: Solution) -> dict[str, float]:
        """Return the least and the largest pH, and the count of the protons that buffers bind."""
        ph, bound = (
            self.ph(self._at_nodes(solution.stored, solution)),
            solution.totals.get("bound protons"),
        )
        extremes = {"ph_min": ph.min(), "ph_max": ph.max()}
        return extremes | ({} if bound is None else {"bound_proton_count": bound})

    def point_data(self, solution: Solution) -> dict[str, Floats]:
        """Return the pH at the nodes."""
        return {"ph": self.ph(self._at_nodes(solution.stored, solution))}

    def derived(self, data: Mapping[str, Floats]) -> dict[str, Floats]:
        """Return the excess h and each buffer's protonated share, at the points of an output pH."""
        if "ph" not in data:
            return {}
        case, u = self.problem.case, (self.ph(0.0) - data["ph"]) * LN10
        shares = {protonation_output(b.name): b.protonated(u) for b in buffers(case)}
        if not has_surface_protons(case):
            return shares
        return {"h_per_nm2": resting_density(case) * np.expm1(u)} | shares

    def mode_fields(self, mode: Values, solution: Solution) -> dict[str, Floats]:
        """Return a mode's change of pH, on a rigid shape, where no displacement can show it."""
        return {} if self.problem.moves else {"mode_ph": -self._at_nodes(mode, solution) / LN10}

    def warnings(self, solution: Solution) -> Iterator[str]:
        """Warn if the mesh is too coarse for the pH."""
        bends = edge_midpoint_deviations(
            solution.surface, self._at_nodes(solution.stored, solution)
        )
        yield from rough_ph_warnings(np.abs(bends).max() / LN10)

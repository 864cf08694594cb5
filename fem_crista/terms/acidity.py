"""The pH of the protons on the membrane, and the buffers that bind them.

    pH = ph − log10(n / H),    n = H + h,    θ = n / (n + K),    K = H 10^(ph − pka)

H is what a water layer holds at the lumen's pH, and θ is the protonated share of a buffer's sites.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np

from fem_crista.frames import Floats
from fem_crista.inputs import kinds
from fem_crista.inputs.key_tables import DENSITY, Faults, Name, Table, key, needed, required, stated
from fem_crista.inputs.kinds import NOT_NEGATIVE, Number, Range
from fem_crista.inputs.units import Quantity, in_unit
from fem_crista.laws import ufl
from fem_crista.mesh.measures import bulges, exact_samples
from fem_crista.terms.built_in import FLOW, BuiltIn
from fem_crista.terms.material import per_area
from fem_crista.terms.species.keys import SpeciesKeys, named

if TYPE_CHECKING:
    from ufl import Form
    from ufl.core.expr import Expr

    from fem_crista.case.schema import Case
    from fem_crista.models.nonlinear.diagnostics import Solution
    from fem_crista.models.nonlinear.state import FormState

PH = Number(range=Range(0, 14))
LN10 = math.log(10)
# Where the pH in the middle of an edge departs this far from the mean of its ends, its error is
# about 0.005.
_ROUGH_PH = 0.03


class BufferKeys(Table):
    """Sites that bind protons at once. They stay, or follow a species, and need `protons.ph`."""

    name: Annotated[str, kinds.Name()] = required("For `coupling.buffer` and the outputs.")
    density: Annotated[Quantity, Number((*DENSITY, "1/nm^3"), NOT_NEGATIVE)] = required(
        "N. Per length only on tubes. A concentration is that within `protons.layer`."
    )
    pka: Annotated[float, PH] = required("The pH at which half of the sites are protonated.")
    species: Name = key(
        "The sites lie on this one of [[species]]. `density` is their initial mean."
    )


@dataclass(frozen=True)
class Buffer:
    name: str
    sites: float  # N, per nm²
    dissociation: float  # K / H
    carrier: SpeciesKeys | None

    def share(self, u: Any = 0.0) -> Any:
        """θ, where ln(n / H) is u."""
        return 1 / (1 + self.dissociation * np.exp(-u))

    def rise(self, state: FormState) -> Expr:
        """θ less its value at n = H, free of cancellation however small that is."""
        u, dissociation = state.stored("h"), state.constant(self.dissociation)
        excess = state["h"] / state.functions.scale["h"]
        return dissociation / (1 + dissociation) * excess / (ufl.exp(u) + dissociation)

    def per_fraction(self, state: FormState) -> Expr:
        """One over the initial mean fraction of its carrier."""
        assert self.carrier is not None
        problem = state.functions.problem
        if self.carrier.is_mobile:
            return state.constant(1 / float(self.carrier.fraction or 0))
        area = exact_samples(problem.surface).areas.sum()
        return state.constant(area / problem.distributions.totals[self.carrier.output])

    def gain(self, state: FormState) -> Expr:
        """The protons that it has bound since n = H, over N."""
        if self.carrier is None:
            return self.rise(state)
        return self.rise(state) * self.per_fraction(state) * state[self.carrier.output]


def has_ph(case: Case) -> bool:
    return case.protons is not None and case.protons.ph is not None


def resting_density(case: Case) -> float:
    """H, per nm²."""
    keys = case.protons
    assert keys is not None and keys.ph is not None and keys.layer is not None
    return in_unit(10**-keys.ph, "M", "1/nm^3") * keys.layer


def buffers(case: Case) -> list[Buffer]:
    keys = case.protons
    if keys is None or keys.ph is None or keys.layer is None:
        return []
    return [
        Buffer(
            b.name,
            b.density * keys.layer if b.density.base == "1/nm^3" else per_area(case, b.density),
            10 ** (keys.ph - b.pka),
            named(case, b.species) if b.species else None,
        )
        for b in keys.buffers
    ]


def buffer_capacity(case: Case) -> float:
    """β: how many protons are bound for each that stays mobile, near n = H."""
    slopes = [b.sites * b.dissociation * b.share() ** 2 for b in buffers(case)]
    return sum(slopes) / resting_density(case) if slopes else 0.0


def _output(name: str) -> str:
    return re.sub(r"\W+", "_", name.strip()) + "_protonated"


def _acidity(case: Case) -> Faults:
    keys = case.protons
    if keys is None or keys.prescribed is not None:
        return
    if given := stated(keys, "ph", "layer") + ["buffers"] * bool(keys.buffers):
        yield from needed(keys, "protons", ["ph", "layer"], f"with protons.{given[0]}")
    names = [_output(buffer.name) for buffer in keys.buffers if buffer.name]
    for index, name in enumerate(names):
        if name in names[:index]:
            yield f"protons.buffers.{index}.name", "another buffer has this name. Rename one"


class Acidity(BuiltIn):
    """The unknown of the protons is then u = ln(n / H)."""

    rules = (_acidity,)

    @classmethod
    def applies(cls, case: Case) -> bool:
        return has_ph(case)

    def ph(self, u: Any, constant: Any = float) -> Any:
        assert self.problem.case.protons is not None
        return constant(self.problem.case.protons.ph) - u / LN10

    def quantities(self, state: FormState) -> dict[str, Expr]:
        return {"ph": self.ph(state.stored("h"), state.constant)}

    def bound(self, state: FormState) -> dict[str, Expr]:
        amounts = [state.constant(b.sites) * b.gain(state) for b in buffers(self.problem.case)]
        return {"h": sum(amounts)} if amounts else {}

    def equations(self, state: FormState) -> Iterator[Form]:
        """What a species binds goes where it goes. Mobile molecules also trade places, and so
        carry protons down the gradient of θ even where the species is at rest."""
        moves, grad = self.problem.moves, state.surface.grad
        for buffer in buffers(self.problem.case):
            if (carrier := buffer.carrier) is None or not (carrier.is_mobile or moves):
                continue
            fraction, rise = state[carrier.output], buffer.rise(state)
            if carrier.is_mobile:
                flux = rise * state.flux(carrier.output)
                flux -= state.constant(carrier.diffusivity) * fraction * grad(rise)
                flux += rise * fraction * state[FLOW] if moves else 0 * flux
            else:
                flux = state.functions.time_scaling["h"] * rise * fraction * state.mesh_velocity
            sites = state.constant(buffer.sites) * buffer.per_fraction(state)
            yield state.surface.integral(-sites * ufl.dot(flux, grad(state.test("h"))))

    def totals(self, state: FormState) -> dict[str, Expr]:
        bound = self.bound(state)
        return {"bound protons": bound["h"]} if bound else {}

    def measures(self, solution: Solution) -> dict[str, float]:
        ph, bound = self.ph(solution.stored["h"]), solution.totals.get("bound protons")
        extremes = {"ph_min": ph.min(), "ph_max": ph.max()}
        return extremes | ({} if bound is None else {"bound_proton_count": bound})

    def point_data(self, solution: Solution) -> dict[str, Floats]:
        return {"ph": self.ph(solution.stored["h"])}

    def derived(self, data: Mapping[str, Floats]) -> dict[str, Floats]:
        if "ph" not in data:
            return {}
        case, u = self.problem.case, (self.ph(0.0) - data["ph"]) * LN10
        shares = {_output(b.name): b.share(u) for b in buffers(case)}
        return {"h_per_nm2": resting_density(case) * np.expm1(u)} | shares

    def warnings(self, solution: Solution) -> Iterator[str]:
        roughness = np.abs(bulges(solution.surface, solution.stored["h"])).max() / LN10
        if roughness > _ROUGH_PH:
            yield (
                f"The mesh is too coarse for the pH, which bends by {roughness:.2g} along one "
                "edge. Lower mesh.size. `run --error-estimate` measures the error."
            )

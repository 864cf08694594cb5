"""The formulas of a user's terms as plain numbers, from which the mesh sizes are estimated."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_crista.case.schema import Case
from fem_crista.chemistry.network import network
from fem_crista.frames import Floats
from fem_crista.laws import Moduli
from fem_crista.mesh.surface import Surface, sample
from fem_crista.symbolic import ufl
from fem_crista.terms.formulas.probe import (
    built_in_fields,
    placed_keys,
    pointwise_terms,
)
from fem_crista.terms.term import Term


@dataclass
class _PointState:
    """The `State` that a term's formulas read, with the constant values of a single point."""

    x: Any
    y: Any
    z: Any
    r: Any
    drive: Any
    curvature: Any
    area: float
    fields: Mapping[str, float]

    def __getitem__(self, name: str) -> Any:
        return ufl.as_ufl(float(self.fields[name]))

    def integral(self, density: Any) -> Any:
        """Return the integral that a density would have if it were uniform."""
        return ufl.as_ufl(density) * self.area


def _number(formula: Any) -> float:
    """Evaluate a UFL expression of constants."""
    return float(ufl.as_ufl(formula)(()))


class TermValues:
    """Evaluates all of a case's own terms, at one point and at full drive.

    The curvature is its mean over the surface. Outside the domain of a formula the result is NaN.

    Attributes:
        initial: The value of everything that `state[name]` offers, at the start.
        scales: The order of magnitude of each of the terms' own fields.
    """

    def __init__(self, case: Case, surface: Surface) -> None:
        """Collect the initial value of each field, and the area and mean curvature of `surface`."""
        terms = pointwise_terms(case)
        at = sample(surface)
        self._area = float(at.areas.sum())
        self._mean_curvature = float((at.total_curvature * at.areas).sum()) / self._area
        own = [field for term in terms for field in term.fields()]
        self.scales = {field.name: field.scale for field in own}
        self.initial = dict.fromkeys(built_in_fields(case), 0.0)
        self.initial |= {species.output: species.fraction or 0.0 for species in case.species}
        self.initial |= {field.name: field.initial for field in own}
        if case.protons is not None and case.protons.ph is not None:
            self.initial["ph"] = case.protons.ph
        self.initial |= {solute.unknown: c for solute, c in network(case).initial.items()}
        if case.energetics is not None:
            self.initial["potential"] = case.energetics.potential
        self._terms: list[Term] = [
            term._with(**{name: ufl.as_ufl(float(getattr(term, name))) for name in term._keys()})
            for term in terms
        ]

    def _state(self, point: Floats, fields: Mapping[str, float]) -> _PointState:
        """Return the state at a point (x, y, z) or (r, z) in nm, with the given field values."""
        x, y, z = point if len(point) == 3 else (point[0], 0.0, point[1])
        values = x, y, z, math.hypot(x, y), 1.0, self._mean_curvature
        constants = (ufl.as_ufl(float(value)) for value in values)
        return _PointState(*constants, area=self._area, fields=fields)  # type: ignore[misc]

    @property
    def placed(self) -> list[str]:
        """The dotted key of each `Placed` list."""
        return [f"{term._table()}.{name}" for term in self._terms for name in placed_keys(term)]

    def moduli(self, point: Floats, fields: Mapping[str, float]) -> Floats:
        """Return what the terms add to (κ, σ, C0) at a point. An energy per area counts as σ."""
        state, total = self._state(point, fields), np.zeros(3)
        try:
            for term in self._terms:
                if (moduli := term.moduli(state)) is not None:
                    total += [_number(value) for value in Moduli(*moduli)]
                if (energy := term.energy(state)) is not None:
                    total[1] += _number(energy)
        except (ArithmeticError, TypeError, ValueError):
            total[:] = np.nan
        return total

    def reactions(
        self, point: Floats, fields: Mapping[str, float], densities: Mapping[str, float]
    ) -> dict[str, float]:
        """Return the rate of change of each field at one point, to estimate its decay length.

        `densities` has the rate per area there of each `Placed` key, by its dotted name. The rates
        are NaN if the values lie outside a formula's domain, so that the caller can skip the point.
        """
        state, total = self._state(point, fields), dict.fromkeys(fields, 0.0)
        try:
            for term in self._terms:
                own = {n: ufl.as_ufl(densities[f"{term._table()}.{n}"]) for n in placed_keys(term)}
                for name, rate in term._with(**own).reactions(state).items():
                    total[name] += _number(rate)
        except (ArithmeticError, TypeError, ValueError):
            return dict.fromkeys(fields, math.nan)
        return total

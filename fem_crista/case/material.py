"""The membrane's constants, with the ones that the case leaves out derived. In nm, s and pN."""

import math
from dataclasses import dataclass

from fem_crista.case.schema import Case
from fem_crista.inputs.key_tables import Faults
from fem_crista.inputs.units import Quantity

TUBES = ("tube", "capped_tube")
_LIQUID = 250, 400  # K


@dataclass(frozen=True)
class Material:
    """κ0, σ0, C00, their changes at ĥ = 1, and the viscosities."""

    bending_modulus: float
    tension: float
    spontaneous_curvature: float | None  # None: the initial shape's own curvature
    bending_change: float
    tension_change: float
    curvature_change: float
    reference: float | None  # per nm²; None with no coupling, or one by titration
    bulk_viscosity: float
    shear_viscosity: float

    def reduced_curvature(self, radius: float) -> float:
        """X = C00 R on a tube."""
        return 1.0 if self.spontaneous_curvature is None else self.spontaneous_curvature * radius

    def flow_coupling(self, radius: float) -> float:
        """w_h = ∂w/∂ĥ on a tube: its gradient drives flow along the surface."""
        excess = (1 - self.reduced_curvature(radius)) / radius
        return (
            self.tension_change
            + excess**2 * self.bending_change / 2
            - self.bending_modulus * excess * self.curvature_change
        )

    def moment_coupling(self, radius: float) -> float:
        """m_h = ∂m/∂ĥ on a tube: it bends."""
        excess = (1 - self.reduced_curvature(radius)) / radius
        return excess * self.bending_change - self.bending_modulus * self.curvature_change


def tube_radius(case: Case) -> float | None:
    """R, for the shapes on which per-length and reduced values have a meaning."""
    return case.geometry.radius if case.geometry.kind in TUBES else None


def per_area(case: Case, value: Quantity) -> float:
    """A density per nm², or a sink rate in nm²/s, from either form that a tube accepts."""
    if value.base in ("1/nm^2", "nm^2/s"):
        return float(value)
    radius = tube_radius(case)
    assert radius is not None
    girth = 2 * math.pi * radius
    return value / girth if value.base == "1/nm" else value * girth


def temperature_faults(case: Case, user: str) -> Faults:
    if case.membrane is None or case.membrane.temperature is None:
        yield "membrane.temperature", f"is required with {user}, such as '310 K'"
    elif not _LIQUID[0] <= case.membrane.temperature <= _LIQUID[1]:
        yield "membrane.temperature", "water is not liquid there. Write '310 K' or '37 °C'"


def material(case: Case) -> Material:
    membrane, coupling, radius = case.membrane, case.coupling, tube_radius(case)
    if membrane is None:  # as a rigid shape may have
        return Material(0, 0, 0, 0, 0, 0, None, 0, 0)
    given = membrane.spontaneous_curvature
    curvature: float | None
    if radius and membrane.reduced_curvature is not None:
        curvature = membrane.reduced_curvature / radius
    elif isinstance(given, Quantity):
        curvature = float(given)
    else:
        curvature = None if given == "initial" else 0.0

    kappa, sigma = float(membrane.bending_modulus or 0), float(membrane.tension or 0)
    is_held = case.model.scaffold or case.model.mechanics == "rigid"
    if radius and curvature is not None and not is_held:
        resting_ratio = (1 / radius**2 - curvature**2) / 2
        if membrane.tension is None:
            sigma = kappa * resting_ratio
        else:
            kappa = sigma / resting_ratio

    d_kappa = d_sigma = d_curvature = 0.0
    if coupling is not None:
        d_sigma = coupling.tension * sigma
        d_curvature = float(coupling.curvature)
        if radius and not isinstance(coupling.curvature, Quantity):
            d_curvature /= radius
        if coupling.bending == "stationary":
            assert radius is not None and curvature is not None
            excess = 1 / radius - curvature
            d_kappa = 2 * (kappa * excess * d_curvature - d_sigma) / excess**2
        else:
            d_kappa = coupling.bending * kappa
    return Material(
        bending_modulus=kappa,
        tension=sigma,
        spontaneous_curvature=curvature,
        bending_change=d_kappa,
        tension_change=d_sigma,
        curvature_change=d_curvature,
        reference=per_area(case, coupling.reference) if coupling and coupling.reference else None,
        bulk_viscosity=float(membrane.bulk_viscosity or 0),
        shear_viscosity=float(membrane.shear_viscosity or 0),
    )


def tether_radius(case: Case) -> float:
    """√(κ / 2σ), or that which the force would draw. Infinite if the case does not tell."""
    if case.pull is None:
        return math.inf
    given, force = material(case), abs(case.pull.force or 0)
    tension = max(given.tension, (force / 2 / math.pi) ** 2 / (2 * given.bending_modulus))
    return math.sqrt(given.bending_modulus / (2 * tension)) if tension else math.inf

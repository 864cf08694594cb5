"""The membrane's constants, with the ones that the case leaves out derived. In nm, s and pN."""

import math
from dataclasses import dataclass

from fem_crista.case.schema import Case
from fem_crista.case.tables.membrane import MembraneKeys
from fem_crista.inputs.key_tables import Faults
from fem_crista.inputs.units import Quantity

TUBES = ("tube", "capped_tube")
_LIQUID = 250, 400  # K


@dataclass(frozen=True)
class Material:
    """The constants of a membrane in nm, s and pN. A change is that at ĥ = h / reference = 1.

    Attributes:
        bending_modulus: κ0.
        tension: σ0.
        spontaneous_curvature: C00, or None for the initial shape's own curvature.
        bending_change: δκ.
        tension_change: δσ.
        curvature_change: δC0.
        reference: The reference density of protons per nm². None with no coupling, or with a
            coupling to a buffer.
        bulk_viscosity: η_b, against changes of area.
        shear_viscosity: η_s.
    """

    bending_modulus: float
    tension: float
    spontaneous_curvature: float | None
    bending_change: float
    tension_change: float
    curvature_change: float
    reference: float | None
    bulk_viscosity: float
    shear_viscosity: float

    def reduced_curvature(self, radius: float) -> float:
        """Return X = C00 R for a tube of the given radius."""
        return 1.0 if self.spontaneous_curvature is None else self.spontaneous_curvature * radius

    def flow_coupling(self, radius: float) -> float:
        """Return w_h = ∂w/∂ĥ on a tube in pN/nm, where w is the energy per area.

        With a gradient of protons, it drives a Marangoni flow along the surface.
        """
        excess = (1 - self.reduced_curvature(radius)) / radius
        return (
            self.tension_change
            + excess**2 * self.bending_change / 2
            - self.bending_modulus * excess * self.curvature_change
        )

    def moment_coupling(self, radius: float) -> float:
        """Return m_h = ∂m/∂ĥ on a tube in pN, where m is the bending moment."""
        excess = (1 - self.reduced_curvature(radius)) / radius
        return excess * self.bending_change - self.bending_modulus * self.curvature_change


def tube_radius(case: Case) -> float | None:
    """Return the radius R in nm of a tube or a capped tube, and None for any other shape."""
    return case.geometry.radius if case.geometry.kind in TUBES else None


def per_area(case: Case, value: Quantity) -> float:
    """Return a density per nm², or a sink's rate in nm²/s, from either form that a tube accepts.

    A value per length of tube is converted with the tube's circumference.
    """
    if value.base in ("1/nm^2", "nm^2/s"):
        return float(value)
    radius = tube_radius(case)
    assert radius is not None
    girth = 2 * math.pi * radius
    return value / girth if value.base == "1/nm" else value * girth


def temperature_faults(case: Case, user: str) -> Faults:
    """Yield a fault if membrane.temperature is missing, or is not that of liquid water.

    `user` names what needs the temperature, for the message.
    """
    if case.membrane is None or case.membrane.temperature is None:
        yield "membrane.temperature", f"is required with {user}, such as '310 K'"
    elif not _LIQUID[0] <= case.membrane.temperature <= _LIQUID[1]:
        yield "membrane.temperature", "water is not liquid there. Write '310 K' or '37 °C'"


def _spontaneous_curvature(membrane: MembraneKeys, radius: float | None) -> float | None:
    """Return C00 per nm, or None for the initial shape's own. Only a tube has a `radius`."""
    if radius and membrane.reduced_curvature is not None:
        return membrane.reduced_curvature / radius
    given = membrane.spontaneous_curvature
    if isinstance(given, Quantity):
        return float(given)
    return None if given == "initial" else 0.0


def material(case: Case) -> Material:
    """Return the constants of a case's membrane, which are all 0 if it has no [membrane].

    A tube that nothing holds is at rest with σ0 = κ0 (1/R² − C00²) / 2, so either of σ0 and κ0
    gives the other.
    """
    membrane, coupling = case.membrane, case.coupling
    if membrane is None:  # as a rigid shape may have
        return Material(0, 0, 0, 0, 0, 0, None, 0, 0)
    radius = tube_radius(case)
    curvature = _spontaneous_curvature(membrane, radius)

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
            # This δκ makes `flow_coupling` zero.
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
    """Return the radius √(κ / 2σ) in nm of the tether that [pull] would draw.

    σ is the membrane's tension, or the tension f² / (8π²κ) at which a tether bears the force f,
    whichever is larger. The radius is infinite with no [pull], or with neither a tension nor a
    force.
    """
    if case.pull is None:
        return math.inf
    given, force = material(case), abs(case.pull.force or 0)
    tension = max(given.tension, (force / 2 / math.pi) ** 2 / (2 * given.bending_modulus))
    return math.sqrt(given.bending_modulus / (2 * tension)) if tension else math.inf

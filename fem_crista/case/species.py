"""The rules for the keys of [[species]], and the scales that follow from those keys."""

import math

from fem_crista.case.material import temperature_faults
from fem_crista.case.schema import Case
from fem_crista.case.tables.placement import Place
from fem_crista.case.tables.species import SpeciesKeys
from fem_crista.inputs import limits
from fem_crista.inputs.key_tables import Faults, Unused, missing_key_faults
from fem_crista.inputs.units import in_unit

_TAKEN = "proton", "bound_proton", "charge"  # their counts and balances are outputs already
_CRITICAL_INTERACTION = 2.0  # the Flory–Huggins χ above which a symmetric mixture demixes


def mobile(case: Case) -> list[SpeciesKeys]:
    """Return the species of a case that diffuse."""
    return [species for species in case.species if species.is_mobile]


def fixed_shaping_species(case: Case) -> list[SpeciesKeys]:
    """Return the species that do not diffuse, and change the curvature or a modulus."""
    fixed = (species for species in case.species if not species.is_mobile)
    return [s for s in fixed if s.curvature or s.bending or s.gaussian_modulus]


def species_named(case: Case, name: str) -> SpeciesKeys:
    """Return the species of a case that has the given name."""
    return next(species for species in case.species if species.name == name)


def pressure_scale(case: Case, species: SpeciesKeys) -> float:
    """Return kT/a in pN/nm, the scale of a species' mixing energy. a is its molecular area."""
    assert case.membrane is not None and species.molecular_area is not None
    return in_unit(1.0, "kT", "pN*nm", case.membrane.temperature) / species.molecular_area


def edge_width(case: Case, species: SpeciesKeys) -> float:
    """Return the width w in nm of a domain's edge, whose profile is tanh(x / w).

    This is the Cahn–Hilliard result near the critical point. It is infinite for a species that does
    not demix.
    """
    excess = (species.interaction or 0) - _CRITICAL_INTERACTION
    if excess <= 0:
        return math.inf
    return math.sqrt((species.gradient_stiffness or 0) / (excess * pressure_scale(case, species)))


def fastest_demixing(case: Case, species: SpeciesKeys) -> float:
    """Return the largest growth rate of spinodal decomposition, per s, on a plane at φ = 1/2."""
    excess = max((species.interaction or 0) - _CRITICAL_INTERACTION, 0)
    return float(species.diffusivity or 0) * excess / (4 * edge_width(case, species) ** 2)


def unused_species_keys(case: Case) -> Unused:
    """Yield the keys that each species ignores, being mobile or fixed, with the reason."""
    for index, species in enumerate(case.species):
        if species.is_mobile:
            keys = list(Place.model_fields) if species.lies_evenly else []
            reason = "by a mobile species that no key places"
        else:
            keys, reason = ["interaction", "gradient_stiffness", "noise"], "without a diffusivity"
            if species.is_listed:
                yield [f"species.{index}.fraction"], "with a file, where each protein covers its a"
        yield [f"species.{index}.{name}" for name in keys], reason


def _amount_faults(case: Case) -> Faults:
    """Yield the faults in the number of species, and in the keys that give each one's amount."""
    if len(case.species) > limits.MAX_SPECIES:
        yield "species", f"the limit is {limits.MAX_SPECIES} species"
    for index, species in enumerate(case.species):
        path = f"species.{index}"
        if species.is_mobile:
            yield from missing_key_faults(
                species, path, ["fraction", "molecular_area"], "with a diffusivity"
            )
            if species.fraction == 1:
                yield f"{path}.fraction", "must be below 1 for a mobile species"
            demixes = (species.interaction or 0) > _CRITICAL_INTERACTION
            if demixes and not species.gradient_stiffness:
                yield (
                    f"{path}.gradient_stiffness",
                    "must be > 0 with an interaction above 2, or domains would be infinitely fine",
                )
        elif not species.is_listed:
            yield from missing_key_faults(
                species, path, ["fraction"], "unless a file lists the proteins"
            )
        else:
            yield from missing_key_faults(species, path, ["molecular_area"], "with a file")


def _name_faults(case: Case) -> Faults:
    """Yield a fault for each species whose name cannot label its outputs unambiguously."""
    labels = [species.label for species in case.species if species.name]
    for index, label in enumerate(labels):
        if label in (*labels[:index], *_TAKEN) or not label.strip("_"):
            yield (
                f"species.{index}.name",
                "this name is taken, or has no letter or digit. Change it",
            )


def _membrane_faults(case: Case) -> Faults:
    """Yield a fault if [membrane] lacks the temperature or the modulus that a species needs."""
    if mobile(case):
        yield from temperature_faults(case, "a mobile species")
    bends = any(species.curvature or species.bending for species in case.species)
    if (
        bends
        and case.model.mechanics == "rigid"
        and not (case.membrane and case.membrane.bending_modulus)
    ):
        yield "membrane.bending_modulus", "is required by a species' curvature or bending"


RULES = _amount_faults, _name_faults, _membrane_faults

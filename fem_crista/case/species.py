"""The keys of a species, their rules, and the scales that follow from them."""

import math

from fem_crista.case.material import temperature_faults
from fem_crista.case.schema import Case
from fem_crista.case.tables.placement import Place
from fem_crista.case.tables.species import SpeciesKeys
from fem_crista.inputs import limits
from fem_crista.inputs.key_tables import Faults, Unused, needed
from fem_crista.inputs.units import in_unit

_TAKEN = "proton", "bound_proton", "charge"  # their counts and balances are outputs already
_CRITICAL_INTERACTION = 2.0


def mobile(case: Case) -> list[SpeciesKeys]:
    return [species for species in case.species if species.is_mobile]


def fixed_shaping_species(case: Case) -> list[SpeciesKeys]:
    """The fixed species that act on the shape."""
    fixed = (species for species in case.species if not species.is_mobile)
    return [s for s in fixed if s.curvature or s.bending or s.gaussian_modulus]


def species_named(case: Case, name: str) -> SpeciesKeys:
    return next(species for species in case.species if species.name == name)


def pressure_scale(case: Case, species: SpeciesKeys) -> float:
    """kT/a, in pN/nm."""
    assert case.membrane is not None and species.molecular_area is not None
    return in_unit(1.0, "kT", "pN*nm", case.membrane.temperature) / species.molecular_area


def edge_width(case: Case, species: SpeciesKeys) -> float:
    """The w of tanh(x / w) at the edge of a domain near the critical point. Infinite below it."""
    excess = (species.interaction or 0) - _CRITICAL_INTERACTION
    if excess <= 0:
        return math.inf
    return math.sqrt((species.gradient_stiffness or 0) / (excess * pressure_scale(case, species)))


def fastest_demixing(case: Case, species: SpeciesKeys) -> float:
    """The growth rate of the fastest wave in a flat mixture with φ = 1/2, per s."""
    excess = max((species.interaction or 0) - _CRITICAL_INTERACTION, 0)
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
            if (
                species.interaction or 0
            ) > _CRITICAL_INTERACTION and not species.gradient_stiffness:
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


RULES = _amounts, _names, _surroundings

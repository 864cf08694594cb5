"""The headline figures of a run, and the warnings that its numbers earn."""

import math
from typing import Any

import numpy as np

from fem_crista.case.acidity import has_ph
from fem_crista.case.material import material, tube_radius
from fem_crista.case.model_kinds import is_paper_model, model_kind
from fem_crista.physics.protons import Protons
from fem_crista.problem.problem import Problem

_LARGEST = (
    "h_max_per_nm",
    "h_max_per_nm2",
    "max_displacement_nm",
    "proton_balance_error",
    "charge_balance_error",
)
_SMALLEST = ("h_min_per_nm", "h_min_per_nm2")
_FINAL = ("min_gap_nm", "pull_height_nm", "area_nm2", "volume_nm3", "bending_energy_over_8pi_kappa")
MEASURABLE = (
    *("potential_mV", "atp_per_s", "pumped_per_s"),
    *("ph_min", "ph_max", "ph_at_pumps", "ph_at_synthases"),
)
_POTENTIALS = "potential_min_mV", "potential_max_mV"  # among several sealed membranes
_FINAL_PARTS = ("_multiplier_", "_force_", "energy_pN_nm")
# Where "small" ends, for u/R and for h/H.
SMALL = 0.1
TRY_NONLINEAR = 'These are the linear model\'s numbers; mechanics = "nonlinear" may give others.'


class Extremes:
    """The range of each measure over a run, in constant memory."""

    def __init__(self) -> None:
        self.low: dict[str, float] = {}
        self.high: dict[str, float] = {}

    def add(self, measures: dict[str, float]) -> None:
        if measures.get("r_min_nm", 0) > 0:
            measures = measures | {"bump_to_neck": measures["r_max_nm"] / measures["r_min_nm"]}
        for key, value in measures.items():
            if key not in self.low:
                self.low[key] = self.high[key] = value
            elif value < self.low[key]:
                self.low[key] = value
            elif value > self.high[key]:
                self.high[key] = value

    def state(self) -> dict[str, np.ndarray]:
        return {key: np.array([self.low[key], self.high[key]]) for key in self.low}

    def restore(self, state: dict[str, np.ndarray]) -> None:
        for key, (low, high) in state.items():
            self.low[key], self.high[key] = float(low), float(high)


def headline_values(
    problem: Problem, extremes: Extremes, final: dict[str, float]
) -> dict[str, Any]:
    low, high, found = extremes.low, extremes.high, {}
    if low.get("r_min_nm", 0) > 0:
        found["bump_to_neck"] = high["bump_to_neck"]
    own = [field for field in problem.fields if field.totals_as is None]
    largest = [key for field in own for key in (field.output("_max"), field.total_names[1])]
    found |= {key: high[key] for key in (*_LARGEST, *largest) if key in high}
    found |= {key: low[key] for key in (*_SMALLEST, *(f.output("_min") for f in own)) if key in low}
    last = [*_FINAL, *MEASURABLE, *_POTENTIALS, *(field.total_names[0] for field in own)]
    last += problem.output_means.values()
    if not problem.encloses_volume:
        last.remove("volume_nm3")
    for species in problem.case.species:
        last += [f"{species.output}_{end}" for end in ("min", "max")]
        last += [f"{species.label}_{total}" for total in ("area_nm2", "count")]
        if (error := f"{species.label}_balance_error") in high:
            found[error] = high[error]
    return found | {
        key: value
        for key, value in final.items()
        if key not in found and (key in last or any(part in key for part in _FINAL_PARTS))
    }


def _linear_warnings(problem: Problem, extremes: Extremes) -> list[str]:
    low, high, warnings = extremes.low, extremes.high, []
    reach = high["max_displacement_nm"] / problem.sizing.length
    kappa = material(problem.case).bending_modulus
    kappa_low, kappa_high = low["bending_modulus_min_pN_nm"], high["bending_modulus_max_pN_nm"]
    if reach > SMALL:
        radius = "radius" if tube_radius(problem.case) else "typical radius of curvature"
        warnings.append(
            f"The displacement reaches {reach:.0%} of the {radius}, beyond the linear range "
            f"(about {SMALL:.0%}). {TRY_NONLINEAR}"
        )
    if is_paper_model(problem.case) and low["r_min_nm"] <= 0:
        warnings.append(
            "The radius R + u_n falls to zero or below, so this is no shape and bump_to_neck "
            "is left out. Weaken the coupling."
        )
    if kappa_low <= 0:
        warnings.append(
            f"Protons drive the bending modulus κ negative, down to {kappa_low / kappa:.3g} κ0. "
            "The linear model goes on; the nonlinear one would stop."
        )
    elif not problem.case.species and max(kappa_high / kappa, kappa / kappa_low) > 2:
        warnings.append(
            f"The bending modulus ranges from {kappa_low / kappa:.3g} to {kappa_high / kappa:.3g} "
            "κ0, while the linear model takes its change to be small."
        )
    return warnings


def _proton_warnings(problem: Problem, extremes: Extremes) -> list[str]:
    case, baseline = problem.case, Protons.on(problem).baseline
    if case.protons is None or case.protons.prescribed is not None or has_ph(case):
        return []
    unit = "per_nm2"
    if is_paper_model(case):
        unit, baseline = "per_nm", baseline * 2 * math.pi * problem.sizing.length
    least, most = extremes.low[f"h_min_{unit}"], extremes.high[f"h_max_{unit}"]
    warnings, largest = [], max(most, -least)
    if baseline + least < -1e-6 * largest:
        warnings.append(
            f"The proton density H + h goes negative: h falls to {least:.3g} on a baseline H of "
            f"{baseline:.3g} {unit.replace('_', ' ')}. Raise protons.baseline or refine the run."
        )
    if largest > SMALL * baseline:
        ratio = f"reaches {largest / baseline:.2g}" if baseline else "has no bound, as H = 0"
        warnings.append(f"h/H is not small: it {ratio}. The paper's model takes it to be.")
    return warnings


def validity_warnings(problem: Problem, extremes: Extremes) -> list[str]:
    if not extremes.low:
        return []
    warnings = (
        _linear_warnings(problem, extremes) if model_kind(problem.case).is_first_order else []
    )
    tension = extremes.low.get("tension_min_pN_per_nm", 0)
    # With an area constraint only the sum of σ and the multiplier has a meaning.
    # A species that demixes lowers σ by its g, which is no sign of trouble.
    case = problem.case
    if tension < 0 and case.model.area == "free" and (case.coupling or case.terms):
        cause = "The terms" if case.terms else "Protons"
        cause += " and species" * any(species.is_mobile for species in case.species)
        warnings.append(f"{cause} drive the tension σ negative, down to {tension / 1e3:.3g} N/m.")
    return warnings + _proton_warnings(problem, extremes)

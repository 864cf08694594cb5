"""From the optimum of a fit to its result: values, errors, correlations and warnings."""

import itertools

import numpy as np

from fem_crista.analysis.fits.combinations import (
    Coupling,
    Optimum,
    named_combination,
    tube_couplings,
)
from fem_crista.analysis.fits.comparison import Comparison
from fem_crista.analysis.fits.measurements import Measurements
from fem_crista.analysis.fits.residuals import (
    chi_square_warnings,
    residual_statistics,
    residual_table,
    trend_warnings,
)
from fem_crista.analysis.fits.result import Estimate, Fit, estimate_text
from fem_crista.case.schedule import schedule
from fem_crista.case.schema import Case, law_of
from fem_crista.frames import Floats

type _Correlations = dict[str, dict[str, float | None]]

# Two keys whose correlation exceeds this in size earn a warning.
_CLOSE_CORRELATION = 0.99


def make_result(
    optimum: Optimum, data: Measurements, comparison: Comparison, scales: Floats, runs: int
) -> Fit:
    """Return the result of a fit, with the errors of its values and its warnings.

    Args:
        optimum: The least-squares solution.
        data: The measurements.
        comparison: The misfit at the optimum.
        scales: The size of the measured value behind each residual.
        runs: How many runs the search has made.
    """
    case = optimum.case_at(optimum.x)
    gradients = np.diag(optimum.slopes)
    parameters = {
        free.key: optimum.estimate(value, gradient, free.unit)
        for free, value, gradient in zip(optimum.free, optimum.values, gradients, strict=True)
    }
    combinations, warnings = _identifiability(optimum, parameters, data)
    correlations = _correlations(optimum, parameters)

    statistics = residual_statistics(data, comparison, optimum.sensitivity.rank) | {"runs": runs}
    if (law := law_of(case)) is not None:
        unwrapped = getattr(law, "func", law)  # as of a functools.partial
        statistics["law"] = getattr(unwrapped, "__name__", type(unwrapped).__name__)

    warnings += _correlation_warnings(correlations, has_m_h="m_h" in combinations)
    warnings += _time_warnings(case, data) + chi_square_warnings(statistics)
    warnings += comparison.warnings() + data.warnings
    warnings += trend_warnings(data, comparison.misfit, scales)
    return Fit(
        case=case,
        parameters=parameters,
        combinations=combinations,
        correlations=correlations,
        table=residual_table(data, comparison),
        outline=comparison.outline,
        statistics=statistics,
        warnings=warnings,
    )


def _identifiability(
    optimum: Optimum, parameters: dict[str, Estimate], data: Measurements
) -> tuple[dict[str, Estimate], list[str]]:
    """Return the combinations of keys that the data fix, and warnings of the keys left open.

    A key is left open if it has no effect, or if other keys can make up for its effect.
    """
    has_no_effect = optimum.sensitivity.has_no_effect
    measured = "radii" if data.kind == "radii" else "data"
    warnings = [
        f"The data do not fix {free.key}: it has no effect on these {measured}."
        for free in itertools.compress(optimum.free, has_no_effect)
    ]
    couplings = tube_couplings(optimum)
    combinations = {name: coupling.estimate for name, coupling in couplings.items()}
    confounded = [
        index
        for index, estimate in enumerate(parameters.values())
        if estimate.std is None and not has_no_effect[index]
    ]
    if confounded:
        fixed = _fixed_combinations(optimum, confounded, couplings)
        combinations |= fixed
        keys = " and ".join(optimum.free[index].key for index in confounded)
        values = " and ".join(f"{name} = {estimate_text(each)}" for name, each in fixed.items())
        warnings.append(
            f"The data cannot separate {keys}: the values given are one choice of many that fit "
            f"equally well. The data fix only {values}. Free fewer keys."
        )
    return combinations, warnings


def _fixed_combinations(
    optimum: Optimum, confounded: list[int], couplings: dict[str, Coupling]
) -> dict[str, Estimate]:
    """Return, by name, what the data fix about some free keys that they cannot separate.

    `confounded` has the indices of those keys. A tube's couplings are preferred, since they have a
    meaning. Products or sums of the keys are added if the couplings are too few.
    """
    fixed = {
        name: coupling.estimate
        for name, coupling in couplings.items()
        if coupling.gradient[confounded].any()
    }
    gradients = optimum.sensitivity.determined_combinations(confounded)
    if len(fixed) < len(gradients):
        fixed |= dict(named_combination(optimum, gradient) for gradient in gradients)
    return fixed


def _correlations(optimum: Optimum, parameters: dict[str, Estimate]) -> _Correlations:
    """Return the correlation of each pair of free keys, or None where either key is not fixed."""
    covariance = optimum.sensitivity.covariance
    is_fixed = [estimate.std is not None for estimate in parameters.values()]

    def correlation(i: int, j: int) -> float | None:
        """Return the correlation of the free keys with the indices i and j, if both are fixed."""
        if not (is_fixed[i] and is_fixed[j]):
            return None
        return float(covariance[i, j] / np.sqrt(covariance[i, i] * covariance[j, j]))

    correlations = {}
    for i, key in enumerate(parameters):
        correlations[key] = {other: correlation(i, j) for j, other in enumerate(parameters)}
    return correlations


def _correlation_warnings(correlations: _Correlations, has_m_h: bool) -> list[str]:
    """Return a warning for each pair of keys that correlate closely.

    If the fit has determined m_h, the warning for two couplings recommends that instead.
    """
    warnings = []
    for a, b in itertools.combinations(correlations, 2):
        correlation = correlations[a][b] or 0
        if abs(correlation) > _CLOSE_CORRELATION:
            text = f"The data barely separate {a} and {b}: their correlation is {correlation:.4f}."
            if has_m_h and a.startswith("coupling.") and b.startswith("coupling."):
                text += " m_h is the combination that bends the tube."
            warnings.append(text)
    return warnings


def _time_warnings(case: Case, data: Measurements) -> list[str]:
    """Return a warning if data with no times meet a run in time, or timed data a steady run."""
    if data.t is None and not case.time.steady:
        return [
            "The data have no column t_s, so they were fitted to the run's last state, at "
            f"t = {schedule(case).duration:g} s."
        ]
    if data.t is not None and case.time.steady:
        return [
            f"The data are of t = {data.t[0]:g} s, but were fitted to the steady state. If the "
            "shape was still moving then, give the case a duration."
        ]
    return []

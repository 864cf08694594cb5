"""The result of a fit: values, errors, what the data leave open, and the files."""

import itertools
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from fem_crista.analysis.fits.comparison import Comparison
from fem_crista.analysis.fits.free_keys import FreeKey
from fem_crista.analysis.fits.measurements import Measurements
from fem_crista.analysis.fits.sensitivity import Estimate, Sensitivity
from fem_crista.analysis.fits.slopes import linearised
from fem_crista.case.material import tube_radius
from fem_crista.case.schedule import schedule
from fem_crista.case.schema import Case, law_of
from fem_crista.errors import InputError
from fem_crista.frames import Floats
from fem_crista.inputs.units import suffix
from fem_crista.results import FORMAT

_CLOSE_CORRELATION = 0.99
# A misfit above this share of the radius exceeds the error of the mesh. If neighbouring residuals
# also correlate by this much, it is no noise.
_VISIBLE, _SYSTEMATIC = 1e-3, 0.3
_WHOLE_POWER = 2e-3  # the error of a power that differences give


@dataclass(frozen=True)
class Fit:
    """What `fit` found.

    Args:
        case: With the fitted values.
        parameters: For each free key its `value`, `unit` and `std`, None if the data leave it open.
        combinations: The same for m_h and w_h, and for what else is fixed where keys are not.
        correlations: Between the free keys.
        table: The columns of residuals.csv.
        outline: z and r of the fitted shape at the last time of the data, a row each.
        statistics: Of the residuals and the search.
        warnings: Read them.

    Example:
        >>> made = simulate(with_values(bulge, {"coupling.tension": -0.7})).frames[-1].columns
        >>> data = {name: made[name][::20] for name in ("z_nm", "r_nm")}
        >>> error = fit(bulge, data, ["coupling.tension"]).parameters["coupling.tension"].std
    """

    case: Case
    parameters: dict[str, Estimate]
    combinations: dict[str, Estimate]
    correlations: dict[str, dict[str, float | None]]
    table: dict[str, Floats]
    outline: Floats
    statistics: dict[str, Any]
    warnings: list[str]

    def summary(self) -> dict[str, Any]:
        """The contents of fit.json."""
        return {
            "format": FORMAT,
            "parameters": {key: asdict(item) for key, item in self.parameters.items()},
            "identifiable": all(item.std is not None for item in self.parameters.values()),
            "combinations": {name: asdict(item) for name, item in self.combinations.items()},
            "correlations": self.correlations,
            **self.statistics,
            "warnings": self.warnings,
        }


@dataclass(frozen=True)
class Optimum:
    """The best variables `x`, and the standard deviation `scatter` of a weighted residual."""

    free: list[FreeKey]
    x: Floats
    case_at: Callable[[Floats], Case]
    sensitivity: Sensitivity
    scatter: float

    @property
    def values(self) -> Floats:
        return np.array([key.magnitude(x) for key, x in zip(self.free, self.x, strict=True)])

    @property
    def slopes(self) -> Floats:
        return np.array([key.slope(x) for key, x in zip(self.free, self.x, strict=True)])

    def estimate(self, value: float, gradient: Floats, unit: str) -> Estimate:
        std = self.sensitivity.std(gradient)
        return Estimate(float(value), None if std is None else std * self.scatter, unit)


def describe(
    best: Optimum, data: Measurements, comparison: Comparison, sizes: Floats, runs: int
) -> Fit:
    gradients = np.diag(best.slopes)
    parameters = {
        free.key: best.estimate(best.values[i], gradients[i], free.unit)
        for i, free in enumerate(best.free)
    }
    stds, idle = [item.std for item in parameters.values()], best.sensitivity.idle
    tangled = [i for i, std in enumerate(stds) if std is None and not idle[i]]
    couplings = _tube_couplings(best)
    combinations = {name: estimate for name, (estimate, _) in couplings.items()}
    warnings = [
        f"The data do not fix {free.key}: it has no effect on these "
        f"{'radii' if data.kind == 'radii' else 'data'}."
        for free in itertools.compress(best.free, idle)
    ]
    if tangled:
        fixed = {n: item for n, (item, gradient) in couplings.items() if gradient[tangled].any()}
        if len(fixed) < len(rows := best.sensitivity.combinations(tangled)):
            fixed |= dict(_combination(best, row) for row in rows)
        combinations |= fixed
        warnings.append(
            f"The data cannot separate {' and '.join(best.free[i].key for i in tangled)}: the "
            "values given are one choice of many that fit equally well. The data fix only "
            f"{' and '.join(f'{name} = {estimate_text(item)}' for name, item in fixed.items())}. "
            "Free fewer keys."
        )
    correlations = _correlations(best, parameters)
    for a, b in itertools.combinations(parameters, 2):
        if abs(correlation := correlations[a][b] or 0) > _CLOSE_CORRELATION:
            better = " m_h is the combination that bends the tube." * ("m_h" in combinations)
            warnings.append(
                f"The data barely separate {a} and {b}: their correlation is {correlation:.4f}."
                + better * (a.startswith("coupling.") and b.startswith("coupling."))
            )
    case = best.case_at(best.x)
    statistics = _statistics(data, comparison, best.sensitivity.rank) | {"runs": runs}
    if (law := law_of(best.case_at(best.x))) is not None:
        named = getattr(law, "func", law)  # as of a functools.partial
        statistics["law"] = getattr(named, "__name__", type(named).__name__)
    warnings += _data_warnings(case, data, statistics) + comparison.warnings()
    warnings += data.warnings + _trend_warnings(data, comparison.misfit, sizes)
    table = _table(data, comparison)
    return Fit(
        case,
        parameters,
        combinations,
        correlations,
        table,
        comparison.outline,
        statistics,
        warnings,
    )


def _residual_names(data: Measurements) -> list[str]:
    """With their units. With several measured columns, each has its own."""
    several = len(data.measured) > 1
    names = [f"{c.name}_" * several + f"residual{suffix(c.base)}" for c in data.measured]
    return names or ["residual_nm"]


def _table(data: Measurements, comparison: Comparison) -> dict[str, Floats]:
    table, misfits = dict(data.table), comparison.misfit.reshape(data.shape).T
    if comparison.radial or not data.is_of_shape:
        for column, misfit in zip(data.measured, misfits, strict=True):
            table[f"{column.name}_fit{suffix(column.base)}"] = table[column.example] - misfit
    return table | dict(zip(_residual_names(data), misfits, strict=True))


def estimate_text(item: Estimate) -> str:
    if item.std is None:
        return f"{item.value:.6g} {item.unit}".strip() + " (not fixed by the data)"
    return f"{item.value:.6g} ± {item.std:.2g} {item.unit}".strip()


def _tube_couplings(best: Optimum) -> dict[str, tuple[Estimate, Floats]]:
    """m_h and w_h, which carry a tube's whole linear coupling, with their gradients."""
    case = best.case_at(best.x)
    coupled = any(free.key.startswith("coupling.") for free in best.free)
    if not (coupled and tube_radius(case)) or case.terms:
        return {}

    def couplings(x: Floats) -> Floats:
        """The two, and the size of the terms that make up each. NaN if the law has no slope."""
        trial = best.case_at(x)
        radius = tube_radius(trial) or 0
        if (membrane := linearised(trial, radius)) is None:
            return np.full(4, np.nan)
        size = (
            abs(membrane.bending_change) / radius
            + abs(membrane.tension_change) * radius
            + abs(membrane.curvature_change) * membrane.bending_modulus
        )
        both = membrane.moment_coupling(radius), membrane.flow_coupling(radius)
        return np.array([*both, size, size / radius])

    centre, step = couplings(best.x), 1e-6
    try:
        changes = np.array([couplings(best.x + step * e) - centre for e in np.eye(len(best.x))])
    except InputError:  # at the very edge of a key's range
        return {}
    if not np.isfinite(changes).all():
        return {}
    found = {}
    for i, (name, unit) in enumerate([("m_h", "pN"), ("w_h", "pN/nm")]):
        # Terms that cancel, as those of w_h under 'stationary', leave round-off.
        noise = max(1e-7 * np.abs(changes[:, i]).max(), 1e-13 * centre[2 + i])
        gradient = np.where(np.abs(changes[:, i]) > noise, changes[:, i] / step, 0)
        if gradient.any() and best.sensitivity.fixes(gradient):
            found[name] = best.estimate(centre[i], gradient, unit), gradient
    return found


def _combination(best: Optimum, gradient: Floats) -> tuple[str, Estimate]:
    """A product of whole powers if that is what the gradient shows, or else a weighted sum."""
    used = np.flatnonzero(gradient)
    keys, values = [best.free[i] for i in used], best.values[used]
    weights = (gradient / best.slopes)[used]
    gradient, weights = gradient / weights[0], weights / weights[0]
    powers = weights * values / values[0] if values.all() else np.full(len(used), 0.5)
    whole = np.round(powers).astype(int)
    if (np.abs(powers - whole) < _WHOLE_POWER).all() and whole.all() and np.abs(whole).max() <= 4:
        product = float(np.prod(values ** whole.astype(float)))
        raised = ["" if power == 1 else f"^{power}" for power in whole]
        name = " × ".join(key.key + power for key, power in zip(keys, raised, strict=True))
        units = [f"({key.unit}){p}" for key, p in zip(keys, raised, strict=True) if key.unit]
        return name, best.estimate(product, gradient * product / values[0], " ".join(units))
    terms = (
        f" {'-' if w < 0 else '+'} {abs(w):.6g} {key.key}"
        for w, key in zip(weights[1:], keys[1:], strict=True)
    )
    return keys[0].key + "".join(terms), best.estimate(weights @ values, gradient, keys[0].unit)


def _correlations(
    best: Optimum, parameters: dict[str, Estimate]
) -> dict[str, dict[str, float | None]]:
    covariance = best.sensitivity.covariance
    known = [item.std is not None for item in parameters.values()]
    return {
        a: {
            b: float(covariance[i, j] / np.sqrt(covariance[i, i] * covariance[j, j]))
            if known[i] and known[j]
            else None
            for j, b in enumerate(parameters)
        }
        for i, a in enumerate(parameters)
    }


def _statistics(data: Measurements, comparison: Comparison, rank: int) -> dict[str, Any]:
    misfit, freedom = comparison.misfit, len(comparison.misfit) - rank
    kind = ("radial" if comparison.radial else "normal") if data.is_of_shape else data.kind
    rms = np.sqrt(np.mean(misfit.reshape(data.shape) ** 2, axis=0)).tolist()
    statistics = {
        "points": len(misfit),
        "degrees_of_freedom": freedom,
        "residuals": kind,
        **{f"rms_{name}": each for name, each in zip(_residual_names(data), rms, strict=True)},
        "std_from": "the residuals" if data.errors is None else "the stated errors",
    }
    if data.errors is not None and freedom:
        statistics["reduced_chi_square"] = float(np.sum((misfit / data.errors) ** 2) / freedom)
    return statistics


def _data_warnings(case: Case, data: Measurements, statistics: dict[str, Any]) -> list[str]:
    warnings, freedom = [], statistics["degrees_of_freedom"]
    if data.t is None and not case.time.steady:
        warnings.append(
            "The data have no column t_s, so they were fitted to the run's last state, at "
            f"t = {schedule(case).duration:g} s."
        )
    if data.t is not None and case.time.steady:
        warnings.append(
            f"The data are of t = {data.t[0]:g} s, but were fitted to the steady state. If the "
            "shape was still moving then, give the case a duration."
        )
    chi_square = statistics.get("reduced_chi_square", 1.0)
    if freedom and abs(chi_square - 1) > max(0.5, 4 * np.sqrt(2 / freedom)):
        warnings.append(
            f"χ² per degree of freedom is {chi_square:.3g}, so the stated errors do not match the "
            f"scatter. The scatter would give {np.sqrt(chi_square):.3g} times each std."
        )
    return warnings


def _likeness(data: Measurements, residuals: Floats) -> float:
    """The correlation of each residual with that of the next row, or of the nearest point."""
    rows = residuals.reshape(data.shape)
    if "x_nm" not in data.table:
        return float((rows[1:] * rows[:-1]).sum() / (rows**2).sum())
    # Each time is a surface of its own, unless it has just one point.
    times = np.unique(0 * data.z if data.t is None else data.t, return_inverse=True)[1]
    places = np.column_stack([data.points, times * (np.ptp(data.points) + 1)])
    pairs = np.asarray(KDTree(places).query(places, 2)[1])
    others = np.where(pairs[:, 0] == np.arange(len(places)), pairs[:, 1], pairs[:, 0])
    return float((rows * rows[others]).sum() / (rows**2).sum())


def _trend_warnings(data: Measurements, misfit: Floats, sizes: Floats) -> list[str]:
    # A pH is resolved far better than a thousandth of its own size.
    least = _VISIBLE if data.is_of_shape else _VISIBLE / 100
    if np.sqrt(np.mean((misfit / sizes) ** 2)) <= least or data.shape[0] < 2:
        return []
    likeness = _likeness(data, misfit / (1 if data.errors is None else data.errors))
    # Nearest points often pair up, so their products are fewer than they seem.
    if likeness <= max(_SYSTEMATIC, (4 + 1.2 * ("x_nm" in data.table)) / np.sqrt(len(misfit))):
        return []
    return [
        f"Neighbouring residuals are alike (correlation {likeness:.2f}): the model misses a "
        "trend, the fit is in a local minimum, or the noise is not independent. Each std is "
        "then too small."
    ]

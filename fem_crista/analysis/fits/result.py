"""What `fit` returns: the fitted values with their errors, and the residuals."""

from dataclasses import asdict, dataclass
from typing import Any

from fem_crista.case.schema import Case
from fem_crista.frames import Floats
from fem_crista.results import FORMAT


@dataclass(frozen=True)
class Estimate:
    """A fitted value and its standard deviation, which is None if the data do not fix the value."""

    value: float
    std: float | None
    unit: str


def estimate_text(estimate: Estimate) -> str:
    """Return an estimate as a text such as "1.5 ± 0.1 nm", or say that the data do not fix it."""
    if estimate.std is None:
        return f"{estimate.value:.6g} {estimate.unit}".strip() + " (not fixed by the data)"
    return f"{estimate.value:.6g} ± {estimate.std:.2g} {estimate.unit}".strip()


@dataclass(frozen=True)
class Fit:
    """The result of a least-squares fit of some keys of a case to measurements.

    Args:
        case: The case with the fitted values.
        parameters: For each free key its `value`, `unit` and `std`, None if the data leave it open.
        combinations: The same for m_h and w_h, and for what else is fixed where keys are not.
        correlations: The correlation of each pair of free keys, or None if either is left open.
        table: The columns of residuals.csv.
        outline: z and r of the fitted shape at the last time of the data, a row each.
        statistics: The size and the kind of the residuals, and the number of runs.
        warnings: Reasons to doubt the result.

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
        """Return the contents of fit.json."""
        return {
            "format": FORMAT,
            "parameters": {key: asdict(item) for key, item in self.parameters.items()},
            "identifiable": all(item.std is not None for item in self.parameters.values()),
            "combinations": {name: asdict(item) for name, item in self.combinations.items()},
            "correlations": self.correlations,
            **self.statistics,
            "warnings": self.warnings,
        }

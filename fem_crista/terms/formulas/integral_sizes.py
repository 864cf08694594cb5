"""The order of magnitude of the integrals in a term's energy, by which their unknowns are scaled.

An estimate that is too large does no harm. One that is many orders too small makes the Jacobian so
badly scaled that its eigenvalues are lost. So the integrand is sampled all over the membrane, and
beside it, and its largest value counts.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator, Mapping

from fem_crista.mesh.surface import Surface, sample
from fem_crista.symbolic import ufl
from fem_crista.terms.formulas.probe import CURVATURE, Formulas, evaluate, quiet_evaluation

# An integrand may vanish at the start, as (r − R)² does on a tube. So each point of the membrane is
# also tried with every value changed by these multiples of its typical size.
_TRIAL_CHANGES = 0.0, -0.3, 1.1
_MOST_POINTS = 500  # of the membrane, at which an integrand that reads the position is tried


def _trial_values(
    surface: Surface, length: float, fields: Mapping[str, float], point_count: int
) -> Iterator[dict[str, float]]:
    """Yield values of the position, the curvature and the fields, by the names of their symbols."""
    points = sample(surface).points
    points = points.reshape(-1, points.shape[-1])
    stride = math.ceil(len(points) / point_count)
    for point, change in itertools.product(points[::stride].tolist(), _TRIAL_CHANGES):
        x, y, z = (point[0], 0.0, point[1]) if surface.is_meridian else point
        position = {"x": x, "y": y, "z": z, "r": math.hypot(x, y)}
        values = {name: value + change * length for name, value in position.items()}
        values |= {f"[{name}]": (1 + change) * size for name, size in fields.items()}
        yield values | {CURVATURE: (1 + change) / length}


def integral_sizes(
    formulas: Formulas, surface: Surface, area: float, length: float, fields: Mapping[str, float]
) -> list[float]:
    """Return, for each integral in a term's energy, the area times its integrand's largest size.

    Args:
        formulas: Those of the term.
        surface: The initial membrane.
        area: The typical area of one connected piece, in nm².
        length: The typical radius of curvature, in nm.
        fields: The typical size of each field, by its name. Any other symbol counts as 1.
    """
    term = formulas.term
    known = {f"self.{name}": float(getattr(term, name)) for name in term._keys()}
    sizes = []
    for number, integrand in enumerate(formulas.integrands):
        expanded = ufl.algorithms.expand_derivatives(integrand)
        reads_position = formulas.names_in(integrand) & set("xyzr")
        largest = 0.0
        for trial in _trial_values(surface, length, fields, _MOST_POINTS if reads_position else 1):
            values = trial | known
            point = [values.get(name, 1.0) for name in formulas.symbols.units]
            # A trial may lie outside the domain of the formula.
            with quiet_evaluation(), contextlib.suppress(ArithmeticError, TypeError, ValueError):
                size = abs(evaluate(expanded, point))
                largest = max(largest, size) if math.isfinite(size) else largest
        sizes.append(area * (largest or 1.0))
        known[f"integral {number}"] = sizes[-1]
    return sizes

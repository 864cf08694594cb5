"""The order of magnitude of the integrals in a term's energy, by which their unknowns are scaled.

An estimate that is wrong by many orders makes the Jacobian so badly scaled that its eigenvalues are
lost. An integrand may be large only in a small part of the membrane, so it is sampled all over. It
may also vanish in the initial state, as (r − R)² does on a tube, so nearby states are tried too.
"""

import contextlib
import math
from collections.abc import Iterable, Mapping

import numpy as np

from fem_crista.mesh.surface import Surface, sample
from fem_crista.symbolic import Expr, ufl
from fem_crista.terms.formulas.probe import CURVATURE, Formulas, evaluate, quiet_evaluation
from fem_crista.terms.unknowns import Unknown

_NEARBY_STATES = 7
_LEAST_CHANGE = 0.03  # of a symbol's typical size, between the initial state and a nearby one
_MOST_POINTS = 300  # of the membrane, at which an integrand that reads the position is sampled

type Values = Mapping[str, float]  # by the names of the symbols in `Symbols`


def _positions(surface: Surface) -> list[Values]:
    """Return x, y, z and r at some quadrature points, spread over the whole surface."""
    points = sample(surface).points
    points = points.reshape(-1, points.shape[-1])
    positions: list[Values] = []
    for point in points[:: math.ceil(len(points) / _MOST_POINTS)].tolist():
        x, y, z = (point[0], 0.0, point[1]) if surface.is_meridian else point
        positions.append({"x": x, "y": y, "z": z, "r": math.hypot(x, y)})
    return positions


def _random_changes(typical: Values) -> list[Values]:
    """Return a seeded change of every symbol for each nearby state, of up to its `typical` size.

    The changes are independent, so that they do not cancel in a difference of two fields. They are
    log-uniform, so that some are small beside a narrow feature. A field only grows.
    """
    random, shape = np.random.default_rng(0), (_NEARBY_STATES, len(typical))
    shares = _LEAST_CHANGE ** random.uniform(0, 1, shape)
    signs = np.where([name in "xyzr" for name in typical], random.choice([-1, 1], shape), 1)
    changes = shares * signs * list(typical.values())
    return [dict(zip(typical, row, strict=True)) for row in changes.tolist()]


def _largest_value(
    integrand: Expr, names: list[str], states: list[Values], change: Values
) -> float:
    """Return the largest |integrand| among some states, each with `change` added to its values.

    `names` are those of all symbols, in order. A symbol that a state lacks counts as 1.
    """
    largest = 0.0
    for state in states:
        point = [state.get(name, 1.0) + change.get(name, 0.0) for name in names]
        # The point may lie outside the domain of the formula.
        with quiet_evaluation(), contextlib.suppress(ArithmeticError, TypeError, ValueError):
            size = abs(evaluate(integrand, point))
            largest = max(largest, size) if math.isfinite(size) else largest
    return largest


def integral_sizes(
    formulas: Formulas, surface: Surface, area: float, length: float, fields: Iterable[Unknown]
) -> list[float]:
    """Return, for each integral in a term's energy, the area times its integrand's usual size.

    That size is the integrand's largest value on the membrane: in the initial state, or in the
    median of the nearby states if that is more. The median ignores a state deep within a steep
    wall. If all values are zero, the size is 1.

    Args:
        formulas: Those of the term.
        surface: The initial membrane.
        area: The typical area of one connected piece, in nm².
        length: The typical radius of curvature, in nm.
        fields: The densities of all terms.
    """
    term, names = formulas.term, list(formulas.symbols.units)
    initial = {f"self.{name}": float(getattr(term, name)) for name in term._keys()}
    initial[CURVATURE] = 1 / length
    typical = dict.fromkeys("xyzr", length) | {CURVATURE: 1 / length}
    for field in fields:
        initial[f"[{field.name}]"] = field.initial
        typical[f"[{field.name}]"] = max(field.scale, abs(field.initial))
    positions, changes = _positions(surface), _random_changes(typical)

    sizes = []
    for number, integrand in enumerate(formulas.integrands):
        reads_position = formulas.names_in(integrand) & set("xyzr")
        states: list[Values] = [{**initial, **at} for at in (positions if reads_position else [{}])]
        expanded = ufl.algorithms.expand_derivatives(integrand)
        at_start = _largest_value(expanded, names, states, {})
        nearby = [_largest_value(expanded, names, states, change) for change in changes]
        sizes.append(area * (max(at_start, float(np.median(nearby))) or 1.0))
        initial[f"integral {number}"] = sizes[-1]  # a later integrand may hold this integral
    return sizes

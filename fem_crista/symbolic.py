"""UFL for the modules that must load without FEniCS, and small helpers for its expressions.

A case is read and checked without importing FEniCS, which takes most of a second. So those modules
take `ufl` from here, where it is imported at first use.
"""

import importlib
from collections.abc import Mapping
from typing import Any

type Expr = Any  # a UFL expression, or a number
type Form = Any  # a UFL form

NONLINEAR = 2  # what `polynomial_degree` gives a function such as exp


class _LazyUfl:
    """Stands for the module `ufl`, and imports it when an attribute is first read."""

    def __getattr__(self, name: str) -> Any:
        return getattr(importlib.import_module("ufl"), name)


ufl = _LazyUfl()


def symbols(count: int) -> list[Expr]:
    """Return independent scalar symbols. A formula in them can be printed, and called with values.

    They are the coordinates of an abstract mesh, since those are the terminals that UFL evaluates.
    """
    import basix.ufl

    mesh = ufl.Mesh(basix.ufl.element("P", "interval", 1, shape=(count,)))
    return list(ufl.SpatialCoordinate(mesh))


def bell(z: Expr, position: Expr, width: Expr) -> Expr:
    """Return a Gaussian in z with a peak of 1 at `position`, and `width` as standard deviation."""
    return ufl.exp(-(((z - position) / width) ** 2) / 2)


def expm1(u: Expr) -> Expr:
    """Return exp(u) − 1, with no cancellation near 0 in the value or in its derivative."""
    return ufl.conditional(u < -1, ufl.exp(u) - 1, 2 * ufl.sinh(u / 2) * ufl.exp(u / 2))


def gross_rate(rate: Expr) -> Expr:
    """Return a rate with each of its gains and losses counted as positive."""
    if isinstance(rate, ufl.classes.Sum | ufl.classes.Product):
        return type(rate)(*map(gross_rate, rate.ufl_operands))
    if isinstance(rate, ufl.classes.Division):
        return gross_rate(rate.ufl_operands[0]) / abs(rate.ufl_operands[1])
    return abs(rate)


def polynomial_degree(formula: Expr, variables: Mapping[Expr, int]) -> int:
    """Return a formula's degree in some variables: 0 if constant, 1 if linear, and else 2 or more.

    `variables` gives the degree with which each of them counts. The formula is judged as it is
    written, so terms that cancel still count.
    """
    kinds, degrees = ufl.classes, dict(variables)
    for node in ufl.corealg.traversal.unique_post_traversal(formula):
        operands = [degrees[operand] for operand in node.ufl_operands]
        if isinstance(node, kinds.Product):
            degrees[node] = sum(operands)
        elif isinstance(node, kinds.Division):
            degrees[node] = operands[0] + NONLINEAR * operands[1]
        elif isinstance(node, kinds.Sum | kinds.Variable):
            degrees[node] = max(operands)
        else:
            degrees.setdefault(node, NONLINEAR * any(operands))
    return degrees[formula]

"""Constants for forms, numbered so that a form has the same signature whenever it is written."""

import itertools

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

# All these numbers have 13 digits, and lie far above the numbers that UFL gives out itself.
_CONSTANT_NUMBERS = itertools.count(10**12)


def create_constant(mesh: dolfinx.mesh.Mesh, value: ArrayLike) -> fem.Constant:
    """Return a `fem.Constant` of floats whose UFL number has a fixed count of digits.

    UFL sorts the constants in a sum or a product by their numbers as text, so that 100 comes
    before 99. A form that was written while the numbers gained a digit would have a signature of
    its own, and would be compiled again.
    """
    constant = fem.Constant(mesh, np.array(value, dtype=float))
    # DOLFINx's constructor does not pass on the argument `count` of UFL's.
    ufl.Constant.__init__(constant, mesh, constant.ufl_shape, count=next(_CONSTANT_NUMBERS))
    return constant

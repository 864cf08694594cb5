"""What the package's own terms may do beyond a user's. None of this is public."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Self

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.inputs.key_tables import Faults
from fem_crista.inputs.units import suffix
from fem_crista.mesh.surface import Surface
from fem_crista.terms.term import Field, Term

if TYPE_CHECKING:
    from ufl import Form
    from ufl.core.expr import Expr

    from fem_crista.case.schema import Case
    from fem_crista.models.nonlinear.diagnostics import Solution
    from fem_crista.models.nonlinear.state import FormState
    from fem_crista.problem.problem import Problem
    from fem_crista.problem.reference import Reference


SHAPE, FLOW = "psi", "velocity"  # the unknowns that move the mesh and the membrane


class Accuracy(NamedTuple):
    """Newton's tolerance is the sum of these shares: of the step's own change, of the largest
    value, of the scale, and of the scale times the step's rate. The last two are round-off."""

    change: float = 0.0
    size: float = 1e-7
    scale: float = 1e-9
    rate: float = 0.0


# The errors of a field that evolves add up over the steps, so they must be far smaller than one.
EVOLVING = Accuracy(change=5e-9, size=1e-10, scale=1e-13)
# Where φ (1 − φ) is below this share of its initial value, a species counts as absent or packed.
_SATURATED = 0.03
# An `exponent` is nonlinear even on a rigid shape, where Newton's error is all of its imbalance.
EXPONENT = Accuracy(change=5e-10, size=1e-11, scale=1e-14)


@dataclass(frozen=True, kw_only=True)
class Unknown(Field):
    """Any unknown of the model. With the defaults it is a `Field`, whose equation is its balance.

    One that is not `conserved` needs an equation from its term, unless it is `variational`.
    """

    space: Literal["nodes", "vertices", "global"] = "nodes"  # quadratic, linear or one number
    size: int = 1
    # A global density may have one value on each group of pieces. This is each piece's group.
    groups: tuple[int, ...] = ()
    conserved: bool = True
    baseline: float = 0.0  # the conserved amount is the baseline, plus the field if it `evolves`
    evolves: bool = True  # it has a time derivative, and so an error of the time step
    variational: bool = False  # the energy, with its constraints, is stationary in it
    multiplier: bool = False  # of a constraint on the area or the volume
    dual_to: str | None = None  # it follows from the energy being stationary in that one, or itself
    # Its equation takes the rows of that unknown, where the diagonal is strong. Pivoting is dear.
    rows_of: str | None = None
    from_reference: bool = False  # it is measured from the reference configuration
    marangoni: bool = True  # the membrane carries it, so its share of the tension drives a flow
    accuracy: Accuracy | None = EVOLVING
    # Those of one block are factorised together. With None, all must be.
    block: Literal["fields", "flow", "shape"] | None = None
    # Makes its equation a pure number of order one. By default, that of a balance.
    test_scale: float | None = None
    # The most that the step control expects it to reach, over its scale: a linear response that
    # is larger tells little.
    most_expected: float = 0.1
    totals_as: tuple[str, str] | None = None  # other names for its integral and its balance error
    offset: float = 0.0  # it is stored as (value − offset) / scale,
    logarithmic: bool = False  # or as ln(1 + value / scale), so that it stays above −scale
    resting: float = 0.0  # with a logarithm, the whole amount per area that is there at the start
    mean: float | None = None  # or, for a fraction, as its logit less that of this initial mean
    exponent: bool = False  # rates are exponential in what is stored, so changes above 1 are large

    @classmethod
    def auxiliary(cls, name: str, scale: float, **settings: Any) -> Self:
        """Part of the mechanics: no density, and no output by itself."""
        off: dict[str, Any] = dict.fromkeys(("conserved", "evolves", "marangoni"), False)
        off["accuracy"] = None
        return cls(name, "", scale, **off | settings)

    @property
    def is_balanced(self) -> bool:
        """Whether its total changes by its reactions alone."""
        return self.conserved and self.evolves

    def group_of_each(self, piece_count: int) -> Indices:
        """For a global density, which of its values each piece of the mesh has."""
        return np.array(self.groups or [0] * piece_count)

    @property
    def floor(self) -> float:
        """For a fraction: the φ (1 − φ) below which it is saturated."""
        assert self.mean is not None
        return _SATURATED * self.mean * (1 - self.mean)

    def value(self, stored: Floats) -> Floats:
        if self.mean is not None:
            # Round-off would make a packed one exactly 1.
            return np.minimum(1 / (1 + (1 / self.mean - 1) * np.exp(-stored)), np.nextafter(1, 0))
        return self.offset + self.scale * (np.expm1(stored) if self.logarithmic else stored)

    def for_error_norm(self, stored: Floats) -> Floats:
        """What is stored, as errors and changes are judged. A fraction that is all but 0 or 1 has
        a logit that is large, and does not matter."""
        if self.mean is None:
            return stored
        logit, floor = np.clip(stored - np.log(1 / self.mean - 1), -700, 700), self.floor
        covered, vacant = (1 / (1 + np.exp(sign * logit)) + floor for sign in (-1, 1))
        return np.log(covered / vacant * (1 - self.mean + floor) / (self.mean + floor))

    def output(self, part: str = "") -> str:
        return self.name + part + suffix(self.unit)

    @property
    def total_names(self) -> tuple[str, str]:
        total = f"{self.name}_total{suffix(f'{self.unit or 1}*nm^2')}"
        return self.totals_as or (total, f"{self.name}_balance_error")


class Data(NamedTuple):
    """A nodal function that is found once, on the initial shape, and then kept."""

    name: str
    scale: float
    value: float = 0.0
    # For a test function: a residual that is linear in it, with a negative mass matrix as slope.
    equation: Callable[[FormState, Expr], Form] | None = None


class Density(NamedTuple):
    """Per area of the displaced surface and of the reference, and per length of its ends. A
    constraint may also have a share at each vertex."""

    current: Any = None
    reference: Any = None
    boundary: Any = None
    vertex: Any = None


class BuiltIn(Term):
    """It reads its keys, which are a table of the schema, from `problem`."""

    problem: Problem
    rules: ClassVar[tuple[Callable[[Case], Faults], ...]] = ()

    @classmethod
    def applies(cls, case: Case) -> bool:
        return case.model.mechanics != "rigid"

    def check(self) -> None:
        """Raises InputError for what only the mesh can show."""

    def unknowns(self) -> Iterable[Unknown]:
        """Besides its `fields`, on which `problem.scales` may depend."""
        return ()

    def data(self) -> Iterable[Data]:
        return ()

    def fixed(self, reference: Reference) -> Iterable[tuple[str, Indices, int | slice]]:
        """Which unknown is zero at which nodes, in which components."""
        return ()

    def constraint(self, state: FormState) -> Density | None:
        """Multiplier times constraint. It acts as an energy does, but is not reported."""
        return None

    def virtual_power(self, state: FormState, w: Expr) -> Any:
        """The power per area, in the virtual flow w, of what resists flow besides the energy."""
        return None

    def quantities(self, state: FormState) -> Mapping[str, Expr]:
        """What `state[name]` offers besides the unknowns."""
        return {}

    def bound(self, state: FormState) -> Mapping[str, Expr]:
        """For balanced unknowns, an immobile amount in equilibrium with them, which counts too."""
        return {}

    def fluxes(self, state: FormState) -> Mapping[str, Expr]:
        """For balanced unknowns, what passes through the membrane's lipids, in place of −D ∇c."""
        return {}

    def turnover(self, state: FormState) -> Mapping[str, Expr]:
        """For balanced unknowns, gains and losses that cancel within a reversible reaction."""
        return {}

    def equations(self, state: FormState) -> Iterable[Form]:
        """Residuals that follow neither from the energy nor from a balance."""
        return ()

    def given(self, state: FormState) -> Mapping[str, Expr]:
        """Initial values that are not uniform."""
        return {}

    def seeds(self) -> Mapping[str, Floats]:
        """The same, as stored at each node."""
        return {}

    def totals(self, state: FormState) -> Mapping[str, Expr]:
        """Densities, whose integrals each `Solution` will have."""
        return {}

    def measures(self, solution: Solution) -> Mapping[str, float]:
        """Columns of history.csv."""
        return {}

    def point_data(self, solution: Solution) -> Mapping[str, Floats]:
        return {}

    def derived(self, data: Mapping[str, Floats]) -> Mapping[str, Floats]:
        """Outputs that follow from others point by point, and so are not interpolated."""
        return {}

    def breakdown(self, solution: Solution) -> str | None:
        """Why the model ends at this state, if it does."""
        return None

    def warnings(self, solution: Solution) -> Iterable[str]:
        """About the last state."""
        return ()

    def rate_warnings(self) -> Iterable[str]:
        """Warnings about how fast things happen, which a steady state by itself does not earn."""
        return ()

    def indeterminacy(self, surface: Surface) -> str | None:
        """The key at fault and why, if on this shape a multiplier is arbitrary."""
        return None

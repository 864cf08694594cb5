"""What a user writes to add physics: a term, its fields, and the state that it sees."""

import functools
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, Protocol, Self

from fem_crista.inputs.parameters import Configured
from fem_crista.inputs.units import base_unit_powers
from fem_crista.laws import Moduli

# The names of the model's own unknowns and outputs begin with these words.
RESERVED = re.compile(
    "(area|atp|bands|bending|bound_proton|charge|contact|curvature|displacement|drive|energy|h|loop|max|mode"
    "|min|motions|ph|piece|points|potential|profile|proton|psi|pumped|r|s|t|tension|traction|u_n|u_s"
    "|v_n|v_s|velocity|volume|z|zeta)(_|$)|.*_protonated$"
)


@dataclass(frozen=True)
class Field:
    """A density c on the membrane, which diffuses and reacts, and does not cross the ends.

    Its outputs are named after it and its unit, as in `c_per_nm2` and `c_max_per_nm2`.

    Args:
        name: By which every term finds it in its `State`.
        unit: In nm, s, pN, mV and K, such as "1/nm^2", or "" for a plain number.
        scale: Its order of magnitude. It sets the level of round-off, not the result.
        initial: Its uniform value at the start.
        diffusivity: In nm²/s.
        advected: Whether the flow of the membrane carries it. Stretching dilutes it either way.
        reservoir: Whether it acts as the paper's protons do, as if a reservoir held its density
            while the membrane moves. An energy per area is then a tension, whose gradient drives
            a flow. By default the forces are those at a fixed amount of the field.

    Example:
        >>> calcium = Field("calcium", "1/nm^2", scale=1e-3, diffusivity=1e6, advected=True)
    """

    name: str
    unit: str
    scale: float
    initial: float = 0.0
    diffusivity: float = 0.0
    advected: bool = False
    reservoir: bool = False


class State(Protocol):
    """The membrane at one point, as UFL expressions in nm, s, pN and mV.

    `state[name]` is a field of any term. The protons' excess is `state["h"]`. A case with
    protons.ph also has `state["ph"]`, and one with [energetics] has `state["potential"]`. The
    fraction of a species named "dimers" is `state["dimers_fraction"]`, and a solute's
    concentration beside the membrane is `state["ADP[lumen]"]`, per nm³.

    Attributes:
        x, y: The position across the axis. An axisymmetric case has neither.
        z: The height.
        r: The distance from the z axis.
        drive: f(t), from 0 in state IV to 1 in state III.
        curvature: C = c₁ + c₂, which is 2/R on a sphere round the lumen. It serves in `reactions`,
            in `rate_law` and in an `Output`. In `energy` it serves only within `integral`.

    Example:
        >>> def reactions(self, state):
        ...     return {"calcium": self.influx * state.drive - self.decay * state["calcium"]}
    """

    x: Any
    y: Any
    z: Any
    r: Any
    drive: Any
    curvature: Any

    def __getitem__(self, name: str) -> Any: ...

    def integral(self, density: Any) -> Any:
        """Return ∫ density dA over the connected piece of membrane on which the point lies.

        It serves in `energy` only. The density may be linear in the curvature.
        """


@dataclass(frozen=True)
class Enzyme:
    """The pumps or synthases at one point, as `Term.rate_law` sees them. Numbers are UFL's.

    Args:
        kind: "pump" or "synthase".
        stall: In mV, as in the case.
        protons_per_cycle: As in the case.
        proton_motive_force: The local Δp, in mV.
        thermal_voltage: kT/e, in mV.

    Example:
        >>> def rate_law(self, state, enzyme):
        ...     return 1 - enzyme.proton_motive_force / enzyme.stall
    """

    kind: Literal["pump", "synthase"]
    stall: Any
    protons_per_cycle: Any
    proton_motive_force: Any
    thermal_voltage: Any


class Output:
    """Marks a method of a `Term` as a formula to be written out, under the method's name.

    The results get the formula as a field on the membrane, such as `stress_pN_per_nm`, and its
    mean over the area, such as `stress_mean_pN_per_nm`, in the history and the summary.

    Args:
        unit: Of the formula, in nm, s, pN, mV and K, or "" for a plain number.

    Example:
        >>> class Sensor(Term):
        ...     size = Parameter("nm")
        ...
        ...     @Output()
        ...     def strain(self, state):
        ...         return self.size * state.curvature
    """

    def __init__(self, unit: str = "") -> None:
        base_unit_powers(unit)  # raises InputError for a unit that is not made of the base units
        self._unit = unit

    def __call__(self, method: Callable[[Any, State], Any]) -> Self:
        self._method = method
        return self

    def __get__(self, term: object, owner: type) -> Any:
        """Let the term's other methods call the marked one, as if it were not marked."""
        return self if term is None else functools.partial(self._method, term)


class Term(Configured):
    """A piece of physics. Derive from it, declare each `Parameter`, and override any methods.

    Pass the class as `terms=` when you make a case. Its parameters are then the keys of a table
    that is named after it: [line_tension] for `LineTension`. In `fields` they are numbers. In the
    other methods they are UFL expressions, so use the functions of `ufl` in place of `math`, and
    `ufl.conditional` in place of `if`. Everything is in nm, s, pN and mV.

    Example:
        >>> class Trap(Term):
        ...     stiffness = Parameter("pN/nm^3", positive=True)
        ...
        ...     def energy(self, state):
        ...         return self.stiffness / 2 * (state.r - 10) ** 2
        >>> trapped = with_values(bulge, {"trap.stiffness": "1e-5 pN/nm^3"}, terms=[Trap])
    """

    def fields(self) -> Iterable[Field]:
        """Yield each `Field` that this term adds."""
        return ()

    def moduli(self, state: State) -> Moduli | None:
        """Return what this term adds to κ, σ and C0. That is how an energy holds the curvature."""
        return None

    def energy(self, state: State) -> Any:
        """Return the free energy w per area, in pN/nm. A field c has the tension w − c ∂w/∂c."""
        return None

    def reactions(self, state: State) -> Mapping[str, Any]:
        """Return what is added to any fields per time, by the name of each field."""
        return {}

    def rate_law(self, state: State, enzyme: Enzyme) -> Any:
        """Return an enzyme's flux into the lumen over its `rate`, or None for the usual law."""
        return None

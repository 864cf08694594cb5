"""The description of an unknown: where it lives, which equation it obeys, and how it is solved."""

from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from fem_crista.frames import Floats, Indices
from fem_crista.inputs.units import suffix
from fem_crista.terms.term import Field
from fem_crista.terms.transforms import Logarithm, Logit, Transform

# The unknowns that the solver itself must know, since they move the mesh and the lipids.
SHAPE = "shape displacement"  # ξ: the displacement of each node along its director
FLOW = "velocity"  # v: the velocity of the lipids
MOMENT = "zeta"  # ζ: carries the bending moment, and with it the curvature
BANDS = "bands"  # the factors that keep the total of each Gaussian band of proteins

# Places of the terms' formulas, besides the membrane and the compartments.
SITES = "sites"  # where the proteins with states stand
MOUTH = "mouth"  # where the lumen meets the cytosol

# On the membrane: "nodes" for continuous quadratic elements, "vertices" for continuous linear ones,
# or "global" for one number. Elsewhere: `SITES`, or the name of a resolved compartment.
type Space = str
type BlockName = Literal["fields", "flow", "shape"]


class Accuracy(NamedTuple):
    """The tolerance of Newton's method for one unknown, as a sum of four shares.

    Attributes:
        change: Multiplies the unknown's change in the time step.
        size: Multiplies its largest value.
        scale: Multiplies its scale. This share stands for round-off.
        rate: Multiplies its scale over the length of the step, also for round-off.
    """

    change: float = 0.0
    size: float = 1e-7
    scale: float = 1e-9
    rate: float = 0.0


# The errors of a field that evolves add up over the steps, so they must be far smaller than one.
EVOLVING = Accuracy(change=5e-9, size=1e-10, scale=1e-13)
# Under mass action, Newton's error adds up in the balances, step by step.
REACTING = Accuracy(change=2e-10, size=1e-11, scale=1e-14)
# An exponent is nonlinear even on a rigid shape, where Newton's error is all of its imbalance.
EXPONENT = Accuracy(change=5e-10, size=1e-11, scale=1e-14)


@dataclass(frozen=True, kw_only=True)
class Balance:
    """The conservation law of a density c: ∂c/∂t + div(flux) = reactions.

    Attributes:
        diffusivity: D, in nm²/s. It also sets the solver's time scales, so a field that has any
            other flux must give a typical value.
        is_fickian: Whether the flux includes −D ∇c. The fluxes of all terms add to it.
        is_advected: Whether the flow carries the density. Stretching dilutes it either way.
        baseline: A constant density that is conserved and advected together with the unknown.
        resting_amount: The whole amount per area at the start, if the unknown is an excess over
            that. The balance error is then relative to at least a small share of it.
        warns_if_rough: Whether the solver warns when the mesh is too coarse for the field.
        is_total: Whether a global unknown is the amount itself, and not an amount per area.
        relaxation_rate: For a field that relaxes only through the shape's response to it, a
            typical rate of that per s. Probes of the reactions on a fixed shape cannot find it.
    """

    diffusivity: float = 0.0
    is_fickian: bool = True
    is_advected: bool = False
    baseline: float = 0.0
    resting_amount: float = 0.0
    warns_if_rough: bool = True
    is_total: bool = False
    relaxation_rate: float = 0.0


class FreeMouth(NamedTuple):
    """The condition that a field of the lumen has the cytosol's value at the mouth.

    Attributes:
        joins: The cytosol's unknown, which must have the same scale. None if the cytosol is held.
        held: The field's value at the mouth above its `transform`'s offset, if the cytosol is held.
        export: The name of the output for what leaves through the mouth, if there is one.
    """

    joins: str | None = None
    held: float = 0.0
    export: str | None = None


@dataclass(frozen=True, kw_only=True)
class EnergyRole:
    """How an unknown takes part in the Lagrangian, which is the energy plus the constraints.

    Attributes:
        is_varied: Whether its equation is that the Lagrangian is stationary in it.
        dual_to: The unknown, perhaps itself, in which a stationary Lagrangian determines this
            one. The solver uses that to find its initial value, and its value on a new mesh.
        is_multiplier: Whether it is the multiplier of a constraint on the area or the volume.
        drives_marangoni_flow: Whether the gradient of its share of the tension drives a flow.
        needs_chemical_potential: Whether its forces must be those at a fixed amount. It then
            gets a chemical potential, if any energy depends on it.
    """

    is_varied: bool = False
    dual_to: str | None = None
    is_multiplier: bool = False
    drives_marangoni_flow: bool = False
    needs_chemical_potential: bool = False


@dataclass(frozen=True, kw_only=True)
class SolverSettings:
    """How Newton's method and the control of the time step treat an unknown.

    Attributes:
        accuracy: Newton's tolerance. With None the unknown is not judged, which suits a
            multiplier that converges when the others do.
        block: Its block in the block Gauss–Seidel preconditioner. With None, all unknowns are
            factorised together.
        test_scale: The factor on its test function that makes its equation a pure number of order
            one. The default suits a balance, or a stationary energy if the unknown `is_varied`.
        rows_of: The unknown whose rows of the Jacobian its equation takes. Swapping two equations
            can put large entries on the diagonal, which saves pivoting.
        largest_expected: The most that the step control expects it to reach, over its scale.
        is_exponent: Whether rates are exponential in the stored number, so that a change of 1
            is large whatever the number's size.
    """

    accuracy: Accuracy | None = Accuracy()  # noqa: RUF009
    block: BlockName | None = None
    test_scale: float | None = None
    rows_of: str | None = None
    largest_expected: float = 0.1
    is_exponent: bool = False


@dataclass(frozen=True)
class Unknown:
    """One unknown of the discrete equations.

    Its equation is its `balance`, or a stationary Lagrangian (see `role`), or else one of its
    term's `equations` or `integrands`.

    Attributes:
        name: By which every term finds it in the state.
        scale: Its order of magnitude, in nm, s, pN and mV.
        unit: For the names of its outputs.
        initial: Its uniform value at the start.
        space: Its finite elements.
        size: Its number of components.
        groups: For a global unknown with a value on each group of pieces, the group of each piece.
        evolves: Whether it has a time derivative, and so an error of the time step.
        is_from_reference: Whether it is measured from the reference configuration, and so is zero
            again when that is updated.
        transform: Between its value and the number that is stored.
        totals_as: The output names of its integral and its balance error, if not the usual ones.
        compartment: For a concentration, where it is. Its `space` is that too if the compartment
            is resolved, and "global" if it is mixed.
        free_mouth: For a concentration in the lumen, the condition at a free mouth.
    """

    name: str
    scale: float
    unit: str = ""
    initial: Any = 0.0
    space: Space = "nodes"
    size: int = 1
    groups: tuple[int, ...] = ()
    evolves: bool = False
    is_from_reference: bool = False
    transform: Transform = Transform()  # noqa: RUF009
    balance: Balance | None = None
    role: EnergyRole = EnergyRole()
    solver: SolverSettings = SolverSettings()
    totals_as: tuple[str, str] | None = None
    compartment: str | None = None
    free_mouth: FreeMouth | None = None

    @classmethod
    def of_field(cls, field: Field, **changes: Any) -> Self:
        """Return the unknown of a `Field`, with any attributes changed, such as its `space`."""
        role = EnergyRole(
            drives_marangoni_flow=field.reservoir, needs_chemical_potential=not field.reservoir
        )
        unknown = cls(
            field.name,
            field.scale,
            field.unit,
            field.initial,
            evolves=True,
            balance=Balance(diffusivity=field.diffusivity, is_advected=field.advected),
            role=role,
            solver=SolverSettings(accuracy=EVOLVING),
        )
        return replace(unknown, **changes)

    @property
    def is_balanced(self) -> bool:
        """Whether the unknown is an evolving density, whose total changes by reactions alone."""
        return self.balance is not None and self.evolves

    @property
    def is_in_volume(self) -> bool:
        """Whether the unknown is a field on the mesh of a resolved compartment."""
        return self.space == self.compartment

    @property
    def dimensions(self) -> int:
        """3 for a concentration, which is per volume, 0 for a total, and else 2: per area."""
        return 3 if self.compartment else 0 if self.balance and self.balance.is_total else 2

    @property
    def is_fraction(self) -> bool:
        """Whether the unknown is an area fraction, which is stored as its logit."""
        return isinstance(self.transform, Logit)

    @property
    def is_logarithmic(self) -> bool:
        """Whether the unknown is stored as a logarithm, as the protons are with a pH."""
        return isinstance(self.transform, Logarithm)

    @property
    def diffusivity(self) -> float:
        """D in nm²/s, or 0 if the unknown has no balance."""
        return self.balance.diffusivity if self.balance else 0.0

    @property
    def baseline(self) -> float:
        """The constant density that is conserved together with the unknown, or 0."""
        return self.balance.baseline if self.balance else 0.0

    @property
    def equation_rows(self) -> str:
        """The name of the unknown whose rows of the Jacobian hold this unknown's equation."""
        return self.solver.rows_of or self.name

    def group_of_each(self, piece_count: int) -> Indices:
        """Return, for a global unknown, which of its components each piece of the mesh has."""
        return np.array(self.groups or [0] * piece_count)

    def value(self, stored: Floats) -> Floats:
        """Return the values, in nm, s, pN and mV, that the stored numbers stand for."""
        return self.transform.value(stored, self.scale)

    def for_error_norm(self, stored: Floats) -> Floats:
        """Return the stored numbers on the scale on which their errors and changes are judged."""
        return self.transform.for_error_norm(stored)

    def output(self, part: str = "") -> str:
        """Return the name of an output, such as "c_max_per_nm2" for the `part` "_max"."""
        return self.name + part + suffix(self.unit)

    @property
    def total_names(self) -> tuple[str, str]:
        """The output names of the unknown's integral and of its balance error."""
        unit_of_total = f"{self.unit or 1}*nm^2"
        usual = f"{self.name}_total{suffix(unit_of_total)}", f"{self.name}_balance_error"
        return self.totals_as or usual

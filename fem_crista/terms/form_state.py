"""What the package's own terms may use when they write their UFL. Units are nm, s, pN and mV.

`discretisation.state.UflState` implements `FormState`.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from fem_crista.configuration.reference import Reference
from fem_crista.frames import Floats
from fem_crista.laws import Moduli
from fem_crista.mesh.surface import Surface
from fem_crista.symbolic import Expr, Form
from fem_crista.terms.term import Enzyme

if TYPE_CHECKING:  # it imports UFL
    from fem_crista.fem.calculus import Calculus


class Density(NamedTuple):
    """The parts of an energy or a constraint, by what they are integrated over.

    Attributes:
        current: Per area of the displaced surface.
        reference: Per area of the reference configuration.
        boundary: Per length of the ends of the reference configuration.
        vertex: At each vertex. Only a constraint may have this part.
    """

    current: Expr = None
    reference: Expr = None
    boundary: Expr = None
    vertex: Expr = None


class LocalState(Protocol):
    """The unknowns at one point of any place: the membrane, a compartment, a mouth or a site."""

    def __getitem__(self, name: str) -> Expr:
        """Return the value of an unknown, or on the membrane one of the terms' `quantities`."""

    def stored(self, name: str) -> Expr:
        """Return the pure number that the solver stores for an unknown."""

    def constant(self, value: Any) -> Expr:
        """Return a number or an array as a constant, so that one compiled form serves any value."""


class SiteState(LocalState, Protocol):
    """The unknowns at one of the sites on which the proteins with states stand."""

    def protein_density(self, name: str) -> Expr:
        """Return the density of a protein, in all of its states together at the start."""


class FormState(LocalState, Protocol):
    """The membrane at one point as UFL expressions: a user's `State`, and much more."""

    # --- The unknowns ---

    def scale(self, name: str) -> Expr:
        """Return the scale of an unknown, as a constant."""

    def test(self, name: str) -> Expr:
        """Return the test function of an unknown's equation, times its `test_scale`."""

    # --- Given values ---

    def reference_constant(self, measure: Callable[[Surface], Any]) -> Expr:
        """Return a constant that is measured again on each new reference configuration."""

    def reference_field(self, measure: Callable[[Reference], Floats]) -> Expr:
        """Return a nodal vector field that is measured again on each new reference."""

    def data(self, name: str) -> Expr:
        """Return the function that a term has declared as `Data`."""

    def density(self, key: str) -> Expr:
        """Return the density of a list of placed proteins, or the fraction of a fixed species."""

    @property
    def bands(self) -> list[Expr]:
        """The density of each Gaussian band, with an integral of 1."""

    # --- Geometry ---

    @property
    def surface(self) -> "Calculus":
        """Gradients, normals and integrals on the displaced surface."""

    @property
    def reference(self) -> "Calculus":
        """Gradients, normals and integrals on the reference configuration."""

    @property
    def z(self) -> Expr:
        """The height. `x`, `y` and `r` exist as in a user's `State`."""

    @property
    def director(self) -> Expr:
        """The unit vector d along which each point of the mesh moves."""

    @property
    def displacement(self) -> Expr:
        """ξ d: the vector from the reference configuration to the displaced surface."""

    @property
    def along_director(self) -> Expr:
        """The displacement ξ along the director, plus any virtual shift of the membrane."""

    @property
    def curvature(self) -> Expr:
        """C = c₁ + c₂. It is no derivative of the shape, so an energy must not depend on it."""

    @property
    def volume(self) -> Expr:
        """The density whose integral over `surface` is the enclosed volume, without end caps."""

    @property
    def reference_area(self) -> Expr:
        """The whole area of the reference configuration, as a constant."""

    @property
    def in_piece(self) -> Expr:
        """A vector with a 1 for the connected piece on which the point lies, and else zeros."""

    @property
    def at_nodes(self) -> bool:
        """Whether the expression will be interpolated at the nodes, where no derivative exists."""

    # --- Time ---

    @property
    def drive(self) -> Expr:
        """f(t), from 0 in state IV to 1 in state III."""

    @property
    def time(self) -> Expr:
        """The time at the end of the step."""

    @property
    def mesh_velocity(self) -> Expr:
        """ẋ: the velocity of the mesh, by the step's backward difference."""

    def time_scaling(self, name: str) -> Expr:
        """Return the factor on a balance's time derivative: 1, but less in pseudo-time."""

    @property
    def drag_level(self) -> Expr:
        """The artificial drag on normal motion, as a pure number. It is 0 in real time."""

    @property
    def drag(self) -> Expr:
        """The artificial drag as a force per area and speed."""

    @property
    def linearised(self) -> Expr:
        """1 while the matrices of a stability analysis are assembled, and else 0."""

    # --- Sums over all terms ---

    @property
    def moduli(self) -> Moduli:
        """The bending modulus κ, the tension σ and the spontaneous curvature C0, of all terms."""

    @property
    def applied_moment(self) -> Expr:
        """M₁: the bending moment of the energies that hold an integral of the curvature."""

    @property
    def lagrangian_density(self) -> Density:
        """The energies plus the constraints."""

    @property
    def marangoni(self) -> Expr:
        """The Marangoni force: the gradient of the tension that is due to what the lipids carry."""

    def flux(self, name: str) -> Expr:
        """Return the flux of a balanced field relative to the lipids."""

    def virtual_power(self, w: Expr) -> Expr:
        """Return the power per area of all friction, in the virtual flow w."""

    def rate_law(self, enzyme: Enzyme) -> Expr | None:
        """Return the rate law that a term gives for an enzyme, or None if no term does."""

    def variation(self, name: str, direction: Expr, energy: Form | None = None) -> Form:
        """Return the derivative of an energy, by default the Lagrangian, along an unknown."""

    def stationarity(self, multiplier: str) -> Form:
        """Return the equation of an unknown that is `dual_to` another, or to itself."""


class Data(NamedTuple):
    """A nodal function that is found once, on the initial shape, and then moves with the mesh.

    Attributes:
        name: By which `FormState.data` finds it.
        scale: Its order of magnitude.
        value: Its uniform value, if it has no equation.
        equation: Given the state and a test function, returns a residual whose slope in the data
            is a negative mass matrix.
    """

    name: str
    scale: float
    value: float = 0.0
    equation: Callable[[FormState, Expr], Form] | None = None

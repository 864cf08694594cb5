"""The tables and keys of a case file. docs/case-file.md is made from this module."""

from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

from pydantic import create_model

from fem_crista.inputs import kinds
from fem_crista.inputs.key_tables import (
    NOT_RADIANS,
    Duration,
    File,
    Name,
    Point,
    Position,
    Size,
    Switch,
    Table,
    generated,
    key,
    one_of,
    required,
)
from fem_crista.inputs.kinds import NOT_NEGATIVE, POSITIVE, Number, Range
from fem_crista.inputs.parameters import table_of
from fem_crista.inputs.units import Quantity
from fem_crista.shapes import SHAPES
from fem_crista.shapes.shape import Shape
from fem_crista.terms import TERMS
from fem_crista.terms.built_in import BuiltIn
from fem_crista.terms.constraints import ConstraintKeys
from fem_crista.terms.contact import ContactKeys
from fem_crista.terms.coupling import CouplingKeys
from fem_crista.terms.ends import EndKeys
from fem_crista.terms.energetics import EnergeticsKeys
from fem_crista.terms.membrane import MembraneKeys
from fem_crista.terms.protons import ProtonKeys
from fem_crista.terms.pull import PullKeys
from fem_crista.terms.scaffold import ScaffoldKeys
from fem_crista.terms.species.keys import SpeciesKeys, mobile
from fem_crista.terms.term import Term

_NOT_HERTZ = (
    "Hz",
    "Hz counts cycles, and this key counts radians. Write the value in rad/s, or use "
    "drive.frequency (in Hz) or drive.period instead",
)


def _shape_keys() -> Any:
    """`kind`, and the keys of all built-in shapes."""
    found = {
        "kind": (Annotated[str, one_of(*SHAPES, "mesh")], required("A built-in shape, or a mesh."))
    }
    for name, own in (item for shape in SHAPES.values() for item in shape._keys().items()):
        users: dict[str, list[str]] = {}
        for kind, shape in SHAPES.items():
            if (used := shape._keys().get(name)) is not None:
                default = "" if used.default in (None, ...) else f" Default {used.default!r}."
                users.setdefault(used.meaning + default, []).append(f"`{kind}`")
        meaning = " ".join(f"{', '.join(kinds)}: {text}" for text, kinds in users.items())
        found[name] = Annotated[Any, own.kind], key(meaning)
    return create_model("ShapeKeys", __base__=Table, **found)  # type: ignore[call-overload]


def _with_tables(base: type[Table], terms: tuple[type[Term], ...]) -> Any:
    tables: dict[str, Any] = {term._table(): (table_of(term) | None, None) for term in terms}
    return create_model("Case", __base__=base, **tables)


_PLAIN_TERMS = tuple(term for term in TERMS if not issubclass(term, BuiltIn))
_ShapeKeys: Any = _shape_keys()
_TermTables: Any = _with_tables(Table, _PLAIN_TERMS)


class Crop(Table):
    """A box in the mesh file's own frame. Only the surface inside it is kept."""

    min: Annotated[Point, kinds.Point()] = required("The corner with the lowest x, y and z.")
    max: Annotated[Point, kinds.Point()] = required("The opposite corner.")


class Geometry(_ShapeKeys):
    """The initial shape. The axis is z, and a junction lies at z = 0."""

    file: File = key(
        "Mesh: a surface, a segmentation, or a CSV profile (z, r) for the axisymmetric domain."
    )
    points: Annotated[Any, kinds.Array((2, 3))] = key(
        "Mesh, in place of `file`: the vertices (x, y, z), or a profile (z, r)."
    )
    faces: Annotated[Any, kinds.Array((3, 4), whole=True)] = key(
        "With `points`: triangles or quads, as vertex numbers from 0."
    )
    face_regions: Annotated[Any, kinds.Array((), whole=True)] = key(
        "With `faces`: the region of each."
    )
    unit: Annotated[str | None, kinds.LengthUnit()] = key(
        "Mesh: the unit of `file` or `points`. A CSV header may state it instead."
    )
    inside: Annotated[Literal["lumen", "matrix"] | None, one_of("lumen", "matrix")] = key(
        "Mesh: what the surface encloses. Required when the sign of the curvature matters."
    )
    region_field: Name = key("Mesh: the cell field that holds region numbers.")
    pieces: Annotated[Literal["largest", "all"] | tuple[int, ...] | None, kinds.Pieces()] = key(
        "Mesh: which separate pieces to keep, numbered from 1 by falling area."
    )
    holes: Annotated[Literal["fill", "ends"] | None, one_of("fill", "ends")] = key(
        "Mesh: whether small boundary loops are filled or are ends."
    )
    shared_edges: Annotated[Literal["split", "trim"] | None, one_of("split", "trim")] = key(
        "Mesh: what to do at an edge that three or more faces share."
    )
    label: Annotated[tuple[int, ...] | None, kinds.WholeNumbers()] = key(
        "Segmentation: the value of the membrane's voxels; several are joined. Required if the "
        "file has more than one."
    )
    voxel_size: Annotated[tuple[Quantity, ...] | None, kinds.VoxelSize()] = key(
        "Segmentation: in place of the header's."
    )
    labelled: Annotated[Literal["membrane", "volume"] | None, one_of("membrane", "volume")] = key(
        "Segmentation: whether the label is the membrane (the default), or fills what it encloses."
    )
    outer: Annotated[int | Path | None, kinds.LabelOrFile()] = key(
        "Mesh: the outer membrane, as a label of the segmentation or as a mesh file in `unit`. "
        "The side that faces it is the lumen's."
    )
    outer_pieces: Annotated[tuple[int, ...] | None, kinds.WholeNumbers(Range(1))] = key(
        "Mesh, in place of `outer`: the pieces that are the outer membrane, numbered as for "
        "`pieces`. They settle the sides, and are then left out."
    )
    flip: Annotated[tuple[int, ...] | None, kinds.WholeNumbers(Range(1))] = key(
        "Mesh: pieces whose sides are swapped, numbered as for `pieces`."
    )
    double_wall: Annotated[Literal["keep"] | None, one_of("keep")] = key(
        "Mesh: take walls within 7 nm of each other for two membranes, and not for one label's."
    )
    crop: Crop | None = None
    smoothing: Annotated[Quantity | None, Number(("nm",), NOT_NEGATIVE)] = key(
        "Mesh: roughness below this length is removed; '0 nm' for none."
    )
    offset: Position = key(
        "Mesh: move the smoothed surface this far along its normal, to the matrix."
    )

    @property
    def built_in(self) -> Shape | None:
        return None if self.kind == "mesh" else SHAPES[self.kind]._from(self)

    @property
    def is_segmentation(self) -> bool:
        return self.kind == "mesh" and bool(self.file and kinds.segmentation_format(self.file))

    @property
    def has_outer(self) -> bool:
        """Whether a key names the outer membrane."""
        return self.outer is not None or self.outer_pieces is not None

    @property
    def is_profile(self) -> bool:
        """Whether this is a user's curve (z, r), and not a surface or a built-in shape."""
        if self.kind != "mesh":
            return False
        if isinstance(self.file, kinds.Unread) or isinstance(self.points, kinds.Unread):
            raise kinds.UnreadValueError
        if self.file is not None:
            return kinds.is_table(self.file)
        return self.points is not None and self.points.shape[1] == 2


class _Equations(Table):
    mechanics: Annotated[
        Literal["linear", "nonlinear", "rigid"], one_of("linear", "nonlinear", "rigid")
    ] = key("First order in the couplings, large deformations, or a shape that stays.", "linear")
    domain: Annotated[Literal["axisymmetric", "surface"], one_of("axisymmetric", "surface")] = key(
        "A meridian, or triangles. A 3D mesh defaults to 'surface'.", "axisymmetric"
    )


class Model(ScaffoldKeys, ConstraintKeys, _Equations):
    """Which equations are solved."""


class Drive(Table):
    """The activity f(t): 0 in state IV and 1 in state III. Without this table, f = 1."""

    waveform: Annotated[Literal["cosine", "step", "table"], one_of("cosine", "step", "table")] = (
        key("The cosine is (1 − cos ωt)/2. Defaults to what the other keys imply.", "cosine")
    )
    angular_frequency: Annotated[Quantity | None, Number(("1/s",), POSITIVE, never=_NOT_HERTZ)] = (
        key("Cosine: ω, in rad/s or per s, never in Hz.")
    )
    frequency: Annotated[Quantity | None, Number(("1/s",), POSITIVE, never=NOT_RADIANS)] = key(
        "Cosine: ω/2π, in place of ω."
    )
    period: Duration = key("Cosine: 2π/ω, in place of ω.")
    start: Annotated[Quantity | None, Number(("s",), NOT_NEGATIVE)] = key(
        "Step: f = 1 after this time. Default 0."
    )
    stop: Duration = key("Step: f = 0 after this time. Default never.")
    file: File = key(
        "Table: a CSV file of t_s and f, interpolated linearly. Two rows at one time make a jump."
    )


class Time(Table):
    """`steady`, or one span (`periods`, `duration`) with one pace (`steps_per_period`, `step`,
    `tolerance`)."""

    steady: Switch = key("Solve for the steady state, with f = 1.", False)
    periods: Annotated[float | None, Number(range=POSITIVE)] = key("Of the cosine drive.")
    duration: Duration = key("The time to cover.")
    steps_per_period: Annotated[int | None, Number(range=Range(2), whole=True)] = key(
        "Fixed steps, with the cosine drive."
    )
    step: Duration = key("Fixed steps of this length.")
    tolerance: Annotated[float | None, Number(range=Range(1e-10, 0.5))] = key(
        "Adaptive steps: the error of one, relative to each field's largest value."
    )
    scheme: Annotated[Literal["backward_euler", "bdf2"], one_of("backward_euler", "bdf2")] = key(
        "Of first or of second order.", "backward_euler"
    )


class Mesh(Table):
    """The finite elements."""

    size: Size = key("The target edge length. The default follows from the case's own lengths.")


class Output(Table):
    """What is stored."""

    every: Annotated[int | None, Number(range=Range(1), whole=True)] = key(
        "Save the fields every so many steps. By default at most about 1000 are saved."
    )


class Case(_TermTables):
    """One job, which cannot be changed. Its tables and their keys are its attributes.

    Their units are nm, s, pN and mV, but µF/cm² and S/m² for the capacitance and the leak.
    Make it with `load_case`, `make_case` or `with_values`, which also apply the rules across keys.

    Example:
        >>> bulge.geometry.radius
        10.0
    """

    own_terms: ClassVar[tuple[type[Term], ...]] = ()

    format: Annotated[Literal[1], Number(range=Range(1), whole=True)] = key(
        "The version of the file format.", 1
    )
    geometry: Geometry
    model: Model = Model()
    membrane: MembraneKeys | None = None
    coupling: CouplingKeys | None = None
    protons: ProtonKeys | None = None
    energetics: EnergeticsKeys | None = None
    species: tuple[SpeciesKeys, ...] = ()
    contact: ContactKeys | None = None
    pull: PullKeys | None = None
    drive: Drive | None = None
    ends: EndKeys = EndKeys()
    time: Time
    mesh: Mesh = Mesh()
    output: Output = Output()

    _origin: str = "case"

    @property
    def origin(self) -> str:
        """What messages call this case: its file, if it has one."""
        return self._origin

    @property
    def terms(self) -> tuple[type[Term], ...]:
        """Those that are written as a user's are, and have a table in this case."""
        return tuple(
            t for t in _PLAIN_TERMS + self.own_terms if getattr(self, t._table()) is not None
        )


def has_modes(case: Case) -> bool:
    """Whether there is anything for a stability analysis to examine."""
    return case.model.mechanics != "rigid" or case.energetics is not None or bool(mobile(case))


@generated
def case_with(terms: tuple[type[Term], ...]) -> type[Case]:
    """The schema with a table for each of a user's terms."""
    schema = _with_tables(Case, terms)
    schema.own_terms = terms
    return schema

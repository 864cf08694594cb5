"""The tables and keys of a case file. docs/case-file.md is made from this module."""

from pathlib import Path
from typing import Annotated, Any, Literal, get_args

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from fem_crista.case import values
from fem_crista.case.units import Quantity
from fem_crista.case.values import NOT_NEGATIVE, POSITIVE, Choice, Number, Range

Shape = Literal["tube", "capped_tube", "pancake", "vesicle", "mesh"]
End = Literal["paper", "clamped", "hinged", "mirror"]

_END = Choice(get_args(End))
_DENSITY = ("1/nm", "1/nm^2")
_NOT_HERTZ = (
    "Hz",
    "Hz counts cycles, and this key counts radians. Write the value in rad/s, or use "
    "drive.frequency (in Hz) or drive.period instead",
)
_NOT_RADIANS = ("rad", "this key counts events or cycles, not radians. Write it per s")

Size = Annotated[Quantity | None, Number(("nm",), POSITIVE)]
Position = Annotated[Quantity | None, Number(("nm",))]
Duration = Annotated[Quantity | None, Number(("s",), POSITIVE)]
Curvature = Annotated[Quantity | None, Number(("1/nm",))]
Viscosity = Annotated[Quantity, Number(("pN*s/nm",), POSITIVE)]
Point = tuple[Quantity, Quantity, Quantity]
File = Annotated[Path | None, values.File()]
Name = Annotated[str | None, values.Name()]
Switch = Annotated[bool, values.Switch()]


def _key(meaning: str, default: Any = None) -> Any:
    return Field(default, description=meaning)


def _required(meaning: str) -> Any:
    return Field(description=meaning)


def _one_of(*words: str) -> Choice:
    return Choice(words)


class Table(BaseModel):
    model_config = ConfigDict(
        defer_build=True, extra="forbid", frozen=True, arbitrary_types_allowed=True
    )

    def __eq__(self, other: object) -> bool:
        """Equal values, whatever their units and wherever they came from."""
        return type(self) is type(other) and all(
            _same(getattr(self, name), getattr(other, name)) for name in type(self).model_fields
        )


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, np.ndarray) or isinstance(b, np.ndarray):
        return np.array_equal(a, b)
    return a == b and getattr(a, "base", None) == getattr(b, "base", None)


class Crop(Table):
    """A box in the mesh file's own frame. Only the surface inside it is kept."""

    min: Annotated[Point, values.Point()] = _required("The corner with the lowest x, y and z.")
    max: Annotated[Point, values.Point()] = _required("The opposite corner.")


class Geometry(Table):
    """The initial shape. The axis is z, and a junction lies at z = 0."""

    kind: Annotated[Shape, Choice(get_args(Shape))] = _required("A built-in shape, or a mesh.")
    length: Size = _key("Tubes: the length of the cylinder. A cap comes on top.")
    radius: Size = _key(
        "Tubes: R. Pancake: the outer radius. Vesicle: that of the sphere of equal area."
    )
    thickness: Size = _key("Pancake: the distance between the faces.")
    junction_radius: Size = _key("Pancake: the radius of the neck. Without it, it is closed.")
    junction_length: Size = _key("Pancake: from z = 0 to the lower face.")
    reduced_volume: Annotated[float | None, Number(range=Range(0, 1, open_below=True))] = _key(
        "Vesicle: its volume over that of the sphere of equal area. Default 1."
    )
    shape: Annotated[Literal["prolate", "oblate"] | None, _one_of("prolate", "oblate")] = _key(
        "Vesicle: the spheroid to start from. Default 'prolate'."
    )
    file: File = _key("Mesh: a surface, or a CSV profile (z, r) for the axisymmetric domain.")
    points: Annotated[Any, values.Array((2, 3))] = _key(
        "Mesh, in place of `file`: the vertices (x, y, z), or a profile (z, r)."
    )
    faces: Annotated[Any, values.Array((3, 4), whole=True)] = _key(
        "With `points`: triangles or quads, as vertex numbers from 0."
    )
    face_regions: Annotated[Any, values.Array((), whole=True)] = _key(
        "With `faces`: the region of each."
    )
    unit: Annotated[str | None, values.LengthUnit()] = _key(
        "Mesh: the unit of `file` or `points`. A CSV header may state it instead."
    )
    inside: Annotated[Literal["lumen", "matrix"] | None, _one_of("lumen", "matrix")] = _key(
        "Mesh: what the surface encloses. Required when the sign of the curvature matters."
    )
    region_field: Name = _key("Mesh: the cell field that holds region numbers.")
    pieces: Annotated[Literal["largest", "all"] | tuple[int, ...] | None, values.Pieces()] = _key(
        "Mesh: which separate pieces to keep, numbered from 1 by falling area."
    )
    holes: Annotated[Literal["fill", "ends"] | None, _one_of("fill", "ends")] = _key(
        "Mesh: whether small boundary loops are filled or are ends."
    )
    shared_edges: Annotated[Literal["split", "trim"] | None, _one_of("split", "trim")] = _key(
        "Mesh: what to do at an edge that three or more faces share."
    )
    crop: Crop | None = None
    smoothing: Annotated[Quantity | None, Number(("nm",), NOT_NEGATIVE)] = _key(
        "Mesh: roughness below this length is removed; '0 nm' for none."
    )

    @property
    def is_profile(self) -> bool:
        """Whether this is a user's curve (z, r), and not a surface or a built-in shape."""
        if self.kind != "mesh":
            return False
        if isinstance(self.file, values.Unread) or isinstance(self.points, values.Unread):
            raise values.UnreadValueError
        if self.file is not None:
            return self.file.suffix.lower() in (".csv", ".tsv", ".txt", ".dat")
        return self.points is not None and self.points.shape[1] == 2


class Model(Table):
    """Which equations are solved."""

    mechanics: Annotated[
        Literal["linear", "nonlinear", "rigid"], _one_of("linear", "nonlinear", "rigid")
    ] = _key("The paper's linear tube, large deformations, or protons alone.", "linear")
    domain: Annotated[Literal["axisymmetric", "surface"], _one_of("axisymmetric", "surface")] = (
        _key("A meridian, or triangles. A 3D mesh defaults to 'surface'.", "axisymmetric")
    )
    area: Annotated[
        Literal["free", "fixed", "inextensible"], _one_of("free", "fixed", "inextensible")
    ] = _key("Nonlinear: keep the total area, or the area of every patch.", "free")
    volume: Annotated[Literal["free", "fixed"], _one_of("free", "fixed")] = _key(
        "Nonlinear: keep the enclosed volume.", "free"
    )
    pressure: Annotated[Quantity | None, Number(("pN/nm^2",))] = _key(
        "Nonlinear, with a free volume: the lumen's pressure minus the matrix's."
    )
    scaffold: Switch = _key("Nonlinear: proteins hold the initial shape at h = 0.", False)
    anchoring_length: Size = _key(
        "The scaffold's stiffness is κ0 over this length to the fourth power. "
        "The default is the shape's typical radius of curvature."
    )


class Membrane(Table):
    """The membrane at h = 0. Every model but the rigid one needs it."""

    reduced_curvature: Annotated[float | None, Number()] = _key(
        "Tubes: X = C00 R. Between −1 and 1, unless there is a scaffold."
    )
    spontaneous_curvature: Annotated[
        Literal["initial"] | Quantity | None, Number(("1/nm",), words=("initial",))
    ] = _key(
        "C00, or the initial shape's own curvature. Default 'initial' with a scaffold; else 0, "
        "but a tube must state this or X."
    )
    tension: Annotated[Quantity | None, Number(("pN/nm",), NOT_NEGATIVE)] = _key(
        "σ0. A tube at rest takes this or κ0, and the other follows."
    )
    bending_modulus: Annotated[Quantity | None, Number(("pN*nm",), POSITIVE)] = _key("κ0.")
    bulk_viscosity: Viscosity = _required("η_b, against changes of area.")
    shear_viscosity: Viscosity = _required("η_s, against shear.")
    temperature: Annotated[Quantity | None, Number(("K",), POSITIVE)] = _key(
        "Gives the unit kT its value, and does nothing else."
    )


class Coupling(Table):
    """How protons change the membrane: each change is that at h = `reference`."""

    reference: Annotated[Quantity, Number(_DENSITY, POSITIVE)] = _required(
        "The proton density that the changes refer to. Per length only on tubes."
    )
    tension: Annotated[float, Number()] = _key("δσ/σ0.", 0.0)
    curvature: Annotated[Quantity | float, Number(("", "1/nm"))] = _key(
        "δC0 with a unit; on tubes also R δC0 as a plain number.", 0.0
    )
    bending: Annotated[Literal["stationary"] | float, Number(words=("stationary",))] = _key(
        "δκ/κ0. On tubes, 'stationary' picks the value that drives no flow (w_h = 0).", 0.0
    )


class Placement(Table):
    """Where proteins sit: exactly one of position, point, file, region, curvature_*, field."""

    position: Position = _key("A Gaussian band at this z.")
    point: Annotated[Point | None, values.Point()] = _key(
        "A Gaussian spot; on the axis if axisymmetric."
    )
    file: File = _key("A CSV list of protein positions x, y, z: one spot each.")
    width: Size = _key("The standard deviation, with `position`, `point` or `file`.")
    region: Annotated[int | str | None, values.Name(or_number=True)] = _key(
        "Evenly on this region of the shape or mesh."
    )
    curvature_above: Curvature = _key("Evenly where the initial c1 + c2 exceeds this.")
    curvature_below: Curvature = _key("Evenly where it is less. Both together give a range.")
    field: Name = _key("In proportion to this point or cell field of the mesh file.")


class Source(Placement):
    """Proton pumps. Each entry is placed in exactly one way."""

    rate: Annotated[Quantity, Number(("1/s",), NOT_NEGATIVE, never=_NOT_RADIANS)] = _required(
        "Protons per time in state III, in total."
    )


class Sink(Placement):
    """ATP synthases, placed with the same keys as the sources."""

    rate: Annotated[Quantity, Number(("nm/s", "nm^2/s"), NOT_NEGATIVE)] = _required(
        "Multiplies the density H + h. A length per time only on tubes."
    )


class Prescribed(Table):
    """A given field h, in place of the reaction-diffusion equation."""

    shape: Annotated[
        Literal["gaussian", "step", "uniform"], _one_of("gaussian", "step", "uniform")
    ] = _required("The step is amplitude × erf((z − position) / (√2 width)).")
    position: Position = _key("The z of the peak, or of the middle of the step.")
    width: Size = _key("The standard deviation.")
    amplitude: Annotated[Quantity, Number(_DENSITY)] = _required(
        "The peak. Per length only on tubes."
    )


class Protons(Table):
    """The excess h of protons over the baseline H."""

    diffusivity: Annotated[Quantity | None, Number(("nm^2/s",), POSITIVE)] = _key(
        "D. Required unless the field is prescribed."
    )
    baseline: Annotated[
        Literal["balanced"] | Quantity, Number(_DENSITY, NOT_NEGATIVE, words=("balanced",))
    ] = _key("H. 'balanced' is the total of the sources over that of the sinks.", "balanced")
    advection: Switch = _key("Nonlinear: the flow carries H + h, and stretching dilutes it.", False)
    sources: tuple[Source, ...] = ()
    sinks: tuple[Sink, ...] = ()
    prescribed: Prescribed | None = None


class Drive(Table):
    """The activity f(t): 0 in state IV and 1 in state III. Without this table, f = 1."""

    waveform: Annotated[Literal["cosine", "step", "table"], _one_of("cosine", "step", "table")] = (
        _key("The cosine is (1 − cos ωt)/2. Defaults to what the other keys imply.", "cosine")
    )
    angular_frequency: Annotated[Quantity | None, Number(("1/s",), POSITIVE, never=_NOT_HERTZ)] = (
        _key("Cosine: ω, in rad/s or per s, never in Hz.")
    )
    frequency: Annotated[Quantity | None, Number(("1/s",), POSITIVE, never=_NOT_RADIANS)] = _key(
        "Cosine: ω/2π, in place of ω."
    )
    period: Duration = _key("Cosine: 2π/ω, in place of ω.")
    start: Annotated[Quantity | None, Number(("s",), NOT_NEGATIVE)] = _key(
        "Step: f = 1 after this time. Default 0."
    )
    stop: Duration = _key("Step: f = 0 after this time. Default never.")
    file: File = _key(
        "Table: a CSV file of t_s and f, interpolated linearly. Two rows at one time make a jump."
    )


class Ends(Table):
    """The conditions at the open ends. 'paper' is for the linear model only."""

    junction: Annotated[End, _END] = _key(
        "At z = 0. On a mesh, every loop that no other key names.", "clamped"
    )
    tip: Annotated[End, _END] = _key(
        "At z = length. On a mesh, the loop of that name, or the higher of exactly two.", "clamped"
    )
    loops: Annotated[dict[str, End], values.ByName(_END)] = _key(
        "Mesh: the condition of each boundary loop, by name or number.", {}
    )


class Time(Table):
    """`steady`, or one span (`periods`, `duration`) with one pace (`steps_per_period`, `step`,
    `tolerance`)."""

    steady: Switch = _key("Solve for the steady state, with f = 1.", False)
    periods: Annotated[float | None, Number(range=POSITIVE)] = _key("Of the cosine drive.")
    duration: Duration = _key("The time to cover.")
    steps_per_period: Annotated[int | None, Number(range=Range(2), whole=True)] = _key(
        "Fixed steps, with the cosine drive."
    )
    step: Duration = _key("Fixed steps of this length.")
    tolerance: Annotated[float | None, Number(range=Range(1e-10, 0.5))] = _key(
        "Adaptive steps: the error of one, relative to each field's largest value."
    )
    scheme: Annotated[Literal["backward_euler", "bdf2"], _one_of("backward_euler", "bdf2")] = _key(
        "Of first or of second order.", "backward_euler"
    )


class Mesh(Table):
    """The finite elements."""

    size: Size = _key("The target edge length. The default follows from the case's own lengths.")


class Output(Table):
    """What is stored."""

    every: Annotated[int | None, Number(range=Range(1), whole=True)] = _key(
        "Save the fields every so many steps. By default at most about 1000 are saved."
    )


class Case(Table):
    """One job. Make it with `load_case` or `make_case`, which also apply the rules across keys."""

    format: Annotated[Literal[1], Number(range=Range(1), whole=True)] = _key(
        "The version of the file format.", 1
    )
    geometry: Geometry
    model: Model = Model()
    membrane: Membrane | None = None
    coupling: Coupling | None = None
    protons: Protons | None = None
    drive: Drive | None = None
    ends: Ends = Ends()
    time: Time
    mesh: Mesh = Mesh()
    output: Output = Output()

    _origin: str = "case"

    @property
    def origin(self) -> str:
        """What messages call this case: its file, if it has one."""
        return self._origin

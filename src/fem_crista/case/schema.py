"""The tables and keys of a case file."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, PlainValidator

from fem_crista.case.units import Quantity, parse_quantity


def _measured(*bases: str) -> PlainValidator:
    return PlainValidator(lambda text: parse_quantity(text, *bases))


Length = Annotated[Quantity, _measured("nm")]
Duration = Annotated[Quantity, _measured("s")]
Rate = Annotated[Quantity, _measured("1/s")]
Curvature = Annotated[Quantity, _measured("1/nm")]
Density = Annotated[Quantity, _measured("1/nm", "1/nm^2")]
Viscosity = Annotated[Quantity, _measured("pN*s/nm")]
Point = tuple[Length, Length, Length]
End = Literal["paper", "clamped", "hinged", "mirror"]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, arbitrary_types_allowed=True)


class Crop(Table):
    """A box in the mesh file's own frame."""

    min: Point
    max: Point


class Geometry(Table):
    kind: Literal["tube", "capped_tube", "pancake", "vesicle", "mesh"]
    length: Length | None = None  # tube; capped_tube: of the cylinder, the cap comes on top
    radius: Length | None = None  # pancake: outer radius; vesicle: of the sphere of equal area
    thickness: Length | None = None  # pancake: distance between the faces
    junction_radius: Length | None = None  # pancake: of the neck; without it, closed
    junction_length: Length | None = None  # pancake: from z = 0 to the lower face
    reduced_volume: float | None = None  # vesicle, in (0, 1]; default 1
    shape: Literal["prolate", "oblate"] | None = None  # vesicle; default prolate
    file: Path | None = None  # mesh; absolute once loaded. A CSV profile (z, r) if axisymmetric
    points: Any = None  # mesh, in place of `file`: (n, 3) array, or (n, 2) of (z, r)
    faces: Any = None  # with `points`: (m, 3) or (m, 4) array
    face_regions: Any = None  # with `faces`: (m,) region numbers
    unit: str | None = None  # mesh: of `file` or `points`; a CSV header may state it instead
    inside: Literal["lumen", "matrix"] | None = None
    region_field: str | None = None
    pieces: Literal["largest", "all"] | tuple[int, ...] | None = None  # numbered from 1, by area
    holes: Literal["fill", "ends"] | None = None  # what small boundary loops are
    shared_edges: Literal["split", "trim"] | None = None  # edges with three or more faces
    crop: Crop | None = None
    smoothing: Length | None = None  # mesh: roughness below this length is removed; 0 for none


class Model(Table):
    mechanics: Literal["linear", "nonlinear", "rigid"] = "linear"
    domain: Literal["axisymmetric", "surface"] = "axisymmetric"  # a 3D mesh defaults to surface
    area: Literal["free", "fixed", "inextensible"] = "free"
    volume: Literal["free", "fixed"] = "free"
    pressure: Annotated[Quantity, _measured("pN/nm^2")] | None = None  # lumen minus matrix
    scaffold: bool = False
    anchoring_length: Length | None = None


class Membrane(Table):
    reduced_curvature: float | None = None
    spontaneous_curvature: Literal["initial"] | Curvature | None = None
    tension: Annotated[Quantity, _measured("pN/nm")] | None = None
    bending_modulus: Annotated[Quantity, _measured("pN*nm")] | None = None
    bulk_viscosity: Viscosity
    shear_viscosity: Viscosity
    temperature: Annotated[Quantity, _measured("K")] | None = None  # gives kT its value


class Coupling(Table):
    reference: Density
    tension: float = 0.0
    curvature: Curvature | float = 0.0  # a Quantity is δC0; a plain number is R δC0
    bending: Literal["stationary"] | float = 0.0


class Placement(Table):
    """Where proteins sit: exactly one of position, point, region, curvature_*, field, file."""

    position: Length | None = None  # a Gaussian band in z
    point: Point | None = None  # a Gaussian spot; on the axis if axisymmetric
    file: Path | None = None  # CSV of protein positions x, y, z: one spot each, `rate` in total
    width: Length | None = None  # required with position, point and file
    region: int | str | None = None
    curvature_above: Curvature | None = None  # of C, the sum of the initial principal curvatures
    curvature_below: Curvature | None = None
    field: str | None = None  # a point or cell field of the mesh file, as relative density


class Source(Placement):
    rate: Rate


class Sink(Placement):
    rate: Annotated[Quantity, _measured("nm/s", "nm^2/s")]


class Prescribed(Table):
    """The step is amplitude * erf((z - position) / (√2 width)): from -amplitude to amplitude."""

    shape: Literal["gaussian", "step", "uniform"]
    position: Length | None = None
    width: Length | None = None
    amplitude: Density


class Protons(Table):
    diffusivity: Annotated[Quantity, _measured("nm^2/s")] | None = None
    baseline: Literal["balanced"] | Density = "balanced"
    advection: bool = False
    sources: tuple[Source, ...] = ()
    sinks: tuple[Sink, ...] = ()
    prescribed: Prescribed | None = None


class Drive(Table):
    waveform: Literal["cosine", "step", "table"] = "cosine"  # defaults to what the keys imply
    angular_frequency: Rate | None = None
    frequency: Rate | None = None
    period: Duration | None = None
    start: Duration | None = None  # step: f = 1 for start < t <= stop; default 0
    stop: Duration | None = None
    file: Path | None = None  # table: CSV of t_s and f, interpolated linearly


class Ends(Table):
    """On a mesh, `tip` is the loop of that name or the higher of exactly two, `loops` maps
    names or numbers to conditions, and `junction` is every other loop."""

    junction: End = "clamped"
    tip: End = "clamped"
    loops: dict[str, End] = {}


class Time(Table):
    """`steady`, or a span (periods or duration) with a pace (steps_per_period, step or
    tolerance)."""

    steady: bool = False
    periods: float | None = None
    duration: Duration | None = None
    steps_per_period: int | None = None
    step: Duration | None = None
    tolerance: float | None = None  # local error of a step, relative to each field's largest value
    scheme: Literal["backward_euler", "bdf2"] = "backward_euler"


class Mesh(Table):
    size: Length | None = None


class Output(Table):
    every: int | None = None  # save the fields every so many steps; default at most ~1000 saves


class Case(Table):
    format: Literal[1] = 1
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

    @property
    def origin(self) -> str:
        """What messages call this case: its file, if it has one."""
        return "case"

"""The keys that say where proteins sit on the membrane, which several lists share."""

from typing import Annotated, Any, ClassVar

from pydantic import create_model

from fem_crista.inputs import kinds
from fem_crista.inputs.key_tables import (
    Curvature,
    File,
    Name,
    Point,
    Position,
    Size,
    Table,
    key,
    picklable_table_factory,
)
from fem_crista.inputs.kinds import NOT_NEGATIVE, POSITIVE, Number
from fem_crista.inputs.parameters import Key, number_in
from fem_crista.inputs.rotations import Rotations
from fem_crista.inputs.units import Quantity


class Place(Table):
    """Where proteins sit: one of position, point, file, points, region, curvature_*, field."""

    # The keys that each place an entry by themselves, as a limit on the curvature does too.
    ways: ClassVar[tuple[str, ...]] = "position", "point", "file", "points", "region", "field"
    bands_move: ClassVar[bool] = True  # with the mesh; or they stay at their height
    may_lie_evenly: ClassVar[bool] = False  # over the whole membrane, if no key places the entry

    position: Position = key("A Gaussian band at this z.")
    point: Annotated[Point | None, kinds.Point()] = key(
        "A Gaussian spot; on the axis if axisymmetric."
    )
    file: File = key(
        "Protein positions, one spot each: CSV (x, y, z), or a particle list as STAR, the CryoET "
        "Data Portal's .ndjson or copick's .json."
    )
    points: Annotated[Any, kinds.Array((3,))] = key(
        "In place of `file`: a particle list as rows (x, y, z), in nm in the geometry's frame."
    )
    orientations: Annotated[Any, Rotations()] = key(
        "With `points`: for each, the matrix that turns the reference into the geometry's frame."
    )
    width: Size = key("The standard deviation, with `position`, `point`, `file` or `points`.")
    region: Annotated[int | str | None, kinds.Name(or_number=True)] = key(
        "Evenly on this region of the shape or mesh."
    )
    curvature_above: Curvature = key("Evenly where the initial C1 + C2 exceeds this.")
    curvature_below: Curvature = key("Evenly where it is less. Both together give a range.")
    curvature_scale: Annotated[Quantity | None, Number(("nm",), NOT_NEGATIVE)] = key(
        "The curvature is first averaged along the surface, by a Gaussian of this standard "
        "deviation. Default 0, but 6 nm or more on a rough mesh."
    )
    curvature_softness: Annotated[Quantity | None, Number(("1/nm",), POSITIVE)] = key(
        "Each limit becomes a logistic step, from 27% to 73% between limit ∓ softness."
    )
    field: Name = key("In proportion to this point or cell field of the mesh file.")
    tomogram: Annotated[int | str | None, kinds.Name(or_number=True)] = key(
        "STAR: whose particles to take. Required if the file has several. copick: the `run_name` "
        "that the file must have."
    )
    pixel_size: Size = key(
        "STAR and .ndjson: of the coordinates, in place of the file's or the segmentation's."
    )
    tomogram_origin: Annotated[Point | None, kinds.Point()] = key(
        "Particle list: where its coordinates are 0, which is the tomogram's first voxel. Default "
        "the segmentation's first voxel, or 0 for a mesh and for `points`."
    )
    tomogram_centre: Annotated[Point | None, kinds.Point()] = key(
        "STAR: from where RELION 5's coordinates count. Default the centre of the segmentation."
    )
    reference_axis: Annotated[str | None, kinds.SignedAxis()] = key(
        "Particle list: the axis of the reference that points away from the membrane. By default "
        "it is found from the list's angles."
    )
    max_distance: Size = key(
        "Particle list: particles farther from the membrane are left out. Default 20 nm."
    )

    @property
    def by_curvature(self) -> bool:
        """Whether the proteins are placed by a limit on the curvature."""
        return self.curvature_above is not None or self.curvature_below is not None

    @property
    def lies_evenly(self) -> bool:
        """Whether no key places the entry, so that it covers the whole membrane alike."""
        return not self.by_curvature and all(getattr(self, way) is None for way in self.ways)

    @property
    def is_listed(self) -> bool:
        """Whether the proteins are listed one by one: in a `file` of any format, or in `points`."""
        return self.file is not None or self.points is not None

    @property
    def list_key(self) -> str:
        """The key that holds a listed entry's proteins, for messages: "file" or "points"."""
        return "file" if self.points is None else "points"

    @property
    def particle_format(self) -> str | None:
        """The form of the particle list: "STAR", "Portal", "copick", "points", or else None."""
        if self.file:
            return kinds.PARTICLE_FORMATS.get(self.file.suffix.lower())
        return None if self.points is None else "points"

    @property
    def is_particle_list(self) -> bool:
        """Whether the proteins are a list whose frame is checked, as any but a CSV file is."""
        return self.particle_format is not None


class Placement(Place):
    """A place with a total rate. It may also be that of a species."""

    ways = *Place.ways, "species"
    bands_move = False

    species: Name = key("In proportion to the fraction of this one of [[species]].")

    def column(self, name: str) -> str:
        """Return the name of the density that this entry of the list `name` adds to."""
        return name


@picklable_table_factory
def _placement_of(unit: str) -> type[Placement]:
    """Return the table class for an entry of a `Placed` list, whose `rate` has the given unit."""
    # Rates of both signs could cancel in the total, which is what remeshing keeps.
    rate = Key(number_in(unit, NOT_NEGATIVE), "In total.").definition()
    return create_model("Placed", __base__=Placement, __doc__="Placed as sources are.", rate=rate)


class Placed(Key):
    """A list of places, each with its total `rate`, that a `Term` takes from the case.

    Each entry has the keys of [[protons.sources]]. In `Term.fields` this is the sum of their
    rates. In `Term.reactions` it is their density: the rate per nm² at that point.

    Args:
        unit: Of `rate`, in nm, s, pN, mV and K. No rate is negative: losses are a second list.

    Example:
        >>> class Calcium(Term):
        ...     channels = Placed("1/s")
        >>> channel = {"position": "20 nm", "width": "5 nm", "rate": "600 / s"}
        >>> leaky = with_values(bulge, {"calcium.channels": [channel]}, terms=[Calcium])
    """

    def __init__(self, unit: str) -> None:
        self.entry, self._unit = _placement_of(unit), unit

    def definition(self) -> tuple[Any, Any]:
        """Return the type and the default of this key, as pydantic's `create_model` takes them."""
        return tuple[self.entry, ...], ()  # type: ignore[name-defined]

"""Lists of places on the membrane, as for sources and sinks: their keys and their rules."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, get_args

import numpy as np
from pydantic import create_model

from fem_crista.inputs import kinds, limits
from fem_crista.inputs.key_tables import (
    Curvature,
    Faults,
    File,
    Name,
    Point,
    Position,
    Size,
    Table,
    Unused,
    generated,
    key,
    needed,
    stated,
)
from fem_crista.inputs.kinds import NOT_NEGATIVE, POSITIVE, Number
from fem_crista.inputs.parameters import Key, number_in
from fem_crista.inputs.units import Quantity
from fem_crista.laws import ufl
from fem_crista.mesh.measures import exact_samples
from fem_crista.terms.built_in import BuiltIn, Unknown
from fem_crista.terms.material import is_paper_model

if TYPE_CHECKING:
    from ufl import Form
    from ufl.core.expr import Expr

    from fem_crista.case.schema import Case
    from fem_crista.models.nonlinear.state import FormState


class Place(Table):
    """Where proteins sit: exactly one of position, point, file, region, curvature_*, field."""

    ways: ClassVar[tuple[str, ...]] = "position", "point", "file", "region", "field"
    bands_move: ClassVar[bool] = True  # with the mesh; or they stay at their height

    position: Position = key("A Gaussian band at this z.")
    point: Annotated[Point | None, kinds.Point()] = key(
        "A Gaussian spot; on the axis if axisymmetric."
    )
    file: File = key("A list of protein positions, as CSV (x, y, z) or STAR: one spot each.")
    width: Size = key("The standard deviation, with `position`, `point` or `file`.")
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
        "STAR: whose particles to take. Required if the file has several."
    )
    pixel_size: Size = key("STAR: of its coordinates, in place of the file's.")
    tomogram_origin: Annotated[Point | None, kinds.Point()] = key(
        "STAR: where its coordinates are 0, which is the tomogram's first voxel. Default the "
        "segmentation's first voxel, or 0 for a mesh."
    )
    tomogram_centre: Annotated[Point | None, kinds.Point()] = key(
        "STAR: from where RELION 5's coordinates count. Default the centre of the segmentation."
    )
    reference_axis: Annotated[str | None, kinds.SignedAxis()] = key(
        "STAR: the axis of the reference that points away from the membrane. By default it is "
        "found from the list's angles."
    )
    max_distance: Size = key(
        "STAR: particles farther from the membrane are left out. Default 20 nm."
    )

    @property
    def by_curvature(self) -> bool:
        return self.curvature_above is not None or self.curvature_below is not None

    @property
    def is_star(self) -> bool:
        return bool(self.file and self.file.suffix.lower() == ".star")


class Placement(Place):
    """A place with a total rate. It may also be that of a species."""

    ways = *Place.ways, "species"
    bands_move = False

    species: Name = key("In proportion to the fraction of this one of [[species]].")

    def total(self, case: Case) -> float:
        return float(self.rate)  # type: ignore[attr-defined]

    def column(self, name: str) -> str:
        """Entries of the list `name` that have the same column add up to one density."""
        return name


@generated
def _placement_of(unit: str) -> type[Placement]:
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
        self.entry = _placement_of(unit)

    def definition(self) -> tuple[Any, Any]:
        return tuple[self.entry, ...], ()  # type: ignore[name-defined]


def placed_lists(case: Case) -> dict[str, tuple[Placement, ...]]:
    """By their dotted keys."""
    return {
        f"{path}.{name}": getattr(table, name)
        for path, table in case
        if isinstance(table, Table)
        for name, field in type(table).model_fields.items()
        if any(getattr(t, "__base__", None) is Placement for t in get_args(field.annotation))
    }


def placements(case: Case) -> list[tuple[str, Place]]:
    """Every entry, and every fixed species, with its dotted key."""
    lists = placed_lists(case).items()
    return [
        *((f"{name}.{i}", entry) for name, entries in lists for i, entry in enumerate(entries)),
        *((f"species.{i}", entry) for i, entry in enumerate(case.species) if not entry.is_mobile),
    ]


def unscaled_placements(case: Case) -> dict[str, Place]:
    """Those by curvature that leave its scale open."""
    return {k: e for k, e in placements(case) if e.by_curvature and e.curvature_scale is None}


def _bands(case: Case) -> list[str]:
    return [path for path, e in placements(case) if e.position is not None and not e.bands_move]


def unused_place_keys(case: Case) -> Unused:
    for path, entry in placements(case):
        ways = *entry.ways, "curvature_above", "curvature_below"
        given = {way for way in ways if getattr(entry, way) is not None}
        if given and not given & {"position", "point", "file"}:
            yield [f"{path}.width"], "without a position, a point or a file"
        if given and not entry.by_curvature:
            keys = "curvature_scale", "curvature_softness"
            yield [f"{path}.{name}" for name in keys], "without a limit of the curvature"
        if given and not entry.is_star:
            names = ["tomogram", "pixel_size", "tomogram_origin", "tomogram_centre"]
            names += ["reference_axis", "max_distance"]
            yield [f"{path}.{name}" for name in names], "without a STAR file"


def placement_faults(case: Case) -> Faults:
    for name, entries in placed_lists(case).items():
        if len(entries) > limits.MAX_PLACEMENTS:
            yield name, f"the limit is {limits.MAX_PLACEMENTS} entries. Use `file`"
    bands = _bands(case)
    if len(bands) > limits.MAX_BANDS and not is_paper_model(case):
        remedy = "Use regions, a field or `file`"
        yield bands[-1].split(".")[0], f"the limit is {limits.MAX_BANDS} bands. {remedy}"
    for path, entry in placements(case)[: 2 * limits.MAX_PLACEMENTS]:
        ways = stated(entry, *entry.ways)
        ways += stated(entry, "curvature_above", "curvature_below")[:1]
        if len(ways) != 1:
            options = f"{', '.join(entry.ways)}, or curvature_above and _below"
            options += ", or a diffusivity" * path.startswith("species.")
            yield path, f"needs exactly one of {options}. It has {' and '.join(ways) or 'none'}"
            continue
        way, above, below = ways[0], entry.curvature_above, entry.curvature_below
        if way in ("position", "point", "file"):
            yield from needed(entry, path, ["width"], f"with {way}")
        if way != "position" and is_paper_model(case):
            yield (
                f"{path}.{way}",
                "the paper's linear tube takes only rings: give position and width",
            )
        elif way in ("file", "field") and case.model.domain == "axisymmetric":
            yield f"{path}.{way}", "needs model.domain = 'surface'"
        elif way == "field" and (case.geometry.kind != "mesh" or case.geometry.file is None):
            yield f"{path}.field", "needs a mesh file that holds the field"
        elif entry.point and any(entry.point[:2]) and case.model.domain == "axisymmetric":
            yield (
                f"{path}.point",
                "must lie on the axis (x = y = 0), or set model.domain = 'surface'",
            )
        elif above is not None and below is not None and above >= below:
            yield f"{path}.curvature_above", "must be less than curvature_below"


def bell(z: Expr, position: Expr, width: Expr) -> Expr:
    """A Gaussian of peak 1."""
    return ufl.exp(-(((z - position) / width) ** 2) / 2)


class Bands(BuiltIn):
    """The factor of each band, which keeps its total whatever the shape does."""

    @classmethod
    def applies(cls, case: Case) -> bool:
        return bool(_bands(case))

    def unknowns(self) -> Iterator[Unknown]:
        bands, surface = self.problem.distributions.bands, self.problem.surface
        at = exact_samples(surface)
        factors = np.array([1 / (band.bell(at.points[..., -1]) * at.areas).sum() for band in bands])
        scale = self.problem.scales.length**-2
        yield Unknown.auxiliary(
            "bands",
            scale,
            space="global",
            size=len(bands),
            initial=factors,
            test_scale=1.0,
            block="fields",
        )

    def equations(self, state: FormState) -> Iterator[Form]:
        for density, test in zip(state.bands, state.test("bands"), strict=True):
            yield state.surface.integral(density * test)
            yield state.reference.integral(-test / state.reference_area)

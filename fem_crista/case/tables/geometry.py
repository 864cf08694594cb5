"""The keys of [geometry]: those of each built-in shape, and those of a mesh file."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import create_model

from fem_crista.inputs import kinds
from fem_crista.inputs.key_tables import (
    Name,
    Point,
    Position,
    Table,
    key,
    one_of,
    required,
)
from fem_crista.inputs.kinds import NOT_NEGATIVE, Number, Range
from fem_crista.inputs.label_arrays import Labels
from fem_crista.inputs.units import Quantity
from fem_crista.shapes import SHAPES
from fem_crista.shapes.shape import Shape


def _shape_keys() -> Any:
    """Return a table class with the key `kind` and the keys of all built-in shapes.

    The description of a key that several shapes share says what it means for each of them.
    """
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


_ShapeKeys: Any = _shape_keys()


class Crop(Table):
    """A box in the mesh file's own frame. Only the surface inside it is kept."""

    min: Annotated[Point, kinds.Point()] = required("The corner with the lowest x, y and z.")
    max: Annotated[Point, kinds.Point()] = required("The opposite corner.")


class Geometry(_ShapeKeys):
    """The initial shape. The axis is z, and a junction lies at z = 0."""

    file: Annotated[Path | None, kinds.File(or_store=True)] = key(
        "Mesh: a surface, a segmentation (which may be a Zarr folder), or a CSV profile (z, r) for "
        "the axisymmetric domain."
    )
    voxels: Annotated[Any, Labels()] = key(
        "Mesh, from Python, in place of `file`: a segmentation, with `voxel_size`. A run stores it "
        "in a file beside its case.toml, where this key names that file."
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
    cristae: Annotated[tuple[int, ...] | None, kinds.WholeNumbers(Range(1))] = key(
        "Mesh, with an outer membrane: keep only these cristae, numbered as in cristae.csv. Each "
        "is cut off at its junctions, which become the lumen's mouth."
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
        "Segmentation: in place of the header's, and of that of a mask in `outer`."
    )
    labelled: Annotated[Literal["membrane", "volume"] | None, one_of("membrane", "volume")] = key(
        "Segmentation: whether the label is the membrane (the default), or fills what it encloses."
    )
    outer: Annotated[int | Path | None, kinds.LabelOrFile()] = key(
        "Mesh: the outer membrane, as a label of the segmentation, as a segmentation file with "
        "one label, or as a mesh file in `unit`. The side that faces it is the lumen's."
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
        """The built-in shape with this table's values, or None for a user's mesh."""
        return None if self.kind == "mesh" else SHAPES[self.kind]._from(self)

    @property
    def is_segmentation(self) -> bool:
        """Whether the geometry is labelled voxels, in `file` or `voxels`, and not a surface."""
        if self.kind != "mesh":
            return False
        return self.voxels is not None or bool(self.file and kinds.segmentation_format(self.file))

    @property
    def outer_is_segmentation(self) -> bool:
        """Whether `outer` names a segmentation file of its own, and not a label or a mesh."""
        if isinstance(self.outer, kinds.Unread):
            raise kinds.UnreadValueError
        return isinstance(self.outer, Path) and kinds.segmentation_format(self.outer) is not None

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

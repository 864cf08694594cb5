"""The built-in shapes of revolution, one in each file. `SHAPES` lists them by `geometry.kind`."""

from pkgutil import resolve_name

from fem_crista.shapes.shape import Shape

_BUILT_IN = (
    "tube:Tube",
    "capped_tube:CappedTube",
    "pancake:Pancake",
    "vesicle:Vesicle",
    "disc:Disc",
)
SHAPES: dict[str, type[Shape]] = {
    shape.kind: shape for shape in (resolve_name(f"{__name__}.{name}") for name in _BUILT_IN)
}

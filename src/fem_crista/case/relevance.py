"""Which keys a case's own choices leave unused. Reading refuses them, and writing omits them."""

from collections.abc import Iterator

from fem_crista.case.schema import Case, Geometry, Placement

type Unused = tuple[list[str], str]  # keys, and why they are not used

TUBES = ("tube", "capped_tube")
WAVEFORM_KEYS = {
    "cosine": ["angular_frequency", "frequency", "period"],
    "step": ["start", "stop"],
    "table": ["file"],
}
_SHAPE_KEYS = {
    "tube": ["length", "radius"],
    "capped_tube": ["length", "radius"],
    "pancake": ["radius", "thickness", "junction_radius", "junction_length"],
    "vesicle": ["radius", "reduced_volume", "shape"],
}
_NONLINEAR_KEYS = [
    *(f"model.{key}" for key in ("area", "volume", "pressure", "scaffold", "anchoring_length")),
    "protons.advection",
]

# Values that ask for nothing, and so may stand where their key is unused.
NEUTRAL = {
    "model.area": "free",
    "model.volume": "free",
    "model.pressure": 0,
    "model.scaffold": False,
    "protons.advection": False,
    "protons.sources": (),
    "protons.sinks": (),
    "time.scheme": "backward_euler",
    "ends.loops": {},
}


def placements(case: Case) -> list[tuple[str, Placement]]:
    """Every source and sink, with its dotted key."""
    lists = {"sources": case.protons.sources, "sinks": case.protons.sinks} if case.protons else {}
    return [
        (f"protons.{name}.{i}", entry)
        for name, entries in lists.items()
        for i, entry in enumerate(entries)
    ]


def _by_geometry(case: Case) -> Iterator[Unused]:
    geometry = case.geometry
    kind = str(geometry.kind) if geometry.kind else ""
    reason = f"with geometry.kind = '{kind}'"
    if kind != "mesh":
        used = set(_SHAPE_KEYS[kind])
        yield ["ends.loops"], reason
    else:
        used = set(Geometry.model_fields).difference(*_SHAPE_KEYS.values())
    yield [f"geometry.{key}" for key in Geometry.model_fields if key not in {"kind", *used}], reason
    if kind == "vesicle" or (kind == "pancake" and geometry.junction_radius is None):
        yield ["ends.junction", "ends.tip"], "on a closed shape"
    elif kind in ("capped_tube", "pancake"):
        yield ["ends.tip"], "on a shape whose only end is the junction"
    elif geometry.is_profile:
        used = used - {"kind", "file", "points", "unit", "inside"}
        yield [*(f"geometry.{key}" for key in sorted(used)), "ends.loops"], "with a profile (z, r)"
    elif kind == "mesh" and geometry.points is None:
        yield ["geometry.faces", "geometry.face_regions"], "without geometry.points"
    elif kind == "mesh":
        yield ["geometry.region_field"], "with geometry.points, which takes face_regions"


def _by_model(case: Case) -> Iterator[Unused]:
    model = case.model
    if model.mechanics == "rigid":
        keys = ["membrane", "coupling", "ends.junction", "ends.tip", "ends.loops"]
        yield keys + _NONLINEAR_KEYS, "with model.mechanics = 'rigid'"
    elif model.mechanics == "linear":
        yield _NONLINEAR_KEYS, "with model.mechanics = 'linear', only with 'nonlinear'"
    else:
        if not model.scaffold:
            yield ["model.anchoring_length"], "without model.scaffold = true"
        if model.volume == "fixed":
            yield ["model.pressure"], "with model.volume = 'fixed', where the pressure is a result"


def _by_protons(case: Case) -> Iterator[Unused]:
    if case.protons is None:
        yield ["coupling", "drive"], "without [protons]"
    elif case.protons.prescribed is not None:
        keys = ["diffusivity", "baseline", "advection", "sources", "sinks"]
        yield [f"protons.{key}" for key in keys], "with a prescribed field"
        if case.protons.prescribed.shape == "uniform":
            yield ["protons.prescribed.position", "protons.prescribed.width"], "by a uniform field"
    for key, entry in placements(case):
        spread = entry.region, entry.curvature_above, entry.curvature_below, entry.field
        gaussian = entry.position, entry.point, entry.file
        if all(way is None for way in gaussian) and any(way is not None for way in spread):
            yield [f"{key}.width"], "without a position, a point or a file"


def _by_time(case: Case) -> Iterator[Unused]:
    if case.time.steady:
        keys = ["periods", "duration", "steps_per_period", "step", "tolerance", "scheme"]
        yield ["drive", *(f"time.{key}" for key in keys), "output.every"], "in a steady run"
    elif case.drive is not None:
        waveform = case.drive.waveform
        others = [keys for name, keys in WAVEFORM_KEYS.items() if waveform != name]
        yield [f"drive.{key}" for keys in others for key in keys], f"by a {waveform} drive"


UNUSED_KEYS = (_by_model, _by_geometry, _by_protons, _by_time)

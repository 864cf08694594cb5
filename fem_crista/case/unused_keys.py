"""Which keys a case's own choices leave unused. Reading refuses them, and writing omits them."""

from fem_crista.case.acidity import has_surface_protons
from fem_crista.case.model_kinds import has_osmosis, is_paper_model
from fem_crista.case.placements import unused_place_keys
from fem_crista.case.schema import Case
from fem_crista.case.species import unused_species_keys
from fem_crista.case.tables.geometry import Geometry
from fem_crista.case.tables.membrane import MembraneKeys
from fem_crista.inputs.key_tables import Unused
from fem_crista.shapes import SHAPES

WAVEFORM_KEYS = {
    "cosine": ["angular_frequency", "frequency", "period"],
    "step": ["start", "stop"],
    "table": ["file"],
}
_NEVER_LINEAR_KEYS = [
    *("protons.advection", "contact", "pull"),
    *("compartments.water_permeability", "energetics.electrical_tension"),
]
_NONLINEAR_KEYS = [
    *(f"model.{key}" for key in ("area", "volume", "pressure", "scaffold", "anchoring_length")),
    *_NEVER_LINEAR_KEYS,
]

# Values that ask for nothing, and so may stand where their key is unused.
NEUTRAL = {
    "model.area": "free",
    "model.volume": "free",
    "model.pressure": 0,
    "model.scaffold": False,
    "protons.advection": False,
    "energetics.electrical_tension": False,
    "protons.sources": (),
    "protons.sinks": (),
    "protons.open_ends": (),
    "protons.buffers": (),
    "species": (),
    "time.scheme": "backward_euler",
    "ends.loops": {},
}


def _unused_by_geometry(case: Case) -> Unused:
    """Yield each list of keys that the kind of geometry leaves unused, with the reason."""
    geometry, shape = case.geometry, case.geometry.built_in
    reason = f"with geometry.kind = '{geometry.kind}'"
    if shape is not None:
        used = set(shape._keys())
        yield ["ends.loops"], reason
    else:
        used = set(Geometry.model_fields).difference(*(s._keys() for s in SHAPES.values()))
    yield [f"geometry.{key}" for key in Geometry.model_fields if key not in {"kind", *used}], reason
    if shape is not None:
        absent = [f"ends.{end}" for end in ("junction", "tip") if end not in shape.ends()]
        yield (
            absent,
            "on a shape whose only end is the junction" if shape.ends() else "on a closed shape",
        )
    elif geometry.is_profile:
        used = used - {"kind", "file", "points", "unit", "inside"}
        yield [*(f"geometry.{key}" for key in sorted(used)), "ends.loops"], "with a profile (z, r)"
    elif geometry.points is None:
        yield ["geometry.faces", "geometry.face_regions"], "without geometry.points"
    else:
        yield ["geometry.region_field"], "with geometry.points, which takes face_regions"
    if not geometry.is_segmentation:
        keys = ["geometry.label", "geometry.labelled"]
        if geometry.kind != "mesh" or not geometry.outer_is_segmentation:
            keys.insert(1, "geometry.voxel_size")
        yield keys, "unless geometry.file is a segmentation"
        return
    yield ["geometry.region_field"], "with a segmentation, which has no fields"
    if geometry.labelled != "volume":
        yield ["geometry.double_wall"], "with a membrane's label, which gives its mid-surface"


def _unused_by_model(case: Case) -> Unused:
    """Yield each list of keys that the mechanics or a constraint leaves unused, with the reason."""
    model = case.model
    if model.mechanics == "rigid":
        keys = ["membrane"]
        if case.species:
            keys = ["membrane.bulk_viscosity", "membrane.shear_viscosity"]
        elif case.energetics is not None or case.terms:
            keys = [f"membrane.{key}" for key in MembraneKeys.model_fields if key != "temperature"]
        keys += ["coupling", "ends.junction", "ends.tip", "ends.loops"]
        yield keys + _NONLINEAR_KEYS, "with model.mechanics = 'rigid'"
    elif is_paper_model(case):
        keys = [*_NONLINEAR_KEYS, "membrane.gaussian_modulus", "species"]
        yield keys, "with model.mechanics = 'linear' on the paper's tube, only with 'nonlinear'"
    else:
        if model.mechanics == "linear":
            reason = "with model.mechanics = 'linear', only with 'nonlinear'"
            yield _NEVER_LINEAR_KEYS, reason
        if not model.scaffold:
            yield ["model.anchoring_length"], "without model.scaffold = true"
        if case.contact is not None and case.contact.wall is None:
            yield ["contact.wall_unit"], "without contact.wall"
        if case.pull is not None and case.pull.height is None:
            yield ["pull.speed"], "without pull.height"
        if model.volume == "fixed":
            yield ["model.pressure"], "with model.volume = 'fixed', where the pressure is a result"
        if has_osmosis(case):
            yield ["model.pressure"], "with a water_permeability, where the pressure is a result"


def _unused_by_protons(case: Case) -> Unused:
    """Yield each list of keys that the form of [protons] leaves unused, with the reason."""
    if case.protons is None:
        # A user's term may read the drive.
        yield ["coupling"] if case.terms else ["coupling", "drive"], "without [protons]"
    elif case.protons.prescribed is not None:
        keys = ["diffusivity", "baseline", "advection", "sources", "sinks"]
        keys += ["ph", "lumen_diffusivity", "layer", "release_rate", "open_ends", "buffers"]
        yield [f"protons.{key}" for key in keys], "with a prescribed field"
        if case.protons.prescribed.shape == "uniform":
            yield ["protons.prescribed.position", "protons.prescribed.width"], "by a uniform field"
    elif case.protons.ph is not None:
        if not has_surface_protons(case):
            keys = ["diffusivity", "release_rate", "advection", "sinks", "open_ends"]
            reason = (
                "with protons.lumen_diffusivity and no layer, where no protons lie on the surface"
            )
            yield [*(f"protons.{key}" for key in keys), "coupling.reference"], reason
        yield ["protons.baseline"], "with protons.ph, which sets it"
        if case.energetics is not None and not (case.energetics.synthases or case.terms):
            yield ["drive"], "without energetics.synthases, which alone it multiplies"


def _unused_by_time(case: Case) -> Unused:
    """Yield each list of keys that a steady run or the waveform leaves unused, with the reason."""
    if case.time.steady:
        keys = ["periods", "duration", "steps_per_period", "step", "tolerance", "scheme"]
        others = "output.every", "pull.speed", "initial.time"
        yield ["drive", *(f"time.{key}" for key in keys), *others], "in a steady run"
    elif case.drive is not None:
        waveform = case.drive.waveform
        rest = [keys for name, keys in WAVEFORM_KEYS.items() if waveform != name]
        yield [f"drive.{key}" for keys in rest for key in keys], f"by a {waveform} drive"


UNUSED_KEYS = (
    _unused_by_model,
    _unused_by_geometry,
    _unused_by_protons,
    unused_place_keys,
    unused_species_keys,
    _unused_by_time,
)

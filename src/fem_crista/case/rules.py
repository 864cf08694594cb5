"""The rules that span several keys. Each yields the problems that it finds."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fem_crista.case import limits
from fem_crista.case.keys import Problem, value_at
from fem_crista.case.relevance import NEUTRAL, TUBES, UNUSED_KEYS, WAVEFORM_KEYS, placements
from fem_crista.case.schema import Case, Table
from fem_crista.case.tables import Column, read_table_and_scales
from fem_crista.case.units import Quantity, length_unit_in_nm, mentions
from fem_crista.case.values import UnreadValueError
from fem_crista.errors import InputError

type Problems = Iterator[Problem]


def broken_rules(case: Case) -> list[Problem]:
    """All problems. A rule stops where it needs a value that could not be read."""
    problems: list[Problem] = []
    for rule in _RULES:
        with contextlib.suppress(UnreadValueError):
            for problem in rule(case):
                problems.append(problem)
    return problems


def is_stated(case: Case, key: str) -> bool:
    path, _, name = key.rpartition(".")
    table = value_at(case, path) if path else case
    return table is not None and name in table.model_fields_set


def _stated(table: Table, *names: str) -> list[str]:
    return [name for name in names if name in table.model_fields_set]


def _needed(table: Table, path: str, names: list[str], reason: str) -> Problems:
    for name in names:
        if getattr(table, name) is None:
            yield f"{path}.{name}", f"is required {reason}"


def _exactly_one(table: Table, path: str, names: list[str], who: str, why: str = "") -> Problems:
    stated = _stated(table, *names)
    if len(stated) != 1:
        keys = ", ".join(f"{path}.{name}" for name in stated or names)
        remedy = "Keep one" if stated else "None is given"
        yield keys, f"{who} takes exactly one of these{why}. {remedy}"


def _unused_keys(case: Case) -> Problems:
    refused: set[str] = set()
    for choices in UNUSED_KEYS:
        with contextlib.suppress(UnreadValueError):
            for unused, reason in choices(case):
                keys = [key for key in unused if is_stated(case, key) and key not in refused]
                keys = [k for k in keys if k not in NEUTRAL or value_at(case, k) != NEUTRAL[k]]
                refused.update(keys)
                if keys:
                    removal = " ".join(f"--set {key}=" for key in keys)
                    them = "them" if len(keys) > 1 else "it"
                    yield ", ".join(keys), f"not used {reason}. Remove {them} (or pass {removal})"


def _built_in_shape(case: Case) -> Problems:
    geometry = case.geometry
    if geometry.kind == "mesh":
        return
    sizes = {"pancake": ["radius", "thickness"], "vesicle": ["radius"]}
    needed = sizes.get(geometry.kind, ["length", "radius"])
    yield from _needed(geometry, "geometry", needed, f"for a {geometry.kind}")
    if geometry.kind != "pancake":
        return
    if _stated(geometry, "junction_radius", "junction_length"):
        yield from _needed(
            geometry, "geometry", ["junction_radius", "junction_length"], "by a neck"
        )
    radius, thickness, neck = geometry.radius, geometry.thickness, geometry.junction_radius
    if radius and thickness and radius <= thickness:
        yield "geometry.radius", "a pancake's radius must exceed its thickness"
    elif radius and thickness and neck and neck + thickness >= radius:
        yield "geometry.junction_radius", "must be less than the radius minus the thickness"
    if neck and geometry.junction_length and geometry.junction_length < neck / 2:
        yield "geometry.junction_length", "must be at least half of geometry.junction_radius"


def _mesh(case: Case) -> Problems:
    geometry = case.geometry
    if geometry.kind != "mesh":
        return
    yield from _exactly_one(geometry, "geometry", ["file", "points"], "a mesh")
    if geometry.crop and any(a >= b for a, b in _corners(geometry.crop.min, geometry.crop.max)):
        yield "geometry.crop", "each coordinate of min must be less than that of max"
    if not (geometry.is_profile and geometry.file):
        yield from _needed(geometry, "geometry", ["unit"], "for a mesh, which states none itself")
    if geometry.is_profile:
        if case.model.domain != "axisymmetric":
            yield "model.domain", "a profile (z, r) needs 'axisymmetric'"
        if geometry.file and geometry.unit:
            yield from _profile_unit(geometry.file, geometry.unit)
        return
    if case.model.domain != "surface":
        yield "model.domain", "a 3D mesh needs 'surface'. For 'axisymmetric', give a CSV profile"
    if geometry.points is not None:
        yield from _needed(geometry, "geometry", ["faces"], "with points (x, y, z)")
        faces, regions = geometry.faces, geometry.face_regions
        if faces is not None and (faces < 0).any() | (faces >= len(geometry.points)).any():
            yield "geometry.faces", f"vertex numbers must run from 0 to {len(geometry.points) - 1}"
        if faces is not None and regions is not None and len(regions) != len(faces):
            yield "geometry.face_regions", f"needs one number for each of the {len(faces)} faces"


def _profile_unit(path: Path, unit: str) -> Problems:
    try:
        _, scales = read_table_and_scales(path, [Column("z", "nm"), Column("r", "nm")], unit)
    except InputError as error:
        yield "geometry.file", str(error).rstrip(".")
    else:
        if length_unit_in_nm(unit) not in scales.values():
            yield "geometry.unit", f"the header of {path.name} states another unit. Remove this key"


def _corners(low: Any, high: Any) -> Iterator[tuple[float, float]]:
    return zip(low or (), high or (), strict=True)


def _side(case: Case) -> Problems:
    geometry = case.geometry
    if geometry.kind != "mesh" or geometry.inside is not None or geometry.is_profile:
        return
    signed = ["coupling.curvature", "membrane.spontaneous_curvature", "model.pressure"]
    causes = [key for key in signed if value_at(case, key) not in (None, 0, "initial")]
    for key, entry in placements(case):
        causes += [f"{key}.{n}" for n in _stated(entry, "curvature_above", "curvature_below")]
    if causes:
        yield (
            "geometry.inside",
            f"is required, since the sign of {causes[0]} depends on it. Write 'lumen' if the "
            "surface encloses a crista's lumen, or 'matrix' for a whole inner membrane",
        )


def _mechanics(case: Case) -> Problems:
    mechanics = case.model.mechanics
    if mechanics == "rigid":
        if case.protons is None:
            yield "protons", "is required: a rigid model solves for the protons alone"
        return
    if case.membrane is None:
        yield "membrane", "is required, unless model.mechanics = 'rigid'"
    if mechanics == "nonlinear":
        loops = {f"loops.{name}": end for name, end in (case.ends.loops or {}).items()}
        for name, end in {"junction": case.ends.junction, "tip": case.ends.tip, **loops}.items():
            if end == "paper":
                remedy = "Use 'clamped', 'hinged' or 'mirror'"
                yield f"ends.{name}", f"'paper' is for the linear model only. {remedy}"
    elif case.geometry.kind != "tube" or case.model.domain != "axisymmetric":
        yield (
            "model.mechanics",
            "'linear', the default, is for the axisymmetric tube only. Use 'nonlinear' or 'rigid'",
        )
    elif case.membrane and case.membrane.spontaneous_curvature == "initial":
        yield "membrane.spontaneous_curvature", "'initial' needs model.mechanics = 'nonlinear'"


def _is_resting_tube(case: Case) -> bool:
    """Whether the balance of tension and bending fixes the radius."""
    return (
        case.geometry.kind in TUBES
        and not case.model.scaffold
        and value_at(case, "membrane.spontaneous_curvature") != "initial"
    )


def _moduli(case: Case) -> Problems:
    membrane = case.membrane
    if membrane is None or case.model.mechanics == "rigid":
        return
    if _is_resting_tube(case):
        why = ": at rest, σ0 = κ0 (1 − X²) / 2R² gives the other"
        yield from _exactly_one(membrane, "membrane", ["tension", "bending_modulus"], "a tube", why)
        if membrane.tension == 0:
            yield "membrane.tension", "must be > 0 on a tube, or κ0 would be 0"
        return
    yield from _needed(membrane, "membrane", ["bending_modulus"], "except on a tube at rest")
    if case.model.area == "free":
        yield from _needed(membrane, "membrane", ["tension"], "while model.area is 'free'")
    if case.coupling and case.coupling.tension and not membrane.tension:
        yield "coupling.tension", "is a share of membrane.tension, so that must be > 0"


def _curvature(case: Case) -> Problems:
    membrane, radius = case.membrane, case.geometry.radius
    if membrane is None or case.model.mechanics == "rigid" or case.geometry.kind not in TUBES:
        return
    names = ["reduced_curvature", "spontaneous_curvature"]
    if len(stated := _stated(membrane, *names)) == 2 or _is_resting_tube(case):
        yield from _exactly_one(membrane, "membrane", names, "a tube", ", since X = C00 R")
    x, curvature = membrane.reduced_curvature, membrane.spontaneous_curvature
    if x is None and curvature not in (None, "initial") and radius:
        x = float(curvature) * radius
    if x is not None and _is_resting_tube(case) and not -1 < x < 1:
        yield (
            f"membrane.{stated[0]}",
            f"X = C00 R is {x:g}, but a tube is at rest only for X between −1 and 1",
        )
    flat = curvature == "initial" or (x is not None and abs(float(x) - 1) < 1e-12)
    if flat and case.coupling and case.coupling.bending == "stationary":
        yield (
            "coupling.bending",
            "'stationary' has no solution at X = 1 or with the 'initial' curvature. Give a number",
        )


def _tube_only_values(case: Case) -> Problems:
    if case.geometry.kind in TUBES:
        return
    per_area = ["coupling.reference", "protons.baseline", "protons.prescribed.amplitude"]
    for key in per_area + [f"{key}.rate" for key, _ in placements(case)]:
        better = {"1/nm": "per nm^2", "nm/s": "in nm^2/s"}
        if remedy := better.get(getattr(value_at(case, key), "base", "")):
            yield key, f"this unit has a meaning only on a tube. Give the value {remedy}"
    if case.membrane and case.membrane.reduced_curvature is not None:
        yield "membrane.reduced_curvature", "is for tubes only. Give spontaneous_curvature"
    if case.coupling and case.coupling.bending == "stationary":
        yield "coupling.bending", "'stationary' is for tubes only. Give δκ/κ0 as a number"
    if case.coupling and case.coupling.curvature and type(case.coupling.curvature) is float:
        yield "coupling.curvature", "a plain number is R δC0, for tubes only. Give δC0 per nm"


def _temperature(case: Case) -> Problems:
    if case.membrane and case.membrane.temperature:
        values = [case.model.pressure, *(value for _, value in case.membrane)]
        # bool() stops the rule at a value that could not be read.
        units = [v.unit for v in values if (bool(v) or v == 0) and isinstance(v, Quantity)]
        if not any(
            unit != case.membrane.temperature.unit and mentions(unit, "kT") for unit in units
        ):
            yield "membrane.temperature", "not used: it only gives the unit kT its value. Remove it"


def _protons(case: Case) -> Problems:
    protons = case.protons
    if protons is None:
        return
    if (field := protons.prescribed) is not None:
        if field.shape != "uniform":
            yield from _needed(field, "protons.prescribed", ["position", "width"], "for this shape")
        return
    yield from _needed(protons, "protons", ["diffusivity"], "unless the field is prescribed")
    for name in "sources", "sinks":
        if len(getattr(protons, name)) > limits.MAX_PLACEMENTS:
            yield f"protons.{name}", f"the limit is {limits.MAX_PLACEMENTS} entries. Use `file`"
    bands = sum(entry.position is not None for _, entry in placements(case))
    if bands > limits.MAX_BANDS and case.model.mechanics != "linear":
        yield "protons", f"the limit is {limits.MAX_BANDS} bands. Use regions, a field or `file`"
    drained = any(sink.rate for sink in protons.sinks)
    if protons.sources and not drained and case.time.steady:
        yield "protons.sinks", "with sources and no sink there is no steady state. Add a sink"
    elif protons.baseline == "balanced" and not (protons.sources and drained):
        yield (
            "protons.baseline",
            "'balanced', the default, needs a source and a sink with a rate > 0. Add them, "
            "or give the baseline as a density",
        )


def _placements(case: Case) -> Problems:
    for key, entry in placements(case)[: 2 * limits.MAX_PLACEMENTS]:
        ways = _stated(entry, "position", "point", "file", "region", "field")
        ways += _stated(entry, "curvature_above", "curvature_below")[:1]
        if len(ways) != 1:
            options = "position, point, file, region, field, or curvature_above and _below"
            yield key, f"needs exactly one of {options}. It has {' and '.join(ways) or 'none'}"
            continue
        way, above, below = ways[0], entry.curvature_above, entry.curvature_below
        if way in ("position", "point", "file"):
            yield from _needed(entry, key, ["width"], f"with {way}")
        if way != "position" and case.model.mechanics == "linear":
            yield f"{key}.{way}", "the linear model takes only rings: give position and width"
        elif way in ("file", "field") and case.model.domain == "axisymmetric":
            yield f"{key}.{way}", "needs model.domain = 'surface'"
        elif way == "field" and (case.geometry.kind != "mesh" or case.geometry.file is None):
            yield f"{key}.field", "needs a mesh file that holds the field"
        elif entry.point and any(entry.point[:2]) and case.model.domain == "axisymmetric":
            yield (
                f"{key}.point",
                "must lie on the axis (x = y = 0), or set model.domain = 'surface'",
            )
        elif above is not None and below is not None and above >= below:
            yield f"{key}.curvature_above", "must be less than curvature_below"


def _time(case: Case) -> Problems:
    time, drive = case.time, case.drive
    if time.steady:
        return
    who = "a run that is not steady"
    yield from _exactly_one(time, "time", ["periods", "duration"], who)
    yield from _exactly_one(time, "time", ["steps_per_period", "step", "tolerance"], who)
    if drive is None or drive.waveform != "cosine":
        for name in _stated(time, "periods", "steps_per_period"):
            other = "duration" if name == "periods" else "step"
            yield f"time.{name}", f"needs a cosine [drive]. Add one, or give time.{other}"
    if drive is None:
        return
    if drive.waveform == "cosine":
        yield from _exactly_one(drive, "drive", WAVEFORM_KEYS["cosine"], "a cosine drive")
    elif drive.waveform == "table":
        yield from _needed(drive, "drive", ["file"], "for a table")
    elif drive.start and drive.stop and drive.stop <= drive.start:
        yield "drive.stop", "must be later than drive.start"


_RULES = (
    _unused_keys,
    _built_in_shape,
    _mesh,
    _side,
    _mechanics,
    _moduli,
    _curvature,
    _tube_only_values,
    _temperature,
    _protons,
    _placements,
    _time,
)

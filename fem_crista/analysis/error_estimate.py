"""The error of a run's summary figures, by Richardson extrapolation in each numerical parameter.

An imported shape adds the uncertainty of its roughness.
"""

import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from fem_crista import results
from fem_crista.case.model_kinds import model_kind
from fem_crista.case.placements import unscaled_placements
from fem_crista.case.schema import Case, with_law
from fem_crista.case.species import bending_in_place
from fem_crista.case_reader import with_values
from fem_crista.configuration.numerics import USUAL_NUMERICS, Numerics
from fem_crista.errors import InputError, SolverError
from fem_crista.importing.import_cache import imports_kept
from fem_crista.laws import Law
from fem_crista.results.folder import claim
from fem_crista.results.loader import read_summary
from fem_crista.results.parallel import on_root
from fem_crista.results.tables import write_json
from fem_crista.simulation import Simulation, Step

if TYPE_CHECKING:
    from mpi4py import MPI

type Progress = Callable[[Step], None]

# Settings and diagnostics, which have no exact value to converge to.
_NOT_FIGURES = ("mesh_size_nm", "anchoring_length_nm", "_balance_error")
# Adaptive steps are made this many times shorter, whatever limits them.
_STEP_PARTS = 3
_SMOOTHING, _ANCHORING = 1.5, 1.1  # factors on the lengths that have no true value
# Halving the scale of the curvature removes about a third of its blur, as the smoothing's stays.
_SCALE_GAIN = 3
SHARES = (
    *("mesh", "time", "updates", "remeshing", "contact", "tolerance"),
    *("smoothing", "offset", "curvature_scale", "anchoring"),
)
# The contact penalty is made this many times stiffer. Its overlap falls at least as the root.
_STIFFER = 16.0
_LEAST_GAIN = 1.2  # that is credited to a stiffer penalty, which the run may have had already
_TIGHTER = 10.0  # how many times smaller the tolerances are made
# Roache's factor of safety, on the shares whose order of convergence holds only roughly.
_SAFETY = 1.25


class _Refinement(NamedTuple):
    """One further run, in which a single numerical parameter is more exact."""

    name: str  # of the parameter: a key of the case, or a field of `Numerics`
    value: Any
    # The factor by which that should cut the parameter's error. None if the error has no order:
    # the change then counts as it is, and is not extrapolated.
    gain: float | None
    numerics: Numerics = USUAL_NUMERICS

    @classmethod
    def of_solver(cls, name: str, factor: Any, gain: float | None) -> Self:
        return cls(name, factor, gain, Numerics(**{name: factor}))

    @property
    def is_key(self) -> bool:
        return not hasattr(self.numerics, self.name)

    def reversed(self) -> Self:
        """Return a run that is less exact instead, for a solver that fails at the stricter one."""
        return self.of_solver(self.name, self.value**-0.5, self.gain and self.gain**-0.5)


@imports_kept()
def estimate_error(
    case: Case,
    law: Law | None = None,
    *,
    summary: dict[str, Any] | None = None,
    progress: Progress | None = None,
    comm: "MPI.Intracomm | None" = None,
) -> dict[str, Any]:
    """Solve a case again for each numerical parameter, with that parameter alone more exact.

    An imported shape is also solved with other values of the lengths that model its roughness.

    In the result, `figures[key]` has the run's `value`, the `extrapolated` one, the absolute
    errors due to the `mesh`, the `time` step, the `updates` of the reference, the `remeshing`,
    the `contact` penalty, the solver's `tolerance`, the `smoothing`, the `offset`, the
    `curvature_scale` and the `anchoring`, where they apply, and their sum `error`. `refined` and
    `varied` have the settings that were tried.

    Args:
        case: What to solve.
        law: As in `simulate`.
        summary: That of the run itself, if it has been made.
        progress: As in `run`.
        comm: The MPI ranks that share the work, all by default.

    Example:
        >>> estimate_error(bulge)["figures"]["max_displacement_nm"]["error"] < 1e-2
        True
    """
    case = with_law(case, law)
    summary = summary or _solved(case, progress, comm).summary()
    unscaled, imported = list(unscaled_placements(case)), summary.get("mesh_import")
    if imported:
        case = with_values(case, _scales(unscaled, imported.get("curvature_scale_nm", 0)))
    # What a default takes from the mesh must not move with it.
    case = with_values(
        case,
        {
            key: f"{summary[name]!r} nm"
            for key, name in (
                ("mesh.size", "mesh_size_nm"),
                ("model.anchoring_length", "anchoring_length_nm"),
            )
            if name in summary
        },
    )
    figures = {
        key: {"value": value, "extrapolated": value, "error": 0.0}
        for key, value in summary.items()
        if isinstance(value, float) and not key.endswith(_NOT_FIGURES)
    }

    def changes(
        settings: dict[str, Any], refinement: _Refinement | None = None
    ) -> dict[str, float]:
        parts = _STEP_PARTS if "time.tolerance" in settings else 1
        numerics = refinement.numerics if refinement else USUAL_NUMERICS
        try:
            changed = with_values(case, settings)
            other = _solved(changed, progress, comm, parts, numerics).figures()
        except (InputError, SolverError) as error:
            needs = ", ".join(f"{key} = {value}" for key, value in settings.items())
            if refinement and not refinement.is_key:
                needs = f"{refinement.value:g} times the usual {refinement.name.replace('_', ' ')}"
            kind = InputError if isinstance(error, InputError) else SolverError
            raise kind(
                f"The run itself is done, but its error estimate needs {needs}: {error}"
            ) from error
        for name in figures.keys() - other.keys():
            del figures[name]
        return {name: other[name] - figure["value"] for name, figure in figures.items()}

    found: dict[str, Any] = {"figures": figures, "refined": {}}
    for part, refinement in _refinements(case, summary.get("mesh_renewals") != 0).items():
        if refinement.is_key:
            moved = changes({refinement.name: refinement.value}, refinement)
        else:
            try:
                moved = changes({}, refinement)
            except SolverError:
                moved = changes({}, refinement := refinement.reversed())
        found["refined"][refinement.name] = refinement.value
        gain, safety = refinement.gain, 1.0 if refinement.is_key else _SAFETY
        if part == "contact" and gain and case.contact and "min_gap_nm" in moved:
            gain = _contact_gain(
                case.contact.gap - summary["min_gap_nm"], moved["min_gap_nm"], gain
            )
        for name, change in moved.items():
            if part in ("updates", "remeshing"):
                # Moving the nodes changes a figure by the mesh's own error, which has its share.
                change = math.copysign(max(abs(change) - figures[name]["mesh"], 0.0), change)
            correction = change / (1 - 1 / gain) if gain else change
            figures[name][part] = safety * abs(correction)
            figures[name]["extrapolated"] += correction if gain else 0.0
    for part, trials in (_variations(case, imported, unscaled) if imported else {}).items():
        for settings in trials:
            for key, setting in settings.items():
                found.setdefault("varied", {}).setdefault(key, []).append(setting)
            gain = _SCALE_GAIN if part == "curvature_scale" else 1
            for name, change in changes(settings).items():
                figures[name][part] = figures[name].get(part, 0) + gain * abs(change) / len(trials)
    for figure in figures.values():
        figure["error"] = sum(figure.get(part, 0.0) for part in SHARES)
    return found


def _contact_gain(overlap: float, relief: float, expected: float) -> float:
    """Return the factor by which a stiffer penalty has cut its error, which is in proportion to
    the overlap. That has fallen by `relief`. The `expected` factor is the most that is credited."""
    if not 0 < relief < overlap:
        return expected
    return min(max(overlap / (overlap - relief), _LEAST_GAIN), expected)


def _scales(entries: list[str], scale: float) -> dict[str, str]:
    return {f"{key}.curvature_scale": f"{scale:.6g} nm" for key in entries}


def _variations(
    case: Case, imported: dict[str, Any], unscaled: list[str]
) -> dict[str, list[dict[str, str]]]:
    """The settings to try for each share, which is the mean size of their changes."""

    def trials(key: str, *lengths: float) -> list[dict[str, str]]:
        return [{key: f"{length:.6g} nm"} for length in lengths]

    found = {}
    if smoothing := imported["smoothing_nm"]:
        lengths = smoothing / _SMOOTHING, smoothing * _SMOOTHING
        found["smoothing"] = trials("geometry.smoothing", *lengths)
    elif resolution := imported.get("resolution_nm"):
        found["smoothing"] = trials("geometry.smoothing", resolution / 2)
    if error := imported.get("position_error_nm"):
        offset = (case.geometry.offset or 0) + error
        found["offset"] = trials("geometry.offset", offset)
    if unscaled and (scale := imported.get("curvature_scale_nm")):
        # With a larger one the limits might select nothing, and with none they select noise.
        found["curvature_scale"] = [_scales(unscaled, scale / 2)]
    if length := case.model.anchoring_length:
        found["anchoring"] = trials("model.anchoring_length", length * _ANCHORING)
    return found


def _mesh_order(case: Case) -> int:
    """Return the order at which the figures are taken to converge with the edge length."""
    # The curvature is singular at a point force, has a kink where contact begins, and jumps at
    # the edge of a fixed species.
    has_steps = any(species.width is None for species in bending_in_place(case))
    return 2 if case.pull or case.contact or has_steps else model_kind(case).mesh_order


def _time_refinement(case: Case) -> _Refinement | None:
    time = case.time
    order = 2 if time.scheme == "bdf2" else 1
    if time.steps_per_period is not None:
        return _Refinement("time.steps_per_period", 2 * time.steps_per_period, 2**order)
    if time.step is not None:
        return _Refinement("time.step", f"{time.step / 2!r} s", 2**order)
    if time.tolerance is not None:
        # A step's own error is one order higher.
        gain = _STEP_PARTS**order
        return _Refinement("time.tolerance", time.tolerance / (_STEP_PARTS * gain), gain)
    return None


def _refinements(case: Case, may_have_remeshed: bool) -> dict[str, _Refinement]:
    """Return the further run for each numerical share that applies to the case."""
    assert case.mesh.size is not None
    # Halving the edges of triangles would cost about eight times the run.
    ratio = 2.0 if case.model.domain == "axisymmetric" else 1.5
    size, gain = f"{case.mesh.size / ratio!r} nm", ratio ** _mesh_order(case)
    found = {"mesh": _Refinement("mesh.size", size, gain, Numerics(mesh_refinement=ratio))}
    if refinement := _time_refinement(case):
        found["time"] = refinement
    if model_kind(case).is_solved_directly:
        return found
    initial = getattr(case.membrane, "spontaneous_curvature", None) == "initial"
    if case.model.mechanics != "rigid" and not (case.model.scaffold or initial):
        found["updates"] = _Refinement.of_solver("update_interval", 1 / 2, 2.0)
        # A run that kept its cells has no such error. Their distortion shows in the mesh's share.
        if may_have_remeshed:
            found["remeshing"] = _Refinement.of_solver("remeshing_interval", 1 / 2, None)
    if case.contact is not None:
        found["contact"] = _Refinement.of_solver("contact_stiffness", _STIFFER, _STIFFER**0.5)
    return found | {"tolerance": _Refinement.of_solver("tolerance", 1 / _TIGHTER, _TIGHTER)}


def _solved(
    case: Case,
    progress: Progress | None,
    comm: "MPI.Intracomm | None",
    step_parts: int = 1,
    numerics: Numerics = USUAL_NUMERICS,
) -> Simulation:
    simulation = Simulation(case, comm, step_parts=step_parts, numerics=numerics)
    if numerics.tolerance < 1:
        simulation.tighten()
    for step in simulation.steps():
        if progress is not None:
            progress(step)
    return simulation


def add_error_estimate(case: Case, folder: Path, progress: Progress | None) -> dict[str, Any]:
    """Add the estimate to the summary.json of a finished run, and return that summary."""
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    with claim(folder, resume=True, comm=comm) as out:
        summary = on_root(comm, lambda: read_summary(folder))
        if "error_estimate" not in summary:
            summary["error_estimate"] = estimate_error(case, summary=summary, progress=progress)
            on_root(comm, lambda: write_json(out.path(results.SUMMARY), summary))
    return summary

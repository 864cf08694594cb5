"""The error of a run's summary figures, by Richardson extrapolation in each numerical parameter.

An imported shape adds the uncertainty of its roughness. A *figure* is a number of the summary, and
a *share* is the part of its error that is due to one parameter.
"""

import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from fem_crista import results
from fem_crista.case.model_kinds import has_compartments, is_anchored, model_kind
from fem_crista.case.placements import unscaled_placements
from fem_crista.case.schema import Case, with_law
from fem_crista.case.species import fixed_shaping_species
from fem_crista.case_reader import with_values
from fem_crista.configuration.numerics import USUAL_NUMERICS, Numerics
from fem_crista.errors import InputError, SolverError
from fem_crista.importing.import_cache import imports_kept
from fem_crista.laws import Law
from fem_crista.parallel import on_root
from fem_crista.results.folder import claim
from fem_crista.results.loader import read_summary
from fem_crista.results.tables import write_json
from fem_crista.simulation import Simulation, Step

if TYPE_CHECKING:
    from mpi4py import MPI

type Progress = Callable[[Step], None]
type _Settings = dict[str, Any]  # values by dotted key, as `with_values` takes them

# Settings and diagnostics, which have no exact value to converge to.
_NOT_FIGURES = ("mesh_size_nm", "anchoring_length_nm", "contact_gap_nm", "_balance_error")
# Adaptive steps are made this many times shorter, whatever limits them.
_STEP_PARTS = 3
# The smoothing and anchoring lengths have no true value, so they are varied by these factors.
_SMOOTHING_FACTOR, _ANCHORING_FACTOR = 1.5, 1.1
# Halving the scale of the curvature removes about a third of its blur, as the smoothing's stays.
_SCALE_GAIN = 3
# The names of the shares, in the order in which they are added up and printed.
SHARES = (
    *("mesh", "time", "updates", "remeshing", "contact", "tolerance"),
    *("smoothing", "offset", "curvature_scale", "anchoring"),
)
# The contact penalty is made this many times stiffer. Its overlap falls at least as the root.
_STIFFER = 16.0
# A stiffer penalty is taken to cut its error at least so much, since the run may have had it too.
_LEAST_GAIN = 1.2
_TIGHTER = 10.0  # how many times smaller the tolerances are made
# Roache's factor of safety, on the shares whose order of convergence holds only roughly.
_SAFETY = 1.25


class _Refinement(NamedTuple):
    """One further run, in which a single numerical parameter is more exact.

    Attributes:
        name: The parameter, which is a dotted key of the case or a field of `Numerics`.
        value: The key's new value, or the factor on the solver's usual setting.
        gain: The factor by which the refinement should cut the parameter's error. It is None if
            the error has no order. A change then counts as it is, and is not extrapolated.
        numerics: The solver's settings for the run.
    """

    name: str
    value: Any
    gain: float | None
    numerics: Numerics = USUAL_NUMERICS

    @classmethod
    def of_solver(cls, name: str, factor: Any, gain: float | None) -> Self:
        """Return the refinement that multiplies the field `name` of `Numerics` by a factor."""
        return cls(name, factor, gain, Numerics(**{name: factor}))

    @property
    def is_key(self) -> bool:
        """Whether the parameter is a key of the case, and not a setting of the solver."""
        return not hasattr(self.numerics, self.name)

    def loosened(self) -> Self:
        """Return a run that is less exact instead, for a solver that fails at the stricter one."""
        return self.of_solver(self.name, self.value**-0.5, self.gain and self.gain**-0.5)


class _Estimator:
    """Solves variants of a case, and adds up the shares of each figure's error from their changes.

    Attributes:
        figures: For each figure, its `value`, its `extrapolated` value, and its shares so far.
        refined: The value that each numerical parameter had in its further run.
        varied: The values that were tried for each key that describes an imported shape.
    """

    def __init__(
        self,
        case: Case,
        summary: dict[str, Any],
        progress: Progress | None,
        comm: "MPI.Intracomm | None",
    ) -> None:
        """Take each figure from the `summary` of the case's run, with an error of zero so far."""
        self._case, self._summary = case, summary
        self._progress, self._comm = progress, comm
        self.figures = {
            key: {"value": value, "extrapolated": value, "error": 0.0}
            for key, value in summary.items()
            if isinstance(value, float) and not key.endswith(_NOT_FIGURES)
        }
        self.refined: dict[str, Any] = {}
        self.varied: dict[str, list[str]] = {}

    def add_refinement(self, share: str, refinement: _Refinement) -> None:
        """Make one refined run, and find a share of each figure by Richardson extrapolation.

        If the solver fails at a stricter setting of its own, a looser one is tried instead.
        """
        if refinement.is_key:
            changes = self._changes({refinement.name: refinement.value}, refinement)
        else:
            try:
                changes = self._changes({}, refinement)
            except SolverError:
                refinement = refinement.loosened()
                changes = self._changes({}, refinement)
        self.refined[refinement.name] = refinement.value

        gain, contact = refinement.gain, self._case.contact
        if share == "contact" and gain and contact and "min_gap_nm" in changes:
            overlap = contact.gap - self._summary["min_gap_nm"]
            gain = _contact_gain(overlap, changes["min_gap_nm"], gain)
        safety = 1.0 if refinement.is_key else _SAFETY
        for name, change in changes.items():
            figure = self.figures[name]
            if share in ("updates", "remeshing"):
                # Moving the nodes changes a figure by the mesh's own error, which has its share.
                change = math.copysign(max(abs(change) - figure["mesh"], 0.0), change)
            correction = change / (1 - 1 / gain) if gain else change
            figure[share] = safety * abs(correction)
            figure["extrapolated"] += correction if gain else 0.0

    def add_variation(self, share: str, trials: list[_Settings]) -> None:
        """Run each trial's settings, and take the mean size of a figure's changes as its share."""
        gain = _SCALE_GAIN if share == "curvature_scale" else 1
        for settings in trials:
            for key, value in settings.items():
                self.varied.setdefault(key, []).append(value)
            for name, change in self._changes(settings).items():
                figure = self.figures[name]
                figure[share] = figure.get(share, 0) + gain * abs(change) / len(trials)

    def result(self) -> dict[str, Any]:
        """Sum each figure's shares into its `error`, and return what `estimate_error` returns."""
        for figure in self.figures.values():
            figure["error"] = sum(figure.get(share, 0.0) for share in SHARES)
        estimate: dict[str, Any] = {"figures": self.figures, "refined": self.refined}
        if self.varied:
            estimate["varied"] = self.varied
        return estimate

    def _changes(
        self, settings: _Settings, refinement: _Refinement | None = None
    ) -> dict[str, float]:
        """Solve the case with other settings, and return each figure's new value less its own.

        The solver's settings are those of `refinement`, if there is one. A figure that the new run
        lacks is dropped from the estimate.
        """
        step_parts = _STEP_PARTS if "time.tolerance" in settings else 1
        numerics = refinement.numerics if refinement else USUAL_NUMERICS
        try:
            variant = with_values(self._case, settings)
            simulation = _solved(variant, self._progress, self._comm, step_parts, numerics)
            values = simulation.headline_values()
        except (InputError, SolverError) as error:
            needs = ", ".join(f"{key} = {value}" for key, value in settings.items())
            if refinement and not refinement.is_key:
                needs = f"{refinement.value:g} times the usual {refinement.name.replace('_', ' ')}"
            error_type = InputError if isinstance(error, InputError) else SolverError
            raise error_type(
                f"The run itself is done, but its error estimate needs {needs}: {error}"
            ) from error
        for name in self.figures.keys() - values.keys():
            del self.figures[name]
        return {name: values[name] - figure["value"] for name, figure in self.figures.items()}


def check_estimable(case: Case) -> None:
    """Raise InputError for a case that starts from another run, whose error is not known."""
    if case.initial is not None:
        raise InputError(
            f"{case.origin}: initial.result: an error estimate cannot refine the mesh or the steps "
            "of that run. Drop the estimate, or repeat both runs with a lower mesh.size."
        )


@imports_kept()
def estimate_error(
    case: Case,
    law: Law | None = None,
    *,
    summary: dict[str, Any] | None = None,
    progress: Progress | None = None,
    comm: "MPI.Intracomm | None" = None,
) -> dict[str, Any]:
    """Estimate the numerical error of each figure of a case's summary.

    The case is solved again for each numerical parameter, with that parameter alone more exact.
    An imported shape is also solved with other values of the lengths that model its roughness.

    In the result, `figures[key]` has the run's `value`, the `extrapolated` one, the absolute
    errors due to the `mesh`, the `time` step, the `updates` of the reference, the `remeshing`,
    the `contact` penalty, the solver's `tolerance`, the `smoothing`, the `offset`, the
    `curvature_scale` and the `anchoring`, where they apply, and their sum `error`. `refined` and
    `varied` have the settings that were tried.

    Args:
        case: What to solve.
        law: As in `simulate`.
        summary: The summary of the run itself, if that has been made already.
        progress: As in `run`.
        comm: The MPI ranks that share the work, all by default.

    Example:
        >>> estimate_error(bulge)["figures"]["max_displacement_nm"]["error"] < 1e-2
        True
    """
    check_estimable(case)
    case = with_law(case, law)
    summary = summary or _solved(case, progress, comm).summary()
    mesh_import = summary.get("mesh_import")
    unscaled = list(unscaled_placements(case))
    case = _with_defaults_stated(case, summary, unscaled)

    estimator = _Estimator(case, summary, progress, comm)
    may_have_remeshed = summary.get("mesh_renewals") != 0
    for share, refinement in _refinements(case, may_have_remeshed).items():
        estimator.add_refinement(share, refinement)
    if mesh_import:
        for share, trials in _variations(case, mesh_import, unscaled).items():
            estimator.add_variation(share, trials)
    return estimator.result()


def _with_defaults_stated(case: Case, summary: dict[str, Any], unscaled: list[str]) -> Case:
    """Return a copy of a case that states the defaults which its run took from the mesh.

    Otherwise they would change with the mesh. `unscaled` has the dotted keys of the placements
    that select by curvature, and state no scale for it.
    """
    if mesh_import := summary.get("mesh_import"):
        scale = mesh_import.get("curvature_scale_nm", 0)
        case = with_values(case, _curvature_scales(unscaled, scale))
    names = {"mesh.size": "mesh_size_nm", "model.anchoring_length": "anchoring_length_nm"}
    names["contact.gap"] = "contact_gap_nm"
    lengths = {key: f"{summary[name]!r} nm" for key, name in names.items() if name in summary}
    return with_values(case, lengths)


def _contact_gain(overlap: float, relief: float, expected: float) -> float:
    """Return the factor by which a stiffer contact penalty has cut the penalty's error.

    That error is in proportion to the overlap of the sheets.

    Args:
        overlap: How far the sheets came inside the contact gap in the run itself, in nm.
        relief: By how much the stiffer penalty has reduced the overlap, in nm.
        expected: The factor in theory, which is also the most that is returned.
    """
    if not 0 < relief < overlap:
        return expected
    return min(max(overlap / (overlap - relief), _LEAST_GAIN), expected)


def _curvature_scales(placements: list[str], scale_nm: float) -> _Settings:
    """Return the settings that give one `curvature_scale` to the placements with these keys."""
    return {f"{key}.curvature_scale": f"{scale_nm:.6g} nm" for key in placements}


def _variations(
    case: Case, mesh_import: dict[str, Any], unscaled: list[str]
) -> dict[str, list[_Settings]]:
    """Return the settings to try for each share of an imported shape's uncertainty.

    `mesh_import` is that entry of the run's summary. `unscaled` has the dotted keys of the
    placements whose `curvature_scale` is a default.
    """

    def trials(key: str, *lengths_nm: float) -> list[_Settings]:
        """Return the settings of one run for each length that a key is to have."""
        return [{key: f"{length:.6g} nm"} for length in lengths_nm]

    found = {}
    if smoothing := mesh_import["smoothing_nm"]:
        lengths = smoothing / _SMOOTHING_FACTOR, smoothing * _SMOOTHING_FACTOR
        found["smoothing"] = trials("geometry.smoothing", *lengths)
    elif resolution := mesh_import.get("resolution_nm"):
        found["smoothing"] = trials("geometry.smoothing", resolution / 2)
    if position_error := mesh_import.get("position_error_nm"):
        offset = (case.geometry.offset or 0) + position_error
        found["offset"] = trials("geometry.offset", offset)
    scale = mesh_import.get("curvature_scale_nm")
    if unscaled and scale:
        # With a larger scale the limits might select nothing, and with none they select noise.
        found["curvature_scale"] = [_curvature_scales(unscaled, scale / 2)]
    if length := case.model.anchoring_length:
        found["anchoring"] = trials("model.anchoring_length", length * _ANCHORING_FACTOR)
    return found


def _mesh_order(case: Case) -> int:
    """Return the order at which the figures are taken to converge with the edge length."""
    # The curvature is singular at a point force, has a kink where contact begins, and jumps at
    # the edge of a fixed species.
    has_steps = any(species.width is None for species in fixed_shaping_species(case))
    has_tetrahedra = has_compartments(case) and case.model.domain == "surface"  # which are linear
    return (
        2
        if case.pull or case.contact or has_steps or has_tetrahedra
        else model_kind(case).mesh_order
    )


def _time_refinement(case: Case) -> _Refinement | None:
    """Return the further run with shorter time steps, or None for a case with no time steps."""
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
    size = f"{case.mesh.size / ratio!r} nm"
    gain = ratio ** _mesh_order(case)
    found = {"mesh": _Refinement("mesh.size", size, gain, Numerics(mesh_refinement=ratio))}
    if refinement := _time_refinement(case):
        found["time"] = refinement
    if model_kind(case).is_solved_directly:
        return found
    if not is_anchored(case):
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
    """Run a case to its end without storing anything, and return the finished simulation.

    `step_parts` is how many times shorter the adaptive time steps are made.
    """
    simulation = Simulation(case, comm, step_parts=step_parts, numerics=numerics)
    if numerics.tolerance < 1:
        simulation.tighten()
    for step in simulation.steps():
        if progress is not None:
            progress(step)
    return simulation


def add_error_estimate(case: Case, folder: Path, progress: Progress | None) -> dict[str, Any]:
    """Add an error estimate to the summary.json of a finished run, and return that summary."""
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    with claim(folder, resume=True, comm=comm) as out:
        summary = on_root(comm, lambda: read_summary(folder))
        if "error_estimate" not in summary:
            summary["error_estimate"] = estimate_error(case, summary=summary, progress=progress)
            on_root(comm, lambda: write_json(out.path(results.SUMMARY), summary))
    return summary

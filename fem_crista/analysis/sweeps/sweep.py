"""One case over the values of one or two keys."""

import contextlib
import hashlib
import importlib
import itertools
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fem_crista.analysis.sweeps import journal
from fem_crista.analysis.sweeps.axes import Axis, Values, make_axes
from fem_crista.analysis.sweeps.figure import draw_sweep
from fem_crista.analysis.sweeps.workers import Outcome, Runner, Task, with_workers
from fem_crista.case.schema import Case, with_law
from fem_crista.case_reader import with_values
from fem_crista.errors import InputError, SolverError
from fem_crista.laws import Law
from fem_crista.results.checkpoint import OF_DATA, fingerprint, of_data
from fem_crista.results.folder import claim
from fem_crista.results.input_files import input_files
from fem_crista.results.revisions import REVISION, is_outdated
from fem_crista.results.tables import write_case, write_csv

type Progress = Callable[[int, int], object]

_HEADLINES = ("bump_to_neck", "max_displacement_nm", "h_max_per_nm2")
_TRIAL_POINTS = 200


@dataclass(frozen=True)
class Sweep:
    """`status`, `messages` and each measure have one axis for each varied key, in order.

    Args:
        values: Of each key, in its unit.
        units: Of each key.
        status: "ok", "invalid" or "failed".
        messages: The error, or else the warnings.
        measures: The figures of the summary; masked where there is none.

    Example:
        >>> r = sweep(bulge, {"coupling.tension": [0, -0.4]}, workers=1).measures["bump_to_neck"]
    """

    values: dict[str, np.ndarray]
    units: dict[str, str]
    status: np.ndarray
    messages: np.ndarray
    measures: dict[str, np.ma.MaskedArray]


def sweep(
    case: Case,
    vary: Mapping[str, Values],
    folder: str | Path | None = None,
    *,
    measure: str | None = None,
    workers: int | None = None,
    law: Law | None = None,
    resume: bool = False,
    force: bool = False,
    progress: Progress | None = None,
) -> Sweep:
    """Run a case at every combination of values. Under mpiexec all ranks call it, and get all.

    Args:
        case: What to vary.
        vary: For one or two dotted keys, a list of values, or a text as for --vary.
        folder: Where to write sweep.csv and a diagram.
        measure: The figure of the summary that the diagram shows.
        workers: How many processes. By default one a core, or one with a law or a term.
        law: As in `simulate`.
        resume: Whether to keep the points that the folder holds.
        force: Whether to replace an earlier result in the folder.
        progress: Called after each run with the numbers done and in all.

    Example:
        >>> sweep(bulge, {"geometry.radius": "10 nm : 12 nm : 2"}, workers=1).status.tolist()
        ['ok', 'ok']
    """
    if folder is None and (measure or resume or force):
        raise InputError("`measure`, `resume` and `force` need a folder.")
    if resume and force:
        raise InputError("--resume keeps the points so far, and --force drops them. Give one.")
    case = with_law(case, law)
    axes = make_axes(case, vary)
    points = itertools.product(*(axis.values for axis in axes))
    keys = [axis.key for axis in axes]
    tasks = [(i, dict(zip(keys, point, strict=True))) for i, point in enumerate(points)]
    _check_some_point_is_valid(case, tasks)

    def run_rest(run: Runner, done: dict[int, Outcome], store: Callable[[Outcome], object]) -> None:
        if progress:
            progress(len(done), len(tasks))
        with contextlib.closing(run([task for task in tasks if task[0] not in done])) as outcomes:
            for outcome in outcomes:
                store(outcome)
                done[outcome.index] = outcome
                if progress:
                    progress(len(done), len(tasks))

    def in_memory(run: Runner) -> Sweep:
        done: dict[int, Outcome] = {}
        run_rest(run, done, lambda outcome: None)
        return _checked(_gather(axes, done))

    def in_folder(run: Runner) -> Sweep:
        place, identity = Path(folder or ""), _identity(case, axes)
        going_on = resume or (not force and _is_unfinished(place, identity, len(tasks)))
        reads = input_files(case, [axis.values for axis in axes])
        with claim(place, force=force, resume=going_on, reads=reads) as out:
            out.check([journal.NAME, "case.toml", "sweep.csv", "sweep.png"])
            done = journal.read_journal(place, identity) if going_on and out.files() else {}
            done = {i: point for i, point in done.items() if _is_current(case, tasks[i], point)}
            with journal.appending(out.path(journal.NAME), identity) as store:
                if not (going_on and "case.toml" in out.files()):  # it may be the input
                    write_case(out, case)

                def store_and_prepare(outcome: Outcome) -> None:
                    store(outcome)
                    # Loaded now, it costs one worker's time; at the end all would wait for it.
                    importlib.import_module("matplotlib.figure")

                run_rest(run, done, store_and_prepare)
            result = _gather(axes, done)
            write_csv(out.path("sweep.csv"), _columns(axes, result))
            name = _diagram_measure(case, _checked(result), measure)
            draw_sweep(axes, name, result.measures[name], out.path("sweep.png"))
            return result

    return with_workers(case, workers, in_memory if folder is None else in_folder)


def _check_some_point_is_valid(case: Case, tasks: list[Task]) -> None:
    """A key that the model would ignore, say, is bad input and not a table of marked rows."""
    errors = []
    for index in np.random.default_rng(0).permutation(len(tasks))[:_TRIAL_POINTS]:
        try:
            with_values(case, tasks[index][1])
        except InputError as error:
            errors.append(error)
        else:
            return
    raise InputError(f"The values of this sweep give no valid case. {errors[0]}")


def _is_current(case: Case, task: Task, stored: Outcome) -> bool:
    """Whether a stored point can stay, since no later correction bears on its numbers."""
    if stored.revision >= REVISION:
        return True
    try:
        return not is_outdated(with_values(case, task[1]), stored.revision)
    except InputError:
        return True


def _identity(case: Case, axes: list[Axis]) -> journal.Identity:
    identity = fingerprint(case)
    for axis in axes:
        identity.pop(axis.key, None), identity.pop(axis.key + OF_DATA, None)
        identity |= of_data(f"--vary {axis.key}", [v for v in axis.values if isinstance(v, Path)])
        identity[f"--vary {axis.key}"] = [
            hashlib.sha256(value.read_bytes()).hexdigest()
            if isinstance(value, Path)
            else [value, getattr(value, "base", "")]
            for value in axis.values
        ]
    identity["the order of --vary"] = [axis.key for axis in axes]
    return json.loads(json.dumps(identity, default=np.ndarray.tolist))


def _is_unfinished(folder: Path, identity: journal.Identity, total: int) -> bool:
    with contextlib.suppress(InputError):
        points = len(journal.read_journal(folder, identity))
        return points < total or not (folder / "sweep.csv").exists()
    return False


def _gather(axes: list[Axis], done: dict[int, Outcome]) -> Sweep:
    outcomes = [done[index] for index in sorted(done)]
    shape = [len(axis.values) for axis in axes]
    names = dict.fromkeys(name for outcome in outcomes for name in outcome.measures)

    def measure(name: str) -> np.ma.MaskedArray:
        values = [outcome.measures.get(name, np.nan) for outcome in outcomes]
        return np.ma.masked_invalid(np.reshape(values, shape))

    return Sweep(
        {axis.key: np.array(axis.shown) for axis in axes},
        {axis.key: axis.unit for axis in axes},
        np.reshape([outcome.status for outcome in outcomes], shape),
        np.array([outcome.message for outcome in outcomes], dtype=object).reshape(shape),
        {name: measure(name) for name in sorted(names, key=lambda name: name != _HEADLINES[0])},
    )


def _checked(result: Sweep) -> Sweep:
    if (result.status == "ok").any():
        return result
    failed = result.messages[result.status == "failed"]
    if len(failed):
        raise SolverError(f"No run of the sweep succeeded. The first that failed: {failed[0]}")
    raise InputError(f"No point of the sweep is valid. The first: {result.messages.flat[0]}")


def _columns(axes: list[Axis], result: Sweep) -> dict[str, Any]:
    points = zip(*itertools.product(*(axis.shown for axis in axes)), strict=True)
    return {
        **{axis.column: values for axis, values in zip(axes, points, strict=True)},
        "status": result.status.ravel(),
        **{name: values.ravel().tolist() for name, values in result.measures.items()},
        "message": result.messages.ravel(),
    }


def _diagram_measure(case: Case, result: Sweep, wanted: str | None) -> str:
    if wanted is None:
        usual = _HEADLINES if case.protons or case.terms else ("bending_energy_over_8pi_kappa",)
        return next(name for name in [*usual, *result.measures] if name in result.measures)
    if wanted not in result.measures:
        raise InputError(
            f"--measure {wanted}: the runs give {', '.join(result.measures)}. The table is "
            "complete: add --resume to draw one of these without running again."
        )
    return wanted

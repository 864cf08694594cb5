"""Keys of a case from measurements, by least squares."""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.optimize import least_squares

from fem_crista.analysis.fits.comparison import Comparison, check_range, compare
from fem_crista.analysis.fits.defaults import lasting_until, with_own_defaults
from fem_crista.analysis.fits.figure import draw_fit
from fem_crista.analysis.fits.free_keys import FreeKey, free_key
from fem_crista.analysis.fits.measurements import Measurements, check_comparable, read_measurements
from fem_crista.analysis.fits.report import Fit, Optimum, describe
from fem_crista.analysis.fits.sensitivity import Sensitivity
from fem_crista.case.model_kinds import model_kind
from fem_crista.case.schema import Case, with_law
from fem_crista.case.writer import case_text
from fem_crista.case_reader import with_values
from fem_crista.errors import InputError, SolverError
from fem_crista.frames import Floats
from fem_crista.importing.import_cache import imports_kept
from fem_crista.laws import Law
from fem_crista.physics.rigid_motions import is_adrift
from fem_crista.problem.setup import set_up
from fem_crista.results.folder import Claim, claim, replacing
from fem_crista.results.input_files import input_files
from fem_crista.results.parallel import on_root, shared
from fem_crista.results.tables import write_csv, write_json
from fem_crista.simulation import Simulation

_FILES = ("fit.json", "residuals.csv", "fit.png", "case.toml")
_MAX_TRIALS = 60
_MAX_SEARCHES = 8
# A change below this share of the data may be the solver's noise: on the paper's tube, and else.
_NOISE = {True: 1e-10, False: 1e-8}
# Defaults have settled: the anchoring length, whose last digit may go to and fro, and the mesh.
_SAME_ANCHORING, _SAME_MESH = 2e-3, 1.1
# At a minimum a further step gains less than this share of one residual's variance.
_NO_GAIN = 0.1
# An extreme is taken at the nodes, and hops among them. A difference must span several hops.
_OVER_NODES = 0.02
_EXACT = 0.01  # of its error: how closely a total with no others is to be met
# A key's scale suits the differences if it moves the data by between these shares.
_WEAKEST, _STRONGEST = 1e-2, 10


@imports_kept()
def fit(
    case: Case,
    data: str | Path | Mapping[str, Any],
    free: Sequence[str],
    folder: str | Path | None = None,
    *,
    law: Law | None = None,
    force: bool = False,
) -> Fit:
    """Fit keys of a case to a measured shape, pH or ATP rate, by least squares.

    Args:
        case: Its values are the first guess.
        data: A CSV file, or arrays named as its columns: radii as z_nm and r_nm; points as x_nm,
            y_nm and z_nm; ph with such a place; or columns of history.csv such as atp_per_s. Each
            may have t_s, and errors as r_err_nm, err_nm, ph_err or atp_err_per_s.
        free: The dotted keys to fit.
        folder: Where to write fit.json, the residuals, their plot and the fitted case.
        law: As in `simulate`.
        force: Whether to replace an earlier result in the folder.

    Example:
        >>> made = simulate(with_values(bulge, {"coupling.tension": -0.7})).frames[-1].columns
        >>> data = {name: made[name][::20] for name in ("z_nm", "r_nm")}
        >>> round(fit(bulge, data, ["coupling.tension"]).case.coupling.tension, 3)
        -0.7
    """
    case = with_law(case, law)
    measured = read_measurements(data, case)
    check_comparable(case, measured)
    problem = set_up(case, share=shared())
    stated, case = case, problem.case
    keys = [free_key(case, name) for name in ([free] if isinstance(free, str) else free)]
    if not keys or len({key.key for key in keys}) < len(keys):
        raise InputError("--free: name one or more keys, each once.")
    # With stated errors a total needs no scatter, and there may be just one of it.
    spare = measured.kind != "totals" or measured.errors is None
    if np.prod(measured.shape) < len(keys) + spare:
        remedy = ", or as many with their errors" * (measured.kind == "totals")
        raise InputError(f"{measured.origin}: a fit needs more rows than it has free keys{remedy}.")
    if measured.is_of_shape and case.protons and is_adrift(problem):
        measured.warnings.append(
            "No end holds this shape, so the model cannot tell where it lies, and the fit takes "
            "any shift of the data for a change of shape. Clamp an end, or add a scaffold."
        )
    search = _Search(case, measured, keys, problem.sizing.length)
    if folder is None:
        return _settled(search, stated)
    reads = input_files(stated, Path(data) if isinstance(data, str | Path) else None)
    with claim(folder, force=force, comm=MPI.COMM_WORLD, reads=reads) as out:
        on_root(MPI.COMM_WORLD, lambda: out.check(_FILES))
        result = _settled(search, stated)
        on_root(MPI.COMM_WORLD, lambda: _write(result, out))
    return result


def _settled(search: "_Search", stated: Case) -> Fit:
    """Search again until the defaults are those of the fitted shape, and not of the first guess.

    Within one search they stay, since they are rounded and would jump as the keys move.
    """
    tried, names, periods = [], [key.key for key in search.free], stated.time.periods
    for _ in range(_MAX_SEARCHES):
        result = search.solve()
        fitted, own = result.case, with_own_defaults(result.case, stated, names)
        used, due = fitted.model.anchoring_length or 0, own.model.anchoring_length or 0
        tried.append(used)
        anchored = due in tried and abs(due - used) <= _SAME_ANCHORING * due
        if anchored and (fitted.mesh.size or 0) <= _SAME_MESH * (own.mesh.size or 0):
            break
        case, runs = with_values(own, {"time.periods": periods}), search.runs
        keys = [free_key(case, name) for name in names]
        search = _Search(case, search.data, keys, search.length)
        search.runs = runs
    else:
        raise SolverError(
            "The fit did not settle: its shape and the defaults that follow from that shape keep "
            f"changing each other. State {'mesh.size' if anchored else 'model.anchoring_length'}."
        )
    if fitted.time.periods != periods:
        result.warnings.append(
            f"With the fitted drive, time.periods = {periods:g} ends before the data do. The "
            f"fitted case has {fitted.time.periods:.6g}."
        )
    return result


def _write(result: Fit, out: Claim) -> None:
    text = case_text(result.case, out.folder)
    if law := result.statistics.get("law"):
        text = f"# Fitted with the law {law!r}. To get that shape, pass it as law=.\n{text}"
    with replacing(out.path("case.toml")) as draft:
        draft.write_text(text, encoding="utf-8")
    write_csv(out.path("residuals.csv"), result.table)
    draw_fit(result, out.path("fit.png"))
    write_json(out.path("fit.json"), result.summary())


class _Search:
    def __init__(self, case: Case, data: Measurements, free: list[FreeKey], length: float) -> None:
        self.case, self.data, self.free, self.length = case, data, free, length
        self.sizes = data.sizes(length)
        self.weights = np.ones_like(self.sizes) if data.errors is None else 1 / data.errors
        # Adaptive steps make the result jump by about their tolerance as a key changes.
        self.step = float(np.clip(np.sqrt(case.time.tolerance or 0), 1e-3, 0.03))
        if {"ph_min", "ph_max"} & set(data.table):
            self.step = max(self.step, _OVER_NODES)
        self.runs = 0
        self._refusal = ""
        self._latest: tuple[bytes, Comparison] | None = None
        self._beside: dict[bytes, Floats] = {}  # the misfits of the latest run's followers
        self._linearised: tuple[bytes, Sensitivity] | None = None
        # The drive sets the steps, and a follower takes another run's.
        self._followed = [
            i
            for i, key in enumerate(free)
            if not (
                model_kind(case).is_solved_directly or case.contact or key.key.startswith("drive.")
            )
        ]

    def case_at(self, x: Floats) -> Case:
        values = {key.key: key.value(at) for key, at in zip(self.free, x, strict=True)}
        case = with_values(self.case, values)
        if self.data.t is None or not any(key.startswith("drive.") for key in values):
            return case
        return lasting_until(case, self.data.t[-1])

    def _neighbours(self, x: Floats, i: int) -> tuple[Floats, Floats]:
        shift = self.step * np.eye(len(x))[i]
        return x + shift, x - shift

    def compare(self, x: Floats, with_followers: bool = False) -> Comparison:
        if self._latest is None or self._latest[0] != x.tobytes():
            self.runs, self._latest = self.runs + 1, None
            simulation, followers = Simulation(self.case_at(x)), {}
            simulation.tighten()
            for i in self._followed if with_followers else ():
                for near in self._neighbours(x, i):
                    with contextlib.suppress(InputError, SolverError):
                        followers[near.tobytes()] = simulation.perturbed_copy(self.case_at(near))
            comparison, misfits = compare(simulation, self.data, [*followers.values()])
            self._latest = x.tobytes(), comparison
            if with_followers:
                pairs = zip(followers, misfits, strict=True)
                self._beside = {near: misfit for near, misfit in pairs if misfit is not None}
        return self._latest[1]

    def misfit(self, x: Floats, with_followers: bool = False) -> Floats:
        """Infinite outside the model, which makes the optimiser step back."""
        if not with_followers and x.tobytes() in self._beside:
            return self._beside[x.tobytes()]
        try:
            return self.compare(x, with_followers).misfit
        except (InputError, SolverError) as error:
            self._refusal = str(error)
            return np.full_like(self.sizes, np.inf)

    def sensitivity(self, x: Floats) -> Sensitivity:
        if self._linearised is None or self._linearised[0] != x.tobytes():
            centre = self.misfit(x, with_followers=True)
            columns = [self._derivative(x, centre, i) for i in range(len(x))]
            jacobian = np.transpose(columns) * self.weights[:, None]
            self._linearised = x.tobytes(), Sensitivity(jacobian, max(1e-4, 10 * self.step**2))
        return self._linearised[1]

    def _derivative(self, x: Floats, centre: Floats, i: int) -> Floats:
        """By central differences, or one-sided ones at the edge of the model."""
        above, below = map(self.misfit, self._neighbours(x, i))
        changes = [each for each in (above - centre, centre - below) if np.isfinite(each).all()]
        if not changes:
            raise InputError(f"--free {self.free[i].key}: it cannot vary here. {self._refusal}")
        change = np.mean(changes, axis=0)
        felt = np.abs(change / self.sizes).max() > _NOISE[model_kind(self.case).is_solved_directly]
        return felt * change / self.step

    def _find_scale(self, i: int, start: Floats) -> None:
        """A signed value with a unit may start at or near 0. Then its effect sets its scale."""
        key = first = self.free[i]
        for _ in range(6):
            shift, self._latest = self.step * np.eye(len(self.free))[i], None
            effect = np.abs((self.misfit(shift) - start) / self.sizes).max() / self.step
            if _WEAKEST < effect < _STRONGEST or (
                effect >= _STRONGEST and key.scale == abs(key.start)
            ):
                return
            factor = float(np.clip(0.3 / max(effect, 1e-30), 1e-3, 1e3))
            key = self.free[i] = dataclasses.replace(key, scale=(key.scale or 1) * factor)
        self.free[i], self._latest = first, None

    def _moves_ends(self) -> bool:
        """Whether the free keys can change the range of z."""
        shaping = {key.key for key in self.free if key.key.startswith("geometry.")}
        return bool(shaping - {"geometry.radius"} if self.case.geometry.kind == "tube" else shaping)

    def solve(self) -> Fit:
        x, padding = np.zeros(len(self.free)), np.zeros(len(self.free))
        start = self.compare(x)
        if not self._moves_ends():
            check_range(self.data, start, self.length)
        for i, key in enumerate(self.free):
            if key.unit and key.scale is not None:
                self._find_scale(i, start.misfit)
        self._latest = None if self._followed else self._latest
        size = np.linalg.norm(self.sizes * self.weights)  # makes the tolerances relative
        x = least_squares(
            lambda x: np.concatenate([self.misfit(x, True) * self.weights, padding]) / size,
            x,
            lambda x: self.sensitivity(x).steadied() / size,
            ftol=1e-8,
            xtol=1e-7,
            gtol=1e-15,
            max_nfev=_MAX_TRIALS,
        ).x
        sensitivity, best = self.sensitivity(x), self.compare(x)
        residuals = best.misfit * self.weights
        freedom = len(residuals) - sensitivity.rank
        scatter = float(np.linalg.norm(residuals) / np.sqrt(freedom)) if freedom else _EXACT
        # However the optimiser stopped, a minimum is where a further step would gain nothing.
        step, gain = sensitivity.newton_step(residuals)
        if gain > _NO_GAIN * scatter**2 and np.abs(step).max() > self.step:
            raise SolverError(self._no_minimum(x))
        check_range(self.data, best, self.length, self._moves_ends())
        noise = scatter if self.data.errors is None else 1.0
        optimum = Optimum(self.free, x, self.case_at, sensitivity, noise)
        return describe(optimum, self.data, best, self.sizes, self.runs)

    def _no_minimum(self, x: Floats) -> str:
        reached = ", ".join(
            f"{key.key} = {key.magnitude(at):.6g} {key.unit}".strip()
            for key, at in zip(self.free, x, strict=True)
        )
        edge = f" It met the edge of the model: {self._refusal}" if self._refusal else ""
        return (
            f"The fit did not converge in {self.runs} runs, and stopped at {reached}.{edge} "
            "Start nearer to the data with --set, or free other keys."
        )

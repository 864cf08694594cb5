"""Fitting keys of a case to measurements: the checks of the input, the searches and the files."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_crista.analysis.fits.defaults import with_fresh_defaults
from fem_crista.analysis.fits.figure import draw_fit
from fem_crista.analysis.fits.free_keys import FreeKey, free_key
from fem_crista.analysis.fits.measurements import Measurements, check_comparable, read_measurements
from fem_crista.analysis.fits.result import Fit
from fem_crista.analysis.fits.search import Search
from fem_crista.case.schema import Case, with_law
from fem_crista.case_reader import with_values
from fem_crista.errors import InputError, SolverError
from fem_crista.importing.import_cache import imports_kept
from fem_crista.laws import Law
from fem_crista.parallel import on_root, root_broadcaster
from fem_crista.physics.rigid_motions import is_adrift
from fem_crista.problem.setup import set_up
from fem_crista.results import CASE
from fem_crista.results.folder import Claim, claim
from fem_crista.results.input_files import input_files
from fem_crista.results.tables import write_case, write_csv, write_json
from fem_crista.starts import read_start

_FILES = ("fit.json", "residuals.csv", "fit.png", CASE)
# How often the search may be repeated with new defaults.
_MAX_SEARCHES = 8
# The default anchoring length is rounded, and its last digit may go to and fro by this fraction.
_ANCHORING_TOLERANCE = 2e-3
# A mesh is fine enough if its size is at most this many times the default for the fitted shape.
_MESH_SIZE_TOLERANCE = 1.1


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
        case: The case to fit. Its values are the first guess.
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
    stated = with_law(case, law)
    measured = read_measurements(data, stated)
    check_comparable(stated, measured)
    problem = set_up(stated, share=root_broadcaster(), start=read_start(stated))
    if problem.start_time:
        raise InputError(
            f"{case.origin}: initial.time: a fit counts the data's times from 0, and the clock of "
            f"initial.result stands at {problem.start_time:g} s. Set this key to '0 s'."
        )
    filled = problem.case  # with the defaults that follow from its shape
    keys = [free_key(filled, name) for name in ([free] if isinstance(free, str) else free)]
    _check_free_keys(keys, measured)
    if measured.is_of_shape and filled.protons and is_adrift(problem):
        measured.warnings.append(
            "No end holds this shape, so the model cannot tell where it lies, and the fit takes "
            "any shift of the data for a change of shape. Clamp an end, or add a scaffold."
        )
    search = Search(filled, measured, keys, problem.sizing.length)
    if folder is None:
        return _search_until_defaults_agree(search, stated)
    reads = input_files(stated, Path(data) if isinstance(data, str | Path) else None)
    with claim(folder, force=force, comm=MPI.COMM_WORLD, reads=reads) as out:
        on_root(MPI.COMM_WORLD, lambda: out.check(_FILES))
        result = _search_until_defaults_agree(search, stated)
        on_root(MPI.COMM_WORLD, lambda: _write_fit(out, result))
    return result


def _check_free_keys(keys: list[FreeKey], data: Measurements) -> None:
    """Raise InputError if there is no free key, a repeated one, or more than the data can fix."""
    if not keys or len({key.key for key in keys}) < len(keys):
        raise InputError("--free: name one or more keys, each once.")
    # One more value is needed for the scatter. Totals with stated errors can do without it.
    spare = 0 if data.kind == "totals" and data.errors is not None else 1
    if np.prod(data.shape) < len(keys) + spare:
        remedy = ", or as many with their errors" if data.kind == "totals" else ""
        raise InputError(f"{data.origin}: a fit needs more rows than it has free keys{remedy}.")


def _search_until_defaults_agree(search: Search, stated: Case) -> Fit:
    """Repeat a search until the case's defaults are those of the fitted shape, and return the fit.

    The mesh size and the anchoring length have defaults that follow from the shape. Within one
    search they stay, since they are rounded and would jump as the keys move. `stated` is the case
    as the user gave it.
    """
    names = [key.key for key in search.free]
    periods = stated.time.periods
    anchoring_lengths_used = []
    for _ in range(_MAX_SEARCHES):
        result = search.solve()
        fitted = result.case
        fresh = with_fresh_defaults(fitted, stated, names)
        used = fitted.model.anchoring_length or 0
        wanted = fresh.model.anchoring_length or 0
        anchoring_lengths_used.append(used)
        anchoring_agrees = (
            wanted in anchoring_lengths_used and abs(wanted - used) <= _ANCHORING_TOLERANCE * wanted
        )
        mesh_agrees = (fitted.mesh.size or 0) <= _MESH_SIZE_TOLERANCE * (fresh.mesh.size or 0)
        if anchoring_agrees and mesh_agrees:
            break
        case = with_values(fresh, {"time.periods": periods})
        keys = [free_key(case, name) for name in names]
        search = Search(case, search.data, keys, search.length, search.runs)
    else:
        unsettled = "mesh.size" if anchoring_agrees else "model.anchoring_length"
        raise SolverError(
            "The fit did not settle: its shape and the defaults that follow from that shape keep "
            f"changing each other. State {unsettled}."
        )
    if fitted.time.periods != periods:
        result.warnings.append(
            f"With the fitted drive, time.periods = {periods:g} ends before the data do. The "
            f"fitted case has {fitted.time.periods:.6g}."
        )
    return result


def _write_fit(out: Claim, result: Fit) -> None:
    """Write the fitted case, residuals.csv, fit.png and fit.json into a claimed folder."""
    heading = ""
    if law := result.statistics.get("law"):
        heading = f"# Fitted with the law {law!r}. To get that shape, pass it as law=.\n"
    write_case(out, result.case, heading)
    write_csv(out.path("residuals.csv"), result.table)
    draw_fit(result, out.path("fit.png"))
    write_json(out.path("fit.json"), result.summary())

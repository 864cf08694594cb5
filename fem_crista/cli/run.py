"""`fem-crista run`: solve a case into a folder, and say what came out."""

import shlex
import textwrap
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from fem_crista import results
from fem_crista.cli.common import report_interruption, with_case, with_folder
from fem_crista.cli.progress import progress_bar
from fem_crista.errors import SolverError

if TYPE_CHECKING:
    from fem_crista.case.schema import Case
    from fem_crista.simulation import Step

_HEADLINES = (
    "bump_to_neck",
    "h_max_per_nm",
    "h_max_per_nm2",
    "max_displacement_nm",
    "min_gap_nm",
    "pull_force_pN",
    "pull_height_nm",
    "area_nm2",
    "volume_nm3",
    "bending_energy_over_8pi_kappa",
    "anchoring_length_nm",
    "proton_balance_error",
    "charge_balance_error",
)


@click.command("run")
@with_case
@with_folder
@click.option("--resume", is_flag=True, help="Go on from the checkpoint in DIR.")
@click.option(
    "--error-estimate",
    is_flag=True,
    help="Report each figure's error, from the mesh, the steps and an imported shape's smoothing.",
)
def command(case: "Case", folder: Path, force: bool, resume: bool, error_estimate: bool) -> int:
    """Solve CASE and write the results into DIR."""
    from fem_crista.importing.import_cache import imports_kept

    with imports_kept() if error_estimate else nullcontext():
        return _run(case, folder, force, resume, error_estimate)


def _run(case: "Case", folder: Path, force: bool, resume: bool, error_estimate: bool) -> int:
    from fem_crista.results.interrupts import Interrupted
    from fem_crista.runner import run

    try:
        with _progress("Solving") as progress:
            summary = run(case, folder, force=force, resume=resume, progress=progress)
    except Interrupted as stop:
        return report_interruption(stop)
    except SolverError as error:
        if (last := folder / results.UNSETTLED).exists():
            picture = folder / results.OVERVIEW
            raise SolverError(f"{error}\nIts last shape is in {last} and {picture}.") from error
        if case.time.steady or not (folder / results.XDMF).exists():
            raise
        raise SolverError(f"{error}\nThe results up to then are in {folder}.") from error
    if error_estimate:
        from fem_crista.analysis.error_estimate import add_error_estimate

        with _progress("Estimating the error") as progress:
            summary = add_error_estimate(case, folder, progress=progress)
    click.echo(_report(case, folder, summary))
    return 0


@contextmanager
def _progress(title: str) -> Iterator[Callable[["Step"], None]]:
    def where(step: "Step") -> str:
        if step.time_s or "energy_pN_nm" not in step.measures:
            return f"step {step.index}" + f", t = {step.time_s:.4g} s" * bool(step.time_s)
        return f"step {step.index}, energy {step.measures['energy_pN_nm']:.6g} pN nm"

    with progress_bar(title) as show:
        yield lambda step: show(step.progress, where(step))


def _report(case: "Case", folder: Path, summary: dict[str, Any]) -> str:
    from fem_crista.analysis.error_estimate import SHARES
    from fem_crista.case.model_kinds import is_paper_model
    from fem_crista.summary import MEASURABLE

    errors = summary.get("error_estimate", {}).get("figures", {})
    work = "Steady state" if case.time.steady else f"{summary['steps']} steps"
    lines = [f"Done. {work} on {summary['cells']} cells.", ""]
    wanted = dict.fromkeys([*MEASURABLE, *_HEADLINES, *errors])
    keys = [key for key in wanted if summary.get(key) is not None]
    for key in keys:
        digits = 8 if key in errors else 5 if key in MEASURABLE else 4
        line = f"  {key:<{max(map(len, keys))}}  {summary[key]:<14.{digits}g}"
        if key in errors:
            parts = [f"{part} {errors[key][part]:.1e}" for part in SHARES if part in errors[key]]
            line += f"  ± {errors[key]['error']:.1e}  ({', '.join(parts)})"
        lines.append(line.rstrip())
    paragraphs = [f"Warning: {warning}" for warning in summary["warnings"]]
    if is_paper_model(case) and abs(summary.get("bump_to_neck", 0) - 1.6) < 0.05:
        paragraphs.insert(
            0,
            "The paper's bump_to_neck of 1.6 is a calibration, not a prediction: the paper gives "
            "no scale for its couplings, and coupling.reference sets it.",
        )
    for paragraph in paragraphs:
        lines += ["", textwrap.fill(paragraph, 100, subsequent_indent="  ", break_on_hyphens=False)]
    figures = [folder / name for name in (results.OVERVIEW, results.ANIMATION, results.VIEW)]
    return "\n".join(
        [
            *lines,
            "",
            f"Figures:  {'  '.join(str(path) for path in figures if path.exists())}",
            f"In 3D:    paraview {shlex.quote(str(folder / results.XDMF))}",
        ]
    )

"""`fem-crista stability`: print the growth rates of the modes about a case's steady state."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from fem_crista.cli.common import print_warnings, with_axisymmetric_only, with_case, with_folder

if TYPE_CHECKING:
    from fem_crista.case.schema import Case


@click.command("stability")
@with_case
@with_folder
@click.option("--count", default=6, show_default=True, help="How many modes to report.")
@with_axisymmetric_only
def command(case: "Case", folder: Path, force: bool, count: int, axisymmetric_only: bool) -> None:
    """Find the growth rates and modes about the steady state of CASE."""
    from fem_crista.analysis.stability import stability

    result = stability(case, folder, count=count, axisymmetric_only=axisymmetric_only, force=force)
    verdict = {True: "Stable", False: "Unstable", None: "No verdict"}[result.stable]
    click.echo(f"{verdict}. Growth rates, per s:")
    for rate, frequency in zip(
        result.growth_rates_per_s, result.angular_frequencies_per_s, strict=True
    ):
        oscillation = f"  oscillating at {frequency:.4g} / s" if frequency else ""
        click.echo(f"  {rate:+.6g}{oscillation}")
    print_warnings(result.warnings)
    click.echo(f"Written: {folder / 'stability.json'}. In ParaView: {folder / 'modes.xdmf'}")

"""`fem-crista branch`: follow a case's steady states along one key, and list bifurcations."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from fem_crista.cli.common import (
    print_warnings,
    report_interruption,
    with_axisymmetric_only,
    with_case,
    with_folder,
)
from fem_crista.cli.progress import progress_bar
from fem_crista.errors import InputError

if TYPE_CHECKING:
    from fem_crista.case.schema import Case


@click.command("branch")
@with_case
@click.option(
    "--vary",
    multiple=True,
    required=True,
    metavar="KEY=START:END",
    help="With units, if it has any.",
)
@with_axisymmetric_only
@click.option(
    "--switch",
    type=int,
    metavar="N",
    help="Leave at the Nth branch point for the other branch; with -N in the opposite sense.",
)
@click.option("--limit", default=400, show_default=True, help="Stop after so many points.")
@click.option("--measure", metavar="NAME", help="The column to draw.")
@click.option("--resume", is_flag=True, help="Go on from the checkpoint in DIR.")
@with_folder
def command(case: "Case", vary: tuple[str, ...], folder: Path, **options: Any) -> int:
    """Follow the steady states of CASE along one key; write branch.csv and a diagram."""
    from fem_crista.analysis.branches.branch import branch
    from fem_crista.results.interrupts import Interrupted

    key, _, ends = vary[0].partition("=")
    if len(vary) > 1 or not ends:
        raise InputError("--vary takes one key and its range, as in pull.height=0nm:200nm.")
    with progress_bar("Following") as show:

        def progress(points: int, value: float) -> None:
            """Show the number of points so far against their limit, and the key's value."""
            show(points / options["limit"], f"point {points}, at {value:.5g}")

        try:
            result = branch(case, {key.strip(): ends}, folder, progress=progress, **options)
        except Interrupted as interruption:
            return report_interruption(interruption)
    click.echo(f"{len(result.values)} steady states. {result.reason}")
    for point in result.points:
        kind = point["kind"].replace("_", " ").replace("hopf", "Hopf point")
        click.echo(f"  {kind:<12}  at {point['value']:.7g} {result.unit}".rstrip())
    print_warnings(result.warnings)
    click.echo(f"Diagram: {folder / 'branch.png'}. In ParaView: {folder / 'branch.xdmf'}")
    return 0

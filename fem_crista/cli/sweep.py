"""`fem-crista sweep`: run a case over the values of one or two keys, and count the successes."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from fem_crista.cli.common import with_case, with_folder
from fem_crista.cli.progress import progress_bar
from fem_crista.cli.ranks import launched_ranks
from fem_crista.errors import InputError

if TYPE_CHECKING:
    from fem_crista.case.schema import Case


@click.command("sweep")
@with_case
@click.option(
    "--vary",
    multiple=True,
    required=True,
    metavar="KEY=VALUES",
    help="A list a,b,c or a range start:stop:count[:log], with units. Give it once or twice.",
)
@click.option("--measure", metavar="NAME", help="The column to draw.  [default: bump_to_neck]")
@click.option("--workers", type=int, help="Local processes.  [default: one a core]")
@click.option("--resume", is_flag=True, help="Keep the points already in DIR.")
@with_folder
def command(
    case: "Case",
    vary: tuple[str, ...],
    measure: str | None,
    workers: int | None,
    resume: bool,
    folder: Path,
    force: bool,
) -> None:
    """Run CASE over the values of one or two keys; write sweep.csv and a diagram.

    Under mpiexec, the ranks share the runs.
    """
    from fem_crista.analysis.sweeps.sweep import sweep
    from fem_crista.parallel import core_count

    values = {}
    for option in vary:
        key, _, text = option.partition("=")
        values[key.strip()] = text
    if len(values) < len(vary) or not all(values.values()):
        raise InputError("--vary takes each key once, as in geometry.length=100nm:200nm:5.")
    if workers is None and launched_ranks() == 1:
        # `sweep` would keep a user's terms in one process, in case they cannot be imported.
        # Those of --terms have just been imported.
        workers = core_count()
    with progress_bar("Sweeping") as show:
        result = sweep(
            case,
            values,
            folder,
            measure=measure,
            workers=workers,
            resume=resume,
            force=force,
            progress=lambda done, total: show(done / total, f"{done} of {total} runs"),
        )
    succeeded = result.status == "ok"
    click.echo(f"{succeeded.sum()} of {succeeded.size} runs succeeded. Results are in {folder}.")
    if not succeeded.all():
        first_error = result.messages[~succeeded][0]
        click.echo(f"Warning: sweep.csv marks the others. The first: {first_error}")
    with_warnings = sum(bool(message) for message in result.messages[succeeded])
    if with_warnings:
        click.echo(f"{with_warnings} runs have warnings, in the last column of sweep.csv.")

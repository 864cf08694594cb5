"""`fem-crista check`: validate a case, and print what follows from it without solving."""

from typing import TYPE_CHECKING

import click

from fem_crista.cli.common import print_warnings, with_case
from fem_crista.cli.progress import import_progress

if TYPE_CHECKING:
    from fem_crista.case.schema import Case


@click.command("check")
@with_case
def command(case: "Case") -> None:
    """Validate CASE and the files that it names; print derived values and warnings.

    Nothing is solved.
    """
    from fem_crista.preview import preview

    with import_progress():
        start = None
        if case.initial is not None:
            from fem_crista.starts import read_start  # it loads the readers of results

            start = read_start(case)
        derived = preview(case, start)
    resources = derived.resources
    rows = [*derived.values, *resources.rows()]
    width = max(len(label) for label, _ in rows)
    click.echo(f"{case.origin} is valid.")
    for label, text in rows:
        click.echo(f"  {label:<{width}}  {text}")
    print_warnings(derived.warnings + resources.warnings())

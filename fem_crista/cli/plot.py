"""`fem-crista plot`: draw the figures of a run again, from its stored results."""

from pathlib import Path

import click

from fem_crista.results import VIEW


@click.command("plot")
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
def command(folder: Path) -> None:
    """Draw overview.png, animation.gif and view.html again from the results in DIR."""
    from fem_crista.cli.ranks import is_first_rank
    from fem_crista.plotting.run_figures import plot

    if is_first_rank():
        for path in [*plot(folder), folder / VIEW]:
            click.echo(f"Wrote {path}")

"""The arguments that several commands share."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from fem_crista.cli.ranks import is_first_rank

if TYPE_CHECKING:
    from fem_crista.results.interrupts import Interrupted

type Command = Callable[..., Any]

axisymmetric_only = click.option(
    "--axisymmetric-only",
    is_flag=True,
    help="Keep an axisymmetric case to its axisymmetric modes: faster, but incomplete.",
)


def with_case(command: Command) -> Command:
    """Add CASE and --set. The command receives the loaded `case`."""

    @functools.wraps(command)
    def load_first(case: Path, settings: tuple[str, ...], **options: Any) -> Any:
        from fem_crista.case_reader import load_case, parse_setting

        return command(case=load_case(case, dict(map(parse_setting, settings))), **options)

    with_settings = click.option(
        "--set",
        "settings",
        multiple=True,
        metavar="KEY=VALUE",
        help="Change a key, as in geometry.length=200nm. 'KEY=' removes it. Repeatable.",
    )(load_first)
    return click.argument("case", type=click.Path(path_type=Path))(with_settings)


def with_folder(command: Command) -> Command:
    """Add -o/--output and --force. The command receives `folder` and `force`."""
    force = click.option("--force", is_flag=True, help="Replace the results already in DIR.")
    output = click.option(
        "-o",
        "--output",
        "folder",
        type=click.Path(path_type=Path),
        default="results",
        show_default=True,
        metavar="DIR",
        help="The folder for the results.",
    )
    return output(force(command))


def stopped(stop: "Interrupted") -> int:
    """Says so, and gives the exit status."""
    if is_first_rank():
        click.echo(stop, err=True)
    return 128 + stop.signal_number

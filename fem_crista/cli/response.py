"""`fem-crista response`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from fem_crista.cli.common import with_case, with_folder
from fem_crista.cli.progress import progress_bar
from fem_crista.errors import InputError

if TYPE_CHECKING:
    from fem_crista.case.schema import Case


def _length(option: str, text: str) -> float:
    from fem_crista.inputs.units import parse_quantity

    try:
        return float(parse_quantity(text, "nm"))
    except ValueError as error:
        raise InputError(f"{option}: {error}") from None


@click.command("response")
@with_case
@with_folder
@click.option(
    "--angular-frequency",
    "frequencies",
    multiple=True,
    metavar="VALUE",
    help="Such as '200 / s'. Repeatable. By default, a range that spans the case's time scales.",
)
@click.option(
    "--position",
    metavar="LENGTH",
    help="Where along a meridian, such as 100nm. By default, where it moves most.",
)
@click.option("--point", nargs=3, metavar="X Y Z", help="The same on a surface: three lengths.")
def command(
    case: "Case",
    folder: Path,
    force: bool,
    frequencies: tuple[str, ...],
    position: str | None,
    point: tuple[str, ...] | None,
) -> None:
    """Find the amplitude and phase of CASE against the drive's frequency."""
    from fem_crista.analysis.responses.files import place_text
    from fem_crista.analysis.responses.response import response
    from fem_crista.case_reader import with_values

    # As a case's own drive, so that Hz is refused here for the same reason as there.
    drives = [
        with_values(
            case,
            {"drive": {"angular_frequency": text}, "time": {"periods": 1, "steps_per_period": 2}},
        ).drive
        for text in frequencies
    ]
    given = [float(drive.angular_frequency or 0) for drive in drives if drive]
    with progress_bar("Solving") as show:
        result = response(
            case,
            folder,
            angular_frequencies_per_s=given or None,
            position_nm=None if position is None else _length("--position", position),
            point_nm=[_length("--point", text) for text in point] if point else None,
            force=force,
            progress=lambda done, count: show(done / count, f"frequency {done} of {count}"),
        )
    click.echo(f"{len(result.angular_frequencies_per_s)} frequencies, at {place_text(result)}.")
    for warning in result.warnings:
        click.echo(f"Warning: {warning}")
    click.echo(f"Written: {folder / 'response.csv'} and {folder / 'response.png'}")

"""`fem-crista response`: find a case's amplitude and phase against the drive's frequency."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from fem_crista.cli.common import print_warnings, with_case, with_folder
from fem_crista.cli.progress import progress_bar
from fem_crista.errors import InputError

if TYPE_CHECKING:
    from fem_crista.case.schema import Case


def _length_nm(option: str, text: str) -> float:
    """Read an option's text, such as "0.1 um", as a length in nm. An error names the option."""
    from fem_crista.inputs.units import parse_quantity

    try:
        return float(parse_quantity(text, "nm"))
    except ValueError as error:
        raise InputError(f"{option}: {error}") from None


def _angular_frequency_per_s(case: "Case", text: str) -> float:
    """Read the text of --angular-frequency, such as "200 / s", as a number per second.

    It is read as the case's own drive, so that Hz is refused for the same reason as in a case file.
    """
    from fem_crista.case_reader import with_values

    any_times = {"periods": 1, "steps_per_period": 2}
    drive = with_values(case, {"drive": {"angular_frequency": text}, "time": any_times}).drive
    assert drive is not None
    return float(drive.angular_frequency or 0)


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

    given = [_angular_frequency_per_s(case, text) for text in frequencies]
    with progress_bar("Solving") as show:
        result = response(
            case,
            folder,
            angular_frequencies_per_s=given or None,
            position_nm=None if position is None else _length_nm("--position", position),
            point_nm=[_length_nm("--point", text) for text in point] if point else None,
            force=force,
            progress=lambda done, count: show(done / count, f"frequency {done} of {count}"),
        )
    click.echo(f"{len(result.angular_frequencies_per_s)} frequencies, at {place_text(result)}.")
    print_warnings(result.warnings)
    click.echo(f"Written: {folder / 'response.csv'} and {folder / 'response.png'}")

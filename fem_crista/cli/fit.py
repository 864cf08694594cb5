"""`fem-crista fit`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from fem_crista.cli.common import with_case, with_folder

if TYPE_CHECKING:
    from fem_crista.case.schema import Case


@click.command("fit")
@with_case
@click.argument("data", type=click.Path(path_type=Path))
@click.option(
    "--free", multiple=True, required=True, metavar="KEY", help="A key to fit. Repeatable."
)
@with_folder
def command(case: "Case", data: Path, free: tuple[str, ...], folder: Path, force: bool) -> None:
    """Fit keys of CASE to the measurements in DATA, starting from their values in CASE.

    DATA is a CSV file of radii (z_nm, r_nm), of points (x_nm, y_nm, z_nm), of ph at such places,
    or of totals such as atp_per_s. It may also have t_s, and errors.
    """
    from fem_crista.analysis.fits.fit import fit
    from fem_crista.analysis.fits.report import estimate_text

    result = fit(case, data, free, folder, force=force)
    for name, item in (result.parameters | result.combinations).items():
        click.echo(f"{name} = {estimate_text(item)}")
    statistics = result.statistics
    sizes = (
        f"{name.removesuffix('_nm').replace('_', ' ')} {value:.3g}{' nm' * name.endswith('_nm')}"
        for name, value in statistics.items()
        if name.startswith("rms_")
    )
    click.echo(f"{statistics['points']} points, {', '.join(sizes)}")
    for warning in result.warnings:
        click.echo(f"Warning: {warning}")
    click.echo(f"Results are in {folder}.")

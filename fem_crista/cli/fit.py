"""`fem-crista fit`: fit keys of a case to measurements, and print the fitted values."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from fem_crista.cli.common import print_warnings, with_case, with_folder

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
    from fem_crista.analysis.fits.result import estimate_text

    result = fit(case, data, free, folder, force=force)
    for name, estimate in (result.parameters | result.combinations).items():
        click.echo(f"{name} = {estimate_text(estimate)}")
    click.echo(_residuals_text(result.statistics))
    print_warnings(result.warnings)
    click.echo(f"Results are in {folder}.")


def _residuals_text(statistics: dict[str, Any]) -> str:
    """Return a line with a fit's number of points and each root-mean-square residual."""
    sizes = []
    for name, value in statistics.items():
        if name.startswith("rms_"):
            label = name.removesuffix("_nm").replace("_", " ")
            unit = " nm" if name.endswith("_nm") else ""
            sizes.append(f"{label} {value:.3g}{unit}")
    return f"{statistics['points']} points, {', '.join(sizes)}"

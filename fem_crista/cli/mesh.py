"""`fem-crista mesh`: report on a mesh file or a segmentation, with no case file."""

import re
from pathlib import Path
from typing import Any

import click

from fem_crista.cli.progress import import_progress
from fem_crista.results import VIEW


def _one_of(*choices: str) -> click.Choice[str]:
    """Return the type of an option that takes one of some words, in upper or lower case."""
    return click.Choice(choices, case_sensitive=False)


def _split_lengths(text: str) -> list[str]:
    """Split a text such as "1nm,1nm,2nm" or "[1 nm 1 nm 2 nm]" into lengths with their units."""
    bare = re.sub(r"[][\"']", "", text).strip()  # without brackets and quotes
    # A comma or a space parts two lengths only between a unit and the next number.
    return re.split(r"(?<=[^\d\s.,])\s*[,\s]\s*(?=[\d.])", bare)


def _geometry_keys(options: dict[str, Any]) -> dict[str, Any]:
    """Turn the options that were given into keys of a [geometry] table, with lists and tables."""
    keys = {key: value for key, value in options.items() if value}
    for key in {"pieces", "cristae", "outer_pieces", "flip", "label"} & set(keys):
        is_list_of_numbers = re.fullmatch(r"[-\[\]\d, ]+", keys[key])
        if is_list_of_numbers:
            keys[key] = re.findall(r"[-\d]+", keys[key])
    if "voxel_size" in keys:
        keys["voxel_size"] = _split_lengths(keys["voxel_size"])
    if crop := keys.get("crop"):
        keys["crop"] = {"min": list(crop[:3]), "max": list(crop[3:])}
    return keys


@click.command("mesh")
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--unit", help="The file's unit of length, such as nm, Å or 1.244nm.")
@click.option("--label", metavar="N", help="A segmentation's label, or several such as 2,3.")
@click.option(
    "--voxel-size", metavar="LENGTH", help="As in 1.244nm, or 1nm,1nm,2nm for x, y and z."
)
@click.option("--labelled", type=_one_of("membrane", "volume"), help="What the label fills.")
@click.option("--outer", metavar="N|FILE", help="The outer membrane: a label, mask or mesh.")
@click.option("--outer-pieces", metavar="WHICH", help="The pieces that are the outer membrane.")
@click.option("--flip", metavar="WHICH", help="Swap the sides of these pieces, such as 1,3.")
@click.option("--double-wall", type=_one_of("keep"), help="Close walls are two membranes.")
@click.option("--inside", type=_one_of("lumen", "matrix"), help="What the surface encloses.")
@click.option("--region-field", metavar="NAME", help="The field that holds region numbers.")
@click.option("--pieces", metavar="WHICH", help="largest, all, or numbers such as 1,3.")
@click.option("--cristae", metavar="WHICH", help="Keep only these cristae, such as 1,3.")
@click.option("--holes", type=_one_of("fill", "ends"), help="What small loops are.")
@click.option("--shared-edges", type=_one_of("split", "trim"), help="For edges of three faces.")
@click.option(
    "--crop", nargs=6, metavar="X0 Y0 Z0 X1 Y1 Z1", help="Keep this box. Each value as in 40nm."
)
@click.option("--smoothing", metavar="LENGTH", help="Remove roughness below this, as in 3nm.")
@click.option("--offset", metavar="LENGTH", help="Move the surface towards the matrix, as in 2nm.")
@click.option("--size", metavar="LENGTH", help="The edge length of the curved cells.")
@click.option(
    "-o",
    "--output",
    "folder",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Write the report, the surfaces and their pictures into this folder.",
)
@click.option("--force", is_flag=True, help="Replace the results already in DIR.")
def command(file: Path, folder: Path | None, force: bool, size: str | None, **options: Any) -> None:
    """Report on a mesh or a segmentation: its pieces, their shape, and its defects.

    The options are the keys of a case's [geometry] table, and mesh.size.
    """
    from fem_crista.analysis.meshes.inspection import inspect_mesh

    keys = _geometry_keys(options)
    with import_progress() as remove_bar:

        def show(report: str) -> None:
            """Print the report in place of the progress bar."""
            remove_bar()
            click.echo(report)

        inspect_mesh(file, folder, size=size, force=force, show=show, **keys)
    if folder:
        click.echo(f"Wrote {folder}. Open {folder / VIEW} in a browser to turn the surface.")

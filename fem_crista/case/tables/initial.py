"""The keys of [initial]."""

from pathlib import Path
from typing import Annotated

from fem_crista.inputs import kinds
from fem_crista.inputs.key_tables import Table, key, required
from fem_crista.inputs.kinds import NOT_NEGATIVE, Number
from fem_crista.inputs.units import Quantity


class InitialKeys(Table):
    """Start from the last state of another run, on its mesh. The geometry must be that run's."""

    result: Annotated[Path, kinds.Folder()] = required("The folder of that run.")
    time: Annotated[Quantity | None, Number(("s",), NOT_NEGATIVE)] = key(
        "The clock at the start, by which the drive is read. By default it goes on from that "
        "run's, which is 0 after a steady run."
    )

"""Tables with a row for each crista, junction, particle or run, as CSV files and as data frames."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from fem_crista.errors import InputError
from fem_crista.results.tables import to_json_types, write_csv

if TYPE_CHECKING:
    from pandas import DataFrame

type Row = dict[str, Any]

_TEXTS = {"pieces": str, "note": str, "list": str}  # columns that may look like numbers


@dataclass(frozen=True)
class RowTable:
    """Rows of named values. A value that a row lacks, or that is not finite, is an empty cell.

    Attributes:
        names: Those of the columns, in order. A table with no rows has them too.
        rows: Each a dictionary by those names.
    """

    names: Sequence[str]
    rows: list[Row]

    @classmethod
    def of(cls, rows: Iterable[Row], first: Iterable[str] = (), last: Sequence[str] = ()) -> Self:
        """Return the table of some rows, with all their columns between the `first` and `last`."""
        rows = list(rows)
        names = dict.fromkeys([*first, *(name for row in rows for name in row)])
        return cls([*(name for name in names if name not in last), *last], rows)

    def records(self) -> list[Row]:
        """Return the rows with every column, in the types of JSON. An empty cell is None."""
        return to_json_types([{name: row.get(name) for name in self.names} for row in self.rows])

    def write(self, path: Path) -> None:
        """Write the table as a CSV file."""
        write_csv(path, {name: [row.get(name) for row in self.rows] for name in self.names})

    def frame(self) -> "DataFrame":
        """Return the table as a pandas data frame, in which an empty cell is a missing value."""
        import pandas

        frame = pandas.DataFrame(self.records(), columns=list(self.names))
        return frame.astype({name: float for name in frame if frame[name].isna().all()})


def read_data_frame(path: Path) -> "DataFrame":
    """Read a table that `RowTable.write` has written, or raise InputError if it is damaged."""
    import pandas

    try:
        frame = pandas.read_csv(path, dtype=_TEXTS)
    except ValueError as error:
        raise InputError(f"{path} cannot be read ({error}). Run the case again.") from error
    return frame.fillna({"note": ""})

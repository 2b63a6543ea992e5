"""What every file format is reduced to: named columns whose cells arrive a chunk at a time."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any, Generic, NamedTuple, SupportsInt, TypeAlias, TypeVar

from numpy.typing import NDArray

from levelcross.errors import TraceError

#: The cells of one column: text, or an array where the source already knows their type.
Cells: TypeAlias = list[str] | NDArray[Any]
#: What the user would call each row: its line in a file, or its label in a DataFrame.
Rows: TypeAlias = Sequence[Any] | NDArray[Any]
Values = TypeVar("Values")

#: Rows held as Python objects at one time, which bounds the memory that reading needs beyond its result.
CHUNK_ROWS = 50_000
#: Rows that decide the layout of a table and the kinds of its columns.
SAMPLE_ROWS = 300
#: How programs write that a value is missing.
_MISSING = {"", "-", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "\\n"}


class Chunk(NamedTuple):
    """Some rows of a table: what the user would call each row, and the cells of the columns asked for."""

    rows: Rows
    columns: list[Cells]


@dataclass(frozen=True)
class ColumnTable:
    """A table that can be read once.

    Attributes:
        names: The column names, empty where a column has none.
        sample: The first rows as text.
        chunks: Gives the cells of the columns at the given positions.
        delimiter: The field separator of a text file, which hints at its decimal mark.
        format: The name of the format.
        used_options: The options about the form of a file that apply to this one.
        usual_time: The column of arrival times, if the format has one.
        usual_work: The column of work, likewise.
        time_unit: The unit of numeric times, if the format fixes it.
    """

    names: list[str]
    sample: list[list[str]]
    chunks: Callable[[Sequence[int]], Iterator[Chunk]]
    delimiter: str | None = None
    format: str = "CSV"
    used_options: tuple[str, ...] = ("decimal",)
    usual_time: int | None = None
    usual_work: int | None = None
    time_unit: str | None = None

    def sampled(self, column: int) -> list[str]:
        """The first cells of a column that are not empty."""
        return [row[column].strip() for row in self.sample if column < len(row) and row[column].strip()]

    def label(self, column: int) -> str:
        """A column as messages call it."""
        return quoted(self.names[column]) if self.names[column] else str(column + 1)

    def title(self, column: int) -> str:
        """The name of a column, or its number if it has none."""
        return self.names[column] or f"column {column + 1}"


class BadCell(Exception):
    """The cell at `position` of a chunk cannot be read; `complaint` completes a sentence about it."""

    def __init__(self, position: SupportsInt, complaint: str) -> None:
        self.position = int(position)
        self.complaint = complaint


class Readings(Generic[Values]):
    """Reads a column in several ways at once, giving up each way at the first cell that rules it out.

    One cell anywhere in a file can settle day against month, or the decimal mark, so the choice waits for the end.

    Attributes:
        values: For each way that is still possible, its result for each chunk so far.
    """

    def __init__(self, column: str, ways: Mapping[str, Callable[[Cells], Values]]) -> None:
        self.column = column
        self.ways = ways
        self._rows: list[Rows] = []
        self.values: dict[str, list[Values]] = {way: [] for way in ways}

    def feed(self, rows: Rows, cells: Cells) -> None:
        """Read one chunk. If no way survives it, report the cell that stopped the one that got furthest."""
        self._rows.append(rows)
        failures = []
        for way in list(self.values):
            try:
                self.values[way].append(self.ways[way](cells))
            except BadCell as failure:
                failures.append(failure)
                del self.values[way]
        if not self.values:
            worst = max(failures, key=lambda failure: failure.position)
            raise cell_error(rows[worst.position], self.column, cells[worst.position], worst.complaint)

    def row(self, position: SupportsInt) -> Any:
        """What the user would call the row of a value, given its position in the whole column."""
        return next(islice(chain.from_iterable(self._rows), int(position), None))


def cell_error(
    row: Any, column: str, cell: Any, complaint: str, if_empty: str = "Fill it in, or remove the row."
) -> TraceError:
    """The error for one bad cell. `complaint` completes a sentence about it; `if_empty` is the other remedy."""
    text = str(cell).strip()
    if not text:
        return TraceError(f"row {row}, column {column}: the cell is empty. {if_empty}")
    return TraceError(f"row {row}, column {column}: {quoted(text)} {complaint}")


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or says that it has no value."""
    return cell.strip().lower() in _MISSING


def quoted(text: object) -> str:
    """A user's text for a message: on one line, with control characters escaped, and cut short if long."""
    text = str(text)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def folded(name: object) -> str:
    """A name without its case, spacing and punctuation, so that `Job Size` matches `job_size`."""
    return "".join(letter for letter in unicodedata.normalize("NFKC", str(name)).casefold() if letter.isalnum())

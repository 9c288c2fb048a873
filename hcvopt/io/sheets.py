"""Rows of cells, where they stand in a file, and how CSV text is split into them."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from hcvopt.errors import ProblemError
from hcvopt.io.output import FORMULA_STARTS, PathLike

MAX_ROWS = 5_000_000
MAX_UNPACKED_BYTES = 1_000_000_000

# In order of preference: a comma may be a decimal mark, and the others cannot.
_DELIMITERS = "\t;|,"
INVISIBLE = " \t\n\u00a0\u2009\u202f\u3000\u200b\u200e\u200f\u202a\u202c\ufeff"

Cell = str | float


class Row(NamedTuple):
    """A row that is not empty, without its trailing empty cells. The first is number 1."""

    number: int
    cells: list[Cell]


class Origin(NamedTuple):
    """Where a table stands. One that was `turned` upright keeps the row of each of its columns."""

    path: PathLike
    sheet: str = ""
    turned: Sequence[int] = ()

    def __str__(self) -> str:
        return f"{self.path}, sheet '{self.sheet}'" if self.sheet else str(self.path)

    def at(self, row: int, index: int | None = None, header: str = "") -> str:
        """The place of a row, or of the cell with this index in it, as the user sees the file."""
        if index is None:
            return f"{self}, {'column' if self.turned else 'row'} {row}"
        row, column = (self.turned[index], row) if self.turned else (row, index + 1)
        place = f"row {row}, column {repr(header) if header and not self.turned else column}"
        if not self.sheet:
            return f"{self}, {place}"
        from openpyxl.utils import get_column_letter

        return f"{self}, cell {get_column_letter(column)}{row}, {place}"


def as_text(cell: Cell) -> str:
    """A cell as a label, without the apostrophe that kept it from being a formula."""
    if isinstance(cell, float):
        return f"{cell:.15g}"
    guarded = cell.startswith("'") and cell[1:].startswith(FORMULA_STARTS)
    return cell[guarded:].replace("\u00a0", " ")


def find_delimiter(text: str) -> str:
    """The delimiter that splits the most lines alike, or the one that Excel's `sep=` line names."""
    if declared := re.match(r'"?sep=([\t;|,: ])', text):
        return declared[1]

    def evenness(delimiter: str) -> int:
        lines = csv.reader(io.StringIO(text[:100_000]), delimiter=delimiter, skipinitialspace=True)
        widths = Counter(len(cells) for cells in islice(lines, 200) if len(cells) > 1)
        return max(widths.values(), default=0)

    return max(_DELIMITERS, key=evenness)


def text_rows(text: str, delimiter: str, path: PathLike) -> list[Row]:
    # Spaces that line columns up would count as text after a closing quote.
    text = re.sub(f'" +(?=[{re.escape(delimiter)}\n]|$)', '"', text) if delimiter != " " else text
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)

    def records() -> Iterator[list[str]]:
        number = 1
        try:
            for cells in reader:
                yield cells
                number += 1
        except csv.Error as error:
            raise ProblemError(
                f"{path}, row {number}: cannot be split into cells ({error}). "
                "Check its quotation marks."
            ) from None

    return filled_rows(([cell.strip(INVISIBLE) for cell in cells] for cells in records()), path)


def filled_rows(records: Iterable[list[Cell]], path: PathLike) -> list[Row]:
    rows = []
    for number, cells in enumerate(records, 1):
        if number > MAX_ROWS:
            raise ProblemError(f"{path}: has more than the limit of {MAX_ROWS:,} rows.")
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            rows.append(Row(number, cells))
    return rows

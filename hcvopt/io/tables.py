"""The one reader of users' tables: scenarios, strategies, schedules and time-varying inputs."""

import math
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NoReturn

from hcvopt.errors import ProblemError
from hcvopt.io.headers import Expected, folded
from hcvopt.io.layout import Layout, check_shape, lay_out
from hcvopt.io.numbers import PLAIN, is_number, readings
from hcvopt.io.output import PathLike
from hcvopt.io.sheets import Cell, Origin, Row, as_text, find_delimiter, text_rows
from hcvopt.io.text import decode, read_bytes
from hcvopt.io.units import Units
from hcvopt.io.workbooks import Fault, workbook_sheets

if TYPE_CHECKING:
    import pandas as pd

MAX_BYTES = 250_000_000
SUFFIXES = (".csv", ".tsv", ".xlsx", ".xlsm", ".xls")

LABELS = {"id", "label", "name", "note", "notes", "region", "row", "run", "scenario", "strategy"}
_TOTALS = {"total", "totals", "grand_total", "sum"}
_DATE = re.compile(
    r"\d{1,4}([-/.])\d\d?\1\d{1,4}\b|\d{4}-\d\d$|(?:\d\d?[ -])?[A-Z][a-z]{2,8}[ -]\d{4}$"
)


def heads_labels(header: str) -> bool:
    """Whether a column that names nothing in the model holds labels, even if they are numerals."""
    return folded(header) in LABELS or "date" in folded(header).split("_")


def read_table(
    path: PathLike,
    names: Iterable[str] = (),
    *,
    labels: Iterable[str] = (),
    others: Collection[str] = (),
    units: Mapping[str, str] | None = None,
    time_unit: str = "",
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> "pd.DataFrame":
    """A CSV or xlsx table. Each column holds either finite floats or text.

    `names` are the columns that must hold numbers if they are there, and `labels` those that
    stay text. Headers take these spellings whatever their case, and one at least must be there.
    Other columns keep their headers, and the caller decides what to do about them. So do those
    spelt as one of the `others`, although a name may differ from that only in case.
    A unit in a header must agree with the model's `units` and `time_unit`.
    """
    import pandas as pd

    names, labels = dict.fromkeys(names), dict.fromkeys(labels)
    expected, known_units = Expected([*names, *labels], others), Units(units or {}, time_unit)
    columns, delimiter = read_columns(path, expected, known_units, sheet, encoding)
    numeric = [c for c in columns if c.header in names or not holds_labels(c, labels)]
    values = numbers_in(numeric, delimiter, decimal)
    _refuse_totals(columns, values)
    return pd.DataFrame({c.header: values.get(c.header) or c.texts() for c in columns})


def read_columns(
    path: PathLike, expected: Expected, units: Units, sheet: str | None, encoding: str | None
) -> "tuple[list[Column], str]":
    """The cells under each header, and the delimiter if the file is text."""
    data = read_bytes(path, MAX_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ProblemError(f"{path}: an old or encrypted Excel file. Save it as xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        title, rows = _only_table(workbook_sheets(data, path, sheet), expected, path)
        origin, delimiter = Origin(path, title), ""
    else:
        rows, delimiter = _split(decode(data, path, encoding, expected.names), expected, path)
        origin = Origin(path)
    return _columns(lay_out(rows, expected, origin), expected, units), delimiter


def numbers_in(
    columns: "list[Column]", delimiter: str, decimal: str | None
) -> dict[str, list[float]]:
    """The numbers under each header. One column may show the decimal mark of another."""
    if decimal not in (None, ".", ","):
        raise ProblemError(f"decimal: expected '.' or ',', but found {decimal!r}.")
    if decimal is not None:
        return {column.header: column.numbers_with(decimal) for column in columns}
    marks = set().union(*(column.marks for column in columns))
    return {c.header: c.numbers(c.marks or marks, delimiter == ";") for c in columns}


@dataclass
class Column:
    origin: Origin
    index: int
    header: str
    row_numbers: list[int]
    cells: list[Cell]

    def place(self, position: int) -> str:
        return self.origin.at(self.row_numbers[position], self.index, self.header)

    def fail(self, cell: Cell, message: str) -> NoReturn:
        raise ProblemError(f"{self.place(self.cells.index(cell))}: {message}")

    def texts(self) -> list[str]:
        return [as_text(cell) for cell in self.cells]

    @cached_property
    def marks(self) -> set[str]:
        """The decimal marks that some cell proves to be in use."""
        found: set[str] = set()
        for cell in self.cells:
            if isinstance(cell, str) and ("," in cell or ("." in cell and "." not in found)):
                values = readings(cell)
                found.update(values if len(values) == 1 else ())
        return found

    def numbers(self, marks: set[str], continental: bool) -> list[float]:
        """The values, given the marks in use. Continental semicolons put 1.234 in doubt."""
        points_are_decimal = marks == {"."} or not (marks or continental)
        return [self._number(cell, marks, points_are_decimal) for cell in self.cells]

    def numbers_with(self, decimal: str) -> list[float]:
        for cell in self.cells:
            if isinstance(cell, str) and (values := readings(cell)) and decimal not in values:
                self.fail(cell, f"{cell!r} is not a number with the decimal mark '{decimal}'.")
        return self.numbers({decimal}, continental=False)

    def _number(self, cell: Cell, marks: set[str], points_are_decimal: bool) -> float:
        if isinstance(cell, float) or (points_are_decimal and PLAIN.fullmatch(cell)):
            if not math.isfinite(value := float(cell)):
                self.fail(cell, "this number is too large.")
            return value
        values = readings(cell)
        if not values:
            self.fail(cell, self._why_no_number(cell))
        if len(set(values.values())) == 1:
            return next(iter(values.values()))
        if len(marks) == 1:
            return values[next(iter(marks))]
        if points_are_decimal and "," not in cell:
            return values["."]
        low, high = sorted(values.values(), key=abs)
        self.fail(
            cell,
            f"{cell!r} is ambiguous: it may be {low:g} or {high:g}. Write {low:.4f} or {high:g}, "
            "or give read_table the decimal mark.",
        )

    def _why_no_number(self, cell: str) -> str:
        cause = f"{cell[:60]!r} is not a number." if cell else "the cell is empty."
        if _DATE.match(cell):
            return f"{cause} Give a time in the model's unit, or head a column of dates 'date'."
        if self.origin.turned:
            return f"{cause} Names run down the first column, so each other must hold a value."
        if cell and self.cells.index(cell) == 0 and not re.search(r"[#02-9]", cell):
            return f"{cause} If this row holds units, move them into the header, in brackets."
        return cause


def holds_labels(column: Column, labels: Collection[str]) -> bool:
    if column.header in labels or heads_labels(column.header):
        return True
    # A misspelt column with one bad cell must not slip through as a label.
    sample = [cell for cell in column.cells[:1000] if cell != ""]
    return not sample or 2 * sum(map(is_number, sample)) < len(sample)


def _split(text: str, expected: Expected, path: PathLike) -> tuple[list[Row], str]:
    delimiter = find_delimiter(text)
    rows = text_rows(text, delimiter, path)
    if delimiter == "," and rows and len(rows[expected.header_index(rows)].cells) == 1:
        # Under a single header, a comma is part of a number.
        return text_rows(text, "\t", path), "\t"
    return rows, delimiter


def _only_table(
    sheets: dict[str, list[Row]], expected: Expected, path: PathLike
) -> tuple[str, list[Row]]:
    """The one sheet that holds the table, among others that hold notes."""

    def likeness(rows: list[Row]) -> tuple[bool, bool]:
        header = rows[expected.header_index(rows)]
        cells = (cell for row in rows for cell in row.cells)
        has_numbers = any(isinstance(cell, Fault) or is_number(cell) for cell in cells)
        return has_numbers, any(map(expected.matches, header.cells))

    scores = {title: likeness(rows) for title, rows in sheets.items()}
    best = [title for title in sheets if scores[title] == max(scores.values())]
    if len(best) > 1:
        raise ProblemError(
            f"{path}: the sheets {', '.join(map(repr, best))} each hold a table. "
            "Save one on its own, or give read_table the sheet."
        )
    return (best[0], sheets[best[0]]) if best else ("", [])


def _columns(layout: Layout, expected: Expected, units: Units) -> list[Column]:
    origin, header, body = layout
    names = expected.column_names(header, body, origin, units)
    check_shape(layout)
    row_numbers = [row.number for row in body]
    columns: dict[str, Column] = {}
    for i, name in enumerate(names):
        cells = [row.cells[i] if i < len(row.cells) else "" for row in body]
        if not name and all(cell == "" for cell in cells):
            continue
        place = origin.at(header.number, i)
        if not name and i > 0:
            raise ProblemError(f"{place}: this column has no header.")
        name = name or "row"  # R and pandas give their row names no header.
        if name in columns:
            raise ProblemError(f"{place}: '{name}' heads two columns.")
        columns[name] = Column(origin, i, name, row_numbers, cells)
    return list(columns.values())


def _refuse_totals(columns: list[Column], values: dict[str, list[float]]) -> None:
    """A row of sums under the table would pass for one more scenario."""
    for column in columns:
        if folded(as_text(column.cells[-1])).rstrip(":") in _TOTALS and any(
            len(numbers) > 1 and math.isclose(sum(numbers[:-1]), numbers[-1], rel_tol=1e-3)
            for numbers in values.values()
        ):
            column.fail(column.cells[-1], "this row sums those above it. Delete it.")

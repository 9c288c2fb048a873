"""The one reader of users' tables: scenarios, strategies, schedules and time-varying inputs."""

import math
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NoReturn

from hcvopt.errors import ProblemError, suggestion
from hcvopt.io.numbers import PLAIN, is_number, readings
from hcvopt.io.output import FORMULA_STARTS, PathLike
from hcvopt.io.sheets import Cell, Row, find_delimiter, text_rows, workbook_sheets
from hcvopt.io.text import decode, read_bytes

if TYPE_CHECKING:
    import pandas as pd

MAX_BYTES = 250_000_000
MAX_TITLE_ROWS = 50

# Columns that hold labels even where those are numerals, unless the caller expects numbers.
_LABELS = {"id", "label", "name", "note", "notes", "region", "row", "run", "scenario", "strategy"}


def read_table(
    path: PathLike,
    names: Iterable[str] = (),
    *,
    labels: Iterable[str] = (),
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> "pd.DataFrame":
    """A CSV or xlsx table. Each column holds either finite floats or text.

    `names` are the columns that must hold numbers if they are there, and `labels` those that
    stay text. Headers take these spellings whatever their case, and one at least must be there.
    Other columns keep their headers, and the caller decides what to do about them.
    """
    import pandas as pd

    if decimal not in (None, ".", ","):
        raise ProblemError(f"decimal: expected '.' or ',', but found {decimal!r}.")
    known = _Known(list(names), list(labels))
    data = read_bytes(path, MAX_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ProblemError(f"{path}: an old or encrypted Excel file. Save it as xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        rows, delimiter = _only_table(workbook_sheets(data, path, sheet), known, path), ""
    else:
        rows, delimiter = _split(decode(data, path, encoding, known.all), known, path)
    columns = _columns(rows, known, path)
    numeric = [column for column in columns if known.holds_numbers(column)]
    if decimal is None:
        marks = set().union(*(column.marks for column in numeric))
        values = {c.header: c.numbers(c.marks or marks, delimiter == ";") for c in numeric}
    else:
        values = {column.header: column.numbers_with(decimal) for column in numeric}
    return pd.DataFrame({c.header: values.get(c.header) or c.texts() for c in columns})


@dataclass
class _Column:
    path: PathLike
    header: str
    row_numbers: list[int]
    cells: list[Cell]

    def fail(self, cell: Cell, message: str) -> NoReturn:
        row = self.row_numbers[self.cells.index(cell)]
        raise ProblemError(f"{self.path}, row {row}, column '{self.header}': {message}")

    def texts(self) -> list[str]:
        return [_text(cell) for cell in self.cells]

    @cached_property
    def marks(self) -> set[str]:
        """The decimal marks that some cell proves to be in use."""
        found: set[str] = set()
        for cell in self.cells:
            if isinstance(cell, str) and not ("." in found and "," not in cell and "." in cell):
                values = {} if cell.isdigit() else readings(cell)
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
            self.fail(cell, f"{cell[:60]!r} is not a number." if cell else "the cell is empty.")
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


class _Known:
    """The columns that the caller expects, and how headers are matched with them."""

    def __init__(self, names: Collection[str], labels: Collection[str]) -> None:
        self.names, self.labels = set(names), set(labels)
        self.all = dict.fromkeys([*names, *labels])
        self.exact = {_normal(name): name for name in self.all}
        self.folded: dict[str, list[str]] = {}
        for name in self.all:
            self.folded.setdefault(_folded(name), []).append(name)

    def matches(self, header: Cell) -> list[str]:
        text = _text(header)
        exact = self.exact.get(_normal(text))
        return [exact] if exact else self.folded.get(_folded(text), [])

    def holds_numbers(self, column: _Column) -> bool:
        if column.header in self.names:
            return True
        if column.header in self.labels or _folded(column.header) in _LABELS:
            return False
        # A misspelt column with one bad cell must not slip through as a label.
        sample = [cell for cell in column.cells[:1000] if cell != ""]
        return bool(sample) and 2 * sum(map(_is_number, sample)) >= len(sample)


def _text(cell: Cell) -> str:
    if isinstance(cell, float):
        return f"{cell:.15g}"
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(FORMULA_STARTS) else cell


def _normal(text: str) -> str:
    return unicodedata.normalize("NFKC", text)


def _folded(text: str) -> str:
    return "_".join(_normal(text).casefold().split())


def _is_number(cell: Cell) -> bool:
    return isinstance(cell, float) or is_number(cell)


def _split(text: str, known: _Known, path: PathLike) -> tuple[list[Row], str]:
    delimiter = find_delimiter(text)
    rows = text_rows(text, delimiter, path)
    if delimiter == "," and rows and len(rows[_header_index(rows, known)].cells) == 1:
        # Under a single header, a comma is part of a number.
        return text_rows(text, "\t", path), "\t"
    return rows, delimiter


def _only_table(sheets: dict[str, list[Row]], known: _Known, path: PathLike) -> list[Row]:
    """The one sheet that holds the table, among others that hold notes."""

    def expected(rows: list[Row]) -> bool:
        return any(map(known.matches, rows[_header_index(rows, known)].cells))

    tables = {
        title: rows
        for title, rows in sheets.items()
        if any(_is_number(cell) for row in rows for cell in row.cells)
    } or sheets
    tables = {title: rows for title, rows in tables.items() if expected(rows)} or tables
    if len(tables) > 1:
        raise ProblemError(
            f"{path}: the sheets {', '.join(map(repr, tables))} each hold a table. "
            "Save one on its own, or give read_table the sheet."
        )
    return next(iter(tables.values()), [])


def _header_index(rows: list[Row], known: _Known) -> int:
    """Which row is the header. Those above it are titles."""
    top = rows[: MAX_TITLE_ROWS + 1]
    width = Counter(len(row.cells) for row in reversed(top)).most_common(1)[0][0]
    first_number = next((i for i, row in enumerate(top) if any(map(_is_number, row.cells))), 0)

    def likeness(index: int) -> tuple[int, bool, bool, int]:
        cells = top[index].cells
        words = [cell for cell in cells if cell != ""]
        return (
            sum(bool(known.matches(word)) for word in set(words)),
            not any(map(_is_number, words)),
            len(cells) >= width and (len(words) > 1 or index == first_number - 1),
            -index,
        )

    return max(range(len(top)), key=likeness)


def _columns(rows: list[Row], known: _Known, path: PathLike) -> list[_Column]:
    if not rows:
        raise ProblemError(f"{path}: the table is empty.")
    start = _header_index(rows, known)
    header, body = rows[start], rows[start + 1 :]
    _check_header(header, rows[:start], known, path)
    body = [row for row in body if not _is_comment(row, header)]
    if not body:
        raise ProblemError(f"{path}: no rows follow the header in row {header.number}.")
    for row in body:
        if len(row.cells) > len(header.cells):
            raise ProblemError(
                f"{path}, row {row.number}: has {len(row.cells)} cells, but the header has "
                f"{len(header.cells)}. A cell that holds the delimiter needs quotation marks."
            )
    if len(body) * len(header.cells) > MAX_BYTES:
        raise ProblemError(f"{path}: has more than the limit of {MAX_BYTES:,} cells.")
    row_numbers = [row.number for row in body]
    columns: dict[str, _Column] = {}
    for i, title in enumerate(header.cells):
        cells = [row.cells[i] if i < len(row.cells) else "" for row in body]
        if title == "" and all(cell == "" for cell in cells):
            continue
        place = f"{path}, row {header.number}, column {i + 1}"
        name = _name(title, i, known, place)
        if name in columns:
            raise ProblemError(f"{place}: '{name}' heads two columns.")
        columns[name] = _Column(path, name, row_numbers, cells)
    return list(columns.values())


def _is_comment(row: Row, header: Row) -> bool:
    return len(row.cells) == 1 < len(header.cells) and _text(row.cells[0]).startswith("#")


def _check_header(header: Row, titles: list[Row], known: _Known, path: PathLike) -> None:
    place = f"{path}, row {header.number}"
    if all(cell == "" or _is_number(cell) for cell in header.cells):
        raise ProblemError(f"{place}: expected a header that names the columns, but found numbers.")
    if known.all and not any(map(known.matches, header.cells)):
        found = [_text(cell)[:40] for cell in header.cells[:10]]
        hints = filter(None, (suggestion(text, known.all) for text in found))
        hint = next(hints, f" Expected some of {', '.join(list(known.all)[:20])}.")
        raise ProblemError(
            f"{place}: no column is known among {', '.join(map(repr, found))}.{hint}"
        )
    for row in titles:
        if len(row.cells) == len(header.cells) and all(map(_is_number, row.cells)):
            raise ProblemError(f"{path}, row {row.number}: data stands above the header.")


def _name(title: Cell, index: int, known: _Known, place: str) -> str:
    if title == "":
        if index > 0:
            raise ProblemError(f"{place}: this column has no header.")
        return "row"  # R and pandas write their row names so.
    matches = known.matches(title)
    if len(matches) > 1:
        options = " or ".join(f"'{name}'" for name in matches)
        raise ProblemError(f"{place}: the header '{title}' is ambiguous: it may mean {options}.")
    return matches[0] if matches else " ".join(_text(title).split())

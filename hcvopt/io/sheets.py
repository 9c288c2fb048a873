"""Split a CSV or xlsx file into rows of cells, without judging what they mean."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple

from hcvopt.errors import ProblemError, suggestion
from hcvopt.io.output import FORMULA_STARTS, PathLike
from hcvopt.io.text import composed

MAX_ROWS = 5_000_000
MAX_UNPACKED_BYTES = 1_000_000_000

# In order of preference: a comma may be a decimal mark, and the others cannot.
_DELIMITERS = "\t;|,"
_INVISIBLE = " \t\n\u00a0\u2009\u202f\u3000\u200b\u200e\u200f\u202a\u202c\ufeff"

Cell = str | float


class Row(NamedTuple):
    """A row that is not empty, without its trailing empty cells. The first is number 1."""

    number: int
    cells: list[Cell]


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

    return _rows(([cell.strip(_INVISIBLE) for cell in cells] for cells in records()), path)


def workbook_sheets(data: bytes, path: PathLike, sheet: str | None) -> dict[str, list[Row]]:
    """The rows of the named sheet, or of every visible one that has any."""
    from openpyxl import load_workbook

    try:
        unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if unpacked > MAX_UNPACKED_BYTES:
            limit = f"{MAX_UNPACKED_BYTES / 1e6:g} MB"
            raise ProblemError(f"{path}: unpacks to more than the limit of {limit}.")
        with warnings.catch_warnings(action="ignore"):  # openpyxl's, about styles
            book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            pages = _choose(book.worksheets, path, sheet)
            sheets = {page.title: _rows(_page_cells(page), path) for page in pages}
    except ProblemError:
        raise
    except Exception as error:  # A damaged workbook fails in any of zipfile, zlib, XML, openpyxl.
        raise ProblemError(
            f"{path}: not a readable xlsx workbook ({error}). Save it as xlsx or CSV."
        ) from None
    return {title: rows for title, rows in sheets.items() if rows}


def _choose(pages: list[Any], path: PathLike, sheet: str | None) -> list[Any]:
    if sheet is None:
        return [page for page in pages if page.sheet_state == "visible"]
    titles = [page.title for page in pages]
    if sheet not in titles:
        hint = suggestion(sheet, titles) or f" Its sheets are {', '.join(titles)}."
        raise ProblemError(f"{path}: has no sheet '{sheet}'.{hint}")
    return [pages[titles.index(sheet)]]


def _page_cells(page: Any) -> Iterator[list[Cell]]:
    page.reset_dimensions()  # Some programs record a wrong size, which would cut the table short.
    for values in page.iter_rows(values_only=True):
        yield [_cell(value) for value in values]


def _cell(value: Any) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else composed(str(value)).strip(_INVISIBLE)


def _rows(records: Iterable[list[Cell]], path: PathLike) -> list[Row]:
    rows = []
    for number, cells in enumerate(records, 1):
        if number > MAX_ROWS:
            raise ProblemError(f"{path}: has more than the limit of {MAX_ROWS:,} rows.")
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            rows.append(Row(number, cells))
    return rows

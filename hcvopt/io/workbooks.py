"""Read the sheets of an xlsx workbook as rows of cells."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from itertools import islice
from typing import Any

from hcvopt.errors import ProblemError, suggestion
from hcvopt.io import sheets
from hcvopt.io.output import PathLike
from hcvopt.io.sheets import INVISIBLE, Cell, Row, filled_rows
from hcvopt.io.text import composed

_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
# Programs that write formulas but cannot calculate them ask for this, and some save a 0 for each.
_UNCALCULATED = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")


class Fault(str):
    """A cell that has no value. Its text says why, and what to do."""


_UNSAVED = Fault(
    "this formula has no saved value. Open the workbook in a spreadsheet program, and save it."
)


def workbook_sheets(data: bytes, path: PathLike, sheet: str | None) -> dict[str, list[Row]]:
    """The rows of the named sheet, or of every visible one that has any."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(part.file_size for part in archive.infolist()) > sheets.MAX_UNPACKED_BYTES:
            limit = f"{sheets.MAX_UNPACKED_BYTES / 1e6:g} MB"
            raise ProblemError(f"{path}: unpacks to more than the limit of {limit}.")
        with warnings.catch_warnings(action="ignore"):  # openpyxl's, about styles
            formulas = {}
            if _mentions(archive, _FORMULA):
                pages = _pages(data, path, sheet, saved_values=False)
                formulas = {page.title: _formula_places(page) for page in pages}
            uncalculated = any(formulas.values()) and _mentions(archive, _UNCALCULATED)
            found = {}
            for page in _pages(data, path, sheet, saved_values=True):
                places = formulas.get(page.title, set())
                if rows := filled_rows(_records(page, places), path):
                    found[page.title] = _without_placeholders(rows, places if uncalculated else ())
    except ProblemError:
        raise
    except Exception as error:  # A damaged workbook fails in any of zipfile, zlib, XML, openpyxl.
        raise ProblemError(
            f"{path}: not a readable xlsx workbook ({error}). Save it as xlsx or CSV."
        ) from None
    return found


def _mentions(archive: zipfile.ZipFile, pattern: re.Pattern[bytes]) -> bool:
    parts = (name for name in archive.namelist() if name.endswith(".xml"))
    return any(pattern.search(archive.read(name)) for name in parts)


def _pages(data: bytes, path: PathLike, sheet: str | None, saved_values: bool) -> list[Any]:
    from openpyxl import load_workbook

    pages = load_workbook(io.BytesIO(data), read_only=True, data_only=saved_values).worksheets
    for page in pages:
        page.reset_dimensions()  # Some programs record a wrong size, which would cut a table short.
    if sheet is None:
        return [page for page in pages if page.sheet_state == "visible"]
    titles = [page.title for page in pages]
    if sheet not in titles:
        hint = suggestion(sheet, titles) or f" Its sheets are {', '.join(titles)}."
        raise ProblemError(f"{path}: has no sheet '{sheet}'.{hint}")
    return [pages[titles.index(sheet)]]


def _formula_places(page: Any) -> set[tuple[int, int]]:
    rows = islice(page.iter_rows(), sheets.MAX_ROWS)
    return {(cell.row, cell.column) for row in rows for cell in row if cell.data_type == "f"}


def _records(page: Any, formulas: set[tuple[int, int]]) -> Iterator[list[Cell]]:
    for number, row in enumerate(page.iter_rows(), 1):
        yield [_cell(cell, (number, column) in formulas) for column, cell in enumerate(row, 1)]


def _cell(cell: Any, is_formula: bool) -> Cell:
    value = cell.value
    if value is None:  # A formula that gives empty text has the type of text.
        return _UNSAVED if is_formula and cell.data_type not in ("s", "str") else ""
    if cell.data_type == "e":
        return Fault(f"this cell holds the error {value}. Mend it, or delete its row.")
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return composed(str(value)).strip(INVISIBLE)


def _without_placeholders(rows: list[Row], formulas: Collection[tuple[int, int]]) -> list[Row]:
    """Uncalculated formulas that all give 0 have no values of their own."""
    cells = {row.number: row.cells for row in rows}
    places = [(cells[row], column - 1) for row, column in formulas if row in cells]
    if all(row[i : i + 1] == [0.0] for row, i in places):
        for row, i in places:
            row[i] = _UNSAVED
    return rows

"""Find the header and the body among a sheet's rows, so that no row of data is left out."""

import re
import warnings
from itertools import dropwhile, zip_longest
from typing import NamedTuple

from hcvopt.errors import ModelWarning, ProblemError
from hcvopt.io.headers import Expected, folded
from hcvopt.io.numbers import is_number
from hcvopt.io.sheets import Origin, Row, as_text
from hcvopt.io.workbooks import Fault

MAX_CELLS = 50_000_000

# Neither a label such as #3 nor a spreadsheet's error, such as #N/A or #REF!, is a comment.
_COMMENT = re.compile(r"#(?!\d|N/A|N/?[VDB]$|[^\W\d][\w/]*[!?]$|[A-Z_]+$|#+$)")
# In the corner of a table on its side, these head the names and not the scenarios.
_CORNERS = {"", "parameter", "parameters", "variable", "variables", "input", "inputs", "symbol"}


class Layout(NamedTuple):
    origin: Origin
    header: Row
    body: list[Row]


def lay_out(rows: list[Row], expected: Expected, origin: Origin) -> Layout:
    """The table with a name above each column, also if it was written on its side."""
    if not rows:
        raise ProblemError(f"{origin}: the table is empty.")
    start = expected.header_index(rows)
    _refuse_faults(rows, rows[start], origin)
    if _is_on_its_side(rows, rows[start], expected):
        return _turned(rows, expected, origin)
    header = rows[start]
    body = rows[start + 1 :]
    layout = Layout(origin, header, _uncommented(body, origin) if len(header.cells) > 1 else body)
    _check_titles(rows[:start], layout, expected)
    return layout


def check_shape(layout: Layout) -> None:
    origin, header, body = layout
    width = len(header.cells)
    if not body:
        raise ProblemError(f"{origin}: no rows follow the header in row {header.number}.")
    _check_size(len(body), width, origin)
    for row in body:
        if len(row.cells) > width:
            raise ProblemError(
                f"{origin.at(row.number)}: has {len(row.cells)} cells, but the header has "
                f"{width}. A cell that holds the delimiter needs quotation marks."
            )


def _check_size(length: int, width: int, origin: Origin) -> None:
    if length * width > MAX_CELLS:
        raise ProblemError(f"{origin}: has more than the limit of {MAX_CELLS:,} cells.")


def _refuse_faults(rows: list[Row], header: Row, origin: Origin) -> None:
    for row in rows if origin.sheet else ():
        for i, cell in enumerate(row.cells):
            if isinstance(cell, Fault):
                above = header.cells[i : i + 1] if row.number > header.number else []
                name = "".join(map(as_text, above))
                raise ProblemError(f"{origin.at(row.number, i, name)}: {cell}")


def _uncommented(rows: list[Row], origin: Origin) -> list[Row]:
    kept = []
    for row in rows:
        if len(row.cells) > 1 or not _COMMENT.match(text := as_text(row.cells[0])):
            kept.append(row)
        elif text.lstrip("#")[:1].strip():
            warnings.warn(
                f"{origin.at(row.number)}: {text[:40]!r} was skipped as a comment. "
                "If it is one, put a space after the #.",
                ModelWarning,
                stacklevel=2,
            )
    return kept


def _check_titles(titles: list[Row], layout: Layout, expected: Expected) -> None:
    """A title may hold a number, but not where the table does, nor beside or under a name."""
    first = layout.body[0] if layout.body else layout.header
    numeric = {i for i, cell in enumerate(first.cells) if is_number(cell)}
    named = False
    for row in titles:
        named = named or any(map(expected.matches, row.cells))
        numbers = {i for i, cell in enumerate(row.cells) if is_number(cell)}
        as_wide = len(row.cells) == len(layout.header.cells)
        if numbers and (named or (as_wide and numbers >= numeric)):
            raise ProblemError(
                f"{layout.origin.at(row.number)}: numbers stand above the header in row "
                f"{layout.header.number}. Move them into the table, or delete them."
            )


def _margin(rows: list[Row]) -> int:
    """How many columns are empty, left of the table."""
    wide = (row.cells for row in rows if len(row.cells) > 1)
    return min((next(i for i, cell in enumerate(row) if cell != "") for row in wide), default=0)


def _is_on_its_side(rows: list[Row], header: Row, expected: Expected) -> bool:
    if sum(bool(expected.matches(cell)) for cell in header.cells) != 1:
        return False
    margin = _margin(rows)
    if len(header.cells) < margin + 2 or not expected.matches(header.cells[margin]):
        return False
    return any(
        expected.matches(row.cells[margin]) and any(map(is_number, row.cells[margin + 1 :]))
        for row in rows
        if len(row.cells) > margin + 1 and isinstance(row.cells[margin], str)
        if not is_number(row.cells[margin])
    )


def _turned(rows: list[Row], expected: Expected, origin: Origin) -> Layout:
    margin = _margin(rows)

    def is_title(row: Row) -> bool:
        return len(row.cells) <= margin + 1 and not expected.matches(row.cells[-1])

    rows = _uncommented(list(dropwhile(is_title, rows)), origin)
    _check_size(len(rows), max(len(row.cells) for row in rows), origin)
    lines = enumerate(zip_longest(*(row.cells for row in rows), fillvalue=""), 1)
    header, *body = (Row(i, list(line)) for i, line in lines if set(line) != {""})
    corner = header.cells[0]
    if folded(as_text(corner)) in _CORNERS and not expected.matches(corner):
        header.cells[0] = "scenario"
    return Layout(origin._replace(turned=[row.number for row in rows]), header, body)

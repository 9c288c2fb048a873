"""Measurements in time, from a file or a DataFrame. Unlike other tables, they may have gaps."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hcvopt.errors import ProblemError
from hcvopt.io import dates
from hcvopt.io.headers import Expected, folded, respelling
from hcvopt.io.numbers import PLAIN, is_number
from hcvopt.io.output import PathLike
from hcvopt.io.tables import Column, holds_labels, numbers_in, read_columns
from hcvopt.io.units import Units, unit_of_time

if TYPE_CHECKING:
    import pandas as pd

_GAPS = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "missing", "."}
_GAPS |= set("-–—")


class Series(NamedTuple):
    """Rows in the order given. `place(row, header)` says where a cell stands, for messages."""

    time_header: str
    times: np.ndarray | list[Any]  # numbers, or else dates
    columns: dict[str, np.ndarray]  # with NaN in the gaps
    place: Callable[[int, str], str]


class Wanted(NamedTuple):
    """The columns to read: all of these `names`, or if not `strict`, any column of numbers."""

    names: Collection[str]
    strict: bool
    time_unit: str

    def time_headers(self) -> list[str]:
        """In order of preference. A column called T may well be a state."""
        unit, taken = unit_of_time(self.time_unit), {folded(name) for name in self.names}
        headers = ["time", "t", "date", *([unit, f"{unit}s"] if unit else [])]
        return [header for header in headers if header not in taken]

    def chosen(
        self, headers: Collection[str], numeric: Callable[[str], bool], at: str
    ) -> list[str]:
        for name in self.names if self.strict else ():
            if name not in headers:
                hint = respelling(name, headers) or f" It has {', '.join(headers)}."
                raise ProblemError(f"{at}: there is no column '{name}'.{hint}")
        if self.strict:
            return list(self.names)
        times = self.time_headers()
        return [h for h in headers if h in self.names or (folded(h) not in times and numeric(h))]


def read_series(
    path: PathLike,
    wanted: Wanted,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Series:
    expected = Expected([*wanted.time_headers(), *wanted.names])
    found, delimiter = read_columns(path, expected, Units({}, wanted.time_unit), sheet, encoding)
    columns = {column.header: column for column in found}
    time = next((header for header in wanted.time_headers() if header in columns), None)
    if time is None:
        raise ProblemError(f"{path}: needs a column headed 'time' or 'date'.")
    names = wanted.chosen(columns, lambda h: not holds_labels(_filled(columns[h]), ()), str(path))
    dated = _are_dates(_filled(columns[time]).cells)
    filled = [_filled(columns[name]) for name in (names if dated else [time, *names])]
    values = {}
    for name, numbers in numbers_in(filled, delimiter, decimal).items():
        values[name] = np.full(len(columns[name].cells), np.nan)
        values[name][[not _is_gap(cell) for cell in columns[name].cells]] = numbers
    times = columns[time].cells if dated else values.pop(time)
    return _timed(Series(time, times, values, lambda row, header: columns[header].place(row)))


def series_of(table: "pd.DataFrame", wanted: Wanted) -> Series:
    """The times are in a column, or else in the index."""
    headers = {str(header): i for i, header in enumerate(table.columns.tolist())}
    if len(headers) < table.shape[1]:
        raise ProblemError("data: two columns have one name.")
    by_folded = {folded(header): header for header in headers}
    time = next((by_folded[h] for h in wanted.time_headers() if h in by_folded), None)

    def place(row: int, header: str) -> str:
        return f"data, row {table.index[row]}, column '{header}'"

    if time is None and table.index.name is None and _counts_rows(table.index):
        raise ProblemError("data: has no times. Give it a column 'time', or an index so named.")
    cells = table.to_numpy().T  # Far quicker than a Series for each column.
    time, given = time or "time", table.index.to_numpy() if time is None else cells[headers[time]]
    times: Any = given.astype("M8[us]").tolist() if given.dtype.kind == "M" else given.tolist()
    if given.dtype.kind in "iuf" or not _are_dates([t for t in times if not _is_gap(t)]):
        times = _numbers(given, time, place)
    names = wanted.chosen(headers, lambda h: table.dtypes.iloc[headers[h]].kind in "iuf", "data")
    values = {name: _numbers(cells[headers[name]], name, place) for name in names}
    return _timed(Series(time, times, values, place))


def _are_dates(cells: list[Any]) -> bool:
    """Whether times are meant as dates, so that the first that is none can be named."""
    others = [c for c in cells if not (isinstance(c, Real) or is_number(str(c)))]
    return 2 * len(others) > len(cells) or any(map(dates.readings, others))


def _counts_rows(index: "pd.Index") -> bool:
    """Whether an index is pandas's default, whose numbers are no times."""
    return type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)


def _is_gap(cell: Any) -> bool:
    return cell is None or str(cell).strip().casefold() in _GAPS or str(cell) == "NaT"


def _filled(column: Column) -> Column:
    kept = [i for i, cell in enumerate(column.cells) if not _is_gap(cell)]
    if len(kept) == len(column.cells):
        return column
    rows, cells = [column.row_numbers[i] for i in kept], [column.cells[i] for i in kept]
    return replace(column, row_numbers=rows, cells=cells)


def _numbers(cells: np.ndarray, header: str, place: Callable[[int, str], str]) -> np.ndarray:
    if cells.dtype.kind in "iuf" and not np.count_nonzero(np.isinf(cells)):
        return cells.astype(float)
    values = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells.tolist() if cells.dtype.kind not in "mM" else map(str, cells)):
        if not _is_gap(cell):
            plain = isinstance(cell, Real) or PLAIN.fullmatch(str(cell).strip())
            if not (plain and math.isfinite(float(cell))):
                raise ProblemError(f"{place(row, header)}: {cell!r} is not a finite number.")
            values[row] = float(cell)
    return values


def _timed(series: Series) -> Series:
    """With its dates read, and without the rows that have neither a time nor a measurement."""
    header, times, columns, place = series
    numeric = isinstance(times, np.ndarray)
    blank = np.isnan(times) if numeric else np.array([_is_gap(cell) for cell in times], bool)
    if np.count_nonzero(blank):
        for values in columns.values():
            for row in np.flatnonzero(blank & ~np.isnan(values)).tolist():
                raise ProblemError(f"{place(row, header)}: this row has a value, but no time.")
        kept: Sequence[int] = np.flatnonzero(~blank).tolist()
        left = [times[row] for row in kept]
        series = Series(
            header,
            np.array(left) if numeric else left,
            {name: values[kept] for name, values in columns.items()},
            lambda row, name: place(kept[row], name),
        )
    if numeric:
        return series
    read = dates.read_dates(list(series.times), lambda row: series.place(row, header))
    return series._replace(times=read)

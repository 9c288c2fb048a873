"""Observations: the user's table, checked against the problem and put in order of time."""

import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hcvopt.errors import ProblemError
from hcvopt.io import dates
from hcvopt.io.headers import folded
from hcvopt.io.series import Series, Wanted, read_series, series_of
from hcvopt.io.units import unit_of_time
from hcvopt.model.problem import Problem, value_vector

# A time may overshoot the horizon by this share, which is rounding.
_ROUNDING = 1e-9


class Observations(NamedTuple):
    """One entry for each number observed, by column and then by time."""

    headers: tuple[str, ...]
    times: np.ndarray  # of the table's rows since the start: increasing, and each once
    column: np.ndarray  # into `headers`
    moment: np.ndarray  # into `times`
    values: np.ndarray
    trials: np.ndarray  # the sample size, or NaN
    place: Callable[[int], str]

    def until(self, count: int) -> "Observations":
        """Those of the first so many times."""
        kept = np.flatnonzero(self.moment < count)
        arrays = self.column[kept], self.moment[kept], self.values[kept], self.trials[kept]
        return Observations(
            self.headers, self.times[:count], *arrays, lambda i: self.place(kept[i])
        )


def series_in(data: Any, wanted: Wanted, **reading: str | None) -> Series:
    """`reading` settles what a file leaves open."""
    if isinstance(data, str | os.PathLike):
        return read_series(data, wanted, **reading)
    if isinstance(data, Mapping | pd.Series):
        try:
            data = pd.DataFrame(data)
        except (TypeError, ValueError) as error:
            raise ProblemError(f"data: not a table: {error}.") from None
    if not isinstance(data, pd.DataFrame):
        raise ProblemError(f"data: expected a path or a DataFrame, not {type(data).__name__}.")
    return series_of(data, wanted)


def observations_of(
    problem: Problem, series: Series, headers: list[str], trials: Mapping[str, str], origin: Any
) -> Observations:
    since = _since_start(problem, series, origin)
    order = since.argsort(kind="stable")
    table = np.array([series.columns[header] for header in headers])[:, order]
    seen = ~np.isnan(table)
    for header, any_seen in zip(headers, seen.any(axis=1), strict=True):
        if not any_seen:
            raise ProblemError(f"data: the column '{header}' holds no numbers.")
    column, position = np.nonzero(seen)
    rows, sizes = order[position], np.full(len(column), np.nan)
    for header, counted in trials.items():
        own = column == headers.index(header)
        sizes[own] = series.columns[counted][rows[own]]
        for row in rows[own & ~((sizes >= 0) & (sizes % 1 == 0))]:
            raise ProblemError(f"{series.place(row, counted)}: a sample size is a whole number.")
    # Empty rows after the last observation need no integration, but earlier ones bound a total.
    times = np.array([*dict.fromkeys(since[order[: position.max() + 1]].tolist())])
    moment = times.searchsorted(since[rows])

    def place(i: int) -> str:
        return series.place(rows[i], headers[column[i]])

    return Observations(tuple(headers), times, column, moment, table[seen], sizes, place)


def _since_start(problem: Problem, series: Series, origin: Any) -> np.ndarray:
    start, length = problem.start_time, value_vector(problem)[-1]
    if isinstance(series.times, np.ndarray):
        since = series.times - start
        if origin is not None and folded(series.time_header) == "date":
            raise ProblemError(
                f"{series.place(0, series.time_header)}: {series.times[0]:.10g} is a number, but "
                "an origin was given. Write dates as 2024-03-31, or head the column 'time'."
            )
    else:
        since = _counted(problem, series, origin)
    slack = _ROUNDING * length
    for row in ((since < -slack) | (since > length + slack)).nonzero()[0].tolist():
        advice = "Lengthen the horizon" if since[row] > 0 else "Start the model earlier"
        raise ProblemError(
            f"{series.place(row, series.time_header)}: the time {start + since[row]:g} is outside "
            f"the horizon, from {start:g} to {start + length:g}. {advice}, or drop the row."
        )
    return np.minimum(np.maximum(since, 0), length)


def _counted(problem: Problem, series: Series, origin: Any) -> np.ndarray:
    place = series.place(0, series.time_header)
    if origin is None:
        raise ProblemError(
            f"{place}: this is a date. Give the date at which the model starts as the origin "
            "(origin= in Python, --origin on the command line)."
        )
    if not (unit := unit_of_time(problem.time_unit)):
        raise ProblemError(f'{place}: dates need the problem\'s time_unit, such as "day".')
    given = str(origin) if isinstance(origin, np.datetime64) else origin
    (first,) = dates.read_dates([given], lambda _: "origin")
    return np.array([dates.elapsed(first, moment, unit) for moment in series.times])

"""The settings of a solve, checked."""

import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from enum import Flag, auto
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from hcvopt.errors import ProblemError, SolveError, suggestion

METHODS = ("auto", "sweep", "collocation")
MAX_CELLS = 100_000
MAX_TIMES = 1_000_000
_TIGHTEST = 1e-13

# Seconds between two reports of progress. A shorter solve makes none.
_REPORT_GAP = 2.0
# Each is given every report of progress, so that a front end can show it.
on_progress: list[Callable[[str], None]] = []

Division = int | tuple[float, ...]


class Options(NamedTuple):
    """The arguments of `solve`, without the start. Hashable, so that plans can be cached."""

    method: str = "auto"
    tol: float = 1e-6
    mesh: Division | None = None
    periods: Division | None = None
    relaxation: float | None = None
    max_iterations: int | None = None
    time_limit: float | None = None
    verbose: bool = False

    def settings(self) -> dict[str, Any]:
        given = self._asdict().items()
        return {key: value for key, value in given if value is not None and key != "verbose"}


def checked(options: Options) -> Options:
    method, tol, mesh, periods, relaxation, max_iterations, time_limit, verbose = options
    if not isinstance(method, str) or method not in METHODS:
        hint = suggestion(method, METHODS)
        raise ProblemError(f"method: expected {', '.join(METHODS)}, not {method!r}.{hint}")
    if relaxation is not None:
        relaxation = positive(relaxation, "relaxation", 1.0)
        if method == "collocation":
            raise ProblemError("relaxation: only the sweep has one, not collocation.")
    return Options(
        method,
        tolerance(tol),
        None if mesh is None else _division(mesh, "mesh"),
        None if periods is None else _division(periods, "periods"),
        relaxation,
        None if max_iterations is None else count(max_iterations, "max_iterations"),
        None if time_limit is None else positive(time_limit, "time_limit", 1e9),
        bool(verbose),
    )


def from_keywords(keywords: Mapping[str, Any], caller: str) -> Options:
    """The options that `caller` was given to pass on to `solve`, checked."""
    if unknown := keywords.keys() - set(Options._fields):
        key = min(unknown)
        raise ProblemError(f"{caller} takes no argument '{key}'.{suggestion(key, Options._fields)}")
    return checked(Options(**keywords))


def tolerance(tol: Any) -> float:
    if positive(tol, "tol", 0.5) < _TIGHTEST:
        raise ProblemError(f"tol: {tol:g} is lost in rounding. The tightest is {_TIGHTEST:g}.")
    return float(tol)


def count(value: Any, place: str, most: float = np.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
        raise ProblemError(f"{place}: expected a whole number from 1 up, not {value!r}.")
    if int(value) > most:
        raise ProblemError(f"{place}: {int(value):,} exceeds the limit of {most:,}.")
    return int(value)


def increasing_times(
    given: Any, place: str, end: float, most: int = MAX_TIMES, *, start: float = 0.0
) -> np.ndarray:
    """The times as they were given, which must lie from `start` to `end`."""
    if hasattr(given, "__len__") and getattr(given, "ndim", None) != 0 and len(given) > most:
        raise ProblemError(f"{place}: {len(given):,} times exceed the limit of {most:,}.")
    try:
        times = np.atleast_1d(np.array(given, dtype=float))
    except (TypeError, ValueError):
        raise ProblemError(f"{place}: expected a list of times, not {given!r:.60}.") from None
    if times.ndim > 1 or not times.size or not np.isfinite(times).all():
        raise ProblemError(f"{place}: expected a list of finite times.")
    if (times[1:] <= times[:-1]).any():
        raise ProblemError(f"{place}: the times must increase.")
    if times[0] < start or times[-1] > end + 1e-12 * (end - start):
        outside = times[0] if times[0] < start else times[-1]
        span = f"{start:.10g} to {end:.10g}"
        raise ProblemError(f"{place}: {outside:.10g} lies outside the horizon, {span}.")
    return times


def is_limit(error: SolveError) -> bool:
    """Whether the user's limit on iterations or time was reached, so that nothing is retried."""
    return error.status in ("iteration limit", "time limit")


def positive(value: Any, place: str, most: float = sys.float_info.max) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, float | Real)
        or not 0 < float(value) <= most
    ):
        limit = f" and up to {most:g}" * (most < sys.float_info.max)
        raise ProblemError(f"{place}: expected a number above 0{limit}, not {value!r}.")
    return float(value)


def _division(value: Any, place: str) -> Division:
    if isinstance(value, Real):
        return count(value, place, MAX_CELLS)
    return tuple(increasing_times(value, place, np.inf, MAX_CELLS + 1, start=-np.inf).tolist())


class Effort(Flag):
    """How far a refinement goes."""

    FULL = 0
    HASTY = auto()  # it soon gives up, as there may be no feasible policy
    ROUGH = auto()  # only the objective is wanted, and no switch is placed


class Allowance:
    """What is left of a solve's limits on iterations and time."""

    def __init__(self, options: Options) -> None:
        self.iterations, self.effort = 0, Effort.FULL
        self._options = options
        self.deadline = time.monotonic() + (options.time_limit or np.inf)
        self._reported = time.monotonic()

    @contextmanager
    def spending(self, effort: Effort) -> Iterator[None]:
        earlier, self.effort = self.effort, effort
        try:
            yield
        finally:
            self.effort = earlier

    @contextmanager
    def limited_to(self, iterations: int) -> Iterator[None]:
        """The iteration limit falls after so many more, unless it is nearer already."""
        earlier = self._options
        limit = min(self.iterations + iterations, earlier.max_iterations or sys.maxsize)
        self._options = earlier._replace(max_iterations=limit)
        try:
            yield
        finally:
            self._options = earlier

    def report(self, method: str, objective: float, violation: float) -> None:
        """Say how a long solve is going, unless that was said just now."""
        if time.monotonic() < self._reported + _REPORT_GAP:
            return
        self._reported = time.monotonic()
        text = f"{method}: {self.iterations} iterations, objective {objective:.7g}"
        text += f", constraints missed by {violation:.1e}" * bool(violation > 0)
        if self._options.verbose:
            print(text, file=sys.stderr)
        else:
            for show in on_progress:
                show(text)

    def is_spent(self) -> bool:
        limit = self._options.max_iterations or np.inf
        return self.iterations >= limit or time.monotonic() > self.deadline

    def iterations_left(self, most: int) -> int:
        """How many the next stage may take. Raises SolveError if a limit has been reached."""
        limit = self._options.max_iterations
        if limit is not None and self.iterations >= limit:
            cause = f"No convergence within the limit of {limit} iterations."
            raise SolveError(cause, "Raise max_iterations or loosen tol.", "iteration limit")
        if time.monotonic() > self.deadline:
            cause = f"No convergence within the time limit of {self._options.time_limit:g} s."
            raise SolveError(cause, "Raise time_limit or loosen tol.", "time limit")
        return most if limit is None else min(most, limit - self.iterations)

"""Turn controls, however the user gives them, into one Curve of parabolas."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hcvopt.errors import ProblemError, suggestion
from hcvopt.model import sections as check
from hcvopt.model.expression import canonical
from hcvopt.model.files import PERIOD_HEADER, TIME_HEADERS
from hcvopt.model.indices import stem_of
from hcvopt.model.problem import Problem, value_vector
from hcvopt.solvers.results.solution import Solution
from hcvopt.solvers.trajectories.curve import SIMPSON, Curve, basis, merged, points_in, subdivided

_FIRST_CELLS, _MAX_CELLS = 250, 200_000
# Not simple fractions, so that no cycle hides between them and the fitted points.
_CHECKS = (0.2113248654, 0.7886751346)


class _Span(NamedTuple):
    start: float  # the user's time at 0
    ends: np.ndarray


def policy_of(problem: Problem, controls: Any, tol: float) -> tuple[Curve, np.ndarray]:
    """The controls from the start to the horizon, and the decisions. What is left out rests.

    Whoever evaluates the controls clips them to their bounds.
    """
    span = _Span(problem.start_time, np.array([0.0, value_vector(problem)[-1]]))
    if controls is None:
        levels, decisions = _at_rest(problem.controls), _at_rest(problem.decisions)
        return Curve(span.ends, np.array([[[*levels.values()]]])), np.array([*decisions.values()])
    columns = {
        name: Curve.constant(span.ends, np.array([level]))
        for name, level in _at_rest(problem.controls).items()
    }
    levels = _at_rest(problem.decisions)
    for name, given in _by_cell(problem, _by_name(problem, controls)).items():
        if name in levels:
            levels[name] = _decision(given, name, problem.decisions[name])
        else:
            columns[name] = _curve(given, name, problem.controls[name], span, tol)
    return _side_by_side([*columns.values()], span.ends), np.array([*levels.values()], float)


def _at_rest(bounds: Mapping[str, tuple[float, float]]) -> dict[str, float]:
    return {name: float(min(max(0.0, low), high)) for name, (low, high) in bounds.items()}


def schedule_of(problem: Problem, controls: Any, tol: float) -> Curve:
    return policy_of(problem, controls, tol)[0]


def _by_cell(problem: Problem, controls: Mapping[Any, Any]) -> dict[str, Any]:
    """What is given for each cell. A name for fewer cells overrides one for more."""
    strata, known = problem.graph.strata, (*problem.controls, *problem.decisions)
    spelt = {canonical(name): name for name in known}
    found: dict[str, Any] = {}
    cells = {key: strata.cells(str(key), "controls") for key in controls}
    for key in sorted(controls, key=lambda key: -len(cells[key])):
        if canonical(cells[key][0]) not in spelt:
            stems = dict.fromkeys(map(stem_of, known))
            listed = (
                f" The controls are {', '.join(stems)}." if known else " This problem has none."
            )
            kind = "a control or a decision" if problem.decisions else "a control"
            raise ProblemError(
                f"controls: '{key}' is not {kind}.{suggestion(key, stems) or listed}"
            )
        each = dict.fromkeys(cells[key], given := controls[key])
        if len(each) > 1 and not _is_course(given):
            each = strata.assign({key: given}, "controls")
        found |= {spelt[canonical(cell)]: value for cell, value in each.items()}
    return found


def _is_course(given: Any) -> bool:
    """Whether a value speaks of time, rather than of cells."""
    if isinstance(given, Mapping):
        return "times" in given
    if hasattr(given, "to_numpy"):
        timed = given.index.name in (*TIME_HEADERS, PERIOD_HEADER) or given.index.dtype.kind == "f"
        return given.ndim == 1 and timed
    return callable(given)


def _side_by_side(columns: list[Curve], ends: np.ndarray) -> Curve:
    if all(curve.coefficients.shape[:2] == (1, 1) for curve in columns):
        return Curve.constant(ends, np.array([curve.coefficients.item() for curve in columns]))
    edges = merged(ends, *(curve.edges for curve in columns))
    times = points_in(edges, SIMPSON)
    return Curve.through(edges, SIMPSON, np.concatenate([curve(times) for curve in columns], -1))


def _decision(given: Any, name: str, bounds: tuple[float, float]) -> float:
    if hasattr(given, "nunique") and given.nunique(dropna=False) == 1:  # A column of a table.
        given = given.iloc[0]
    if callable(given) or isinstance(given, Mapping) or np.ndim(given):
        raise ProblemError(f"controls.{name}: a decision is one number, the same at all times.")
    level = np.array([check.number(given, f"controls.{name}")])
    return _check_bounds(level, level, name, bounds).clip(*bounds).item()


def _by_name(problem: Problem, controls: Any) -> Mapping[Any, Any]:
    if isinstance(controls, Mapping):
        return controls
    if isinstance(controls, str):
        if controls not in problem.strategies:
            hint = suggestion(controls, problem.strategies)
            hint = hint or f" It has {', '.join(problem.strategies) or 'none'}."
            raise ProblemError(f"controls: the problem has no strategy '{controls}'.{hint}")
        return problem.strategies[controls]
    if isinstance(controls, Solution):
        return _of_solution(problem, controls)
    if hasattr(controls, "columns"):
        if controls.columns.has_duplicates:
            raise ProblemError("controls: the table has two columns of one name.")
        headers = *TIME_HEADERS, PERIOD_HEADER
        time = [name for name in headers if name in controls and name not in problem.controls]
        return dict((controls.set_index(time[0]) if time else controls).items())
    if hasattr(controls, "to_dict") and all(isinstance(key, str) for key in controls.keys()):  # noqa: SIM118
        return controls.to_dict()
    raise ProblemError(
        "controls: expected a dict by control, a table, a strategy's name or a Solution, "
        f"not {type(controls).__name__}."
    )


def _of_solution(problem: Problem, solution: Solution) -> dict[str, Any]:
    edges, coefficients = solution._detail.controls
    _check_start(solution.problem.start_time, problem.start_time, "controls", "solution")
    dates, edges = (
        edges + solution.problem.start_time,
        edges + (solution.problem.start_time - problem.start_time),
    )
    curves = dict(zip(solution.problem.decisions, solution._detail.decisions, strict=True))
    for i, (name, bounds) in enumerate(solution.problem.controls.items()):
        curve = Curve(edges, coefficients[..., i : i + 1])
        if problem.controls.get(name, bounds) != bounds:
            # Its parabolas rely on being clipped to its own bounds.
            curve = Curve.through(edges, SIMPSON, curve.within(SIMPSON).clip(*bounds))
            _check_bounds(curve.within(SIMPSON)[:, 1, 0], dates[:-1], name, problem.controls[name])
        curves[name] = curve
    return curves


def _check_start(first: float, start: float, place: str, what: str) -> None:
    if first > start:
        raise ProblemError(
            f"{place}: time runs from {start:.10g}, but this {what} starts at {first:.10g}."
        )


def _check_bounds(
    values: np.ndarray, times: np.ndarray, name: str, bounds: tuple[float, float]
) -> np.ndarray:
    """The values as a column."""
    slack = 1e-9 * np.abs(values)
    wrong = np.isinf(values) | ~((values >= bounds[0] - slack) & (values <= bounds[1] + slack))
    if wrong.any():
        when = f" at t = {times[wrong][0]:.10g}" if times.size > 1 else ""
        raise ProblemError(
            f"controls.{name}: {values[wrong][0]:g}{when} is outside "
            f"[{bounds[0]:g}, {bounds[1]:g}]."
        )
    return values[..., None]


def _curve(given: Any, name: str, bounds: tuple[float, float], span: _Span, tol: float) -> Curve:
    place, checked = f"controls.{name}", partial(_check_bounds, name=name, bounds=bounds)
    start, ends = span

    def called(times: np.ndarray) -> np.ndarray:
        return checked(_call(given, start + times, place), start + times)

    if isinstance(given, Curve):
        return given
    if isinstance(given, Mapping):
        table = check.time_table(given, place, start)
        times, values = np.array(table["times"]), np.array(table["values"])
        stepped = table["interpolation"] == "step"
    elif hasattr(given, "to_numpy"):
        (times, values), stepped = _columns(given, place), given.index.name == PERIOD_HEADER
    elif callable(given):
        return _fitted(called, ends, tol, place)
    else:
        return Curve.constant(ends, checked(np.array([check.number(given, place)]), ends[:1]))
    _check_start(times[0], start, place, "table")
    if times[-1] < start and len(times) > 1:
        raise ProblemError(
            f"{place}: this table ends at {times[-1]:.10g}, before time starts at {start:.10g}."
        )
    if stepped:
        times, values = np.repeat(times, 2)[1:], np.repeat(values, 2)[:-1]
    values = checked(values, times)
    times = np.append(times - start, 2 * max(times[-1] - start, ends[1]))
    return Curve.linear(times, np.vstack([values, values[-1]]))


def _columns(series: Any, place: str) -> tuple[np.ndarray, np.ndarray]:
    if series.empty or series.index.dtype.kind not in "iuf" or series.dtype.kind not in "iuf":
        raise ProblemError(f"{place}: expected numbers, indexed by time or with a 'time' column.")
    times = series.index.to_numpy(float)
    if type(series.index).__name__ == "RangeIndex" and series.index.name is None:
        raise ProblemError(f"{place}: has no times. Give it a 'time' column or an index of times.")
    if not (np.isfinite(times).all() and (np.diff(times) >= 0).all()):
        raise ProblemError(f"{place}: the times must be finite and must not decrease.")
    return times, series.to_numpy(float, na_value=np.nan)


def _call(function: Callable[[float], Any], times: np.ndarray, place: str) -> np.ndarray:
    try:
        return np.array([float(function(t)) for t in times.ravel().tolist()]).reshape(times.shape)
    except TypeError as error:
        raise ProblemError(f"{place}: must take the time and return a number: {error}") from error


def _fitted(
    function: Callable[[np.ndarray], np.ndarray], ends: np.ndarray, tol: float, place: str
) -> Curve:
    """Parabolas on cells that are halved until they fit, which also pins down any jump."""
    edges = subdivided(ends, _FIRST_CELLS)
    values, stale = np.empty((_FIRST_CELLS, 5, 1)), np.ones(_FIRST_CELLS, bool)
    while len(edges) < _MAX_CELLS:
        values[stale] = function(points_in(edges, SIMPSON + _CHECKS)[stale])
        curve = Curve.through(edges, SIMPSON, values[:, :3])
        misfit = np.abs(basis(_CHECKS, 3) @ curve.coefficients - values[:, 3:]).max(axis=(1, 2))
        # A parabola's error is third order but nearly cancels, which leaves fourth order.
        poor = (misfit > tol**0.75 * np.abs(values).max()) & (np.diff(edges) > 1e-11 * ends[1])
        if not poor.any():
            return curve
        edges = subdivided(edges, 1 + poor)
        values, stale = np.repeat(values, 1 + poor, axis=0), np.repeat(poor, 1 + poor)
    raise ProblemError(f"{place}: varies too fast to follow with {_MAX_CELLS:,} pieces.")

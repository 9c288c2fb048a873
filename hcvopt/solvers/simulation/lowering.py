"""From the user's Problem to the solvers' Core. Every entry point starts here."""

from typing import Any

import numpy as np

from hcvopt.errors import ProblemError
from hcvopt.model.core import Core, InputTable
from hcvopt.model.problem import (
    Problem,
    control_bounds,
    decision_bounds,
    derivation_of,
    periods_for,
    settled_values,
    shared_cache,
    value_vector,
)
from hcvopt.solvers.trajectories.options import Options, increasing_times


def require_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise ProblemError(
            f"problem: expected a Problem, not {type(problem).__name__}. hcvopt.load makes one."
        )


def core_of(problem: Problem, periods: int | tuple[float, ...] | None = None) -> Core:
    """`periods`, with times since the start, replace the problem's own."""
    cache, start = shared_cache(problem), problem.start_time
    if "lowered" not in cache:
        cache["lowered"] = control_bounds(problem), decision_bounds(problem), _tables(problem)
    bounds, ranges, tables = cache["lowered"]
    free = None
    if isinstance(problem.horizon, tuple):
        free = problem.horizon[0] - start, problem.horizon[1] - start
    if periods is None and isinstance(periods := problem.periods, tuple):
        periods = tuple(time - start for time in periods)
    values, derived = settled_values(problem), derivation_of(problem)
    seeds = value_vector(problem)[: len(problem.states)] if problem.steady_start else None
    return Core(problem.graph, values, bounds, free, tables, cache, ranges, derived, periods, seeds)


def lowered(problem: Problem, options: Options) -> tuple[Core, Options]:
    """The core for a solve, and its options: with the problem's periods, and times from 0."""
    periods, mesh = periods_for(problem, options.periods), options.mesh
    if isinstance(mesh, tuple) and problem.start_time:
        increasing_times(mesh, "mesh", np.max(problem.horizon), start=problem.start_time)
        mesh = tuple(time - problem.start_time for time in mesh)
    if periods != options.periods or mesh is not options.mesh:
        options = options._replace(periods=periods, mesh=mesh)
    return core_of(problem, periods), options


def times_within(problem: Problem, given: Any, end: float) -> tuple[np.ndarray, np.ndarray]:
    """The user's `times`, checked, and the same since the start."""
    dates = increasing_times(given, "times", end, start=problem.start_time)
    return dates, dates - problem.start_time


def _tables(problem: Problem) -> tuple[InputTable, ...]:
    return tuple(
        InputTable(
            np.array(each["times"]) - problem.start_time,
            np.array(each["values"]),
            each["interpolation"] == "step",
        )
        for each in problem.inputs.values()
    )

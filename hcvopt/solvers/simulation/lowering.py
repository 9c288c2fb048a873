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
    shared_cache,
    value_vector,
)


def require_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise ProblemError(
            f"problem: expected a Problem, not {type(problem).__name__}. hcvopt.load makes one."
        )


def core_of(problem: Problem) -> Core:
    cache = shared_cache(problem)
    if "lowered" not in cache:
        cache["lowered"] = control_bounds(problem), decision_bounds(problem), _tables(problem)
    bounds, choices, tables = cache["lowered"]
    end, start = problem.horizon, problem.start_time
    free = (end[0] - start, end[1] - start) if isinstance(end, tuple) else None
    values, derived = value_vector(problem), derivation_of(problem)
    return Core(problem.graph, values, bounds, free, tables, cache, choices, derived)


def _tables(problem: Problem) -> tuple[InputTable, ...]:
    return tuple(
        InputTable(
            np.array(each["times"]) - problem.start_time,
            np.array(each["values"]),
            each["interpolation"] == "step",
        )
        for each in problem.inputs.values()
    )

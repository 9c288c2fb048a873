"""From the user's Problem to the solvers' Core. Every entry point starts here."""

from typing import Any

import numpy as np

from hcvopt.errors import ProblemError
from hcvopt.model.core import Core, InputTable
from hcvopt.model.problem import Problem, control_bounds, shared_cache, value_vector


def require_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise ProblemError(
            f"problem: expected a Problem, not {type(problem).__name__}. hcvopt.load makes one."
        )


def core_of(problem: Problem) -> Core:
    cache = shared_cache(problem)
    if "lowered" not in cache:
        cache["lowered"] = control_bounds(problem), _tables(problem)
    bounds, tables = cache["lowered"]
    free = problem.horizon if isinstance(problem.horizon, tuple) else None
    return Core(problem.graph, value_vector(problem), bounds, free, tables, cache)


def _tables(problem: Problem) -> tuple[InputTable, ...]:
    return tuple(
        InputTable(
            np.array(each["times"]), np.array(each["values"]), each["interpolation"] == "step"
        )
        for each in problem.inputs.values()
    )

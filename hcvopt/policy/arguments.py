"""Check the arguments that several policy tools take."""

from typing import Any

import numpy as np

from hcvopt.errors import ProblemError
from hcvopt.model.problem import Problem


def finite_array(given: Any, place: str) -> np.ndarray:
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise ProblemError(f"{place}: expected numbers, not {given!r:.60}.") from None
    if not np.isfinite(values).all():
        raise ProblemError(f"{place}: expected finite numbers, not {given!r:.60}.")
    return values


def unused_name(problem: Problem, stem: str) -> str:
    while stem in problem.graph.names:
        stem += "_"
    return stem


def refuse(problem: Problem, tool: str, *features: str) -> None:
    """Raise if the problem has any of these features."""
    present = {
        "path constraints": problem.graph.of_kind("path"),
        "a free horizon": isinstance(problem.horizon, tuple),
        "decisions": problem.decisions,
    }
    if found := [feature for feature in features if present[feature]]:
        raise ProblemError(f"{tool} cannot take {' or '.join(found)}. add_to_opti can.")

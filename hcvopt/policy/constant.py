"""The best policy that never changes: what a plan must beat to be worth its changes."""

from itertools import pairwise
from typing import Any

import numpy as np

from hcvopt.errors import SolveError
from hcvopt.model.problem import Problem
from hcvopt.solvers.entry.solve import solve
from hcvopt.solvers.results.solution import Solution


def best_constant(problem: Problem, edges: np.ndarray, tol: float) -> Solution:
    """Within the constraints. If none meets the targets too, those are given up.

    `edges` are the dates of the periods in which the problem's budgets hold.
    """
    try:
        return solve(_in_one_period(problem, edges), tol=tol, periods=1)
    except SolveError as error:
        if error.status != "infeasible" or not problem.graph.of_kind("terminal"):
            raise
    eased = without_targets(problem.with_values(horizon=edges[-1]))
    return solve(_in_one_period(eased, edges), tol=tol, periods=1)


def without_targets(problem: Problem) -> Problem:
    """With its budgets and caps, but not what must be reached by a date."""
    stated = problem.to_dict().get("constraints", {})
    kept = {key: texts for key, texts in stated.items() if key not in ("at", "terminal")}
    return problem if kept == stated else problem.replace(constraints=kept)


def levels_of(constant: Solution) -> dict[str, float]:
    return {**constant.controls.iloc[0], **constant.decisions}


def _in_one_period(problem: Problem, edges: np.ndarray) -> Problem:
    """Each period's budget as an integral over that window, so that the periods can go."""
    constraints: dict[str, Any] = problem.to_dict().get("constraints", {})
    if not constraints.pop("per_period", None):
        return problem
    windows = [
        f"(step(time() - ({start!r})) - step(time() - ({end!r})))*({c.left_text}) "
        f"{c.relation} {c.right_text}"
        for c in problem.graph.constraints
        if c.per_period
        for start, end in pairwise(edges.tolist())
    ]
    constraints["integral"] = [*constraints.get("integral", ()), *windows]
    return problem.replace(constraints=constraints, horizon=edges[-1])

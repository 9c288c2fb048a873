"""The best policy that never changes: what a plan must beat to be worth its changes."""

from itertools import pairwise
from typing import Any

import numpy as np

from hcvopt.errors import SolveError
from hcvopt.model.problem import Problem
from hcvopt.solvers.entry.solve import solve


def best_constant(problem: Problem, edges: np.ndarray, tol: float) -> dict[str, float]:
    """Its levels, within the constraints. If none meets the targets too, those are given up.

    `edges` are the dates of the periods in which the problem's budgets hold.
    """
    try:
        return _levels(_in_one_period(problem, edges), tol)
    except SolveError as error:
        if error.status != "infeasible" or not problem.graph.of_kind("terminal"):
            raise
    return _levels(_in_one_period(without_targets(problem), edges), tol)


def without_targets(problem: Problem) -> Problem:
    """With its budgets and caps, but not what must be reached by a date."""
    stated = problem.to_dict().get("constraints", {})
    kept = {key: texts for key, texts in stated.items() if key not in ("at", "terminal")}
    return problem if kept == stated else problem.replace(constraints=kept)


def _levels(problem: Problem, tol: float) -> dict[str, float]:
    best = solve(problem, tol=tol, periods=1)
    return {**best.controls.iloc[0], **best.decisions}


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
    return problem.replace(constraints=constraints)

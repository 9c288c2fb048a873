"""The problems that are timed, their changing inputs, and the references that errors are from."""

from collections.abc import Iterable
from functools import cache

import numpy as np
import pandas as pd

import hcvopt
from hcvopt import Problem

PAPERS = ("tresna", "shah", "moneim", "sunday")
TOL, REFERENCE_TOL = 1e-6, 1e-9


def scenarios(problem: Problem, count: int, spread: float = 0.25, seed: int = 0) -> pd.DataFrame:
    """Every parameter drawn uniformly within `spread` of its value."""
    values = np.array(list(problem.parameters.values()))
    factors = np.random.default_rng(seed).uniform(1 - spread, 1 + spread, (count, len(values)))
    return pd.DataFrame(values * factors, columns=list(problem.parameters))


def copies(problem: Problem, table: pd.DataFrame) -> tuple[Problem, ...]:
    return tuple(problem.with_values(**row) for row in table.to_dict("records"))


@cache
def variants(name: str) -> tuple[Problem, ...]:
    """The problem itself and five near copies, which timed calls take in turn."""
    problem = hcvopt.load(name)
    return problem, *copies(problem, scenarios(problem, 5, spread=0.05))


@cache
def reference(problem: Problem) -> float:
    return hcvopt.solve(problem, tol=REFERENCE_TOL).objective


def worst_error(objectives: Iterable[float], problems: Iterable[Problem]) -> float:
    """The largest relative error. NaN counts as infinite."""
    errors = [abs(found / reference(p) - 1) for found, p in zip(objectives, problems, strict=True)]
    return float(np.nan_to_num(errors, nan=np.inf).max())

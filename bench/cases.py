"""The problems that are timed, their changing inputs, and the references that errors are from."""

from collections.abc import Iterable
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import hcvopt
from hcvopt import Problem

PAPERS = ("tresna", "shah", "moneim", "sunday")
_POLICIES = Path(__file__).parents[1] / "tests" / "cases" / "policies"
POLICIES = tuple(sorted(path.stem for path in _POLICIES.glob("*.toml")))
# The peers also solve this one, which has a cap on a state.
CONSTRAINED = "bed-cap"
BATCHED_POLICIES = "bed-cap", "yearly-spending"
TOL, REFERENCE_TOL = 1e-6, 1e-9
_references: dict[int, tuple[Problem, float]] = {}


def scenarios(problem: Problem, count: int, spread: float = 0.25, seed: int = 0) -> pd.DataFrame:
    """Every parameter drawn uniformly within `spread` of its value."""
    values = np.array(list(problem.parameters.values()))
    table = np.random.default_rng(seed).uniform(1 - spread, 1 + spread, (count, len(values)))
    table *= values
    return pd.DataFrame(table, columns=list(problem.parameters))


def copies(problem: Problem, table: pd.DataFrame) -> tuple[Problem, ...]:
    return tuple(problem.with_values(**row) for row in table.to_dict("records"))


def value_rows(problem: Problem, table: pd.DataFrame) -> np.ndarray:
    """Each scenario's initial states, parameters and horizon, as rivals take them."""
    usual = {**problem.states, **problem.parameters, "horizon": problem.horizon}
    return np.ascontiguousarray(pd.DataFrame(usual | dict(table.items())), dtype=float)


@cache
def variants(name: str) -> tuple[Problem, ...]:
    """The problem itself and near copies, which timed calls take in turn. Slow ones get fewer."""
    problem = hcvopt.load(_POLICIES / f"{name}.toml" if name in POLICIES else name)
    return problem, *copies(problem, scenarios(problem, 2 if name in POLICIES else 5, spread=0.05))


@cache
def without_kinks(name: str) -> tuple[Problem, ...]:
    """The variants as an expert would restate them for a rival, with the same optima."""

    def restated(problem: Problem) -> Problem:
        if name == "overflow":  # The slack counts thousandths of the beds.
            return problem.replace(
                controls={**problem.controls, "over": [0, 10]},
                objective={"running": "0.3*limit*over + N*(wa*a^2 + wb*b^2)"},
                constraints={"path": ["sick - 0.001*limit*over <= limit"]},
            )
        if name.startswith("rationed"):  # Supply has a cost, so none is bought beyond demand.
            return problem.replace(
                definitions={**problem.definitions, "given": "0.04*N*b"},
                constraints={"path": ["given <= 2*D"]},
            )
        return problem

    return tuple(map(restated, variants(name)))


def reference(problem: Problem) -> float:
    """Kept by identity, as copies share a hash and are slow to compare."""
    if id(problem) not in _references:
        _references[id(problem)] = problem, hcvopt.solve(problem, tol=REFERENCE_TOL).objective
    return _references[id(problem)][1]


def relative_error(found: ArrayLike, exact: ArrayLike) -> float:
    """The largest, entry by entry. NaN counts as infinite."""
    errors = np.abs(np.asarray(found) / np.asarray(exact) - 1)
    return float(np.where(np.isnan(errors), np.inf, errors).max())


def worst_error(objectives: ArrayLike, problems: Iterable[Problem]) -> float:
    return relative_error(objectives, [reference(problem) for problem in problems])

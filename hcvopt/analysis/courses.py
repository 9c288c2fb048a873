"""Formulas followed over time, in each of many draws."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hcvopt.analysis.frozen import settled_once, varied
from hcvopt.errors import SolveError
from hcvopt.model.problem import Problem, control_bounds
from hcvopt.solvers.batch.batch import simulate_batch
from hcvopt.solvers.entry.schedule import policy_of
from hcvopt.solvers.simulation.lowering import core_of
from hcvopt.solvers.trajectories.sampling import evaluate

# Tighter than a batch's default, because ranks are decided by small differences.
TOL = 1e-8


def courses(
    problem: Problem,
    formulas: Sequence[str],
    inputs: pd.DataFrame,
    controls: Any,
    times: np.ndarray,
    batch: dict[str, Any],
) -> np.ndarray:
    """(draw, time, cell of a formula) at increasing times, and NaN for a draw that failed."""
    problem, inputs = settled_once(problem, inputs)
    results = simulate_batch(problem, inputs, controls, tol=TOL, times=times, **batch)
    require_some(results)
    shape, elapsed = (len(inputs), len(times), -1), times - problem.start_time
    if all(formula in problem.states for formula in formulas):
        values = results[list(formulas)].to_numpy().reshape(shape)
    else:
        x = results[list(problem.states)].to_numpy().reshape(shape)
        schedule, decisions = policy_of(problem, controls, TOL)
        levels = schedule(elapsed).clip(*control_bounds(problem))
        u = _sampled(list(problem.controls), levels, inputs)
        rows = varied(problem, np.append(levels[0], decisions), inputs, settled=True)[0]
        p = rows[:, None, len(problem.states) : -1]
        values = evaluate(core_of(problem), formulas, elapsed, x, u, p)
    return np.where(results["converged"].to_numpy().reshape(shape), values, np.nan)


def require_some(results: pd.DataFrame) -> None:
    if not results["converged"].any():
        status = results["status"].iloc[0]
        raise SolveError(f"Every sample failed ({status}).", "Run one alone to see why.", status)


def _sampled(names: list[str], usual: np.ndarray, inputs: pd.DataFrame) -> np.ndarray:
    """The usual values of these names as (sample, time, name), but for those that are sampled."""
    values = np.tile(usual, (len(inputs), 1, 1))
    for name in inputs.columns.intersection(names):
        values[..., names.index(name)] = inputs[[name]].to_numpy()
    return values

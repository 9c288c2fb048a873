"""simulate: a model under given controls, with its error under control."""

import warnings
from typing import Any

import numpy as np

from hcvopt.errors import ModelWarning, ProblemError, SolveError
from hcvopt.model.problem import Problem, value_vector
from hcvopt.solvers.entry.schedule import schedule_of
from hcvopt.solvers.results.detail import ROWS, Detail
from hcvopt.solvers.results.solution import Solution
from hcvopt.solvers.simulation.error_control import Simulation, simulate_within
from hcvopt.solvers.simulation.lowering import core_of, require_problem
from hcvopt.solvers.trajectories.options import (
    Options,
    increasing_times,
    tolerance,
)


def simulate(
    problem: Problem, controls: Any = None, *, times: Any = None, tol: float = 1e-8
) -> Solution:
    """Integrate the model and its objective.

    `controls` is a Solution, a strategy's name, a table indexed by time, or a dict of constants,
    functions of time and Series. A control left out rests at 0, or at its bound nearest 0.
    `tol` bounds the relative error of the objective, and of each state against its peak.
    """
    require_problem(problem)
    tol, fixed = tolerance(tol), with_fixed_horizon(problem, controls)
    horizon = value_vector(fixed)[-1]
    if times is None:
        times = np.arange(ROWS + 1) * horizon / ROWS
    times = increasing_times(times, "times", horizon)
    schedule = schedule_of(fixed, controls, tol)

    def result(found: Simulation) -> Solution:
        objective, error, states, steps, implicit, converged = found
        facts = objective, error, "lsoda" if implicit else "tsit5", steps
        reason = "The model is stiff, so an implicit method ran." * implicit
        detail = Detail(times, states, schedule)
        return Solution(fixed, *facts, Options(tol=tol), detail, converged, reason)

    try:
        found = simulate_within(core_of(fixed), schedule, times, tol)
    except SolveError as error:
        error.last_iterate = result(error.last_iterate)
        raise
    warn_of_negatives(problem, times, found.states)
    return result(found)


def with_fixed_horizon(problem: Problem, controls: Any) -> Problem:
    """The problem, with a free horizon set to that of the Solution being replayed."""
    if not isinstance(problem.horizon, tuple):
        return problem
    if not isinstance(controls, Solution):
        raise ProblemError(
            "horizon: it is free, so there is no telling when to stop. Give a Solution as the "
            "controls, or set the horizon to one number."
        )
    return problem.with_values(horizon=controls.horizon)


def warn_of_negatives(problem: Problem, times: np.ndarray, states: np.ndarray) -> None:
    """Warn if a compartment goes negative. States count as such if all start at 0 or above."""
    start = value_vector(problem)[: len(problem.states)]
    below = states < -1e-4 * np.maximum(np.abs(states).max(axis=0), 1e-6 * start.max())
    if not (problem.epidemic or (start >= 0).all()):
        return
    # Without an [epidemic] section, one that starts at 0 may well be a signed quantity.
    below &= start >= 0 if problem.epidemic else start > 0
    for column in np.flatnonzero(below.any(axis=0)):
        warnings.warn(
            f"The state '{list(problem.states)[column]}' is negative from about "
            f"t = {times[below[:, column].argmax()]:.4g}. If it is a compartment, "
            "an outflow does not vanish as it empties.",
            ModelWarning,
            stacklevel=3,
        )

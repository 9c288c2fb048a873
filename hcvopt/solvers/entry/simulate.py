"""simulate: the course of a model under given controls, with its error under control."""

import warnings
from typing import Any

import numpy as np

from hcvopt.errors import ModelWarning, ProblemError, SolveError
from hcvopt.model.problem import Problem, value_vector
from hcvopt.solvers.results.solution import ROWS, Detail, Solution
from hcvopt.solvers.simulation.integrate import (
    Runs,
    breakdown,
    integrate,
    is_level,
    plan_course,
    scenario_rows,
)
from hcvopt.solvers.simulation.schedule import schedule_of
from hcvopt.solvers.trajectories.curve import Curve
from hcvopt.solvers.trajectories.options import (
    Options,
    increasing_times,
    require_problem,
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

    def result(run: Runs, error: float, converged: bool) -> Solution:
        stiff = "The model is stiff, so an implicit method ran." * bool(run.implicit[0])
        method, steps = "lsoda" if stiff else "tsit5", int(run.steps[0])
        detail = Detail(times, run.reports[0, :, :-1], schedule)
        objective, options = float(run.objective[0]), Options(tol=tol)
        return Solution(fixed, objective, error, method, steps, options, detail, converged, stiff)

    # Each run halves the steps of the last, which leaves a thirty-second of their error.
    earlier, local, pieces = None, tol, 1
    while True:
        try:
            run = replay(fixed, schedule, local, times, pieces)
        except SolveError as error:
            error.last_iterate = result(error.last_iterate, np.inf, False)
            raise
        if earlier is not None:
            of_states, of_objective = _errors(run, earlier, value_vector(fixed))
            estimate = max(of_states, of_objective)
            # An objective that cancels to zero has no relative accuracy to reach.
            if estimate <= tol or (local < 1e-13 and of_states <= tol):
                break
            if local < 1e-15:
                raise SolveError(
                    f"The simulation's error stays near {estimate:.1e}, above tol = {tol:g}.",
                    "The model magnifies rounding errors. Loosen tol or shorten the horizon.",
                    "unresolved",
                    result(run, estimate, False),
                )
        earlier, local, pieces = run, local / 32, min(2 * pieces, 8)
    warn_of_negatives(problem, times, run.reports[0, :, :-1])
    return result(run, estimate, True)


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


def replay(
    problem: Problem, schedule: Curve, tol: float, times: np.ndarray, pieces: int = 1
) -> Runs:
    """One integration. A failure's `last_iterate` is the Runs."""
    level = is_level(schedule)
    course = plan_course(problem, None if level else schedule, times, pieces)
    rows = scenario_rows(problem, schedule.coefficients[0, :1] * level)
    run = integrate(problem, course, rows, max(tol, 1e-15))
    if run.status[0]:
        error = breakdown(problem, course, rows[0], run.endings[0])
        error.last_iterate = run
        raise error
    return run


def _errors(run: Runs, coarser: Runs, values: np.ndarray) -> tuple[float, float]:
    """The relative errors of the states and of the objective."""
    n = run.endings.shape[1] - 4
    one, two = (
        np.vstack([r.reports[0, :, :n], r.endings[:, :n], values[:n]]) for r in (run, coarser)
    )
    peaks = np.abs(one).max(axis=0)
    states = np.abs(one - two).max(axis=0) / (peaks + 1e-9 * peaks.max() + 1e-300)
    size = max(abs(run.objective[0]), 1e-4 * np.abs(run.reports[0, :, n]).max(), 1e-300)
    objective = abs(run.objective[0] - coarser.objective[0]) / size
    return float(states.max() / 4 + 1e-15), float(objective / 4)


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

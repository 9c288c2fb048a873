"""simulate: a model under given controls, with its error under control."""

from typing import Any

import numpy as np

from hcvopt.errors import ProblemError, SolveError
from hcvopt.model.problem import Problem
from hcvopt.solvers.entry.schedule import policy_of
from hcvopt.solvers.results.detail import ROWS, Detail
from hcvopt.solvers.results.remarks import negative_compartments, warn_of_negatives
from hcvopt.solvers.results.solution import Solution
from hcvopt.solvers.simulation.error_control import Simulation, simulate_within
from hcvopt.solvers.simulation.integrate import every_step
from hcvopt.solvers.simulation.lowering import core_of, require_problem, times_within
from hcvopt.solvers.trajectories.options import (
    Options,
    tolerance,
)


def simulate(
    problem: Problem, controls: Any = None, *, times: Any = None, tol: float = 1e-8
) -> Solution:
    """Integrate the model and its objective.

    `controls` is a Solution, a strategy's name, a table indexed by time, or a dict of constants,
    functions of time and Series. The dict may give decisions too. A control or a decision
    left out rests at 0, or at its bound nearest 0.
    `tol` bounds the relative error of the objective, and of each state against its peak.
    """
    require_problem(problem)
    tol, fixed = tolerance(tol), with_fixed_horizon(problem, controls)
    schedule, decisions = policy_of(fixed, controls, tol)
    core, dates = core_of(fixed).with_decisions(decisions), None
    if times is None:
        times = np.arange(ROWS + 1) * core.horizon / ROWS
    else:
        dates, times = times_within(fixed, times, np.max(fixed.horizon))

    def result(found: Simulation) -> Solution:
        objective, error, states, steps, implicit, converged, _ = found
        facts = objective, error, "lsoda" if implicit else "tsit5", steps
        reason = "The model is stiff, so an implicit method ran." * implicit
        detail = Detail(times, states, schedule, None, decisions, dates)
        return Solution(fixed, *facts, Options(tol=tol), detail, converged, reason)

    try:
        found = simulate_within(core, schedule, times, tol)
    except SolveError as error:
        error.last_iterate = error.last_iterate and result(error.last_iterate)
        raise
    if found.negative and negative_compartments(fixed, core.x0, found.negative) >= 0:
        # The dip may lie between the times that were asked for.
        warn_of_negatives(fixed, every_step(core, schedule, tol, ROWS), stacklevel=2)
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

"""Set each method up for adaptive refinement, a free horizon included."""

from itertools import pairwise

import numpy as np

from hcvopt.errors import ProblemError, SolveError
from hcvopt.model.problem import Problem
from hcvopt.solvers.collocation.method import Collocation
from hcvopt.solvers.refinement.diagnosis import check_start
from hcvopt.solvers.refinement.initial_guess import first_horizon, fly
from hcvopt.solvers.refinement.loop import Refinement
from hcvopt.solvers.refinement.marking import PATH_SLACK
from hcvopt.solvers.results.solution import Solution
from hcvopt.solvers.simulation.schedule import schedule_of
from hcvopt.solvers.sweep.method import Sweep
from hcvopt.solvers.sweep.stiffness import STIFF_RATIO, stiffness, too_stiff
from hcvopt.solvers.trajectories.curve import Curve, merged
from hcvopt.solvers.trajectories.options import Allowance, Options
from hcvopt.solvers.trajectories.timeline import timeline

# Cells cannot vanish, so a free horizon keeps this share of its span.
_SHORTEST = 1e-6


def by_sweep(
    problem: Problem, options: Options, start: Curve | None, allowance: Allowance
) -> Solution:
    if options.relaxation and start is None:
        start = schedule_of(problem, None, options.tol)  # The textbook starts from rest.
    pilot = fly(problem, start)
    try:
        return Refinement(problem, options, pilot, Sweep(problem, options, pilot), allowance).run()
    except SolveError as error:
        doubtful = error.status in ("infeasible", "not converged", "not finite", "unresolved")
        chosen = options.mesh or options.relaxation or pilot.failure
        if doubtful and not chosen and stiffness(problem, pilot.path(problem)) > STIFF_RATIO:
            raise too_stiff(error.last_iterate) from None
        raise


def by_collocation(
    problem: Problem, options: Options, start: Curve | None, allowance: Allowance
) -> Solution:
    if problem.graph.of_kind("path"):
        check_start(problem, PATH_SLACK * options.tol)
    if isinstance(problem.horizon, tuple):
        return _with_free_horizon(problem, options, start, allowance)
    pilot = fly(problem, start)
    return Refinement(
        problem, options, pilot, Collocation(problem, options, pilot), allowance
    ).run()


def _with_free_horizon(
    problem: Problem, options: Options, start: Curve | None, allowance: Allowance
) -> Solution:
    """Dated changes cannot stretch, so seek the horizon between each two, and keep the best."""
    low, high = np.array(problem.horizon)
    dates = timeline(problem).knots
    if isinstance(options.periods, tuple):
        dates = merged(dates, np.array(options.periods))
    elif (options.periods or 1) > 1 and len(dates) > 2:
        raise ProblemError(
            "periods: with a free horizon and dated changes, give times, not a count."
        )
    solutions, errors = [], []
    for anchor, end in pairwise(dates):
        if end <= low and end < high:
            continue
        span = max(low, anchor + _SHORTEST * (end - anchor)), end
        guess = first_horizon(*span)
        if start is not None and span[0] <= start.edges[-1] <= end:
            guess = start.edges[-1]
        fixed, local = problem.with_values(horizon=guess), options
        if isinstance(options.periods, tuple):
            local = local._replace(periods=(*(t for t in options.periods if t <= anchor), guess))
        if isinstance(options.mesh, tuple):
            local = local._replace(mesh=tuple(min(t / high, 1) * guess for t in options.mesh))
        pilot = fly(fixed, start)
        method = Collocation(fixed, local, pilot, span if span[0] < end else None, anchor)
        try:
            solutions.append(Refinement(fixed, local, pilot, method, allowance).run())
        except SolveError as error:
            error.last_iterate.problem = problem
            # Only an infeasible span is known not to hold the optimum.
            if error.status != "infeasible":
                raise
            errors.append(error)
    if not solutions:
        raise errors[-1]
    best = min(solutions, key=lambda solution: problem.graph.sign * solution.objective)
    if low == 0 and best._path("horizon").horizon < 2 * _SHORTEST * dates[1]:
        cause = "The objective keeps improving as the horizon shrinks to 0."
        advice = "Give the horizon one value, a positive lower end, or a terminal constraint."
        best.converged = False
        raise SolveError(cause, advice, "unbounded", best)
    best.problem, best._options, best.iterations = problem, options, allowance.iterations
    return best

"""solve: check the arguments, and find the optimum."""

from functools import lru_cache
from typing import Any

import numpy as np

from hcvopt.errors import ProblemError, SolveError
from hcvopt.model.problem import Problem
from hcvopt.solvers.entry.schedule import policy_of
from hcvopt.solvers.results.remarks import warn_of_negatives
from hcvopt.solvers.results.solution import Solution, attach_solution
from hcvopt.solvers.selection.choice import find_optimum
from hcvopt.solvers.simulation.lowering import core_of, lowered, require_problem
from hcvopt.solvers.sweep.discretisation import obstacle_to_passes
from hcvopt.solvers.trajectories.curve import Curve
from hcvopt.solvers.trajectories.forcing import forcing
from hcvopt.solvers.trajectories.options import Options, checked


def solve(
    problem: Problem,
    method: str = "auto",
    tol: float = 1e-6,
    *,
    mesh: Any = None,
    start: Any = None,
    periods: Any = None,
    relaxation: float | None = None,
    max_iterations: int | None = None,
    time_limit: float | None = None,
    verbose: bool = False,
) -> Solution:
    """The optimal policy, to a relative error of `tol` in the objective. Raises SolveError if not.

    method: "sweep", "collocation", or "auto" for the sweep unless it cannot solve the problem.
    mesh: a count of equal cells, or their edges. It is not refined, and must meet `tol`.
    start: an earlier Solution, or controls as `simulate` takes them, to start from.
    periods: hold the controls constant over so many equal periods, or between these times.
    relaxation: run the textbook sweep, which blends old and new controls by this weight.
    max_iterations, time_limit: limits on passes or IPOPT's iterations, and on seconds.
    verbose: print each mesh's result, and IPOPT's log.
    """
    given = method, tol, mesh, periods, relaxation, max_iterations, time_limit, verbose
    try:
        options = _checked(*given)
    except TypeError:  # A list cannot be remembered.
        options = checked(Options(*given))
    require_solvable(problem, options)
    decisions = None
    if start is not None and not (isinstance(start, Solution) and _fits(start, problem)):
        start, decisions = policy_of(problem, start, 1e-4)
    solution = solve_from(problem, options, start, decisions=decisions)
    warn_of_negatives(problem, solution._outline, stacklevel=2)
    return solution


@lru_cache(maxsize=64, typed=True)
def _checked(*given: Any) -> Options:
    return checked(Options(*given))


def _fits(start: Solution, problem: Problem) -> bool:
    return start.problem.controls is problem.controls or (
        list(start.problem.controls.items()) == list(problem.controls.items())
    )


def require_solvable(problem: Problem, options: Options) -> None:
    require_problem(problem)
    if not (problem.controls or problem.decisions or isinstance(problem.horizon, tuple)):
        raise ProblemError("controls: the problem has none, so it can only be simulated.")
    if not ("running" in problem.objective or "terminal" in problem.objective):
        raise ProblemError("objective: the problem has none, so it can only be simulated.")
    if forcing(problem.graph).feedback_jump:
        raise ProblemError(
            "step() of a state or a control has no derivative for the costates to follow, so the "
            "problem can only be simulated. Nor has switch() or floor(). Smooth it, as in "
            "(1 + tanh(x/width))/2."
        )
    if options.relaxation and (what := obstacle_to_passes(core_of(problem))):
        raise ProblemError(f"relaxation: the textbook sweep cannot take {what}. Leave it out.")


def solve_from(
    problem: Problem,
    options: Options,
    start: Solution | Curve | None,
    sequence_tried: bool = False,
    decisions: np.ndarray | None = None,
) -> Solution:
    """As `solve`, with everything checked: lower the problem, solve it, and wrap the answer.

    `decisions` go with a start that is a Curve.
    """
    if options.periods is None and problem.periods is not None:
        options = options._replace(periods=problem.periods)
    core, local = lowered(problem, options)
    given = start._as_start() if isinstance(start, Solution) else start
    if problem.decisions and isinstance(start, Solution):
        decisions = start._detail.decisions
    if decisions is not None and len(decisions) == len(problem.decisions):
        core = core.with_decisions(decisions.clip(*core.decision_bounds))
    try:
        found = find_optimum(core, local, given, sequence_tried)
    except SolveError as error:
        attach_solution(error, problem, options)
        raise
    return Solution.of(problem, options, found)

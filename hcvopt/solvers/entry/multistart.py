"""multistart: solve from several seeded starts, and report the distinct local optima."""

from typing import Any

import numpy as np

from hcvopt.errors import ProblemError, SolveError
from hcvopt.model.problem import Problem
from hcvopt.solvers.entry.solve import require_solvable, solve_from
from hcvopt.solvers.optimality.hamiltonian import trial_levels
from hcvopt.solvers.results.solution import Solution
from hcvopt.solvers.simulation.lowering import core_of
from hcvopt.solvers.trajectories.curve import Curve
from hcvopt.solvers.trajectories.options import count, from_keywords

_MOST_STEPS = 5
_SHARES = np.linspace(0.005, 0.995, 100)


def multistart(problem: Problem, starts: int = 8, seed: int = 0, **options: Any) -> list[Solution]:
    """The distinct optima found from so many starts, the best first. `options` are solve's.

    The first start is solve's own, the next are constant policies, and the rest are random steps.
    If every start fails, the first one's SolveError is raised.
    """
    settings = from_keywords(options, "multistart")
    require_solvable(problem, settings)
    try:
        random = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ProblemError(f"seed: expected a whole number from 0 up, not {seed!r}.") from None
    constants, solutions, errors = trial_levels(core_of(problem)), [], []
    for i in range(count(starts, "starts")):
        horizon = random.uniform(*np.broadcast_to(problem.horizon, 2))
        if i <= len(constants):
            start = Curve.constant(np.array([0.0, horizon]), constants[i - 1]) if i else None
        else:
            steps = random.integers(1, _MOST_STEPS + 1)
            edges = np.concatenate([[0.0], np.sort(random.random(steps - 1)), [1.0]]) * horizon
            shape = steps, len(problem.controls)
            start = Curve.constant(edges, random.uniform(constants.min(0), constants.max(0), shape))
        try:
            solutions.append(solve_from(problem, settings, start))
        except SolveError as error:
            errors.append(error)
    if not solutions:
        raise errors[0]
    optima: list[Solution] = []
    for solution in sorted(solutions, key=lambda found: problem.graph.sign * found.objective):
        if not any(_same(solution, kept, settings.tol) for kept in optima):
            optima.append(solution)
    return optima


def _same(one: Solution, other: Solution, tol: float) -> bool:
    """Optima of equal objective are still distinct if their states part, as mirror images do."""
    first, second = (s._path("states").states(_SHARES * s.horizon) for s in (one, other))
    apart = np.abs(first - second).mean(axis=0) > 0.05 * np.abs(first).max(axis=0) + 1e-12
    size = max(abs(one.objective), one._path("states").size)
    errors = (one.error_estimate + other.error_estimate + 10 * tol) * size
    return abs(one.objective - other.objective) <= errors and not apart.any()

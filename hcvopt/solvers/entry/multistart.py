"""multistart: solve from several seeded starts, and report the distinct local optima."""

import itertools
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from hcvopt.errors import ProblemError, SolveError
from hcvopt.model.core import Core
from hcvopt.model.problem import Problem
from hcvopt.solvers.entry.solve import require_solvable, solve_from
from hcvopt.solvers.optimality.hamiltonian import levels_within, trial_levels
from hcvopt.solvers.results.remarks import warn_of_negatives
from hcvopt.solvers.results.solution import Solution
from hcvopt.solvers.simulation.lowering import core_of
from hcvopt.solvers.trajectories.curve import Curve
from hcvopt.solvers.trajectories.options import Allowance, Options, count, from_keywords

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
    core, solutions, errors = core_of(problem), [], []
    deadline = Allowance(settings).deadline
    for start, decisions in itertools.islice(_starts(core, random), count(starts, "starts")):
        try:
            solutions.append(
                solve_from(problem, _until(settings, deadline), start, False, decisions)
            )
        except SolveError as error:
            if error.status == "time limit":
                cause = f"Some starts are left at the time limit of {settings.time_limit:g} s."
                raise SolveError(cause, error.advice, error.status, error.last_iterate) from None
            errors.append(error)
    if not solutions:
        raise errors[0]
    optima: list[Solution] = []
    for solution in sorted(solutions, key=lambda found: problem.graph.sign * found.objective):
        if not any(_same(solution, kept, settings.tol) for kept in optima):
            optima.append(solution)
    warn_of_negatives(problem, optima[0]._outline, stacklevel=2)
    return optima


def _starts(
    core: Core, random: np.random.Generator
) -> Iterator[tuple[Curve | None, np.ndarray | None]]:
    """Controls and decisions, without end."""
    constants, corners = trial_levels(core), levels_within(*core.decision_bounds)
    horizons = core.horizon_range or (core.horizon, core.horizon)
    for i in itertools.count():
        horizon = random.uniform(*horizons)
        decisions = random.uniform(corners.min(0), corners.max(0))
        if i == 0:
            yield None, None
        elif i <= len(constants):
            yield Curve.constant(np.array([0.0, horizon]), constants[i - 1]), decisions
        else:
            steps = random.integers(1, _MOST_STEPS + 1)
            edges = np.concatenate([[0.0], np.sort(random.random(steps - 1)), [1.0]]) * horizon
            levels = random.uniform(constants.min(0), constants.max(0), (steps, len(core.controls)))
            yield Curve.constant(edges, levels), decisions


def _until(options: Options, deadline: float) -> Options:
    """The options with what is left of their time limit."""
    left = max(deadline - time.monotonic(), sys.float_info.min)
    return options if options.time_limit is None else options._replace(time_limit=left)


def _same(one: Solution, other: Solution, tol: float) -> bool:
    """Optima of equal objective are still distinct if their states part, as mirror images do."""
    paths = one._path("states"), other._path("states")
    first, second = (path.states(_SHARES * path.horizon) for path in paths)
    apart = np.abs(first - second).mean(axis=0) > 0.05 * np.abs(first).max(axis=0) + 1e-12
    size = max(abs(one.objective), one._path("states").size)
    errors = (one.error_estimate + other.error_estimate + 10 * tol) * size
    return abs(one.objective - other.objective) <= errors and not apart.any()

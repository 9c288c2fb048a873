"""Set each method up for adaptive refinement, a free horizon included."""

from itertools import pairwise

import numpy as np

from hcvopt.errors import ProblemError, SolveError
from hcvopt.model.core import Core
from hcvopt.solvers.collocation.method import Collocation
from hcvopt.solvers.refinement.diagnosis import check_start
from hcvopt.solvers.refinement.initial_guess import first_horizon, initial_guess
from hcvopt.solvers.refinement.loop import Refinement
from hcvopt.solvers.refinement.marking import PATH_SLACK
from hcvopt.solvers.sweep.method import Sweep
from hcvopt.solvers.sweep.stiffness import STIFF_RATIO, stiffness, too_stiff
from hcvopt.solvers.trajectories.curve import Curve, merged
from hcvopt.solvers.trajectories.optimum import Optimum
from hcvopt.solvers.trajectories.options import Allowance, Options
from hcvopt.solvers.trajectories.timeline import timeline

# Cells cannot vanish, so a free horizon keeps this share of its span.
_SHORTEST = 1e-6


def by_sweep(core: Core, options: Options, start: Curve | None, allowance: Allowance) -> Optimum:
    if options.relaxation and start is None:
        start = Curve.constant(np.array([0.0, core.horizon]), core.rest)  # As the textbook does.
    initial = initial_guess(core, start)
    try:
        return Refinement(core, options, initial, Sweep(core, options, initial), allowance).run()
    except SolveError as error:
        doubtful = error.status in ("infeasible", "not converged", "not finite", "unresolved")
        chosen = options.mesh or options.relaxation or initial.failure
        if doubtful and not chosen and stiffness(core, initial.path(core)) > STIFF_RATIO:
            raise too_stiff(error.last_iterate) from None
        raise


def by_collocation(
    core: Core, options: Options, start: Curve | None, allowance: Allowance
) -> Optimum:
    if core.graph.of_kind("path"):
        check_start(core, PATH_SLACK * options.tol)
    if core.horizon_range:
        return _with_free_horizon(core, options, start, allowance)
    initial = initial_guess(core, start)
    return Refinement(core, options, initial, Collocation(core, options, initial), allowance).run()


def _with_free_horizon(
    core: Core, options: Options, start: Curve | None, allowance: Allowance
) -> Optimum:
    """Dated changes cannot stretch, so seek the horizon between each two, and keep the best."""
    low, high = np.array(core.horizon_range)
    dates = timeline(core).knots
    if isinstance(options.periods, tuple):
        dates = merged(dates, np.array(options.periods))
    elif (options.periods or 1) > 1 and len(dates) > 2:
        raise ProblemError(
            "periods: with a free horizon and dated changes, give times, not a count."
        )
    optima, errors = [], []
    for anchor, end in pairwise(dates):
        if end <= low and end < high:
            continue
        span = max(low, anchor + _SHORTEST * (end - anchor)), end
        guess = first_horizon(*span)
        if start is not None and span[0] <= start.edges[-1] <= end:
            guess = start.edges[-1]
        fixed, local = core.with_horizon(guess), options
        if isinstance(options.periods, tuple):
            local = local._replace(periods=(*(t for t in options.periods if t <= anchor), guess))
        if isinstance(options.mesh, tuple):
            local = local._replace(mesh=tuple(min(t / high, 1) * guess for t in options.mesh))
        initial = initial_guess(fixed, start)
        method = Collocation(fixed, local, initial, span if span[0] < end else None, anchor)
        try:
            optima.append(Refinement(fixed, local, initial, method, allowance).run())
        except SolveError as error:
            # Only an infeasible span is known not to hold the optimum.
            if error.status != "infeasible":
                raise
            errors.append(error)
    if not optima:
        raise errors[-1]
    best = min(optima, key=lambda found: core.graph.sign * found.objective)
    if low == 0 and best.source.path.horizon < 2 * _SHORTEST * dates[1]:
        cause = "The objective keeps improving as the horizon shrinks to 0."
        advice = "Give the horizon one value, a positive lower end, or a terminal constraint."
        raise SolveError(cause, advice, "unbounded", best._replace(converged=False))
    return best._replace(iterations=allowance.iterations)

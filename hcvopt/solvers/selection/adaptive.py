"""Set each method up for adaptive refinement, a free horizon included."""

from itertools import pairwise

import numpy as np

from hcvopt.errors import ProblemError, SolveError
from hcvopt.model.core import Core
from hcvopt.solvers.collocation.method import Collocation
from hcvopt.solvers.refinement.diagnosis import check_start
from hcvopt.solvers.refinement.initial_guess import first_horizon, initial_guess
from hcvopt.solvers.refinement.loop import MethodClass, Refinement
from hcvopt.solvers.refinement.marking import PATH_SLACK
from hcvopt.solvers.selection.feasibility import refine_or_explain
from hcvopt.solvers.sweep.method import Sweep
from hcvopt.solvers.sweep.reduced.method import ReducedSweep
from hcvopt.solvers.sweep.stiffness import STIFF_RATIO, stiffness, too_stiff
from hcvopt.solvers.trajectories.curve import Curve, merged
from hcvopt.solvers.trajectories.mesh import Stretch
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


def by_reduced_sweep(
    core: Core, options: Options, start: Curve | None, allowance: Allowance
) -> Optimum:
    return optimise(ReducedSweep, core, options, start, allowance)


def by_collocation(
    core: Core, options: Options, start: Curve | None, allowance: Allowance
) -> Optimum:
    return optimise(Collocation, core, options, start, allowance)


def optimise(
    method: MethodClass, core: Core, options: Options, start: Curve | None, allowance: Allowance
) -> Optimum:
    """The optimum by any method. A `start` goes with the core's own decisions."""
    if core.graph.of_kind("path"):
        check_start(core, PATH_SLACK * options.tol)
    if core.horizon_range:
        return _with_free_horizon(method, core, options, start, allowance)
    return refine_or_explain(method, core, options, start, allowance)


def _with_free_horizon(
    method: MethodClass, core: Core, options: Options, start: Curve | None, allowance: Allowance
) -> Optimum:
    """Dated changes cannot stretch, so seek the horizon between each two, and keep the best."""
    low, high = np.array(core.horizon_range)
    dated = [constraint.time for constraint in core.graph.constraints if constraint.time]
    dates, periods = merged(timeline(core).knots, np.array(dated)), options.periods
    if periods is None and any(constraint.per_period for constraint in core.graph.constraints):
        periods = core.periods
    if isinstance(periods, tuple):
        dates = merged(dates, np.array(periods))
    elif (periods or 1) > 1 and len(dates) > 2:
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
        stretch = Stretch(*span, anchor) if span[0] < end else None
        try:
            optima.append(refine_or_explain(method, fixed, local, start, allowance, stretch))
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

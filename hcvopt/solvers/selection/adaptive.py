"""Set each method up for adaptive refinement, a free horizon included."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from itertools import pairwise

import numpy as np

from hcvopt.codegen.entries import compile_together
from hcvopt.errors import ProblemError, SolveError
from hcvopt.model.core import Core
from hcvopt.solvers.collocation.method import Collocation
from hcvopt.solvers.optimality.hamiltonian import shape_of
from hcvopt.solvers.refinement.diagnosis import check_start
from hcvopt.solvers.refinement.initial_guess import first_horizon, initial_guess
from hcvopt.solvers.refinement.loop import Refinement
from hcvopt.solvers.refinement.method import MethodClass, RadauMethod
from hcvopt.solvers.refinement.warm_start import resumed
from hcvopt.solvers.selection.feasibility import refine_or_explain
from hcvopt.solvers.selection.kinks.template import kinks_of
from hcvopt.solvers.sweep.discretisation import obstacle_to_passes
from hcvopt.solvers.sweep.method import Sweep
from hcvopt.solvers.sweep.newton.method import NewtonSweep
from hcvopt.solvers.trajectories.curve import Curve, merged
from hcvopt.solvers.trajectories.forcing import forcing
from hcvopt.solvers.trajectories.mesh import Stretch
from hcvopt.solvers.trajectories.optimum import Optimum, Start
from hcvopt.solvers.trajectories.options import Allowance, Options
from hcvopt.solvers.trajectories.timeline import timeline
from hcvopt_kernels.refinement.marking import PATH_SLACK

# Cells cannot vanish, so a free horizon keeps this share of its span.
_SHORTEST = 1e-6
# Horizons in two spans that are so many times that apart are one and the same.
_SAME_HORIZON = 10
# The failures that no other method would mend.
FINAL = ("infeasible", "unbounded", "iteration limit", "time limit")
# From so many states on, dense steps in the unknowns cost less than steps that are dense in them:
# with controls held over periods, and with controls that are free.
MANY_STATES, VERY_MANY_STATES = 40, 120
# The first order crosses a kink in fewer passes than these, and creeps along one that is ridden.
_PASSES_AT_KINKS = 500

# What a first solve will need, in two shares that take about as long to compile.
_AUDIT = (
    "refinement.audit.audit",
    "refinement.violations.violation_of",
    "refinement.guess.choose",
    "refinement.scales.sizes_of",
)
_MARKING = (
    "simulate",
    "refinement.marking.pieces_for",
    "refinement.cell_errors.faded_state",
    "refinement.violations.misses_of",
    "refinement.cell_errors.cell_errors",
    "refinement.marking.top_up",
    "refinement.piecewise.parabolas",
)
_NEWTON = ("newton.solve.solve_on", *_AUDIT), ("interior point", *_MARKING)

Solver = Callable[[Core, Options, Curve | None, Allowance], Optimum]


def is_large(core: Core) -> bool:
    """Whether the sweep may work in the reduced space, which needs a fixed horizon."""
    return len(core.states) >= MANY_STATES and not core.horizon_range


def by_sweep(core: Core, options: Options, start: Curve | None, allowance: Allowance) -> Optimum:
    """Try each sweep that suits. The first order's failure tells least, so another's is raised."""
    failure = None
    for solver in _sweeps_for(core, options):
        try:
            return solver(core, options, start, allowance)
        except SolveError as error:
            proven = solver is not _first_order and error.status in FINAL
            if proven or allowance.is_spent():
                raise
            failure = failure if failure and solver is _first_order else error
    assert failure is not None
    raise failure


def _sweeps_for(core: Core, options: Options) -> list[Solver]:
    """The first order is quickest on smooth controls, and keeps a state that nearly dies out."""
    if options.relaxation:
        return [_first_order]
    newton, reduced = partial(optimise, NewtonSweep), _reduced
    first: list[Solver] = [] if obstacle_to_passes(core) else [_first_order]
    if kinks_of(core) and not is_large(core):
        return [newton, *first]
    if is_large(core) and len(core.states) >= VERY_MANY_STATES:
        return [*first, reduced] if options.periods is None else [reduced]
    if is_large(core):
        return [*first, newton] if options.periods is None else [reduced, newton]
    return [newton, *first] if shape_of(core.graph).affine.any() else [*first, newton]


def suits_rounds(core: Core, options: Options) -> bool:
    """Whether scenarios may be refined in a kernel, which takes none of the unusual steps.

    It restates nothing, and seeks no other minimum of H. Free controls that switch have local
    optima close together, of which another scenario's first mesh would often find another.
    """
    if options.method == "collocation" or core.graph.decisions or core.horizon_range:
        return False
    if is_large(core) or kinks_of(core) or forcing(core.graph).feedback_kink:
        return False
    shape = shape_of(core.graph)
    return not (shape.curved or (options.periods is None and shape.affine.any()))


def _reduced(core: Core, options: Options, start: Curve | None, allowance: Allowance) -> Optimum:
    # Imported late, as small models can do without the wait for SciPy's LAPACK.
    from hcvopt.solvers.sweep.reduced.method import ReducedSweep

    try:
        return optimise(ReducedSweep, core, options, start, allowance)
    except SolveError as error:
        if error.status != "unresolved" or options.periods is not None or options.mesh:
            raise
        advice = "A model this large can have only so many unknowns. Give `periods`, or loosen tol."
        raise SolveError(error.cause, advice, error.status, error.last_iterate) from None


def _first_order(
    core: Core, options: Options, start: Curve | None, allowance: Allowance
) -> Optimum:
    if options.relaxation and start is None:
        start = Curve.constant(np.array([0.0, core.horizon]), core.rest)  # As the textbook does.
    initial = initial_guess(core, start)
    wary = kinks_of(core) and not options.relaxation
    with allowance.limited_to(_PASSES_AT_KINKS) if wary else nullcontext():
        return Refinement(core, options, initial, Sweep(core, options, initial), allowance).run()


def by_resuming(core: Core, options: Options, start: Start, allowance: Allowance) -> Optimum | None:
    """The two methods that work on Radau cells can go on from where either has ended."""
    if not isinstance(start, Refinement) or not isinstance(start.method, RadauMethod):
        return None
    method = Collocation if options.method == "collocation" else NewtonSweep
    return None if is_large(core) else resumed(method, core, options, start, allowance)


def by_collocation(
    core: Core, options: Options, start: Curve | None, allowance: Allowance
) -> Optimum:
    return optimise(Collocation, core, options, start, allowance)


def optimise(
    method: MethodClass, core: Core, options: Options, start: Curve | None, allowance: Allowance
) -> Optimum:
    """The optimum by any method. A `start` goes with the core's own decisions."""
    compile_together("the solver", *(_NEWTON if method is NewtonSweep else (_AUDIT, _MARKING)))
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
    optima[1:] = [later for earlier, later in pairwise(optima) if not _repeats(earlier, later)]
    best = min(optima, key=lambda found: core.graph.sign * found.objective)
    if low == 0 and best.source.path.horizon < 2 * _SHORTEST * dates[1]:
        cause = "The objective keeps improving as the horizon shrinks to 0."
        advice = "Give the horizon one value, a positive lower end, or a terminal constraint."
        raise SolveError(cause, advice, "unbounded", best._replace(converged=False))
    return best._replace(iterations=allowance.iterations)


def _repeats(earlier: Optimum, later: Optimum) -> bool:
    """An optimum on a date ends one span, and the next span can only come close to it."""
    first, second = ((one.outline or one.source.path).edges[-1] for one in (earlier, later))
    doubt = (earlier.error_estimate + later.error_estimate) * abs(earlier.objective)
    near = second - first <= _SAME_HORIZON * _SHORTEST * second
    return near and abs(later.objective - earlier.objective) <= doubt

"""Choose a method, and fall back on the other if it fails."""

from hcvopt.errors import SolveError
from hcvopt.model.core import Core
from hcvopt.solvers.sweep.mesh_sequence import solve_on_sequence, suits_sequence
from hcvopt.solvers.trajectories.curve import Curve
from hcvopt.solvers.trajectories.optimum import Optimum, Start
from hcvopt.solvers.trajectories.options import Allowance, Options
from hcvopt.solvers.trajectories.rows import has_plain_rows

_ASKED = "It was asked for."
_USUAL = "It is the faster method, and it converged."
# From so many states on, dense steps in the unknowns cost less than steps that are dense in them.
MANY_STATES = 40


def is_large(core: Core) -> bool:
    """Whether the sweep works in the reduced space, which needs a fixed horizon."""
    return len(core.states) >= MANY_STATES and not core.horizon_range


def obstacle_to_sweep(core: Core) -> str:
    """What the sweep cannot take in this problem, if anything."""
    return "" if is_large(core) else beyond_first_order(core)


def beyond_first_order(core: Core) -> str:
    """What in this problem the first-order kernels cannot take, if anything."""
    if core.graph.constraints and core.graph.of_kind("path"):
        return "path constraints"
    if core.graph.decisions or (core.graph.constraints and not has_plain_rows(core.graph)):
        return "decisions, dates or budgets by period"
    return "a free horizon" if core.horizon_range else ""


def find_optimum(
    core: Core, options: Options, start: Start = None, sequence_tried: bool = False
) -> Optimum:
    """`sequence_tried` says that the sweep's fixed meshes have failed already, in a batch."""
    reason = _USUAL if options.method == "auto" and not options.relaxation else _ASKED
    what = obstacle_to_sweep(core)
    sweeps = options.method != "collocation" and not what
    if sweeps and not sequence_tried and suits_sequence(core, options):
        found = solve_on_sequence(core, options, start)
        if found is not None:
            return found.optimum(reason)

    # Imported late, as most solves end above.
    from hcvopt.solvers.selection.adaptive import by_collocation, by_reduced_sweep, by_sweep

    controls = start if isinstance(start, Curve | None) else start.path.controls
    allowance = Allowance(options)
    if what and options.method == "auto":
        reason = f"The sweep cannot take {what}."
    if sweeps:
        try:
            few_unknowns = options.periods is not None and not options.relaxation
            reduced = is_large(core) and (few_unknowns or beyond_first_order(core))
            sweep = by_reduced_sweep if reduced else by_sweep
            return sweep(core, options, controls, allowance)._replace(reason=reason)
        except SolveError as error:
            if options.method == "sweep" or options.relaxation or error.status.endswith("limit"):
                raise
            reason = error.cause
    return by_collocation(core, options, controls, allowance)._replace(reason=reason)

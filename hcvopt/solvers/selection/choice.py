"""Choose a method, and fall back on the other if it fails."""

from hcvopt.errors import SolveError
from hcvopt.model.core import Core
from hcvopt.solvers.sweep.mesh_sequence import solve_on_sequence, suits_sequence
from hcvopt.solvers.trajectories.curve import Curve
from hcvopt.solvers.trajectories.optimum import Optimum, Start
from hcvopt.solvers.trajectories.options import Allowance, Options

_ASKED = "It was asked for."
_USUAL = "It is the faster method, and it converged."


def find_optimum(
    core: Core, options: Options, start: Start = None, sequence_tried: bool = False
) -> Optimum:
    """`sequence_tried` says that the sweep's fixed meshes have failed already, in a batch."""
    reason = _USUAL if options.method == "auto" and not options.relaxation else _ASKED
    sweeps = options.method != "collocation"
    if sweeps and not sequence_tried and suits_sequence(core, options):
        found = solve_on_sequence(core, options, start)
        if found is not None:
            return found.optimum(reason)

    # Imported late, as most solves end above.
    from hcvopt.solvers.selection.adaptive import FINAL, by_collocation, by_resuming, by_sweep

    allowance = Allowance(options)
    if resumed := by_resuming(core, options, start, allowance):
        return resumed._replace(reason=reason)
    controls = start if isinstance(start, Curve | None) else start.path.controls
    if sweeps:
        try:
            return by_sweep(core, options, controls, allowance)._replace(reason=reason)
        except SolveError as error:
            if options.method == "sweep" or options.relaxation or error.status in FINAL:
                raise
            reason = error.cause
    return by_collocation(core, options, controls, allowance)._replace(reason=reason)

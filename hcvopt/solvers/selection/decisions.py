"""Restate the decisions that no method can move by itself."""

from hcvopt.errors import ProblemError
from hcvopt.model.core import Core
from hcvopt.solvers.refinement.loop import refine
from hcvopt.solvers.refinement.method import MethodClass
from hcvopt.solvers.selection.steady_start import with_steady_start
from hcvopt.solvers.selection.switching_times import moving_dates, with_moving_dates
from hcvopt.solvers.trajectories.curve import Curve
from hcvopt.solvers.trajectories.mesh import Stretch
from hcvopt.solvers.trajectories.optimum import Optimum
from hcvopt.solvers.trajectories.options import Allowance, Options


def refine_deciding(
    method: MethodClass,
    core: Core,
    options: Options,
    start: Curve | None,
    allowance: Allowance,
    stretch: Stretch | None = None,
) -> Optimum:
    """As `refine`, whatever the decisions do."""

    def plain(core: Core, start: Curve | None) -> Optimum:
        return refine(method, core, options, start, allowance, stretch)

    def dated(core: Core, start: Curve | None) -> Optimum:
        if (dates := moving_dates(core.graph, core.derivation)) is None:
            return plain(core, start)
        if stretch:
            raise ProblemError(
                "horizon: it cannot be free while a decision dates a change. Fix it."
            )
        return with_moving_dates(plain, core, options, start, dates)

    if not core.graph.decisions:
        return plain(core, start)
    if core.graph.steady_start:
        return with_steady_start(dated, core, options, start)
    return dated(core, start)

"""Scenarios of one problem, each solved in one call of hcvopt_kernels.newton.rounds.

They share the first mesh of the problem's own values. Each makes its own guess, as a single solve
does: a start from another's optimum saves few iterations, and often leads to another local optimum.
"""

from typing import NamedTuple

import numpy as np

from hcvopt.codegen.array_kernels import array_kernel
from hcvopt.model.core import Core
from hcvopt.solvers.optimality.error_estimate import auditor_of
from hcvopt.solvers.optimality.hamiltonian import first_levels
from hcvopt.solvers.refinement.initial_guess import GUESS_STIFF_AHEAD, GUESS_TOL, initial_guess
from hcvopt.solvers.refinement.loop import Refinement
from hcvopt.solvers.simulation.integrate import integrator_for, plan_segments
from hcvopt.solvers.simulation.replay import CHECKED
from hcvopt.solvers.sweep.newton.method import NewtonSweep
from hcvopt.solvers.trajectories.options import Allowance, Options
from hcvopt.solvers.trajectories.sampling import effects_and_sides
from hcvopt_kernels.newton.rounds import Plan, Result, refine
from hcvopt_kernels.newton.solve import Task
from hcvopt_kernels.refinement.cell_errors import REPLAY_SHARE

_MOST_KEPT = 16
_refine = array_kernel(refine, "the batch's refinement")


class Rounds(NamedTuple):
    task: Task
    plan: Plan

    def solve(self, values: np.ndarray) -> Result:
        """For other values of the core, which leave its times as they are."""
        task = self.task._replace(instance=self.task.instance._replace(values=values))
        return _refine(task, self.plan)


def rounds_for(core: Core, options: Options) -> Rounds:
    kept = core.cache.setdefault("rounds", {})
    key = core.graph, core.derivation, core.values.tobytes(), options.tol, options.periods
    if (found := kept.get(key)) is None:
        if len(kept) >= _MOST_KEPT:
            kept.clear()
        found = kept[key] = _planned(core, options)
    return found


@np.errstate(all="ignore")
def _planned(core: Core, options: Options) -> Rounds:
    graph, initial = core.graph, initial_guess(core, None)
    method = NewtonSweep(core, options, initial)
    mesh = Refinement(core, options, initial, method, Allowance(options)).first_mesh()
    plan = Plan(
        method.cells_of(mesh),
        mesh.period is not None,
        first_levels(core),
        plan_segments(core).segments,
        integrator_for(graph, False, GUESS_TOL, GUESS_STIFF_AHEAD),
        integrator_for(graph, True, REPLAY_SHARE * options.tol),
        np.array(CHECKED),
        effects_and_sides(graph).formulas,
        auditor_of(graph),
    )
    return Rounds(method.task(initial.path(core), core.horizon), plan)

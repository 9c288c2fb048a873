"""Scenarios near a problem's own values, each refined in one call of hcvopt_kernels.rounds.

They all start from the problem's own optimum on its first mesh, so none depends on another.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from hcvopt.codegen.array_kernels import array_kernel
from hcvopt.errors import SolveError
from hcvopt.model.core import Core
from hcvopt.solvers.optimality.error_estimate import auditor_of
from hcvopt.solvers.refinement.initial_guess import initial_guess
from hcvopt.solvers.refinement.loop import Refinement
from hcvopt.solvers.simulation.integrate import scheduled_integrator
from hcvopt.solvers.simulation.replay import CHECKED
from hcvopt.solvers.sweep.newton.method import NewtonSweep
from hcvopt.solvers.trajectories.options import Allowance, Options
from hcvopt_kernels.audit import Auditor
from hcvopt_kernels.cell_errors import ALIKE, OF_GUESS
from hcvopt_kernels.newton_solve import Task
from hcvopt_kernels.rounds import Integrator, Result, Start, refine

# A scenario's optimum is taken to be this far from the start, relatively.
_DOUBT = 1e-3
_MOST_KEPT = 16
_refine = array_kernel(refine, "the batch's refinement")


class Rounds(NamedTuple):
    task: Task
    auditor: Auditor
    integrator: Integrator
    start: Start

    def solve(self, values: np.ndarray) -> Result:
        """For other values of the core, which leave its times as they are."""
        task = self.task._replace(instance=self.task.instance._replace(values=values))
        return _refine(task, self.auditor, self.integrator, self.start)


def rounds_for(core: Core, options: Options) -> Rounds | None:
    """None if the problem's own values give no start."""
    kept = core.cache.setdefault("rounds", {})
    key = core.graph, core.derivation, core.values.tobytes(), options.tol, options.periods
    if (found := kept.get(key, False)) is False:
        if len(kept) >= _MOST_KEPT:
            kept.clear()
        found = None
        with suppress(SolveError), np.errstate(all="ignore"):
            found = _started(core, options)
        kept[key] = found
    return found


def _started(core: Core, options: Options) -> Rounds | None:
    initial, allowance = initial_guess(core, None), Allowance(options)
    method = NewtonSweep(core, options, initial)
    mesh = Refinement(core, options, initial, method, allowance).first_mesh()
    path = method.solve(mesh, initial.path(core), initial.size or 1.0, allowance)
    # An objective of nearly nothing takes more care to measure against.
    if not (size := abs(path.cost)) > ALIKE * OF_GUESS * initial.size:
        return None
    guess = path._replace(slack=_DOUBT * size).trajectory()
    start = Start(method.cells_of(mesh), guess, size, initial.peaks, mesh.period is not None)
    integrator = Integrator(*scheduled_integrator(core.graph), np.array(CHECKED))
    return Rounds(method.task(path, core.horizon), auditor_of(core.graph), integrator, start)

"""Go on from an earlier optimum of the same equations, with its mesh and its multipliers."""

import numpy as np

from hcvopt.errors import SolveError
from hcvopt.model.core import Core
from hcvopt.solvers.refinement.loop import Refinement
from hcvopt.solvers.refinement.method import MethodClass
from hcvopt.solvers.trajectories.mesh import required_edges
from hcvopt.solvers.trajectories.optimum import Optimum
from hcvopt.solvers.trajectories.options import Allowance, Options, is_limit

# Under other values, the earlier optimum is taken to be this far from the new, relatively.
_DOUBT = 1e-3
# The earlier sizes are kept, so the objective's must stay within this factor of what it was.
_ALIKE = 100
# No cell is ever removed, so a chain of starts ends when it has multiplied them by this.
_MOST_GROWTH = 3


def resumed(
    method: MethodClass, core: Core, options: Options, earlier: Refinement, allowance: Allowance
) -> Optimum | None:
    """None if the earlier solve does not fit this one, or does not lead to its optimum."""
    if not _fits(core, options, earlier):
        return None
    mesh, path, _, size = earlier.answer[:4]
    if not np.array_equal(core.values, earlier.core.with_decisions(core.decisions).values):
        path = path._replace(slack=_DOUBT * size)
    initial = earlier.initial._replace(size=min(size, earlier.initial.size), given=True)
    refinement = Refinement(core, options, initial, method(core, options, initial, None), allowance)
    refinement.first_cells = earlier.first_cells or len(mesh.held)
    try:
        found = refinement.resume(mesh, path, size)
    except SolveError as error:
        if is_limit(error):
            raise
        return None
    return found if 1 / _ALIKE < refinement.answer.size / size < _ALIKE else None


def _fits(core: Core, options: Options, earlier: Refinement) -> bool:
    mesh, own = earlier.answer.mesh, earlier.options
    if core.graph is not earlier.core.graph or core.derivation is not earlier.core.derivation:
        return False
    if core.horizon_range or core.horizon != mesh.edges[-1] or options.periods != own.periods:
        return False
    if options.mesh or own.mesh or options.relaxation:
        return False
    if len(mesh.held) > _MOST_GROWTH * (earlier.first_cells or np.inf):
        return False
    return np.array_equal(required_edges(core, options), required_edges(earlier.core, own))

"""How much faster than the horizon the states and costates can move."""

import casadi as ca
import numpy as np

from hcvopt.errors import SolveError
from hcvopt.model.core import Core
from hcvopt.model.graph import Graph, per_graph
from hcvopt.model.pointwise import Pointwise
from hcvopt.solvers.optimality.hamiltonian import Along, symbolic
from hcvopt.solvers.trajectories.path import Path

# Beyond this ratio of time scales, a sweep that fails is unsuitable rather than unlucky.
STIFF_RATIO = 3000
_SAMPLES = 8


def too_stiff(last_iterate: object = None) -> SolveError:
    return SolveError(
        "The problem is stiff: it moves so fast, against its horizon, that the sweep's explicit "
        "steps cannot follow.",
        'Use method="collocation".',
        "stiff",
        last_iterate,
    )


@per_graph
def _linearised(graph: Graph) -> Pointwise:
    """The Jacobian of the states' and costates' rates, with the controls minimising H."""
    inputs, _, _, value = symbolic(graph)
    drift, effects = ca.jacobian(graph.rates, graph.x), ca.jacobian(graph.rates, graph.u)
    curvature = ca.diag(ca.hessian(value, graph.u)[0])
    feedback = effects @ ca.diag(ca.if_else(curvature > 0, 1 / curvature, 0)) @ effects.T
    matrix = ca.blockcat(drift, -feedback, -ca.hessian(value, graph.x)[0], -drift.T)
    return Pointwise(inputs, [matrix])


def stiffness(core: Core, path: Path) -> float:
    """The horizon over the fastest time scale, at a typical time along the path."""
    size, edges = 2 * len(core.states), np.linspace(0, path.horizon, _SAMPLES + 1)
    sampled = path._replace(accrued=np.zeros(len(path.edges) - 1)).on(edges)
    with np.errstate(all="ignore"):
        (matrices,) = _linearised(core.graph)(*Along(core, sampled, (0.5,)).inputs())
    matrices = np.nan_to_num(matrices, posinf=0, neginf=0).reshape(_SAMPLES, size, size)
    return float(np.median(np.abs(np.linalg.eigvals(matrices)).max(axis=1)) * path.horizon)

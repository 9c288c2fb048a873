"""The optimum's gradient, by the envelope theorem: that of the Lagrangian at a fixed policy."""

import casadi as ca
import numpy as np

from hcvopt.codegen.limits import with_limits
from hcvopt.model.core import Core
from hcvopt.model.graph import Graph, per_graph
from hcvopt.model.pointwise import Pointwise
from hcvopt.solvers.optimality.hamiltonian import Along, end_slopes, symbolic
from hcvopt.solvers.trajectories.curve import ENDS, GAUSS, GAUSS_WEIGHTS
from hcvopt.solvers.trajectories.forcing import forcing
from hcvopt.solvers.trajectories.path import Path


@per_graph
def _effects(graph: Graph) -> Pointwise:
    slopes = with_limits(ca.gradient(symbolic(graph).value, graph.p))
    return Pointwise(symbolic(graph).inputs, [slopes])


@per_graph
def _trigger_slopes(graph: Graph) -> Pointwise:
    triggers = forcing(graph).triggers
    slopes = [ca.jacobian(triggers, symbols).T for symbols in (graph.t, graph.w, graph.p)]
    return Pointwise([graph.t, graph.w, graph.p], [triggers, *slopes])


def gradient_along(core: Core, path: Path) -> np.ndarray:
    """d objective / d each initial state, then each entry of `p`. What is derived follows."""
    core = core.with_decisions(path.decisions)
    ends = Along(core, path, ENDS)
    (effects,) = _effects(core.graph)(*Along(core, path, GAUSS).inputs())
    total = np.diff(path.edges) @ (GAUSS_WEIGHTS @ effects)
    total += end_slopes(core, ends, path.prices)[1]
    if forcing(core.graph).moves_jumps:
        total += _moving_jumps(core, path, ends)
    partial = np.append(ends.costates[0, 0], total)
    return core.graph.sign * core.derivation.pull_back(core.values[:-1], partial)


def _moving_jumps(core: Core, path: Path, ends: Along) -> np.ndarray:
    """Delaying a jump swaps a moment of the later Hamiltonian for one of the earlier."""
    total, value = np.zeros(len(core.p)), ends.value()
    t, _, _, w, p = ends.inputs()[:5]
    triggers, by_time, by_inputs, by_parameters = _trigger_slopes(core.graph)(t, w, p)
    crossed = (triggers[:-1, 1] >= 0) != (triggers[1:, 0] >= 0)
    for cell in np.flatnonzero(crossed.any(axis=1)):
        # Where several triggers cross together, the objective has a kink, and the first decides.
        first, count = crossed[cell].argmax(), crossed.shape[1]
        drift = (w[cell, 1] - w[cell, 0]) / (t[cell, 1] - t[cell, 0])
        rate = by_time[cell, 1, first] + by_inputs[cell, 1].reshape(count, -1)[first] @ drift
        if rate:
            delay = -by_parameters[cell, 1].reshape(count, -1)[first] / rate
            total += (value[cell, 1] - value[cell + 1, 0]) * delay
    return total

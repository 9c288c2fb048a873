"""The optimum's gradient, by the envelope theorem: that of the Lagrangian at a fixed policy."""

import casadi as ca
import numpy as np

from hcvopt.codegen.limits import with_limits
from hcvopt.model.bounds import bounds_and_slopes
from hcvopt.model.core import Core
from hcvopt.model.graph import Graph, per_graph
from hcvopt.model.pointwise import Pointwise
from hcvopt.solvers.optimality.hamiltonian import Along, end_slopes, symbolic
from hcvopt.solvers.trajectories.curve import ENDS, GAUSS, GAUSS_WEIGHTS
from hcvopt.solvers.trajectories.forcing import forcing
from hcvopt.solvers.trajectories.path import Path

# An interior-point method may leave a level this share of its size short of its bound.
_NEAR = 1e-4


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
    if core.graph.moving_bounds:
        partial += _moving_bounds(core, path, core.derivation.pull_back(core.values[:-1], partial))
    return core.graph.sign * core.derivation.pull_back(core.values[:-1], partial)


def needs_path(graph: Graph) -> bool:
    """Whether a parameter moves a jump or a bound, which no adjoint pass can see."""
    return forcing(graph).moves_jumps or bool(graph.moving_bounds)


def _moving_bounds(core: Core, path: Path, gradient: np.ndarray) -> np.ndarray:
    """A control or a decision that rests on a bound moves with it."""
    graph, along = core.graph, Along(core, path, GAUSS)
    spans = (np.diff(path.edges)[:, None] * GAUSS_WEIGHTS)[..., None]
    pushes = [
        _on_bounds(along.controls, along.parts().slope * spans, *core.bounds),
        _on_bounds(
            path.decisions[None], gradient[None, graph.decision_slots], *core.decision_bounds
        ),
    ]
    by_name = dict(zip((*graph.controls, *graph.decisions), np.hstack(pushes).T, strict=True))
    weights = np.array([by_name[name][side] for name, side in graph.moving_bounds])
    return weights @ bounds_and_slopes(graph)(core.values[:-1])[1].reshape(len(weights), -1)


def _on_bounds(
    levels: np.ndarray, slopes: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The sum of the slopes where each level is at its lower bound, and at its upper."""
    axes = tuple(range(levels.ndim - 1))
    near = _NEAR * np.minimum(high - low, np.abs(levels).max(axis=axes))
    lower, upper = levels <= low + near, levels >= high - near
    sides = lower & (~upper | (slopes > 0)), upper & (~lower | (slopes <= 0))
    return np.array([np.where(side, slopes, 0.0).sum(axis=axes) for side in sides])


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

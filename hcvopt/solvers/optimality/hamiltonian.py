"""The Hamiltonian of a problem, its shape in the controls, and its values along a Path."""

from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from hcvopt.codegen.limits import with_limits
from hcvopt.codegen.vectorised import Vectorised
from hcvopt.model.core import Core
from hcvopt.model.graph import Graph, per_graph
from hcvopt.model.pointwise import Pointwise
from hcvopt.solvers.trajectories.curve import Fractions, points_in
from hcvopt.solvers.trajectories.path import Path
from hcvopt.solvers.trajectories.rows import has_plain_rows, rows_of
from hcvopt.solvers.trajectories.sampling import arguments

# Derivatives come from this share of a control's range inside its bounds, as sqrt(u) has none at 0.
INSIDE = 1e-12


class Symbolic(NamedTuple):
    """H = cost + costates . rates + path_prices . excesses, for minimising."""

    inputs: list[ca.SX]  # t, x, u, w, p, costates, prices of the integrals, path_prices
    cost: ca.SX  # the running cost and the priced integrands
    excesses: ca.SX  # positive where a path constraint is violated
    value: ca.SX


class Shape(NamedTuple):
    """How H depends on each control."""

    affine: np.ndarray  # linearly
    nonquadratic: np.ndarray  # by more than a parabola, or with a kink
    coupled: np.ndarray  # together with another
    steering: np.ndarray  # through a path constraint, or its rate of change
    curved_between_kinks: bool  # whether it would be `curved` even without its kinks
    mixed_constraints: bool  # whether any control enters a path constraint itself

    @property
    def curved(self) -> bool:
        """Whether H is more than a sum of parabolas in single controls."""
        return bool(self.nonquadratic.any() or self.coupled.any())


class Parts(NamedTuple):
    """The Hamiltonian's parts, each (cells, points, size)."""

    rates: np.ndarray
    cost: np.ndarray
    excesses: np.ndarray
    slope: np.ndarray  # dH/du
    curvature: np.ndarray  # the diagonal of d2H/du2
    state_slope: np.ndarray  # dH/dx, at which the costates fall


def is_flat(point: Parts) -> np.ndarray:
    """Whether H is nowhere convex in a control within a cell, (cells, controls)."""
    return np.logical_not((point.curvature > 0).any(axis=1))


@per_graph
def symbolic(graph: Graph) -> Symbolic:
    integrands = (c.direction * c.left for c in graph.of_kind("integral"))
    running = ca.vertcat(graph.sign * graph.running, *integrands)
    paths = [c.direction * (c.left - c.right) for c in graph.of_kind("path")]
    excesses = ca.vertcat(ca.SX(0, 1), *paths)
    costates, prices = ca.SX.sym("l", len(graph.states)), ca.SX.sym("v", running.numel() - 1)
    path_prices = ca.SX.sym("m", len(paths))
    cost = ca.dot(ca.vertcat(1, prices), running)
    value = cost + ca.dot(costates, graph.rates) + ca.dot(path_prices, excesses)
    inputs = [graph.t, graph.x, graph.u, graph.w, graph.p, costates, prices, path_prices]
    return Symbolic(inputs, cost, excesses, value)


@per_graph
def shape_of(graph: Graph) -> Shape:
    second = ca.sparsify(ca.hessian(symbolic(graph).value, graph.u)[0])
    rows, columns = map(np.array, second.sparsity().get_triplet())
    controls = np.arange(len(graph.controls))
    slope = ca.gradient(symbolic(graph).value, graph.u)
    # min, max and abs bend H although their second derivative is zero.
    kinked = ca.depends_on(slope, graph.u) and _has_kink_in(graph, slope)
    bent = np.array([ca.depends_on(second[j, j], graph.u[j]) for j in controls.tolist()], bool)
    diagonal, across = (np.isin(controls, rows[(rows == columns) == on]) for on in (True, False))
    # A kink of the controls alone holds them at a level, as a bound does.
    moving = ca.vertcat(graph.t, graph.x, graph.w)
    limits = (c for c in graph.of_kind("path") if not c.kink or ca.depends_on(c.right, moving))
    paths = ca.vertcat(ca.SX(0, 1), *(c.left - c.right for c in limits))
    steered = ca.vertcat(paths, ca.jacobian(paths, graph.x) @ graph.rates)
    steering = np.isin(controls, ca.jacobian_sparsity(steered, graph.u).get_col())
    curved, mixed = bool(bent.any() or across.any()), ca.depends_on(paths, graph.u)
    return Shape(~diagonal, bent | kinked, across, steering, curved, mixed)


def may_bend_down(graph: Graph, path: Path, concave: bool) -> bool:
    """Whether H may have a lower minimum elsewhere in the box, as a convex quadratic cannot."""
    shape = shape_of(graph)
    curved = shape.curved_between_kinks if path.convex_kinks else shape.curved
    return curved or concave


def _has_kink_in(graph: Graph, slope: ca.SX) -> bool:
    function = ca.Function("f", symbolic(graph).inputs, [slope])
    nodes, kinks = function.instructions_sx(), (ca.OP_SIGN, ca.OP_LE, ca.OP_LT)
    found = [
        nodes[k] for k in range(function.n_instructions()) if function.instruction_id(k) in kinks
    ]
    return ca.depends_on(ca.vertcat(ca.SX(0, 1), *found), graph.u)


@per_graph
def parts_of(graph: Graph) -> Vectorised:
    inputs, cost, excesses, value = symbolic(graph)
    slope, state_slope = ca.gradient(value, graph.u), ca.gradient(value, graph.x)
    curvature = ca.diag(ca.jacobian(slope, graph.u)) if graph.controls else ca.SX(0, 1)
    return Vectorised(inputs, [graph.rates, cost, excesses, slope, curvature, state_slope])


@per_graph
def value_of(graph: Graph) -> Pointwise:
    return Vectorised(symbolic(graph).inputs, [symbolic(graph).value])


class Along:
    """A Path at some fractions of each cell, and the Hamiltonian there."""

    def __init__(self, core: Core, path: Path, fractions: Fractions) -> None:
        self.core = core = core.with_decisions(path.decisions)
        self.edges = path.edges
        self.low, self.high = core.bounds
        self.times = points_in(path.edges, fractions)
        self.states, self.costates = path.states.within(fractions), path.costates.within(fractions)
        self.controls = path.controls.within(fractions).clip(self.low, self.high)
        self.path_prices = path.path_prices.within(fractions)
        self._prices = path.prices[: len(core.graph.of_kind("integral"))]
        if len(self._prices) and not has_plain_rows(core.graph):
            self._prices = path.prices[rows_of(core, path.horizon).of_cells(path.edges)][:, None]

    def inputs(self, controls: np.ndarray | None = None) -> list[np.ndarray]:
        controls = self.controls if controls is None else controls
        given = arguments(self.core, self.times, self.states, controls)
        return [*given, self.costates, self._prices, self.path_prices]

    def parts(self, controls: np.ndarray | None = None) -> Parts:
        controls = self.controls if controls is None else controls
        point = Parts(*parts_of(self.core.graph)(*self.inputs(controls)))
        if not shape_of(self.core.graph).nonquadratic.any():
            return point
        hair = INSIDE * np.minimum(self.high - self.low, 1.0)
        inside = controls.clip(self.low + hair, self.high - hair)
        inner = Parts(*parts_of(self.core.graph)(*self.inputs(inside)))
        return point._replace(slope=inner.slope, curvature=inner.curvature)

    def value(self, controls: np.ndarray | None = None) -> np.ndarray:
        """H (..., cells, points), under other controls if they are given."""
        return value_of(self.core.graph)(*self.inputs(controls))[0][..., 0]

    def newton_step(self, point: Parts) -> np.ndarray:
        """The move of each control to its minimum of H, where H is convex in it."""
        convex = point.curvature > 0
        step = -point.slope / np.where(convex, point.curvature, np.inf)
        return (self.controls + step).clip(self.low, self.high) - self.controls


@per_graph
def _transversality(graph: Graph) -> Pointwise:
    """The slopes of what is charged at one instant, with a weight on each of its parts."""
    parts = [
        c.direction * ((c.kind == "terminal") * c.left - c.right)
        for c in graph.of_kind("integral", "terminal")
    ]
    weights = ca.SX.sym("v", len(parts) + 1)
    charge = ca.dot(weights, ca.vertcat(*parts, graph.sign * graph.terminal))
    slopes = [ca.gradient(charge, graph.x), with_limits(ca.gradient(charge, graph.p))]
    return Pointwise([*symbolic(graph).inputs[:5], weights], slopes)


def end_slopes(core: Core, along: Along, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slopes of the terminal cost, and of the priced rows where they end.

    Those in the states, (cells, states), are how far the costates drop at the end of each cell.
    Those in `p` are summed. The last point of `along` must be the end of its cell.
    """
    rows, cells = rows_of(core, along.edges[-1]), len(along.edges) - 1
    weights = np.zeros((cells, len(core.graph.of_kind("integral", "terminal")) + 1))
    weights[rows.edges_in(along.edges)[1] - 1, rows.constraint], weights[-1, -1] = prices, 1.0
    charged = weights.any(axis=1)
    ends = [part[charged, -1] if part.ndim > 1 else part for part in along.inputs()[:5]]
    drops = np.zeros((cells, len(core.states)))
    drops[charged], by_values = _transversality(core.graph)(*ends, weights[charged])
    return drops, by_values.sum(axis=0)


def trial_levels(core: Core) -> np.ndarray:
    """Constant policies to start from, (policies, controls)."""
    return levels_within(*core.bounds)


def first_levels(core: Core) -> np.ndarray:
    """The trial levels with their quarters, which every first guess simulates."""
    return _first_levels(*(side.tobytes() for side in core.bounds)).copy()


@lru_cache(maxsize=64)
def _first_levels(low: bytes, high: bytes) -> np.ndarray:
    return with_quarters(levels_within(np.frombuffer(low), np.frombuffer(high)))


def levels_within(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Distinct points of a box: at rest, midway, and both ends. An open end is one from rest."""
    rest = np.clip(0.0, low, high)
    top, bottom = (np.where(np.isfinite(e), e, rest + s) for e, s in ((high, 1), (low, -1)))
    levels = np.array([rest, (top + bottom) / 2, top, bottom])
    distinct = dict.fromkeys(map(tuple, levels.tolist()))
    return np.array(list(distinct)).reshape(len(distinct), len(low))


def with_quarters(levels: np.ndarray) -> np.ndarray:
    """These levels, and two more between their extremes, where suppression often begins to pay."""
    low, high = levels.min(axis=0), levels.max(axis=0)
    return np.vstack([levels, (3 * low + high) / 4, (low + 3 * high) / 4])

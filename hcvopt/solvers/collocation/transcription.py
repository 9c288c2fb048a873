"""Radau collocation of degree 3 as a scaled nonlinear program.

Times, values and scales are parameters, so one program serves every mesh with the same Layout.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from hcvopt.model.derivation import Derivation
from hcvopt.model.graph import SYMBOLIC_LOCK, Graph, per_graph
from hcvopt.solvers.collocation.ipopt import solver_of
from hcvopt.solvers.collocation.layout import Layout
from hcvopt.solvers.collocation.nlp import Term, Triplets, Use, assembled
from hcvopt.solvers.refinement.scaling import Scales
from hcvopt.solvers.trajectories.radau import SLOPES

# Each takes some megabytes. A solve meets up to ten, and a loop of solves the same ones again.
_PROGRAMS_KEPT = 48


class Terms(NamedTuple):
    point: Term  # the cost; the equations, the integrands and the path constraints
    ends: dict[tuple[int, ...], Term]  # by the constraints that share their dates
    final: Term  # the terminal cost
    start: Term  # the initial states that decisions set


class _Symbols:
    """A point's variables and data, and the graph's expressions in them.

    Its data are its time, its cell's width and its inputs, then how fast each grows with the
    horizon, then its quadrature weight.
    """

    def __init__(self, graph: Graph, derivation: Derivation, free: bool) -> None:
        n, m, k = len(graph.states), len(graph.controls), len(graph.decisions)
        sizes = n, m, 1, 1, len(graph.constraints), k
        self.scales = scales = Scales(*(ca.SX.sym("s", size) for size in sizes))
        self.x, u, self.decisions, growth = (ca.SX.sym("z", size) for size in (n, m, k, int(free)))
        base, rate = (ca.SX.sym("d", 2 + len(graph.inputs)) for _ in range(2))
        self.weight, stated = ca.SX.sym("q"), ca.SX.sym("v", n + graph.p.numel())
        self.variables = ca.vertcat(self.x, u, self.decisions, growth)
        self.data, self.shared = ca.vertcat(base, rate, self.weight), ca.vertcat(stated, *scales)

        values = ca.SX(stated)
        if k:
            values[graph.decision_slots] = self.decisions * scales.decisions
            values = ca.substitute(derivation.chosen, ca.vertcat(graph.x, graph.p), values)
        self.x0, p = ca.vertsplit(values, [0, n, values.numel()])
        clock = base + rate * growth * scales.horizon if free else base
        time, self.width, inputs = ca.vertsplit(clock, [0, 1, 2, clock.numel()])
        self._old = [graph.t, graph.x, graph.u, graph.w, graph.p]
        self._new = [time, self.x * scales.states, u * scales.controls, inputs, p]

    def term(self, cost: Any, constraints: list[ca.SX], convex: range = range(0)) -> Term:
        parts = [ca.SX(cost) / self.scales.cost, ca.vertcat(ca.SX(0, 1), *constraints)]
        cost, rows = ca.substitute(parts, self._old, self._new)
        return Term(self.variables, self.data, self.shared, cost, rows, convex)


@per_graph
def _terms(graph: Graph, derivation: Derivation, free: bool, convex: bool) -> Terms:
    at = _Symbols(graph, derivation, free)
    span, n = at.width * at.weight, len(graph.states)
    inner = [at.width * graph.rates / at.scales.states]
    ends: dict[tuple[bool, float | None], dict[int, ca.SX]] = {}
    for i, constraint in enumerate(graph.constraints):
        unit = constraint.direction / at.scales.constraints[i]
        excess = unit * (constraint.left - constraint.right)
        if constraint.kind == "integral":
            inner.append(unit * span * constraint.left)
            excess = -unit * constraint.right
        if constraint.kind == "path":
            inner.append(excess)
        else:
            ends.setdefault((constraint.per_period, constraint.time), {})[i] = excess
    decided = [] if graph.steady_start else derivation.decided_states
    return Terms(
        at.term(
            graph.sign * span * graph.running, inner, range(n, n + len(graph.controls) * convex)
        ),
        {tuple(group): at.term(0, list(group.values())) for group in ends.values()},
        at.term(graph.sign * graph.terminal, []),
        at.term(0, [at.x[i] - at.x0[i] / at.scales.states[i] for i in decided]),
    )


@lru_cache(maxsize=_PROGRAMS_KEPT)
def program(
    graph: Graph, derivation: Derivation, layout: Layout, convex: bool, options: tuple
) -> ca.Function:
    """The solver, with `options` as pairs for IPOPT."""
    with SYMBOLIC_LOCK:
        return solver_of(*transcribed(graph, derivation, layout, convex), dict(options))


def transcribed(
    graph: Graph, derivation: Derivation, layout: Layout, convex: bool
) -> tuple[dict[str, ca.MX], dict[str, ca.Function]]:
    """The program and its derivatives, as `nlp.assembled` gives them.

    `convex` hides negative curvature in the controls. No interior optimum has any.
    """
    points = 3 * layout.cells
    constants = np.tile(np.append(layout.decisions, layout.horizon), (points, 1))
    controls = layout.controls.reshape(points, -1)
    columns = np.hstack([layout.states[1:], controls, constants])
    inner = np.concatenate([layout.equations, layout.integrals, layout.paths], axis=-1)
    nodes = layout.states[3 * np.arange(layout.cells)[:, None] + np.arange(4)]
    down, across, slopes = np.broadcast_arrays(
        layout.equations[:, :, None], nodes[:, None], -SLOPES[..., None]
    )
    with SYMBOLIC_LOCK:
        terms = _terms(graph, derivation, bool(layout.horizon.size), convex)
        data_size, shared_size = (terms.point.functions["cost"].nnz_in(i) for i in (1, 2))
        parameters = ca.MX.sym("p", shared_size + data_size * points)
        shared = parameters[:shared_size]
        data = ca.reshape(parameters[shared_size:], data_size, points)
        first = np.hstack([layout.states[:1], controls[:1], constants[:1]])
        uses = [
            Use(terms.point, columns, inner.reshape(points, -1), data, shared),
            Use(terms.final, columns[-1:], np.empty((1, 0), int), data[:, -1], shared),
            Use(terms.start, first, layout.starts[None], data[:, 0], shared),
        ]
        for group, term in terms.ends.items():
            rows = np.column_stack([np.flatnonzero(layout.owners == i) for i in group])
            where = 3 * layout.last_edges[rows[:, 0]] - 1
            dated = data[:, where.tolist()]
            uses.append(Use(term, columns[where], layout.rows[rows], dated, shared))
        linear = Triplets(down, across, ca.DM(slopes.ravel()))
        return assembled(layout.shape, parameters, uses, linear)

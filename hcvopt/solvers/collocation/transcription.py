"""Radau collocation of degree 3 as a scaled nonlinear program.

Its variables are the states at time 0 and at each cell's three points, the controls' variables,
and the horizon if it is free. Its constraints are the equations at each point, the integral and
terminal constraints, and the path constraints at each point. Times, values and scales are
parameters, so one program serves every mesh with the same count of cells and the same ties.
"""

from functools import lru_cache

import casadi as ca
import numpy as np

from hcvopt.codegen.programs import excesses, integrands
from hcvopt.model.graph import SYMBOLIC_LOCK, Graph, per_graph
from hcvopt.solvers.collocation.nlp import Term, Triplets, Use, ipopt
from hcvopt.solvers.optimality.hamiltonian import symbolic
from hcvopt.solvers.refinement.scaling import Scales
from hcvopt.solvers.trajectories.curve import Fractions, basis, quadrature

RADAU: Fractions = (0.4 - 0.06**0.5, 0.4 + 0.06**0.5, 1.0)
NODES: Fractions = (0.0, *RADAU)
WEIGHTS = quadrature(RADAU)
# From a cubic's values at the nodes to its slopes at the Radau points.
SLOPES = basis(RADAU, 4, True) @ np.linalg.inv(basis(NODES, 4))


@per_graph
def _terms(graph: Graph, free: bool, convex: bool) -> tuple[Term, Term]:
    """The terms at each point and at the horizon.

    A point's data are its time, its cell's width and its inputs, then how fast each grows with the
    horizon, then its quadrature weight.
    """
    n, m, ends = len(graph.states), len(graph.controls), len(graph.of_kind("integral", "terminal"))
    scales = Scales(*(ca.SX.sym("s", size) for size in (n, m, 1, 1, len(graph.constraints))))
    x, u, growth = ca.SX.sym("x", n), ca.SX.sym("u", m), ca.SX.sym("T", int(free))
    base, rate = (ca.SX.sym("d", 2 + len(graph.inputs)) for _ in range(2))
    weight = ca.SX.sym("q")
    time, width, *inputs = (base + rate * growth * scales.horizon if free else base).elements()
    running, at_end = integrands(graph), excesses(graph, ca.SX(integrands(graph).numel(), 1))
    rates, running, paths, terminal, at_end = ca.substitute(
        [graph.rates, running, symbolic(graph).excesses, graph.sign * graph.terminal, at_end],
        [graph.t, graph.x, graph.u, graph.w],
        [time, x * scales.states, u * scales.controls, ca.vertcat(ca.SX(0, 1), *inputs)],
    )
    cost, integrals = ca.vertsplit(width * weight * running, [0, 1, running.numel()])
    of_ends, of_paths = ca.vertsplit(scales.constraints, [0, ends, len(graph.constraints)])
    of_integrals = ca.vertsplit(of_ends, [0, integrals.numel(), ends])[0]
    rows = ca.vertcat(width * rates / scales.states, integrals / of_integrals, paths / of_paths)
    data, shared = ca.vertcat(base, rate, weight), ca.vertcat(graph.p, *scales)
    variables, controls = ca.vertcat(x, u, growth), range(n, n + m * convex)
    return (
        Term(variables, data, shared, cost / scales.cost, rows, controls),
        Term(ca.vertcat(x, growth), data, shared, terminal / scales.cost, at_end / of_ends),
    )


@lru_cache(maxsize=48)
def program(
    graph: Graph, free: bool, convex: bool, cells: int, ties: bytes, options: tuple
) -> ca.Function:
    """The solver. `ties` are the bytes of `Mesh.variables`, and `options` pairs for IPOPT.

    `convex` hides negative curvature in the controls. No interior optimum has any.
    """
    n, points = len(graph.states), 3 * cells
    states = np.arange((points + 1) * n).reshape(points + 1, n)
    controls = states.size + np.frombuffer(ties, np.int64).reshape(points, len(graph.controls))
    size = controls.max(initial=states.size - 1) + 1 + free
    horizon = np.full((points, int(free)), size - 1)

    equations = states[:-1]
    ends = equations.size + np.arange(len(graph.of_kind("integral", "terminal")))
    integrals = np.tile(ends[: len(graph.of_kind("integral"))], (points, 1))
    paths = np.arange(points * len(graph.of_kind("path"))).reshape(points, -1)
    paths += equations.size + len(ends)

    nodes = states[3 * np.arange(cells)[:, None] + np.arange(4)]
    rows, columns, slopes = np.broadcast_arrays(
        equations.reshape(cells, 3, 1, n), nodes[:, None], -SLOPES[..., None]
    )
    with SYMBOLIC_LOCK:
        point, end = _terms(graph, free, convex)
        data_size, shared_size = (point.functions["cost"].nnz_in(i) for i in (1, 2))
        parameters = ca.MX.sym("p", shared_size + data_size * points)
        shared = parameters[:shared_size]
        data = ca.reshape(parameters[shared_size:], data_size, points)
        inner = np.hstack([states[1:], controls, horizon]), np.hstack([equations, integrals, paths])
        last = np.hstack([states[-1:], horizon[:1]]), ends[None]
        return ipopt(
            (equations.size + len(ends) + paths.size, size),
            parameters,
            [Use(point, *inner, data, shared), Use(end, *last, data[:, -1], shared)],
            Triplets(rows, columns, ca.DM(slopes.ravel())),
            dict(options),
        )

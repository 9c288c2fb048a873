"""The time-scaling transformation: real time runs at a pace that the solver chooses."""

import casadi as ca
import numpy as np

from hcvopt.model.graph import Graph
from hcvopt.solvers.trajectories.curve import Curve
from hcvopt.solvers.trajectories.path import Path


def scale_time(graph: Graph, clock: ca.SX, real: ca.SX, pace: ca.SX) -> None:
    """In a graph that is still being made, read `real` for the `clock`, and accrue at that pace."""

    def at_real(value: ca.SX) -> ca.SX:
        return ca.substitute(value, clock, real)

    graph.rates, graph.running = pace * at_real(graph.rates), pace * at_real(graph.running)
    graph.terminal = at_real(graph.terminal)
    graph.constraints = tuple(
        c._replace(
            left=at_real(c.left) * (pace if c.kind == "integral" else 1), right=at_real(c.right)
        )
        for c in graph.constraints
    )


def in_real_time(path: Path, edges: np.ndarray) -> Path:
    """The path with its cells moved to these edges. A price per unit of time follows the pace."""
    paces = (np.diff(edges) / np.diff(path.edges))[:, None, None]
    states, controls, costates = (Curve(edges, curve.coefficients) for curve in path[:3])
    path_prices = Curve(edges, path.path_prices.coefficients / paces)
    return path._replace(
        states=states, controls=controls, costates=costates, path_prices=path_prices
    )

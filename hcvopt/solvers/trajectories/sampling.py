"""Evaluate any expression in a problem's names at given points."""

from collections.abc import Sequence
from functools import lru_cache

import casadi as ca
import numpy as np

from hcvopt.codegen.vectorised import Vectorised
from hcvopt.model.core import Core
from hcvopt.model.graph import SYMBOLIC_LOCK, Graph, per_graph
from hcvopt.model.pointwise import Pointwise


@lru_cache(maxsize=256)
def _function(graph: Graph, expressions: tuple[str, ...]) -> Pointwise:
    with SYMBOLIC_LOCK:
        values = ca.vertcat(*(graph.array(text).cells for text in expressions))
        return Pointwise([graph.t, graph.x, graph.u, graph.w, graph.p], [values])


def _of_point(graph: Graph, *outputs: ca.SX) -> Vectorised:
    return Vectorised([graph.t, graph.x, graph.u, graph.w, graph.p], outputs)


def _sides(graph: Graph) -> list[ca.SX]:
    return [
        ca.vertcat(ca.SX(0, 1), *(getattr(constraint, side) for constraint in graph.constraints))
        for side in ("left", "right")
    ]


@per_graph
def rates_of(graph: Graph) -> Pointwise:
    return _of_point(graph, graph.rates)


@per_graph
def sides_of(graph: Graph) -> Vectorised:
    """The left and the right of each constraint."""
    return _of_point(graph, *_sides(graph))


@per_graph
def effects_and_sides(graph: Graph) -> Vectorised:
    """In one array: how each control moves the rates, then the lefts, then the rights."""
    return _of_point(graph, ca.vertcat(ca.vec(ca.jacobian(graph.rates, graph.u)), *_sides(graph)))


def arguments(core: Core, t: np.ndarray, x: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
    """What a Pointwise of a graph's t, x, u, w and p takes."""
    return [t[..., None], x, u, core.inputs_at(t), core.p]


def evaluate(
    core: Core,
    expressions: Sequence[str],
    t: np.ndarray,
    x: np.ndarray,
    u: np.ndarray,
    p: np.ndarray | None = None,
) -> np.ndarray:
    """Values (..., expressions) at times (...), states, controls and parameters (..., each).

    An expression with indices gives a value for each of its cells.
    """
    given = arguments(core, *(np.asarray(array, float) for array in (t, x, u)))
    if p is not None:
        given[-1] = np.asarray(p, float)
    return _function(core.graph, tuple(expressions))(*given)[0]

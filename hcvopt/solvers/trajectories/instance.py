"""A Core, as the kernels on arrays take it."""

import casadi as ca
import numpy as np

from hcvopt.model.core import Core
from hcvopt.model.graph import Graph, per_graph
from hcvopt.solvers.trajectories.curve import NO_COLUMNS, Curve
from hcvopt.solvers.trajectories.rows import rows_of
from hcvopt.solvers.trajectories.sampling import sides_of
from hcvopt_kernels.refinement.instance import Instance
from hcvopt_kernels.refinement.violations import Constraints


def instance_of(core: Core, horizon: float | None = None) -> Instance:
    """With its rows over the core's horizon, or over the one that a solver chose."""
    inputs = _inputs_of(core) if core.tables else NO_COLUMNS
    return Instance(len(core.states), core.values, *core.bounds, inputs, rows_of(core, horizon))


def _inputs_of(core: Core) -> Curve:
    knots = np.unique(np.concatenate([table.times for table in core.tables]))
    edges = np.append(knots, knots[-1] + max(abs(knots[-1]), 1.0))
    levels, stepped = core.inputs_at(edges), [table.stepped for table in core.tables]
    rises = np.where(stepped, 0.0, np.diff(levels, axis=0))
    return Curve(edges, np.stack([levels[:-1], rises], axis=1))


@per_graph
def constraints_of(graph: Graph) -> Constraints:
    directions = np.array([constraint.direction for constraint in graph.constraints], float)
    equality = np.array([constraint.equality for constraint in graph.constraints], bool)
    moved = [c.kink or ca.depends_on(c.left - c.right, graph.u) for c in graph.constraints]
    smooth = ~(equality | np.array(moved, bool))
    counts = len(graph.of_kind("integral")), len(graph.of_kind("integral", "terminal"))
    return Constraints(sides_of(graph).formulas, directions, equality, smooth, *counts)

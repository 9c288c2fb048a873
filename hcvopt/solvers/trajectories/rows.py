"""The rows of the integral and terminal constraints: one for each stretch of time, or date.

A row reads `direction * (left - right) <= 0`, or `== 0`. There `left` is integrated from the row's
start to its end or, where those are equal, taken just before the end. Each row has one price.
"""

from functools import lru_cache
from itertools import pairwise

import numpy as np

from hcvopt.model.core import Core
from hcvopt.model.graph import Graph, per_graph
from hcvopt.solvers.trajectories.curve import divided
from hcvopt_kernels.refinement import instance


class Rows(instance.Rows):
    __slots__ = ()

    def edges_in(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At which of these edges each row starts, and at which it ends."""
        if not len(self.constraint):
            return self.constraint, self.constraint
        first, last = np.rint(np.interp([self.start, self.end], edges, np.arange(len(edges))))
        return first.astype(int), np.maximum(last, 1).astype(int)

    def of_cells(self, edges: np.ndarray) -> np.ndarray:
        """The row of each integral constraint to which each cell adds, (cells, constraints)."""
        middles = (edges[:-1] + edges[1:]) / 2
        _, firsts, counts = np.unique(
            self.constraint[self.start < self.end], return_index=True, return_counts=True
        )
        found = np.tile(firsts, (len(middles), 1))
        if (periodic := counts > 1).any():
            first, count = firsts[periodic][0], counts[periodic][0]
            found[:, periodic] += np.searchsorted(self.end[first : first + count - 1], middles)[
                :, None
            ]
        return found


def rows_of(core: Core, horizon: float | None = None) -> Rows:
    """The rows over the core's horizon, or over the one that a solver chose."""
    return _rows(core.graph, core.periods, float(core.horizon if horizon is None else horizon))


@lru_cache(maxsize=32)
def _rows(graph: Graph, periods: int | tuple[float, ...] | None, horizon: float) -> Rows:
    rows: list[tuple[float, ...]] = []
    for i, constraint in enumerate(graph.of_kind("integral", "terminal")):
        if constraint.per_period:
            rows += [(i, *stretch) for stretch in pairwise(divided(horizon, periods or 1))]
        elif constraint.kind == "integral":
            rows.append((i, 0.0, horizon))
        else:
            date = min(constraint.time or np.inf, horizon)
            rows.append((i, date, date))
    places, start, end = np.reshape(rows, (-1, 3)).T
    return Rows(places.astype(int), start, end)


@per_graph
def has_plain_rows(graph: Graph) -> bool:
    """Whether each constraint is one row that ends at the horizon."""
    return not any(c.per_period or c.time is not None for c in graph.constraints)


def can_be_missed(graph: Graph) -> bool:
    """Whether any constraint can. Those that stand for the branches of a kink always hold."""
    return not all(constraint.kink for constraint in graph.constraints)


def owners_of(core: Core, horizon: float | None = None) -> np.ndarray:
    """The place among the graph's constraints of each row, then of each path constraint."""
    count, paths = len(core.graph.constraints), len(core.graph.of_kind("path"))
    return np.append(rows_of(core, horizon).constraint, np.arange(count - paths, count))


def row_labels(core: Core, horizon: float | None = None) -> list[str]:
    """In the user's times: `per_period 2025: spend <= budget`. Path constraints follow the rows."""
    graph, labels = core.graph, []
    for place, start, _ in zip(*rows_of(core, horizon), strict=True):
        constraint = graph.constraints[place]
        when = f" {start + graph.start_time:.10g}" * constraint.per_period
        labels.append(constraint.label.replace(":", f"{when}:", 1))
    return labels + [constraint.label for constraint in graph.of_kind("path")]

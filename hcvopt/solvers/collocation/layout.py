"""Where each variable and each constraint stands in the nonlinear program."""

import math

import numpy as np

from hcvopt.model.core import Core
from hcvopt.solvers.trajectories.mesh import Mesh
from hcvopt.solvers.trajectories.rows import rows_of


class Layout:
    """Arrays of positions. Two are equal if one program serves both, whatever their times.

    The variables are `states` (at time 0 and at each point), `controls` (cells, 3, controls),
    `decisions`, and the growth of the `horizon` if it is free. The constraints are `equations` and
    `paths` (cells, 3, each), the `rows`, and `starts` for the states that are `decided`.
    """

    def __init__(self, core: Core, mesh: Mesh, free: bool) -> None:
        graph, n, rows = core.graph, len(core.states), rows_of(core, mesh.edges[-1])
        self.cells = cells = len(mesh.held)
        self.ties = mesh.variables()
        self.decided = [] if graph.steady_start else core.derivation.decided_states
        self.owners, self.last_edges = rows.constraint, rows.edges_in(mesh.edges)[1]

        (self.states, levels, self.decisions, self.horizon), size = _numbered(
            (3 * cells + 1, n), (self.ties.max(initial=-1) + 1,), (len(graph.decisions),), (free,)
        )
        (self.equations, self.rows, self.paths, self.starts), count = _numbered(
            (cells, 3, n),
            self.owners.shape,
            (cells, 3, len(graph.of_kind("path"))),
            (len(self.decided),),
        )
        self.controls, self.shape = levels[self.ties], (count, size)
        self.integrals = np.repeat(self.rows[rows.of_cells(mesh.edges)][:, None], 3, axis=1)
        self._key = (
            cells,
            free,
            self.ties.tobytes(),
            self.owners.tobytes(),
            self.last_edges.tobytes(),
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Layout) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def _numbered(*shapes: tuple[int, ...]) -> tuple[list[np.ndarray], int]:
    """Consecutive numbers in arrays of these shapes, and how many there are."""
    arrays, count = [], 0
    for shape in shapes:
        size = math.prod(shape)
        arrays.append(np.arange(count, count + size).reshape(tuple(map(int, shape))))
        count += size
    return arrays, int(count)

"""Meshes: cells in time, and which values of the controls are one variable."""

from typing import NamedTuple

import numpy as np

from hcvopt.model.core import Core
from hcvopt.solvers.trajectories.curve import divided, merged, subdivided
from hcvopt.solvers.trajectories.options import Division, Options, increasing_times
from hcvopt.solvers.trajectories.rows import has_plain_rows, rows_of
from hcvopt.solvers.trajectories.timeline import timeline


class Mesh(NamedTuple):
    """Each control has three values in a cell, or one where it is held."""

    edges: np.ndarray
    held: np.ndarray  # (cells, controls)
    period: np.ndarray | None = None  # (cells,) those of one period share their held controls

    @property
    def widths(self) -> np.ndarray:
        return self.edges[1:] - self.edges[:-1]

    def split(self, pieces: np.ndarray | int) -> "Mesh":
        period = None if self.period is None else np.repeat(self.period, pieces)
        return Mesh(subdivided(self.edges, pieces), np.repeat(self.held, pieces, axis=0), period)

    def variables(self, joined: np.ndarray | bool = False) -> np.ndarray:
        """Which variable each value is, (cells, 3, controls), numbered control by control.

        At the inner edges that are `joined`, a cell's first value is its neighbour's last.
        """
        fresh = np.repeat(~self.held.T[:, :, None], 3, axis=2)
        fresh[:, 0, 0] = True
        if self.period is None:
            fresh[:, 1:, 0] = ~(joined & fresh[:, 1:, 1] & fresh[:, :-1, 1])
        else:
            fresh[:, 1:, 0] |= np.diff(self.period) > 0
        return np.ascontiguousarray(np.cumsum(fresh).reshape(fresh.shape).transpose(1, 2, 0)) - 1

    def tied_totals(self, values: np.ndarray) -> np.ndarray:
        """For each of the controls' values, the sum over those that are one variable with it."""
        if not self.held.any():
            return values + np.zeros((len(self.held), 3, self.held.shape[1]))
        ties = self.variables()
        return np.bincount(ties.ravel(), np.broadcast_to(values, ties.shape).ravel())[ties]

    def tied_means(self, values: np.ndarray, spans: np.ndarray) -> np.ndarray:
        """The mean over time of those values, where each stands for its span."""
        return self.tied_totals(values * spans) / self.tied_totals(spans)


class Stretch(NamedTuple):
    """A free horizon from `low` to `high`. The cells after `anchor` stretch with it."""

    low: float
    high: float
    anchor: float = 0.0

    def rates(self, edges: np.ndarray) -> np.ndarray:
        """How far each edge moves when the horizon grows by one."""
        return np.maximum(edges - self.anchor, 0) / (edges[-1] - self.anchor)


def mesh_on(core: Core, options: Options, edges: np.ndarray, held: np.ndarray) -> Mesh:
    """A mesh on these edges, which include the periods'. `held` says which controls are."""
    shape = len(edges) - 1, len(core.controls)
    if options.periods is None:
        return Mesh(edges, np.broadcast_to(held, shape))
    changes = period_edges(core, options.periods)
    return Mesh(
        edges, np.ones(shape, bool), np.searchsorted(changes, edges[:-1] / 2 + edges[1:] / 2)
    )


def required_edges(core: Core, options: Options) -> np.ndarray:
    """The edges that every mesh has, and with a given mesh all that it has."""
    line = timeline(core)
    edges = [line.edges if options.mesh is None else _edges_of(core, options.mesh, "mesh")]
    if options.periods is not None:
        edges.append(period_edges(core, options.periods))
    if not has_plain_rows(core.graph):
        edges.append(rows_of(core).end)
    return merged(line.knots, *edges)


def period_edges(core: Core, periods: Division) -> np.ndarray:
    return _edges_of(core, periods, "periods")


def _edges_of(core: Core, division: Division, place: str) -> np.ndarray:
    if isinstance(division, tuple):
        increasing_times(division, place, core.horizon)
    return divided(core.horizon, division)

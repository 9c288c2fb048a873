"""The trajectories behind a Solution's tables."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hcvopt.codegen.entries import address, entry
from hcvopt.solvers.trajectories.curve import Curve, merged
from hcvopt.solvers.trajectories.path import Path

ROWS = 200
_LEAST_JUMP = 1e-3  # of a control's peak, to get a row on each side


class Detail(NamedTuple):
    """The trajectories of a Solution. A simulation has no `path`. Times count from the start."""

    times: np.ndarray
    states: np.ndarray
    controls: Curve
    path: Path | None = None
    decisions: np.ndarray = np.empty(0)
    dates: np.ndarray | None = None  # the times as the user gave them, which a shift could round

    @classmethod
    def of(cls, path: Path) -> "Detail":
        """Rows at even times, wherever the mesh is much finer, and on both sides of a jump."""
        edges, leaps = np.asarray(path.controls.edges, float), np.zeros(len(path.controls.edges))
        at_rows(path.controls, edges[:0], leaps)
        times = _rows(edges.tobytes(), edges[leaps > _LEAST_JUMP].tobytes()).copy()
        return cls(times, at_rows(path.states, times), path.controls, path, path.decisions)


def at_rows(curve: Curve, times: np.ndarray, leaps: np.ndarray | None = None) -> np.ndarray:
    """As `curve(times)` for rising times, but by a kernel. See hcvopt_kernels.tables."""
    edges, terms = np.array(curve.edges, float), np.require(curve.coefficients, float, "CW")
    table = np.empty((terms.shape[2], len(times)))
    given = address(edges), len(terms), address(terms), *terms.shape[1:], address(times), len(times)
    entry("tabulate", 1)(*given, address(table), address(leaps))
    return table.T


@lru_cache(maxsize=16)
def _rows(edge_bytes: bytes, jump_bytes: bytes) -> np.ndarray:
    """Solves in a loop mostly end on the same mesh."""
    edges, jumps = np.frombuffer(edge_bytes), np.frombuffer(jump_bytes)
    horizon = edges[-1]
    narrow = np.diff(edges) < horizon / (3 * ROWS)
    even = np.arange(ROWS + 1) * horizon / ROWS
    even[-1] = horizon
    times = merged(even, edges[:-1][narrow], jumps, jumps - 1e-9 * horizon)
    # Rounding must not put a jump's own row on its earlier side.
    times[np.searchsorted(times, jumps * (1 + 1e-13), "right") - 1] = jumps
    return times

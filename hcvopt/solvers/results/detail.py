"""The trajectories behind a Solution's tables."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hcvopt.codegen.array_kernels import array_kernel
from hcvopt.solvers.trajectories.curve import Curve, merged
from hcvopt.solvers.trajectories.path import Path
from hcvopt_kernels.refinement.tables import mark_jumps, tabulate

ROWS = 200
_LEAST_JUMP = 1e-3  # of a control's peak, to get a row on each side
_WHAT = "the tables"
_mark_jumps, _tabulate = array_kernel(mark_jumps, _WHAT), array_kernel(tabulate, _WHAT)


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
        (edges, coefficients), marks = path.controls, np.zeros(len(path.controls.edges))
        jumps = edges[marks > 0] if _mark_jumps(coefficients, _LEAST_JUMP, marks) else edges[:0]
        times = _rows(edges.tobytes(), jumps.tobytes()).copy()
        return cls(times, at_rows(path.states, times), path.controls, path, path.decisions)


def at_rows(curve: Curve, times: np.ndarray) -> np.ndarray:
    """As `curve(times)` for rising times, but quicker."""
    table = np.empty((len(times), curve.coefficients.shape[2]), order="F")
    _tabulate(*curve, times, table)
    return table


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

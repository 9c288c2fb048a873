"""The trajectories behind a Solution's tables."""

from typing import NamedTuple

import numpy as np

from hcvopt.solvers.trajectories.curve import ENDS, Curve, merged
from hcvopt.solvers.trajectories.path import Path

ROWS = 200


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
        edges, horizon = path.controls.edges, path.horizon
        ends = path.controls.within(ENDS)
        steps = np.abs(ends[1:, 0] - ends[:-1, 1])
        jumps = edges[1:-1][(steps > 1e-3 * np.abs(ends).max(axis=(0, 1))).any(axis=1)]
        narrow = np.diff(edges) < horizon / (3 * ROWS)
        even = np.arange(ROWS + 1) * horizon / ROWS
        even[-1] = horizon
        times = merged(even, edges[:-1][narrow], jumps, jumps - 1e-9 * horizon)
        # Rounding must not put a jump's own row on its earlier side.
        times[np.searchsorted(times, jumps * (1 + 1e-13), "right") - 1] = jumps
        return cls(times, path.states(times), path.controls, path, path.decisions)

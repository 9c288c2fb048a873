"""The trajectories behind a Solution's tables."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hcvopt.solvers.trajectories.curve import Curve, located, merged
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
        edges, (first, last) = path.controls.edges, _ends(path.controls)
        sizes = np.maximum(np.abs(first), np.abs(last)).max(axis=1, keepdims=True)
        jumps = edges[1:-1][(np.abs(first[:, 1:] - last[:, :-1]) > _LEAST_JUMP * sizes).any(axis=0)]
        times = _rows(_bytes(edges), _bytes(jumps)).copy()
        return cls(times, at_rows(path.states, times), path.controls, path, path.decisions)


def at_rows(curve: Curve, times: np.ndarray) -> np.ndarray:
    """As `curve(times)`, but quicker where several curves share their edges and rows."""
    cells, powers = _places(_bytes(curve.edges), _bytes(times))
    terms = curve.coefficients.shape[1]
    if terms > powers.shape[-1]:
        return curve(times)
    return (powers[..., :terms] @ curve.coefficients.take(cells, axis=0))[:, 0]


@lru_cache(maxsize=4)
def _places(edge_bytes: bytes, time_bytes: bytes) -> tuple[np.ndarray, np.ndarray]:
    """Each row's cell, and the powers of its fraction of that cell, up to the third."""
    cells, fractions = located(np.frombuffer(edge_bytes), np.frombuffer(time_bytes))
    return cells, np.vander(fractions, 4, increasing=True)[:, None]


def _bytes(times: np.ndarray) -> bytes:
    return np.asarray(times, float).tobytes()


def _ends(curve: Curve) -> tuple[np.ndarray, np.ndarray]:
    """Values (columns, cells) at the start of each cell, and at its end."""
    terms = np.ascontiguousarray(curve.coefficients.transpose(1, 2, 0))
    return terms[0], terms.sum(axis=0)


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

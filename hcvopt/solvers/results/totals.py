"""Integrate a formula along a solution, over each of some stretches of time."""

from collections.abc import Callable

import casadi as ca
import numpy as np

from hcvopt.errors import ProblemError
from hcvopt.model.core import Core
from hcvopt.model.graph import SYMBOLIC_LOCK
from hcvopt.solvers.results.detail import Detail
from hcvopt.solvers.simulation.integrate import every_step
from hcvopt.solvers.trajectories.curve import (
    GAUSS,
    GAUSS_WEIGHTS,
    merged,
    points_in,
    subdivided,
)
from hcvopt.solvers.trajectories.forcing import forcing_in
from hcvopt.solvers.trajectories.options import MAX_CELLS, positive
from hcvopt.solvers.trajectories.timeline import traced

# Gauss's rule on a cell, and on each half of it.
_POINTS = (*GAUSS, *(share / 2 for share in GAUSS), *(0.5 + share / 2 for share in GAUSS))
_HALVES = np.concatenate([np.zeros(len(GAUSS)), GAUSS_WEIGHTS / 2, GAUSS_WEIGHTS / 2])
_WHOLE = np.concatenate([GAUSS_WEIGHTS, np.zeros(2 * len(GAUSS))])
# A kink or a jump in a cell is left in an eighth of it after each round, so these reach rounding.
_PIECES, _MAX_ROUNDS = 8, 12


def regular_edges(every: float, horizon: float) -> np.ndarray:
    """Stretches of that length. The last is shorter if the horizon cuts it."""
    every = positive(every, "every")
    if horizon / every > MAX_CELLS:
        raise ProblemError(f"every: {every:g} gives more than the limit of {MAX_CELLS:,} rows.")
    return np.append(np.arange(np.ceil(horizon / every * (1 - 1e-9))) * every, horizon)


def smooth_between(core: Core, detail: Detail, formulas: ca.SX, tol: float) -> np.ndarray:
    """Edges between which neither the solution nor these formulas hide a pulse."""
    with SYMBOLIC_LOCK:
        force = forcing_in(core.graph, formulas)
    steps = detail.path or every_step(core, detail.controls, tol, 1)
    return merged(traced(core, force).edges, steps.edges, detail.controls.edges)


def integrals(
    values_at: Callable[[np.ndarray], np.ndarray], mesh: np.ndarray, edges: np.ndarray, tol: float
) -> np.ndarray:
    """The integrals (stretches, formulas) between `edges`, of what is smooth on most of `mesh`.

    `values_at` takes increasing times. The other cells are cut until they meet `tol`.
    """
    cells = merged(edges, mesh)
    pending, parts, middles, allowed = np.ones(len(cells) - 1, bool), [], [], None
    for rounds_left in reversed(range(_MAX_ROUNDS)):
        times, places = np.unique(points_in(cells, _POINTS)[pending], return_inverse=True)
        values = values_at(times)[places.reshape(-1, len(_POINTS))]
        widths = np.diff(cells)[pending, None]
        fine, coarse = widths * (_HALVES @ values), widths * (_WHOLE @ values)
        allowed = tol * np.abs(fine).mean(axis=0) if allowed is None else allowed
        rough = (np.abs(fine - coarse) > allowed).any(axis=1)
        rough &= rounds_left > 0 and rough.sum() * _PIECES < MAX_CELLS
        parts.append(fine[~rough])
        middles.append((cells[:-1] + np.diff(cells) / 2)[pending][~rough])
        pending[pending] = rough
        if not rough.any():
            break
        pieces = np.where(pending, _PIECES, 1)
        cells, pending = subdivided(cells, pieces), np.repeat(pending, pieces)
    totals = np.zeros((len(edges) - 1, fine.shape[1]))
    np.add.at(totals, np.searchsorted(edges[1:-1], np.concatenate(middles)), np.concatenate(parts))
    return totals

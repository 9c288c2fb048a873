"""Follow a model's flow until it comes to rest.

Newton's method alone would as soon find an unstable or a negative equilibrium, and it fails where
equilibria form a continuum. Implicit Euler steps that grow as the flow slows (pseudo-transient
continuation) go where the model goes, keep its conserved totals, and end as Newton's method.
"""

from contextlib import suppress

import numpy as np

from hcvopt.analysis.frozen import Frozen, tallies

_MAX_STEPS = 400
_UNBOUNDED = 1e30


def settle(model: Frozen, start: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each row ends when only the `free` states move, and whether it is at rest there."""
    x = start.copy()
    at_rest = np.zeros(len(x), dtype=bool)
    if not free.any():
        return x, ~at_rest
    live = ~tallies(model.problem.graph)[free]
    start_size = np.abs(x[:, free][:, live]).max(axis=1, initial=0)
    rows, dt, last_move = np.arange(len(x)), np.zeros(len(x)), np.zeros(len(x))
    with np.errstate(all="ignore"):
        for _ in range(_MAX_STEPS):
            rates, jacobian = model[rows].linearised(x[rows])
            rates, jacobian = rates[:, free], jacobian[:, free][:, :, free]
            sound = np.isfinite(rates).all(axis=1) & np.isfinite(jacobian).all(axis=(1, 2))
            sound &= np.abs(x[rows]).max(axis=1) < _UNBOUNDED
            rows, rates, jacobian = rows[sound], rates[sound], jacobian[sound]
            if not rows.size:
                break
            here = x[rows][:, free]
            size = np.maximum(np.abs(here[:, live]).max(axis=1, initial=0), start_size[rows])
            scale = np.abs(here) + 0.01 * size[:, None] + 1e-300
            dt[rows] = _safe_step(dt[rows], jacobian)
            matrix = np.eye(free.sum()) / dt[rows, None, None] - jacobian
            step = solve_each(matrix, rates)
            trial = x[rows]
            trial[:, free] += step

            defect = model[rows].rates(trial)[:, free] - step / dt[rows, None]
            error = np.abs(solve_each(matrix, defect)) / (scale + np.abs(step))
            overshoots = (here >= 0) & (here + step < -1e-9 * scale) & (rates > -1e-300)
            good = ((error < 0.1) & ~overshoots)[:, live].all(axis=1)
            x[rows[good]] = trial[good]

            move = (np.abs(step) / scale)[:, live].max(axis=1, initial=0)
            # Longer steps than convergence needs would only magnify rounding errors.
            dt[rows] *= np.where(good, np.where(move > 0.02 * last_move[rows], 4, 1), 0.25)
            last_move[rows] = move
            noise = 1e-13 * np.einsum("rij,rj->ri", np.abs(jacobian), scale)
            done = (np.abs(rates) <= noise)[:, live].all(axis=1) & (move < 1e-11)
            at_rest[rows[done]] = True
            rows = rows[~done]
    size = np.maximum(np.abs(x[:, free][:, live]).max(axis=1, initial=0), start_size)
    x[free & (x != start) & (np.abs(x) < 1e-13 * size[:, None])] = 0
    return x, at_rest


def solve_each(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """One linear solve a row. A singular row gives NaN and leaves the others alone."""
    with suppress(np.linalg.LinAlgError):
        return np.linalg.solve(matrices, vectors[..., None])[..., 0]
    regular = np.linalg.slogdet(matrices).sign != 0
    solved = np.full_like(vectors, np.nan)
    solved[regular] = np.linalg.solve(matrices[regular], vectors[regular, :, None])[..., 0]
    return solved


def _safe_step(dt: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """`dt`, or a first step where it is 0, cut so that growth is not mistaken for decay."""
    speed = np.abs(np.diagonal(jacobian, axis1=1, axis2=2)).max(axis=1)
    dt = np.where(dt > 0, dt, 1 / np.where(speed > 0, speed, 1))
    # Gershgorin's bound spares most compartmental models the eigenvalues.
    diagonal = np.diagonal(jacobian, axis1=1, axis2=2)
    bound = (np.abs(jacobian).sum(axis=1) - np.abs(diagonal) + diagonal).max(axis=1)
    doubtful = bound * dt > 0.5
    growth = np.linalg.eigvals(jacobian[doubtful]).real.max(axis=1)
    dt[doubtful] /= np.maximum(1, 2 * growth * dt[doubtful])
    return dt

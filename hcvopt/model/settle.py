"""Follow a model's flow until it comes to rest.

Newton's method alone would as soon find an unstable or a negative equilibrium, and it fails where
equilibria form a continuum. Implicit Euler steps that grow as the flow slows (pseudo-transient
continuation) go where the model goes, keep its conserved totals, and end as Newton's method.
"""

import numpy as np

from hcvopt.model.autonomous import DENSE_STATES, Autonomous, Jacobians

_MAX_STEPS = 400
_UNBOUNDED = 1e30


def settle(
    model: Autonomous, start: np.ndarray, held: np.ndarray, free: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where each row ends when only the `free` states move, and whether it is at rest there."""
    x = start.copy()
    at_rest = np.zeros(len(x), dtype=bool)
    if not free.any():
        return x, ~at_rest
    live = ~model.tallies[free]
    start_size = np.abs(x[:, free][:, live]).max(axis=1, initial=0)
    rows, dt, last_move = np.arange(len(x)), np.zeros(len(x)), np.zeros(len(x))
    with np.errstate(all="ignore"):
        for _ in range(_MAX_STEPS):
            rates, jacobian = model.linearised(x[rows], held[rows])
            rates, jacobian = rates[:, free], jacobian.among(free)
            sound = np.isfinite(rates).all(axis=1) & np.isfinite(jacobian.entries).all(axis=1)
            sound &= np.abs(x[rows]).max(axis=1) < _UNBOUNDED
            rows, rates, jacobian = rows[sound], rates[sound], jacobian.of(sound)
            if not rows.size:
                break
            here = x[rows][:, free]
            size = np.maximum(np.abs(here[:, live]).max(axis=1, initial=0), start_size[rows])
            scale = np.abs(here) + 0.01 * size[:, None] + 1e-300
            dt[rows] = _safe_step(dt[rows], jacobian)
            solve = jacobian.implicit_euler(dt[rows])
            step = solve(rates)
            trial = x[rows]
            trial[:, free] += step

            defect = model.rates(trial, held[rows])[:, free] - step / dt[rows, None]
            error = np.abs(solve(defect)) / (scale + np.abs(step))
            overshoots = (here >= 0) & (here + step < -1e-9 * scale) & (rates > -1e-300)
            good = ((error < 0.1) & ~overshoots)[:, live].all(axis=1)
            x[rows[good]] = trial[good]

            move = (np.abs(step) / scale)[:, live].max(axis=1, initial=0)
            # Longer steps than convergence needs would only magnify rounding errors.
            dt[rows] *= np.where(good, np.where(move > 0.02 * last_move[rows], 4, 1), 0.25)
            last_move[rows] = move
            noise = 1e-13 * jacobian.sizes_times(scale)
            done = (np.abs(rates) <= noise)[:, live].all(axis=1) & (move < 1e-11)
            at_rest[rows[done]] = True
            rows = rows[~done]
    size = np.maximum(np.abs(x[:, free][:, live]).max(axis=1, initial=0), start_size)
    x[free & (x != start) & (np.abs(x) < 1e-13 * size[:, None])] = 0
    return x, at_rest


def _safe_step(dt: np.ndarray, jacobian: Jacobians) -> np.ndarray:
    """`dt`, or a first step where it is 0, cut so that growth is not mistaken for decay."""
    diagonal = jacobian.diagonal()
    speed = np.abs(diagonal).max(axis=1)
    dt = np.where(dt > 0, dt, 1 / np.where(speed > 0, speed, 1))
    if jacobian.size > DENSE_STATES:  # Here the refusal to overshoot 0 must serve alone.
        return dt
    # Gershgorin's bound spares most compartmental models the eigenvalues.
    columns = jacobian.transposed().sizes_times(np.ones_like(diagonal))
    doubtful = (columns - np.abs(diagonal) + diagonal).max(axis=1) * dt > 0.5
    growth = np.linalg.eigvals(jacobian.of(doubtful).dense()).real.max(axis=1)
    dt[doubtful] /= np.maximum(1, 2 * growth * dt[doubtful])
    return dt

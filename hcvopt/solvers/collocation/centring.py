"""Put a warm start on IPOPT's central path, from which it needs two iterations rather than ten.

A coarser mesh misplaces where each control meets its bound. Left there, with no room or with no
multiplier, a few such controls would cut every step short.
"""

import numpy as np

# The barrier is this share of what the mean control has to gain, and no less than the second.
_BARRIER_SHARE, _LEAST_BARRIER = 0.1, 1e-9


@np.errstate(invalid="ignore")
def centred(
    levels: np.ndarray, slopes: np.ndarray, curvatures: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each variable's minimum of its own parabola and a barrier at the nearer bound.

    With it comes that bound's multiplier, positive at the upper. A variable whose parabola has no
    minimum stays, and has a multiplier only if it presses on its bound.
    """
    (low, high), convex = bounds, curvatures > 0
    bends = np.where(convex, curvatures, np.inf)
    target = levels - slopes / bends
    moves = target.clip(low, high) - levels
    gains = -moves * (slopes + curvatures * moves / 2)
    barrier = max(_LEAST_BARRIER, _BARRIER_SHARE * gains.sum() / max(gains.size, 1))

    sides = np.where(target - low < high - target, -1.0, 1.0)
    nearer = np.where(sides < 0, low, high)
    pressure = bends * sides * (target - nearer)
    # The multiplier solves z (z - pressure) = bends * barrier. This form of it spares the rounding.
    larger = (np.abs(pressure) + np.sqrt(pressure**2 + 4 * bends * barrier)) / 2
    multipliers = np.where(pressure > 0, larger, bends * barrier / larger)
    found = np.isfinite(larger) & (high > low)
    moved = np.where(found, nearer - sides * barrier / multipliers, target)
    pressing = np.where(slopes > 0, levels <= low, levels >= high)
    return moved.clip(low, high), np.where(found, sides * multipliers, -slopes * pressing)

"""Profile-likelihood intervals. Every end is sought at once, each in a lane of its own."""

import numpy as np
from scipy import special

from hcvopt.evidence.descent import Descents, descend
from hcvopt.evidence.likelihood import Likelihood
from hcvopt.evidence.search import FINE

LEVEL = 0.95
_EFFORT = FINE._replace(fall=1e-6, iterations=100, damping=1e-4)
_MOST_STEPS = 80
# An end is found when the root of the deviance is this near its cutoff, which is about 2.
_CLOSE = 1e-4
# Or where the profile jumps, when the two sides are this near, as a share of the value's scale.
_ADJACENT = 1e-9
# The longest first step, as such a share. The later ones may treble the distance.
_FIRST_STEP = 0.5


def cutoff(likelihood: Likelihood) -> float:
    """The deviance at an interval's end.

    Chi-squared's is too low where the spread is estimated from few data. Student's makes the
    interval exact for a linear model with normal noise (Bates and Watts's profile t).
    """
    spreads = sum(bool(noise.spread_name) for noise in likelihood.noises)
    if not spreads:
        return float(special.chdtri(1, 1 - LEVEL))
    count = len(likelihood.observations.values)
    freedom = max(count - likelihood.named - (spreads - 1), 1)
    return float(count * np.log1p(special.stdtrit(freedom, (1 + LEVEL) / 2) ** 2 / freedom))


def profile_intervals(likelihood: Likelihood, optima: Descents) -> tuple[np.ndarray, float]:
    """The ends (named, 2), and the lowest cost that was met on the way."""
    k, best, goal = likelihood.named, optima.cost[0], np.sqrt(cutoff(likelihood))
    held, side, rows = np.arange(2 * k) // 2, np.tile([-1.0, 1.0], k), np.arange(2 * k)
    # Each end starts from the outermost optimum that the interval must hold.
    inside = optima.pick(optima.cost <= best + goal**2 / 2)
    inner = inside.pick((side * inside.points[:, held]).argmax(axis=0))
    # From here on, a position is the held unknown times its side, so that it grows outwards.
    first, limit = side * inner.points[rows, held], side * likelihood.bounds[rows % 2, held]
    outer, lowest = np.full(2 * k, np.inf), best
    scale = likelihood.scales(inner.points)[rows, held]
    error = np.sqrt(_covariances(likelihood, inner, held)[rows, held])
    step = np.minimum(goal * error, _FIRST_STEP * scale)
    position, ends, live = np.minimum(first + step, limit), limit.copy(), first < limit
    for _ in range(_MOST_STEPS):
        if not len(now := np.flatnonzero(live)):
            break
        found = _held_at(likelihood, inner.pick(now), held[now], (side * position)[now])
        root = np.sqrt(2 * np.maximum(found.cost - best, 0))
        within, here, lowest = root < goal, position[now], min(lowest, found.cost.min())
        for old, new in zip(inner, found, strict=True):
            old[now[within]] = new[within]
        outer[now] = np.where(within, outer[now], here)
        low, high = (side * inner.points[rows, held])[now], outer[now]
        slope = side[now] * found.gradient[np.arange(len(now)), held[now]] / root
        newton = here + (goal - root) / slope
        reach = np.where(high < np.inf, high, 3 * low - 2 * first[now])
        fallback = np.where(high < np.inf, (low + high) / 2, reach)
        ahead = np.where((newton > low) & (newton < reach), newton, fallback)
        position[now] = np.minimum(ahead, limit[now])
        close = np.abs(root - goal) < _CLOSE
        over = close | (high - low < _ADJACENT * scale[now]) | (low >= limit[now])
        ends[now[over]], live[now[over]] = here[over], False
    ends[live] = np.minimum(outer, limit)[live]  # An end that was not found errs on the wide side.
    return (side * ends).reshape(k, 2), lowest


def _covariances(likelihood: Likelihood, found: Descents, held: np.ndarray) -> np.ndarray:
    """Each row's column of the inverse curvature: the way along which its profile runs."""
    units, scales = np.eye(likelihood.size), likelihood.scales(found.points)
    firm = found.curvature * scales[:, None] * scales[..., None] * (1 + 1e-9 * units) + 1e-3 * units
    return scales * np.linalg.solve(firm, (units[held] * scales)[..., None])[..., 0]


def _held_at(
    likelihood: Likelihood, inner: Descents, held: np.ndarray, levels: np.ndarray
) -> Descents:
    """The best fits with one unknown of each held at a level, from fits that are near."""
    rows, ways = np.arange(len(held)), _covariances(likelihood, inner, held)
    move = (levels - inner.points[rows, held])[:, None]
    along = ways / ways[rows, held, None] * move
    bounds = likelihood.bounds[None].repeat(len(held), axis=0)
    bounds[rows, :, held] = levels[:, None]
    # The others move with it, or else stay where they are: either may miss the valley.
    starts = np.concatenate([inner.points + along, inner.points])
    bounds = np.concatenate([bounds, bounds])
    found = descend(likelihood, starts.clip(bounds[:, 0], bounds[:, 1]), _EFFORT, bounds)
    return found.pick(found.cost.reshape(2, -1).argmin(axis=0) * len(held) + rows)

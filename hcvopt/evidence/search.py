"""Find the best fit without a starting value: screen many points, and descend from the best."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from hcvopt.codegen.entries import LANES
from hcvopt.errors import SolveError
from hcvopt.evidence.descent import Descents, Effort, descend
from hcvopt.evidence.likelihood import Likelihood
from hcvopt.evidence.unknowns import quantile

ROUGH, FINE = Effort(1e-5, 1e-2, 100, 1.0), Effort(1e-9, 1e-9, 200, 1e-6)
# Each start is the best of so many points.
_SCREENED = 4
# The search ends when so many starts reach the best fit: the first number if they are of one
# round and the fit follows the data, or else the second, after `_FEWEST_ROUNDS`.
_PLAIN_MAJORITY, _CONFIRMATIONS = 8, 6
_FEWEST_ROUNDS, _MOST_ROUNDS = 3, 16
# A fit follows a column if it leaves less than this share of the column's variance.
_UNEXPLAINED = 0.25
# Two descents have met if the cost between them would rise by less than this.
_MET = 0.5
# A descent is dropped after so many iterations, if it is further behind than so many full steps.
_PATIENCE, _STEPS_BEHIND = 12, 10
# Optima whose cost exceeds the best by more than this have no weight in intervals or draws.
RIVAL = 10.0
# The early data are fitted first, as they cannot be out of phase: these shares of the times.
_GROWING = 0.25, 0.5
_EARLY = ROUGH._replace(iterations=8)


class Search(NamedTuple):
    optima: Descents  # those that rival the best, each once, and the best first
    starts: int
    agreeing: int  # the starts that reached the best


def search(
    likelihood: Likelihood, seed: int, starts: int | None, progress: Callable[[str], None] | None
) -> Search:
    """Rounds of descents, one in each lane. The values that the problem states are one start."""
    random, found = np.random.default_rng(seed), None
    own = likelihood.predictor.core.values[likelihood.predictor.slots]
    rounds = _MOST_ROUNDS if starts is None else -(-starts // LANES)
    for done in range(rounds):
        count = LANES if starts is None else min(LANES, starts - done * LANES)
        points = _screened(likelihood, random, count, None if done else own)
        if done % 2:
            points = _grown(likelihood, points)
        record = np.inf if found is None else found.cost.min()
        ended = descend(likelihood, points, ROUGH, worthwhile=_Race(record))
        found = ended if found is None else found.joined(ended)
        best = found.cost.argmin()
        agreeing = int(_have_met(found, best).sum())
        if progress:
            progress(f"Fitting: {agreeing} of {len(found.cost)} starts agree")
        if starts is None and _is_enough(likelihood, found.points[best], done + 1, agreeing):
            break
    assert found is not None
    _require_finite(found)
    fine = descend(likelihood.around(found.points[best]), _distinct(found).points, FINE)
    _require_finite(fine)
    return Search(fine if len(fine.cost) == 1 else _distinct(fine), len(found.cost), agreeing)


def _require_finite(found: Descents) -> None:
    if found.cost.min() == np.inf:
        raise SolveError(
            "At every start, the model or a formula that is observed has no finite value or slope.",
            "Simulate it with values from the ranges to see why.",
            "not finite",
        )


class _Race:
    """Drops the descents that can no longer change the outcome."""

    def __init__(self, record: float) -> None:
        self.record = record

    def __call__(self, found: Descents, iteration: int) -> np.ndarray:
        cost = found.cost
        leader = cost.argmin()
        if found.fall[leader] > ROUGH.fall and iteration < _PATIENCE:
            return np.True_  # type: ignore[return-value]
        going = ~_have_met(found, leader)
        going[leader] = True
        if iteration >= _PATIENCE:
            hope = _STEPS_BEHIND * found.fall * (_PATIENCE / iteration) ** 2
            going &= cost - hope < min(cost[leader], self.record) + _MET
        return going


def _have_met(found: Descents, row: int | np.intp) -> np.ndarray:
    """Which descents are in the hollow of this one, or as low and on its level floor."""
    apart = found.points - found.points[row]
    rise = np.vecdot(apart @ found.curvature[row], apart) / 2
    return (found.cost < found.cost[row] + _MET) & (rise < _MET) | (
        np.abs(found.cost - found.cost[row]) < 3 * ROUGH.fall
    )


def _is_enough(likelihood: Likelihood, best: np.ndarray, rounds: int, hits: int) -> bool:
    if rounds >= _FEWEST_ROUNDS:
        return hits >= _CONFIRMATIONS
    return hits >= _PLAIN_MAJORITY and _follows_the_data(likelihood, best)


def _follows_the_data(likelihood: Likelihood, point: np.ndarray) -> bool:
    """Most starts may agree on a level line through a cycle, which is no reason to stop."""
    data, means = likelihood.observations, likelihood.means(likelihood.values(point[None]), 1e-4)[0]
    counts, sums = np.bincount(data.column), np.bincount(data.column, data.values)
    variation = np.bincount(data.column, data.values**2) - sums**2 / counts
    left = np.bincount(data.column, (likelihood.expected(means) - data.values) ** 2)
    return bool((left <= _UNEXPLAINED * variation).all())


@cache
def _lattice_steps(size: int) -> np.ndarray:
    """Multiples of these, modulo 1, fill a cube evenly (Roberts's generalised golden ratio)."""
    ratio = 2.0
    for _ in range(30):
        ratio = (1 + ratio) ** (1 / (size + 1))
    return ratio ** -np.arange(1.0, size + 1)


def _screened(
    likelihood: Likelihood, random: np.random.Generator, count: int, own: np.ndarray | None
) -> np.ndarray:
    """Each start is the best of its own few points, so that not all lie on one plateau."""
    k, coordinates = likelihood.size, likelihood.coordinates
    low, high = np.array([each.usual for each in likelihood.ranges]).T
    shares = (random.random(k) + np.arange(_SCREENED * count)[:, None] * _lattice_steps(k)) % 1
    # A range may be meant evenly or in orders of magnitude, so the starts go from one to the other.
    depth = (np.arange(len(shares)) % count / max(count - 1, 1))[:, None] ** 2
    knees = np.maximum(-low, high) ** (1 - depth) * coordinates.knees**depth
    first, last = np.arcsinh(low / knees), np.arcsinh(high / knees)
    values = knees * np.sinh(first + shares * (last - first))
    for i, each in enumerate(likelihood.ranges):
        if each.prior is not None:
            values[::2, i] = quantile(each.prior, shares[::2, i])
    if own is not None:
        values[0, : len(own)] = own
    values = values.clip(*likelihood.limits)
    cost = likelihood.cost(values, 10 * ROUGH.tol)
    cost[np.isnan(cost)] = np.inf
    if own is not None and cost[0] < np.inf:
        cost[0] = -np.inf
    chosen = cost.reshape(_SCREENED, count).argmin(axis=0) * count + np.arange(count)
    return coordinates.points(values[chosen]).clip(*likelihood.bounds)


def _grown(likelihood: Likelihood, points: np.ndarray) -> np.ndarray:
    for share in _GROWING:
        count = int(share * len(likelihood.observations.times)) + 1
        if (likelihood.observations.moment < count).sum() > likelihood.size:
            points = descend(likelihood.until(count), points, _EARLY).points
    return points


def _distinct(found: Descents) -> Descents:
    """The best descent in each hollow that rivals the best of all."""
    left, kept = found.cost <= found.cost.min() + RIVAL, []
    while left.any() and len(kept) < LANES:
        kept.append(row := np.flatnonzero(left)[found.cost[left].argmin()])
        left &= ~_have_met(found, row)
        left[row] = False
    return found.pick(np.array(kept))

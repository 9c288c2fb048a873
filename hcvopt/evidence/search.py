"""Find the best fit without a starting value: screen many points, and descend from the best."""

from collections.abc import Callable
from functools import lru_cache
from random import Random
from typing import NamedTuple

import numpy as np

from hcvopt.codegen.entries import LANES
from hcvopt.errors import SolveError
from hcvopt.evidence.descent import Descents, Effort, descend
from hcvopt.evidence.likelihood import Likelihood
from hcvopt.evidence.unknowns import quantile

# The first tells the hollows apart. The second places an estimate to 1e-4 of its standard error.
ROUGH, FINE = Effort(1e-5, 1e-2, 200, 0.01), Effort(1e-8, 1e-8, 500, 1e-6)
# Each start is the best of so many points.
_SCREENED = 4
# The search ends when so many starts reach the best fit: the first number if the fit follows the
# data, or else the second, after `_FEWEST_ROUNDS`.
_PLAIN_MAJORITY, _CONFIRMATIONS = 8, 6
_FEWEST_ROUNDS, _MOST_ROUNDS = 3, 16
# A fit follows the data if it leaves less than this share of their variation in time.
_UNEXPLAINED = 0.25
# Two descents agree if their costs are this near, and have met if the cost between them is too.
_AGREED = 0.5
# Optima whose cost exceeds the best by more than this have no weight in intervals or draws.
_RIVAL = 10.0
# Every other round fits the early data first, as those cannot be out of phase: these shares.
_GROWING = 0.25, 0.5
_EARLY = ROUGH._replace(iterations=6)


class Search(NamedTuple):
    optima: Descents  # those that rival the best, each once, and the best first
    starts: int
    agreeing: int  # the starts that reached the best


def search(
    likelihood: Likelihood, seed: int, starts: int | None, progress: Callable[[str], None] | None
) -> Search:
    """Rounds of descents, one in each lane. The values that the problem states are one start."""
    found, record, offset = None, np.inf, _offset(seed, likelihood.size)
    rounds = _MOST_ROUNDS if starts is None else -(-starts // LANES)
    for done in range(rounds):
        count = LANES if starts is None else min(LANES, starts - done * LANES)
        points = _screened(likelihood, offset, done, count)
        if done % 2:
            points = _grown(likelihood, points)
        ended = descend(likelihood, points, ROUGH, record=record)
        found = ended if found is None else found.joined(ended)
        record, best = found.cost[row := found.cost.argmin()], found.points[row]
        agreeing = int(np.count_nonzero(found.cost < record + _AGREED))
        if progress:
            progress(f"Fitting: {agreeing} of {len(found.cost)} starts agree")
        if starts is None and _is_enough(likelihood, best, done + 1, agreeing):
            break
    assert found is not None
    likelihood, rivals = likelihood.around(best), _distinct(found)
    fine = descend(likelihood, found.onward[rivals], FINE)
    if fine.cost.max() == np.inf:  # That step was never tried.
        fine = descend(likelihood, found.points[rivals], FINE)
    if len(fine.cost) > 1 or fine.cost[0] == np.inf:
        fine = fine.pick(_distinct(fine))
    return Search(fine, len(found.cost), agreeing)


def _is_enough(likelihood: Likelihood, best: np.ndarray, rounds: int, agreeing: int) -> bool:
    if rounds >= _FEWEST_ROUNDS:
        return agreeing >= _CONFIRMATIONS
    # Most starts may end against a bound that a ridge leads to. One of 0 only drops a term.
    cornered = np.count_nonzero(((best == likelihood.bounds) * best)[:, : likelihood.named])
    return agreeing >= _PLAIN_MAJORITY and not cornered and _follows_the_data(likelihood, best)


def _follows_the_data(likelihood: Likelihood, point: np.ndarray) -> bool:
    """Most starts may agree on a level line through a cycle, which is no reason to stop."""
    data = likelihood.observations
    means = likelihood.means(likelihood.predict(point[None], ROUGH.tol))[0]
    misses = likelihood.expected(means) - data.values
    levels = np.bincount(data.column, data.values) / np.bincount(data.column)
    changes = data.values - levels[data.column]
    return bool(misses @ misses <= _UNEXPLAINED * (changes @ changes))


@lru_cache
def _lattice(size: int, done: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A round's points (screened, count, size), and a depth from 0 to 1 for each start.

    Modulo 1, the points fill a cube evenly, by Roberts's generalised golden ratio.
    """
    ratio = 2.0
    for _ in range(30):
        ratio = (1 + ratio) ** (1 / (size + 1))
    turns = np.arange(_SCREENED * count).reshape(_SCREENED, count, 1) + _SCREENED * LANES * done
    return turns * ratio ** -np.arange(1.0, size + 1), np.linspace(0, 1, count)[:, None]


@lru_cache
def _offset(seed: int, size: int) -> np.ndarray:
    random = Random(seed)  # NumPy's generator takes as long to seed as a small model to integrate.
    return np.array([random.random() for _ in range(size)])


def _screened(likelihood: Likelihood, offset: np.ndarray, done: int, count: int) -> np.ndarray:
    """A round's starts. Each is the best of its own few points, so not all lie on one plateau."""
    low, high = likelihood.usual
    lattice, depths = _lattice(likelihood.size, done, count)
    shares = (offset + lattice) % 1
    # A range may be meant evenly or in orders of magnitude, so the starts go from one to the other.
    far = np.maximum(-low, high)
    knees = far * (likelihood.knees / far) ** depths
    first, last = np.arcsinh(likelihood.usual[:, None] / knees)
    points = knees * np.sinh(first + shares * (last - first))
    for i, prior in likelihood.priors.items():
        points[:, ::2, i] = quantile(prior, shares[:, ::2, i])
    if not done:
        predictor = likelihood.predictor
        points[0, 0, : likelihood.named] = predictor.core.values[predictor.slots]
    points = np.minimum(np.maximum(points, likelihood.bounds[0]), likelihood.bounds[1])
    cost = likelihood.cost(points.reshape(-1, likelihood.size), 10 * ROUGH.tol)
    cost = np.fmin(cost, np.inf).reshape(_SCREENED, count)
    if not done and cost[0, 0] < np.inf:
        cost[0, 0] = -np.inf
    return points[cost.argmin(axis=0), np.arange(count)]


def _grown(likelihood: Likelihood, points: np.ndarray) -> np.ndarray:
    for share in _GROWING:
        if early := likelihood.until(int(share * len(likelihood.observations.times)) + 1):
            points = descend(early, points, _EARLY).points
    return points.clip(*likelihood.bounds)


def _distinct(found: Descents) -> list[int]:
    """The best descent in each hollow that rivals the best of all, in order."""
    order = found.cost.argsort().tolist()
    if (best := found.cost[order[0]]) == np.inf:
        raise SolveError(
            "At every start, the model or a formula that is observed has no finite value or slope.",
            "Simulate it with values from the ranges to see why.",
            "not finite",
        )
    # One that was stopped on its way down to the best's own level is no optimum.
    behind = found.cost - best
    left = (behind <= _RIVAL) & ((behind < _AGREED) | (np.abs(found.fall - behind) > behind / 2))
    kept: list[int] = []
    for row in order:
        if left[row] and len(kept) < LANES:
            kept.append(row)
            apart = found.points - found.points[row]
            rise = np.vecdot(apart @ found.curvature[row], apart) / 2
            left &= rise > _AGREED + 2 * (found.cost - found.cost[row])
    return kept

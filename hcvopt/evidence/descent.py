"""Descend from many points at once, by Levenberg and Marquardt's method."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hcvopt.codegen.entries import LANES, address, entry, workspace
from hcvopt.evidence.likelihood import Likelihood
from hcvopt_kernels.layout import DESCENT

# The error of a cost, for each observation, in tolerances of the integration.
_NOISE = 10.0
# A descent that gains nothing in so many iterations is at a minimum, though perhaps a kink.
_STALL = 12


class Effort(NamedTuple):
    tol: float  # of the integration
    fall: float  # a descent has converged when a full step promises less
    iterations: int
    damping: float  # at the start


class Descents(NamedTuple):
    """Where each descent stands. The cost is infinite if it never found a finite one."""

    points: np.ndarray
    cost: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray
    fall: np.ndarray  # that a full step promises

    def pick(self, rows: np.ndarray | slice) -> "Descents":
        return Descents(*(part[rows] for part in self))

    def joined(self, others: "Descents") -> "Descents":
        return Descents(*map(np.concatenate, zip(self, others, strict=True)))


def descend(
    likelihood: Likelihood,
    starts: np.ndarray,
    effort: Effort,
    bounds: np.ndarray | None = None,
    worthwhile: Callable[[Descents, int], np.ndarray] | None = None,
) -> Descents:
    """`bounds` (rows, 2, size) replace the likelihood's own, and may hold a coordinate still.

    After so many iterations, `worthwhile` tells which descents should go on.
    """
    count, k = starts.shape
    bounds = likelihood.bounds[None].repeat(count, axis=0) if bounds is None else bounds
    best, trials = np.zeros((2, count, 2 * k + 1 + k * k))
    notes = np.zeros((count, 3))
    best[:, :k], best[:, k], trials[:, :k], notes[:, 0] = starts, np.inf, starts, effort.damping
    curvature = best[:, 2 * k + 1 :].reshape(count, k, k)
    found = Descents(best[:, :k], best[:, k], best[:, k + 1 : 2 * k + 1], curvature, notes[:, 2])

    noise = _NOISE * effort.tol * len(likelihood.observations.values)
    record = np.array([(k, *map(address, (best, trials, bounds, notes)), noise)], DESCENT)
    advance, space = entry("marquardt", LANES), LANES * (3 * k * k + 8 * k + 8)
    live, earlier, stalled = np.arange(count), np.inf, np.zeros(count, bool)
    for iteration in range(1, effort.iterations + 1):
        cost, gradient, curvature = likelihood.expand(trials[live, :k], effort.tol)
        # A descent that has stopped tries the point where it stands, and so stays there.
        points, trials[:] = trials[live, :k], best
        parts = points, cost[:, None], gradient, curvature.reshape(len(live), -1)
        trials[live] = np.concatenate(parts, axis=1)
        advance(address(record), workspace(space), count)
        going = found.fall > effort.fall
        if iteration % _STALL == 0:
            stalled[live] = (found.cost > earlier - effort.fall - noise)[live]
            earlier, going = found.cost.copy(), going & ~stalled
        if worthwhile is not None:
            going &= worthwhile(found, iteration)
        if not len(live := live[going[live]]):
            break
    found.fall[stalled] = 0.0
    return found

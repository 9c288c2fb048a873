"""Descend from many points at once, by Levenberg and Marquardt's method."""

from typing import NamedTuple

import numpy as np

from hcvopt.codegen.entries import LANES, address, entry, workspace
from hcvopt.evidence.likelihood import Likelihood
from hcvopt_kernels.fits.layout import DAMPING, DESCENT, FALL, GOING, NOTES

# The error of a cost, for each observation, in tolerances of the integration.
_NOISE = 10.0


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
    onward: np.ndarray  # where its next step would lead

    def pick(self, rows: np.ndarray | list[int]) -> "Descents":
        return Descents(*(part[rows] for part in self))

    def joined(self, others: "Descents") -> "Descents":
        return Descents(*map(np.concatenate, zip(self, others, strict=True)))


def descend(
    likelihood: Likelihood,
    starts: np.ndarray,
    effort: Effort,
    bounds: np.ndarray | None = None,
    record: float | None = None,
) -> Descents:
    """`bounds` (rows, 2, size) replace the likelihood's own, and may hold an unknown still.

    Given a `record`, the descents race: one stops when it joins the leader, or cannot win.
    """
    count, k = starts.shape
    bounds = likelihood.bounds[None].repeat(count, axis=0) if bounds is None else bounds
    best, trials = both = np.zeros((2, count, 2 * k + 1 + k * k))
    both[:, :, :k], best[:, k] = starts, np.inf
    notes = np.zeros((count, NOTES))
    # The first point counts as a gain.
    notes[:, DAMPING], notes[:, GOING] = 10 * effort.damping, 1.0
    arrays = map(address, (best, trials, bounds, likelihood.widths, notes))
    limits = _NOISE * effort.tol * len(likelihood.observations.values), effort.fall, record or 0.0
    descent = np.array([(k, *arrays, record is not None, 0, count, *limits)], DESCENT)

    expand, going = likelihood.expander(trials, notes, effort.tol), descent["going"]
    advance, at, space = entry("marquardt", LANES), address(descent), LANES * 3 * (k + 2) ** 2
    for _ in range(effort.iterations):
        expand()
        advance(at, workspace(space), count)
        if not going[0]:
            break
    curvature = best[:, 2 * k + 1 :].reshape(count, k, k)
    reached = best[:, :k], best[:, k], best[:, k + 1 : 2 * k + 1], curvature, notes[:, FALL]
    return Descents(*reached, (best if going[0] else trials)[:, :k])

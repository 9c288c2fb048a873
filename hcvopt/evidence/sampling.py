"""Draw from the posterior by Metropolis and Hastings, with one chain in each lane.

A chain leaps to independent points from a mixture that resembles the posterior. Between leaps it
walks by the difference of two earlier points (ter Braak and Vrugt, 2008), which still works where
the mixture is poor. Both adapt during the warm-up alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hcvopt.codegen.entries import LANES
from hcvopt.evidence.descent import Descents
from hcvopt.evidence.likelihood import Likelihood
from hcvopt.evidence.mixing import effective_size, r_hat
from hcvopt.evidence.mixture import Mixture
from hcvopt.evidence.unknowns import Coordinates

CHAINS = LANES
# Chains have mixed below this R-hat, and both diagnostics need this effective size (Vehtari).
MIXED, ENOUGH = 1.01, 400
_TOL = 1e-8
# The lengths of the rounds of warm-up, which ends once this share of the leaps is taken.
_WARM_UP, _GOOD_SHARE = (20, 40, 80, 160, 320, 640), 0.5
# While leaps serve well, only every so-manyth is followed by a walk.
_SELDOM = 5
# The first length of each chain, and how many times the draws asked for it may grow to.
_SHORTEST, _MOST_THINNING = 64, 100
# Leaps are drawn and evaluated so many sweeps at a time.
_BLOCK = 64


class Chains(NamedTuple):
    values: np.ndarray  # (chains, length, size)
    r_hat: np.ndarray
    effective_size: np.ndarray


def sample(
    likelihood: Likelihood,
    optima: Descents,
    count: int,
    seed: int,
    progress: Callable[[str], None] | None,
) -> Chains:
    """Chains that hold `count` effective draws, unless that would take too long."""
    sampler = _Sampler(likelihood, optima, np.random.default_rng(seed))
    sampler.warm_up()
    wanted = max(count, ENOUGH)
    points, more = np.empty((CHAINS, 0, likelihood.size)), max(-(-count // CHAINS), _SHORTEST)
    longest = _MOST_THINNING * more
    while True:
        points = np.concatenate([points, sampler.run(more)[0]], axis=1)
        each, length = np.moveaxis(points, 2, 0), points.shape[1]
        r_hats, sizes = (np.array([*map(measure, each)]) for measure in (r_hat, effective_size))
        if progress:
            progress(f"Drawing: {min(sizes.min(), count):,.0f} of {count:,} effective draws")
        if (r_hats.max() < MIXED and sizes.min() >= wanted) or length >= longest:
            return Chains(sampler.coordinates.values(points), r_hats, sizes)
        growth = np.clip(1.1 * wanted / sizes.min() - 1, 0.3, 3)
        more = min(int(growth * length), longest - length)


class _Sampler:
    def __init__(
        self, likelihood: Likelihood, optima: Descents, random: np.random.Generator
    ) -> None:
        self.likelihood, self.random, self.walk_every = likelihood, random, _SELDOM
        self.coordinates, self.mixture = _laplace(likelihood, optima)
        self.archive = self.mixture.sample(random, 10 * CHAINS)
        # The chains start apart, as the mixture's tails are heavy, or else at the best fit.
        self.points = self.archive[:CHAINS].copy()
        self.heights = self.log_density(self.points)
        if (lost := np.isinf(self.heights)).any():
            self.points[lost] = self.mixture.centres[0]
            self.heights[lost] = self.log_density(self.mixture.centres[:1])

    def log_density(self, points: np.ndarray) -> np.ndarray:
        likelihood, values = self.likelihood, self.coordinates.values(points)
        inside = ((values >= likelihood.limits[0]) & (values <= likelihood.limits[1])).all(axis=1)
        found = np.full(len(points), -np.inf)
        if inside.any():
            found[inside] = -likelihood.cost(values[inside], _TOL)
        found += np.log(self.coordinates.slopes(points)).sum(axis=1)
        # A spread that is searched is a squared coefficient of variation, whose root is flat.
        found -= np.log(values[:, likelihood.named :]).sum(axis=1) / 2
        return np.where(np.isnan(found), -np.inf, found)

    def warm_up(self) -> None:
        for done, length in enumerate(_WARM_UP):
            points, taken = self.run(length)
            self.archive = points[:, length // 3 :].reshape(-1, points.shape[2])
            self.walk_every = _SELDOM if taken > _GOOD_SHARE else 1
            if taken > _GOOD_SHARE:
                return
            self.mixture = (self.mixture.split() if done else self.mixture).fitted_to(self.archive)

    def run(self, length: int) -> tuple[np.ndarray, float]:
        """The points (chains, length, size), and the share of the leaps that was taken."""
        kept, taken = np.empty((length, *self.points.shape)), 0
        for first in range(0, length, _BLOCK):
            sweeps = min(_BLOCK, length - first)
            leaps = self.mixture.sample(self.random, sweeps * CHAINS)
            heights = self.log_density(leaps).reshape(sweeps, CHAINS)
            weights = heights - self.mixture.log_density(leaps).reshape(sweeps, CHAINS)
            odds = weights + self.random.standard_exponential((sweeps, CHAINS))
            own = self.heights - self.mixture.log_density(self.points)
            for i, leap in enumerate(leaps.reshape(sweeps, CHAINS, -1)):
                taken += self.move(better := odds[i] > own, leap, heights[i])
                np.copyto(own, weights[i], where=better)
                if i % self.walk_every == 0:
                    self.walk()
                    own = self.heights - self.mixture.log_density(self.points)
                kept[first + i] = self.points
        return kept.swapaxes(0, 1), taken / (length * CHAINS)

    def walk(self) -> None:
        one, other = self.archive[self.random.integers(len(self.archive), size=(2, CHAINS))]
        # The best length for a normal posterior, down to a thirtieth of it for a narrow bend.
        lengths = 2.38 / np.sqrt(2 * one.shape[1]) * 30 ** -(self.random.random((CHAINS, 1)) ** 2)
        trials = self.points + lengths * (one - other)
        heights = self.log_density(trials)
        self.move(
            heights + self.random.standard_exponential(CHAINS) > self.heights, trials, heights
        )

    def move(self, which: np.ndarray, points: np.ndarray, heights: np.ndarray) -> int:
        np.copyto(self.points, points, where=which[:, None])
        np.copyto(self.heights, heights, where=which)
        return int(np.count_nonzero(which))


def _laplace(likelihood: Likelihood, optima: Descents) -> tuple[Coordinates, Mixture]:
    """Coordinates for the chains, and in them a component at each optimum."""
    searched, values = likelihood.coordinates, likelihood.values(optima.points)
    rises = searched.slopes(optima.points)
    # In logarithms, a value that may well be 0 has a long tail. So they begin above its error.
    steepness = np.sqrt(optima.curvature[0].diagonal()) + np.abs(optima.gradient[0])
    largest = np.abs([each.usual for each in likelihood.ranges]).max(axis=1)
    knees = np.maximum(searched.knees, np.minimum(rises[0] / steepness, largest))
    own = Coordinates(knees, searched.units)
    centres = own.points(values)
    ratios = own.slopes(centres) / rises
    units = np.eye(likelihood.size)
    # The ranges bound what the data leave open, and a slope does so at a bound.
    firmness = 1 + (optima.gradient * ratios) ** 2
    precisions = optima.curvature * ratios[:, None] * ratios[..., None] * (1 + 1e-10 * units)
    scales = np.linalg.inv(precisions + firmness[..., None] * units)
    masses = (
        np.linalg.slogdet(scales)[1] / 2 + np.log(own.slopes(centres)).sum(axis=1) - optima.cost
    )
    return own, Mixture(np.exp(masses - masses.max()), centres, scales)

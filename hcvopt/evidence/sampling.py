"""Draw from the posterior by Metropolis and Hastings, with one chain in each lane.

A chain jumps to independent points from a mixture that resembles the posterior. Between jumps it
walks, which still works where the mixture is poor. A run that mixes badly counts as warm-up: the
mixture grows and is fitted to it, and a longer run begins. Nothing adapts in the run that is kept.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hcvopt.codegen.entries import LANES
from hcvopt.evidence.descent import Descents
from hcvopt.evidence.likelihood import Likelihood
from hcvopt.evidence.mixing import effective_size, r_hat
from hcvopt.evidence.mixture import Mixture
from hcvopt.evidence.search import FINE

CHAINS = LANES
# Chains have mixed below this R-hat, and both diagnostics need this effective size (Vehtari).
MIXED, ENOUGH = 1.01, 400
# The sweeps that are dropped at the start of a run.
_BURN_IN = 16
# While this share of the jumps is taken, only every so-manyth is followed by a walk.
_GOOD_SHARE, _SELDOM = 0.5, 5
# The first length of a run, and the most times that it is doubled with a new mixture.
_SHORTEST, _MOST_ADAPTATIONS = 64, 6
# A run is kept if so many sweeps give an effective draw. It is given up at so many for each draw.
_WORTH_EXTENDING, _MOST_THINNING = 8, 100
# The most points that a mixture is fitted to.
_FITTED = 4096
# Jumps are drawn and evaluated so many sweeps at a time.
_BLOCK = 64
# Coordinates are linear up to so many standard errors from 0.
_KNEE = 10.0


class Coordinates(NamedTuple):
    """value = knee*sinh(coordinate): a logarithm above the knee, and linear below it.

    Most posteriors are nearer normal in these, and the ridge of a product is straight.
    """

    knees: np.ndarray

    def values(self, points: np.ndarray) -> np.ndarray:
        return self.knees * np.sinh(points)

    def slopes(self, points: np.ndarray) -> np.ndarray:
        return self.knees * np.cosh(points)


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
    wanted, adaptations = max(count, ENOUGH), 0
    needed = max(-(-count // CHAINS), _SHORTEST)
    points = sampler.run(_BURN_IN + _SHORTEST)[:, _BURN_IN:]
    while True:
        each, length = np.moveaxis(points, 2, 0), points.shape[1]
        r_hats, sizes = (np.array([*map(measure, each)]) for measure in (r_hat, effective_size))
        if progress:
            progress(f"Drawing: {min(sizes.min(), count):,.0f} of {count:,} effective draws")
        good = r_hats.max() < MIXED and sizes.min() >= wanted and length >= needed
        if good or length >= _MOST_THINNING * needed:
            return Chains(sampler.coordinates.values(points), r_hats, sizes)
        if _WORTH_EXTENDING * sizes.min() < length * CHAINS and adaptations < _MOST_ADAPTATIONS:
            sampler.adapt(points, adaptations := adaptations + 1)
            points = sampler.run(_BURN_IN + (_SHORTEST << adaptations))[:, _BURN_IN:]
        else:
            growth = np.clip(1.1 * wanted / sizes.min() - 1, 0.3, 2)
            points = np.concatenate([points, sampler.run(int(growth * length))], axis=1)


class _Sampler:
    def __init__(
        self, likelihood: Likelihood, optima: Descents, random: np.random.Generator
    ) -> None:
        self.likelihood, self.random, self.walk_every = likelihood, random, _SELDOM
        self.coordinates, self.mixture = _laplace(likelihood, optima)
        # The chains start apart, as the mixture's tails are heavy, or else at the best fit.
        self.points = self.mixture.sample(random, CHAINS)
        self.heights = self.log_density(self.points)
        if (lost := np.isinf(self.heights)).any():
            self.points[lost] = self.mixture.centres[0]
            self.heights[lost] = self.log_density(self.mixture.centres[:1])

    def log_density(self, points: np.ndarray) -> np.ndarray:
        likelihood, values = self.likelihood, self.coordinates.values(points)
        inside = ((values >= likelihood.bounds[0]) & (values <= likelihood.bounds[1])).all(axis=1)
        found = np.full(len(points), -np.inf)
        if inside.any():
            found[inside] = -likelihood.cost(values[inside], FINE.tol)
        found += np.log(self.coordinates.slopes(points)).sum(axis=1)
        # A spread that is searched is a squared coefficient of variation, whose root is flat.
        found -= np.log(values[:, likelihood.named :]).sum(axis=1) / 2
        return np.where(np.isnan(found), -np.inf, found)

    def adapt(self, points: np.ndarray, splits: int) -> None:
        points = points.reshape(-1, points.shape[2])
        points = points[:: -(-len(points) // _FITTED)]
        self.mixture = self.mixture.fitted_to(points)
        for _ in range(splits):
            self.mixture = self.mixture.split()
        self.mixture = self.mixture.fitted_to(points)

    def run(self, length: int) -> np.ndarray:
        """The points (chains, length, size)."""
        kept, taken = np.empty((length, *self.points.shape)), 0
        for first in range(0, length, _BLOCK):
            sweeps = min(_BLOCK, length - first)
            jumps = self.mixture.sample(self.random, sweeps * CHAINS)
            heights = self.log_density(jumps).reshape(sweeps, CHAINS)
            weights = heights - self.mixture.log_density(jumps).reshape(sweeps, CHAINS)
            odds = weights + self.random.standard_exponential((sweeps, CHAINS))
            own = self.heights - self.mixture.log_density(self.points)
            for i, jump in enumerate(jumps.reshape(sweeps, CHAINS, -1)):
                taken += self.move(better := odds[i] > own, jump, heights[i])
                np.copyto(own, weights[i], where=better)
                if i % self.walk_every == 0:
                    self.walk()
                    own = self.heights - self.mixture.log_density(self.points)
                kept[first + i] = self.points
        self.walk_every = _SELDOM if taken > _GOOD_SHARE * length * CHAINS else 1
        return kept.swapaxes(0, 1)

    def walk(self) -> None:
        # The best length for a normal posterior, down to a tenth of it for a narrow bend.
        lengths = 2.38 / np.sqrt(self.likelihood.size) * 10 ** -self.random.random((CHAINS, 1))
        trials = self.points + lengths * self.mixture.steps(self.random, CHAINS)
        heights = self.log_density(trials)
        better = heights + self.random.standard_exponential(CHAINS) > self.heights
        self.move(better, trials, heights)

    def move(self, which: np.ndarray, points: np.ndarray, heights: np.ndarray) -> int:
        np.copyto(self.points, points, where=which[:, None])
        np.copyto(self.heights, heights, where=which)
        return int(np.count_nonzero(which))


def _laplace(likelihood: Likelihood, optima: Descents) -> tuple[Coordinates, Mixture]:
    """Coordinates for the chains, and in them a component at each optimum."""
    steepness = np.sqrt(optima.curvature[0].diagonal()) + np.abs(optima.gradient[0])
    # In logarithms, a value that may well be 0 has a long tail. So they begin well above its error.
    largest = np.abs(likelihood.usual).max(axis=0)
    knees = np.maximum(likelihood.knees, np.minimum(_KNEE / steepness, largest))
    coordinates, centres = Coordinates(knees), np.arcsinh(optima.points / knees)
    rises, units = coordinates.slopes(centres), np.eye(likelihood.size)
    # The ranges bound what the data leave open, and a slope does so at a bound.
    firmness = 1 + (rises / likelihood.widths) ** 2 + (optima.gradient * rises) ** 2
    precisions = optima.curvature * rises[:, None] * rises[..., None] * (1 + 1e-10 * units)
    scales = np.linalg.inv(precisions + firmness[..., None] * units)
    masses = np.linalg.slogdet(scales)[1] / 2 + np.log(rises).sum(axis=1) - optima.cost
    return coordinates, Mixture(np.exp(masses - masses.max()), centres, scales)

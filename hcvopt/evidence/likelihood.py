"""The cost that a fit minimises: the log-likelihood and log-prior, with their sign changed."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hcvopt.evidence.data import Observations
from hcvopt.evidence.noise import Noise
from hcvopt.evidence.prediction import Predictor
from hcvopt.evidence.unknowns import Range, coordinates_for

# In coordinates, for a prior's derivatives, and for those of a model whose jumps move.
_DIFFERENCE = 1e-4
# Differences divide the integration's error by their step, so it must be this small.
_DIFFERENCE_TOL = 1e-10


class Expansion(NamedTuple):
    """The cost at each of many points, its gradient, and its curvature as Gauss would model it."""

    cost: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray


class Likelihood:
    """A function of points (rows, size): the named unknowns, then any spreads that are searched.

    Where the model cannot be integrated, the cost is NaN.
    """

    def __init__(
        self,
        predictor: Predictor,
        observations: Observations,
        unknowns: Mapping[str, Range],
        kinds: Mapping[tuple[str, ...], type[Noise]],
    ) -> None:
        self.predictor, self.observations = predictor, observations
        self.unknowns, self.kinds, self.ranges = unknowns, kinds, list(unknowns.values())
        # Each noise, with the columns that it covers and the coordinates of its spread.
        self.noises: list[tuple[tuple[str, ...], Noise, slice]] = []
        edges = observations.column.searchsorted(np.arange(len(observations.headers) + 1)).tolist()
        for headers, kind in kinds.items():
            first = observations.headers.index(headers[0])
            if (part := slice(edges[first], edges[first + len(headers)])).stop > part.start:
                noise, before = kind(observations, part), len(self.ranges)
                self.ranges += [noise.searched] if noise.searched else []
                self.noises.append((headers, noise, slice(before, len(self.ranges))))
        self.named, self.size = len(unknowns), len(self.ranges)
        self.limits = np.array([each[:2] for each in self.ranges]).T
        self.coordinates = coordinates_for(self.ranges)
        self.bounds = self.coordinates.points(self.limits)
        self._cells = observations.moment * predictor.columns + observations.column
        self._priors = {i: r.prior for i, r in enumerate(self.ranges) if r.prior is not None}

    def until(self, count: int) -> "Likelihood":
        """That of the first so many times alone, in the same coordinates."""
        early = self.observations.until(count)
        part = Likelihood(self.predictor.at(early.times), early, self.unknowns, self.kinds)
        if part.size < self.size:
            return self
        part.coordinates, part.bounds, part.limits = self.coordinates, self.bounds, self.limits
        return part

    def around(self, point: np.ndarray) -> "Likelihood":
        """The same, integrated with most care for values like these."""
        if not self.predictor.moves_timeline:
            return self
        predictor = self.predictor.around(self.values(point)[: self.named])
        return Likelihood(predictor, self.observations, self.unknowns, self.kinds)

    def values(self, points: np.ndarray) -> np.ndarray:
        """Exactly a bound where a point is on it."""
        values = self.coordinates.values(points)
        np.copyto(values, self.limits[0], where=points <= self.bounds[0])
        np.copyto(values, self.limits[1], where=points >= self.bounds[1])
        return values

    def means(self, values: np.ndarray, tol: float) -> np.ndarray:
        """The prediction (rows, observations) of each observation."""
        return self.predictor.predict(values[:, : self.named], tol).take(self._cells, axis=1)

    def misfit(self, means: np.ndarray, values: np.ndarray, tol: float) -> np.ndarray:
        """The cost without the priors."""
        scores = (n.score(means[:, n.part], values[:, own], tol) for _, n, own in self.noises)
        return np.asarray(sum(score.cost for score in scores))

    def surprise(self, values: np.ndarray) -> np.ndarray | float:
        """The cost of the priors alone."""
        return -sum(prior.logpdf(values[:, i]) for i, prior in self._priors.items())

    def expected(self, means: np.ndarray) -> np.ndarray:
        """One row of predictions in the units of the observations."""
        return np.concatenate([noise.expected(means[noise.part]) for _, noise, _ in self.noises])

    def cost(self, values: np.ndarray, tol: float) -> np.ndarray:
        return self.misfit(self.means(values, tol), values, tol) + self.surprise(values)

    def expand(self, points: np.ndarray, tol: float) -> Expansion:
        values, rises, k = self.values(points), self.coordinates.slopes(points), self.named
        if self.predictor.is_smooth:
            found = self.predictor.linearise(values[:, :k], tol).take(self._cells, axis=2)
            means, jacobian = found[:, 0], found[:, 1:] * rises[:, :k, None]
        else:
            means, jacobian = self._differences(points)
        slopes, weights, cost = np.empty_like(means), np.empty_like(means), np.zeros(len(points))
        gradient, curvature = np.zeros(points.shape), np.zeros((*points.shape, self.size))
        for _, noise, own in self.noises:
            given = means[:, noise.part], values[:, own]
            part, slopes[:, noise.part], weights[:, noise.part] = noise.score(*given, tol)
            cost += part
            if noise.searched:
                i, (slope, bend) = own.start, noise.spread_score(*given)
                gradient[:, i], curvature[:, i, i] = slope * rises[:, i], bend * rises[:, i] ** 2
        gradient[:, :k] = np.vecdot(jacobian, slopes[:, None])
        curvature[:, :k, :k] = (jacobian * weights[:, None]) @ jacobian.swapaxes(1, 2)
        expansion = Expansion(cost, gradient, curvature)
        if self._priors:
            self._add_priors(points, expansion)
        return expansion

    def _neighbours(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A little below and above, but within the bounds."""
        return (points - _DIFFERENCE).clip(*self.bounds), (points + _DIFFERENCE).clip(*self.bounds)

    def _differences(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (below, above), k = self._neighbours(points), self.named
        trials, each = points[:, None].repeat(1 + 2 * k, axis=1), np.arange(k)
        trials[:, 1 + each, each], trials[:, 1 + k + each, each] = below[:, :k], above[:, :k]
        means = self.means(self.values(trials.reshape(-1, self.size)), _DIFFERENCE_TOL)
        means = means.reshape(len(points), 1 + 2 * k, -1)
        rise = means[:, 1 + k :] - means[:, 1 : 1 + k]
        return means[:, 0], rise / (above - below)[:, :k, None]

    def _add_priors(self, points: np.ndarray, expansion: Expansion) -> None:
        below, above = self._neighbours(points)
        values = self.values(np.array([below, (below + above) / 2, above, points]))
        for i, prior in self._priors.items():
            low, middle, high, own = -prior.logpdf(values[..., i])
            half = (above[:, i] - below[:, i]) / 2
            expansion.cost[:] += own
            expansion.gradient[:, i] += (high - low) / (2 * half)
            expansion.curvature[:, i, i] += np.abs(high - 2 * middle + low) / half**2

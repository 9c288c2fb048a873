"""The cost that a fit minimises: the log-likelihood and log-prior, with their sign changed."""

import sys
from collections.abc import Callable, Mapping

import numpy as np

from hcvopt.codegen.entries import Pinned, address, entry
from hcvopt.evidence.data import Observations
from hcvopt.evidence.noise import Noise
from hcvopt.evidence.prediction import Predictor
from hcvopt.evidence.unknowns import Range
from hcvopt_kernels.fits.layout import GOING, SCORING

# A normal spread counts as at least so many tolerances, lest the integration's errors be fitted.
_BLUR = 30.0
# A prior's derivatives are differences over this share of a scale, as are those across a jump.
_DIFFERENCE = 1e-4
# Differences divide the integration's error by their step, so it must be this small.
_DIFFERENCE_TOL = 1e-10
# Near 0, a value's scale is this share of its range.
_LEAST_SCALE = 1e-3


class Likelihood:
    """A function of points (rows, size): the `named` unknowns, then any spreads that are searched.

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
        self.noises: list[Noise] = []
        for headers, kind in kinds.items():
            self.noises.append(noise := kind(observations, headers, len(self.ranges)))
            self.ranges += [noise.searched] if noise.searched else []
        self.named, self.size = len(unknowns), len(self.ranges)
        table = np.array([(r.low, r.high, *r.usual, r.knee) for r in self.ranges]).T.copy()
        self.bounds, self.usual, self.knees = table[:2], table[2:4], table[4]
        self.widths = table[3] - table[2]
        self.priors = {i: r.prior for i, r in enumerate(self.ranges) if r.prior is not None}

        self._groups = np.array([(n.kind, n.part.start, n.part.stop, n.own) for n in self.noises])
        self._data = np.empty((len(observations.values), 4))
        self._data[:, 2], self._data[:, 3] = observations.moment, observations.column
        for noise in self.noises:
            self._data[noise.part, 0], self._data[noise.part, 1] = noise.targets, noise.scales
        self._head = self.size, address(self._groups), len(self._groups), address(self._data)
        self._constant = sum(noise.constant for noise in self.noises)

    def until(self, count: int) -> "Likelihood | None":
        """That of the first so many times alone, if they have something to say of each column."""
        early = self.observations.until(count)
        if len(early.values) <= self.size or len(set(early.column)) < len(early.headers):
            return None
        return Likelihood(self.predictor.at(early.times), early, self.unknowns, self.kinds)

    def around(self, point: np.ndarray) -> "Likelihood":
        """The same, at its most accurate and quickest for points near this one."""
        if (predictor := self.predictor.around(point[: self.named])) is self.predictor:
            return self
        return Likelihood(predictor, self.observations, self.unknowns, self.kinds)

    def scales(self, points: np.ndarray) -> np.ndarray:
        """A change of each value that would be a large one."""
        least = _LEAST_SCALE * self.widths * (self.bounds[0] * np.sign(self.bounds[1]) <= 0)
        return np.minimum(np.maximum(np.abs(points), least), self.widths)

    def predict(self, points: np.ndarray, tol: float) -> np.ndarray:
        return self.predictor.predict(points[:, : self.named], tol)

    def means(self, predictions: np.ndarray) -> np.ndarray:
        """The prediction (rows, observations) of each observation."""
        return predictions[:, self.observations.moment, 0, self.observations.column]

    def expected(self, means: np.ndarray) -> np.ndarray:
        """One row of means in the units of the observations."""
        return np.concatenate([noise.expected(means[noise.part]) for noise in self.noises])

    def misfit(self, points: np.ndarray, predictions: np.ndarray, tol: float) -> np.ndarray:
        """The cost without the priors. `tol` is the relative error of the predictions."""
        scored = np.empty((len(points), self.size + 1))
        scored[:, :-1] = points
        self._scorer(scored, predictions, tol)()
        return scored[:, -1]

    def surprise(self, points: np.ndarray) -> np.ndarray | float:
        """The cost of the priors alone."""
        return -sum(prior.logpdf(points[:, i]) for i, prior in self.priors.items())

    def cost(self, points: np.ndarray, tol: float) -> np.ndarray:
        return self.misfit(points, self.predict(points, tol), tol) + self.surprise(points)

    def expander(self, points: np.ndarray, notes: np.ndarray, tol: float) -> Callable[[], None]:
        """What completes these points, laid out as in hcvopt_kernels.fits.layout, at each call.

        It reads the arrays anew each time, and skips the descents that the `notes` have stopped.
        """
        predictor, values = self.predictor, points[:, : self.named]
        if predictor.is_smooth and predictor.is_direct:
            predictions, update = predictor.lineariser(values, tol)
        else:
            predictions = np.zeros(predictor.shape(len(points), self.named))

            def update() -> None:
                rows = notes[:, GOING] > 0
                if predictor.is_smooth:
                    predictions[rows] = predictor.linearise(values[rows], tol)
                else:
                    predictions[rows] = self._differences(points[rows, : self.size])

        score = self._scorer(points, predictions, tol, notes)

        def expand() -> None:
            update()
            score()
            if self.priors:
                self._add_priors(points)

        return expand

    def _scorer(
        self,
        points: np.ndarray,
        predictions: np.ndarray,
        tol: float,
        notes: np.ndarray | None = None,
    ) -> Callable[[], None]:
        count, times, depth, columns = predictions.shape
        found = address(predictions), times, depth - 1, columns, address(points), points.shape[1]
        blur = max(_BLUR * tol, sys.float_info.epsilon)
        record = np.array([(*self._head, *found, self._constant, blur)], SCORING)
        kernel, pinned, skipping = (
            entry("score", 1),
            Pinned(address(record), record),
            address(notes),
        )
        return lambda: kernel(pinned.at, count, skipping)

    def _neighbours(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A little below and above, but within the bounds."""
        steps = _DIFFERENCE * self.scales(points)
        return (points - steps).clip(*self.bounds), (points + steps).clip(*self.bounds)

    def _differences(self, points: np.ndarray) -> np.ndarray:
        (below, above), k = self._neighbours(points), self.named
        trials, each = points[:, None].repeat(1 + 2 * k, axis=1), np.arange(k)
        trials[:, 1 + each, each], trials[:, 1 + k + each, each] = below[:, :k], above[:, :k]
        found = self.predict(trials.reshape(-1, self.size), _DIFFERENCE_TOL)
        found = found.reshape(len(points), 1 + 2 * k, found.shape[1], -1).swapaxes(1, 2)
        slopes = (found[:, :, 1 + k :] - found[:, :, 1 : 1 + k]) / (above - below)[
            :, None, :k, None
        ]
        return np.concatenate([found[:, :, :1], slopes], axis=2)

    def _add_priors(self, points: np.ndarray) -> None:
        k = self.size
        below, above = self._neighbours(points[:, :k])
        values = np.array([below, (below + above) / 2, above, points[:, :k]])
        for i, prior in self.priors.items():
            low, middle, high, own = -prior.logpdf(values[..., i])
            half = (above[:, i] - below[:, i]) / 2
            points[:, k] += own
            points[:, k + 1 + i] += (high - low) / (2 * half)
            points[:, 2 * k + 1 + i * (k + 1)] += np.abs(high - 2 * middle + low) / half**2

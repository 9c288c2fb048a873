"""A Transcription scaled for the interior-point method, and without its fixed unknowns."""

import numpy as np

from hcvopt.solvers.sweep.reduced.transcription import Transcription

# The terms of a row may all vanish. Its size is at least this share of what an unknown moves it.
_LEAST_SIZE = 1e-3
# A path constraint weighs as much as so many other rows, on any mesh.
_PATH_WEIGHT = 3.0
# Derivatives serve again, so many times at most, while scaled unknowns and prices move less.
_MOST_REUSES, _SMALL_MOVE = 3, 0.2
# Nor after a line search that took more trials than this, as they no longer fit.
_MOST_TRIALS = 3


class ScaledProgram:
    """Unknowns are in units of their ranges. A row is `weights` times its share of its own size.

    A `sketch` has the same unknowns and rows on a coarser mesh, and lends its Jacobian and Hessian.
    So does an earlier iterate nearby. The rows and the Lagrangian's gradient stay exact, so the
    optimum is the fine mesh's own.
    """

    def __init__(
        self, exact: Transcription, start: np.ndarray, size: float, sketch: Transcription | None
    ) -> None:
        self.exact, self._sketch, self._at = exact, sketch or exact, start.copy()
        self.equality, (low, high) = exact.equality, exact.bounds
        self._free = np.flatnonzero(low < high)
        self._reuses = self._trials = 0
        terms = self._sketch.shooting.rows(self._at)[1] / 2
        latest = self._sketch.latest or self._sketch.linearise(self._at, np.zeros(len(terms)))
        slopes = np.abs(latest.jacobian)
        natural = self._natural_units(terms, slopes)
        self._units = np.where(high - low < np.inf, high - low, natural)[self._free]
        self.low, self.high = self.scaled(low), self.scaled(high)
        moved = np.nan_to_num(slopes[:, self._free] * self._units, posinf=0).max(axis=1, initial=0)
        self.sizes = self._row_sizes(np.fmax(terms, _LEAST_SIZE * moved))
        self.sizes[0] = max(size, _LEAST_SIZE * moved[0])
        self.weights = np.ones(len(terms))
        self.weights[1 + len(exact.dated.end) :] = _PATH_WEIGHT / len(exact.spans)
        self.sizes /= self.weights

    def _natural_units(self, terms: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """A control's largest value. A decision's own, or enough to matter in a constraint."""
        found, columns, count = np.abs(self._at), self.exact.columns, self.exact.decisions
        found[columns] = found[columns].max(axis=(0, 1))
        leverage = (slopes[1:, :count] / np.where(terms > 0, terms, np.inf)[1:, None]).max(
            axis=0, initial=0
        )
        found[:count] = np.fmax(found[:count], 1 / np.where(leverage > 0, leverage, 1.0))
        return np.maximum(found, 1.0)

    def _row_sizes(self, sizes: np.ndarray) -> np.ndarray:
        """A path constraint has one size at all times."""
        rows, spans = self.exact.path_rows, self.exact.spans[..., None]
        sizes = np.append(np.nan_to_num(sizes, posinf=0), 0.0)
        peaks = (sizes[rows] / spans).max(axis=(0, 1))
        sizes[rows] = np.where(peaks > 0, peaks, 1.0) * spans
        return np.where(sizes > 0, sizes, 1.0)[:-1]

    def scaled(self, unknowns: np.ndarray) -> np.ndarray:
        return unknowns[self._free] / self._units

    def unscaled(self, scaled: np.ndarray) -> np.ndarray:
        """All the unknowns. One that is on its bound is exactly so."""
        found, (low, high) = self._at.copy(), self.exact.bounds[:, self._free]
        inner = (scaled * self._units).clip(low, high)
        found[self._free] = np.select([scaled == self.low, scaled == self.high], [low, high], inner)
        return found

    def rows(self, unknowns: np.ndarray) -> np.ndarray:
        self._at[self._free] = unknowns * self._units
        self._trials += 1
        return self.exact.shooting.rows(self._at)[0] / self.sizes

    def derivatives(self, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        prices, free, units = prices / self.sizes, self._free, self._units
        if aged := self._still_serves(prices):
            self._reuses += 1
        else:
            if self._sketch is not self.exact:
                self._sketch.shooting.rows(self._at)
            self._sketch.linearise(self._at, prices)
            self._reuses = 0
        assert self._sketch.latest is not None
        jacobian, hessian = self._sketch.latest[2:]
        if aged or self._sketch is not self.exact:
            error = (self.exact.shooting.gradient(prices) - prices @ jacobian) / prices[0]
            jacobian = np.vstack([jacobian[0] + error, jacobian[1:]])
        if len(free) < len(self._at):
            jacobian, hessian = jacobian[:, free], hessian[np.ix_(free, free)]
        return jacobian * units / self.sizes[:, None], hessian * units * units[:, None]

    def _still_serves(self, prices: np.ndarray) -> bool:
        """Whether the unknowns and the prices are near those of the latest derivatives."""
        latest, trials, self._trials = self._sketch.latest, self._trials, 0
        if latest is None or self._reuses >= _MOST_REUSES or trials > _MOST_TRIALS:
            return False
        moved = np.abs(self.scaled(self._at - latest.unknowns)).max(initial=0)
        repriced = np.abs((prices - latest.prices) * self.sizes).max()
        return max(moved, repriced / np.abs(prices * self.sizes).max()) < _SMALL_MOVE

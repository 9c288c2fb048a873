"""A Transcription scaled for the interior-point method, and without its fixed unknowns."""

import numpy as np

from hcvopt.solvers.sweep.reduced.transcription import Transcription

# The terms of a row may all vanish. Its size is at least this share of what an unknown moves it.
_LEAST_SIZE = 1e-3


class ScaledProgram:
    """Unknowns are in units of their ranges, and rows of their sizes at the start.

    A `sketch` has the same unknowns and rows on a coarser mesh, and lends its Jacobian and Hessian.
    The rows and the Lagrangian's gradient stay exact, so the optimum is the fine mesh's own.
    """

    def __init__(
        self, exact: Transcription, start: np.ndarray, size: float, sketch: Transcription | None
    ) -> None:
        self.exact, self._sketch, self._at = exact, sketch or exact, start.copy()
        low, high = exact.bounds
        self._free = np.flatnonzero(low < high)
        self._units = np.where(high - low < np.inf, high - low, self._magnitudes())[self._free]
        self.low, self.high = self.scaled(low), self.scaled(high)
        self.equality = exact.equality
        self.sizes = self._row_sizes()
        self.sizes[0] = size

    def _magnitudes(self) -> np.ndarray:
        """Of each decision, and of each control over the whole horizon."""
        found, columns = np.abs(self._at), self.exact.columns
        found[columns] = found[columns].max(axis=(0, 1))
        return np.maximum(found, 1.0)

    def _row_sizes(self) -> np.ndarray:
        shooting, exact = self._sketch.shooting, self.exact
        sizes = shooting.rows(self._at)[1] / 2
        jacobian = shooting.derivatives(np.ones(len(sizes)))[0][:, self._free]
        moved = np.abs(jacobian * self._units).max(axis=1, initial=0)
        sizes = np.nan_to_num(np.fmax(sizes, _LEAST_SIZE * moved), posinf=0)
        spans = exact.spans[..., None]
        peaks = (sizes[exact.path_rows] / spans).max(axis=(0, 1))
        sizes[exact.path_rows] = np.where(peaks > 0, peaks, 1.0) * spans
        return np.where(sizes > 0, sizes, 1.0)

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
        return self.exact.shooting.rows(self._at)[0] / self.sizes

    def derivatives(self, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        prices, shooting, free = prices / self.sizes, self._sketch.shooting, self._free
        if self._sketch is not self.exact:
            shooting.rows(self._at)
        jacobian, hessian = shooting.derivatives(prices)
        if self._sketch is not self.exact:
            jacobian[0] += (self.exact.shooting.gradient(prices) - prices @ jacobian) / prices[0]
        if len(free) < len(self._at):
            jacobian, hessian = jacobian[:, free], hessian[np.ix_(free, free)]
        units = self._units
        return jacobian * units / self.sizes[:, None], hessian * units * units[:, None]

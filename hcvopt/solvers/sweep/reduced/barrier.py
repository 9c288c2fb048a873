"""The penalty-barrier function that the dense interior-point method minimises.

Each constraint's row is `excess - room`, two positive slacks, and the excess is paid for at the
`penalty` (an equality pays for room too). The best slacks for a row have a closed form, so the
function is smooth in the unknowns alone, every point within the bounds is allowed, and an
infeasible program ends where it misses least.
"""

from typing import NamedTuple

import numpy as np

# A lone bound would push its unknown away for ever. This stops it 100 units off.
_DAMPING = 0.01


class Bounds:
    """The finite bounds of the unknowns, as a list of gaps that must stay positive."""

    def __init__(self, low: np.ndarray, high: np.ndarray) -> None:
        limits, self.size = np.array([low, high]), len(low)
        upper, self.owners = np.nonzero(np.isfinite(limits))
        self.limits, self.sides = limits[upper, self.owners], 1.0 - 2.0 * upper
        self.damping = _DAMPING * np.isinf(high - low)[self.owners]

    def gaps(self, unknowns: np.ndarray) -> np.ndarray:
        return self.sides * (unknowns[self.owners] - self.limits)

    def changes(self, step: np.ndarray) -> np.ndarray:
        return self.sides * step[self.owners]

    def totals(self, values: np.ndarray) -> np.ndarray:
        """For each unknown, the sum over its gaps."""
        return np.bincount(self.owners, values, self.size)


class Barrier(NamedTuple):
    """A constraint's price lies between its floor and the penalty."""

    bounds: Bounds
    equality: np.ndarray
    weight: float
    penalty: float

    @property
    def floors(self) -> np.ndarray:
        return -self.penalty * self.equality

    def slacks(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best excess and room. `rows` begins with the cost, which has neither."""
        least, half = self.weight / (self.penalty - self.floors), rows[1:] / 2
        smaller = least + least**2 / (np.hypot(half, least) + np.abs(half))
        return smaller + np.maximum(rows[1:], 0), smaller + np.maximum(-rows[1:], 0)

    def value(self, unknowns: np.ndarray, rows: np.ndarray) -> float:
        gaps, (excess, room) = self.bounds.gaps(unknowns), self.slacks(rows)
        logarithms = np.log(excess * room).sum() + np.log(gaps).sum() - self.bounds.damping @ gaps
        return rows[0] + self.penalty * excess.sum() - self.floors @ room - self.weight * logarithms

    def prices(self, rows: np.ndarray) -> np.ndarray:
        """The slope of the value in each constraint's row."""
        return self.floors + self.weight / self.slacks(rows)[1]

    def gradient(self, unknowns: np.ndarray, rows: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        bounds = self.bounds
        pushes = self.weight * bounds.sides * (bounds.damping - 1 / bounds.gaps(unknowns))
        return np.append(1.0, self.prices(rows)) @ jacobian + bounds.totals(pushes)

"""A primal-dual interior-point method for small dense programs, with exact second derivatives.

Derivatives cost thirty times as much as rows, so each Newton step is made to count: it is bent
back onto curved constraints by second-order corrections before it is shortened.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from hcvopt.solvers.sweep.reduced.barrier import Barrier, Bounds

# The barrier's weight falls by this factor, or to this power, once a Newton step promises less
# than so many times the weight. The last weight is followed more closely.
_SHRINK, _POWER, _CENTRED, _FINISHED = 0.2, 1.3, 10.0, 0.1
# Below this weight, gaps are lost in the rounding of the unknowns.
_LEAST_WEIGHT = 1e-14
# Prices of scaled rows are seldom above 1. One that reaches the last penalty buys nothing.
_FIRST_PENALTY, _PENALTY_GROWTH, _LAST_PENALTY = 10.0, 30.0, 1e6
# A step uses at most this share of any gap, and must gain this share of what it promised.
_TO_BOUNDARY, _ARMIJO = 0.99, 1e-4
_CORRECTIONS, _HALVINGS, _MAX_STALLS = 3, 20, 4
# What is added to the Hessian's diagonal changes by this factor, between 0 and the least.
_SHIFT_FACTOR, _LEAST_SHIFT = 4.0, 1e-9
# A stationary point that needs a larger shift may be a saddle.
_SADDLE_SHIFT = 1e-6
# Two steps running that boundaries cut to this share, far from the optimum, show too light a
# barrier. It is then made so many times heavier, a few times, and never to forget the start.
_JAMMED, _UNJAMMING, _MAX_UNJAMMINGS, _HEAVIEST = 0.05, 20.0, 8, 4e-3
# A start keeps at most this far from a bound, in scaled units.
_PUSH = 0.05
# The barrier's end leaves no unknown further than this from a bound that holds it.
_NEAR = 1e-3
_ROUNDING, _DIVERGED = 1e-14, 1e12


class Program(Protocol):
    """Minimise the first row, with the others at or below 0. All is scaled to about 1."""

    low: np.ndarray
    high: np.ndarray
    equality: np.ndarray  # for each row after the first

    def rows(self, unknowns: np.ndarray) -> np.ndarray: ...

    def derivatives(self, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where `rows` was last called: their Jacobian, and the Hessian of their priced sum."""


class Newton(NamedTuple):
    """A step in the unknowns, and the linear system that gave it."""

    step: np.ndarray
    promise: float  # the barrier function's fall along it, to first order
    jacobian: np.ndarray  # of the constraints
    stiffness: np.ndarray  # how fast each price grows with its row
    matrix: np.ndarray
    factor: np.ndarray


def _reach(values: np.ndarray, changes: np.ndarray) -> float:
    """The share of a step, up to 1, that keeps these values positive."""
    return _TO_BOUNDARY / max((-changes / values).max(initial=0), _TO_BOUNDARY)


class InteriorPoint:
    """One solve. `gap` is how far above the optimum the barrier holds the cost at first.

    A large one smooths small local minima away, and a small one keeps near the start.
    """

    def __init__(
        self, program: Program, start: np.ndarray, prices: np.ndarray | None, gap: float
    ) -> None:
        self.program, self.bounds = program, Bounds(program.low, program.high)
        self._terms = max(len(self.bounds.owners) + len(program.equality), 1)
        weight = max(gap / self._terms, _LEAST_WEIGHT)
        known = 0.0 if prices is None else np.abs(prices).max(initial=0)
        penalty = min(_FIRST_PENALTY * max(known, 1.0), _LAST_PENALTY)
        self.barrier = Barrier(self.bounds, program.equality, weight, penalty)
        push = min(_PUSH, gap) * np.minimum(program.high - program.low, 1.0)
        self.unknowns = start.clip(program.low + push, program.high - push)
        self.rows = program.rows(self.unknowns)
        if prices is None:
            prices = self.barrier.prices(self.rows).clip(-1, 1)
        least = np.where(program.equality, -penalty / 2, weight)
        self.prices = prices.clip(least, penalty / 2)
        self.bound_prices = weight / self.bounds.gaps(self.unknowns)
        self.slack, self._shift, self._jams, self._unjammings = np.inf, 0.0, 0, 0
        # Each unknown's largest slope in any row, and its curvature.
        self._influence = np.full((2, len(start)), np.inf)

    @property
    def violation(self) -> np.ndarray:
        return np.where(self.program.equality, np.abs(self.rows[1:]), self.rows[1:])

    def run(
        self, gap: float, tolerance: np.ndarray, most: int, iterated: Callable[[], None]
    ) -> str:
        """Close the gap to this, with constraints met to `tolerance`, in at `most` iterations.

        Returns the status of a failure, or nothing.
        """
        stalls = 0
        for _ in range(most):
            iterated()
            jacobian, hessian = self.program.derivatives(np.append(1.0, self.prices))
            if not np.isfinite(self.rows.sum() + jacobian.sum() + hessian.sum()):
                return "not finite"
            self._influence = np.array([np.abs(jacobian).max(axis=0), hessian.diagonal()])
            last = max(gap / self._terms, _LEAST_WEIGHT * np.abs(self.prices).max(initial=1))
            newton = self._newton(jacobian, hessian)
            while newton.promise < _CENTRED * self.barrier.weight + self._noise:
                if not self._tighten(last, tolerance):
                    break
                newton = self._newton(jacobian, hessian)
            weight = self.barrier.weight
            self.slack = newton.promise + weight * self._terms
            if weight <= 2 * last and newton.promise < _FINISHED * weight + self._noise:
                if self._shift < _SADDLE_SHIFT or not self._leave_saddle(newton):
                    return "infeasible" if (self.violation > tolerance).any() else ""
            elif self._advance(newton):
                stalls = 0
            elif (stalls := stalls + 1) > _MAX_STALLS:
                break
            if max(np.abs(self.unknowns).max(initial=0), -self.rows[0]) > _DIVERGED:
                return "unbounded"
        return "not converged"

    @property
    def _noise(self) -> float:
        """What rounding may change the barrier function by."""
        return _ROUNDING * (1 + abs(self.rows[0]) + np.abs(self.prices).sum())

    def _tighten(self, last_weight: float, tolerance: np.ndarray) -> bool:
        """Raise the penalty if it is being paid, or else lower the weight. False if neither."""
        _, _, weight, penalty = self.barrier
        paying = (self.violation > tolerance) & (np.abs(self.prices) > penalty / 2)
        if paying.any() and penalty < _LAST_PENALTY:
            penalty *= _PENALTY_GROWTH
        elif weight > 2 * last_weight:
            weight = max(min(_SHRINK * weight, weight**_POWER), last_weight)
        else:
            return False
        self.barrier = self.barrier._replace(weight=weight, penalty=penalty)
        return True

    def _margins(self) -> tuple[np.ndarray, np.ndarray]:
        """The prices of the excess and of the room."""
        return self.barrier.penalty - self.prices, self.prices - self.barrier.floors

    def _newton(self, jacobian: np.ndarray, hessian: np.ndarray) -> Newton:
        (excess, room), (above, below) = self.barrier.slacks(self.rows), self._margins()
        stiffness, constraints = 1 / (excess / above + room / below), jacobian[1:]
        matrix = hessian + (constraints.T * stiffness) @ constraints
        walls = self.bounds.totals(self.bound_prices / self.bounds.gaps(self.unknowns))
        matrix[np.diag_indices_from(matrix)] += walls
        factor = self._factor(matrix)
        gradient = self.barrier.gradient(self.unknowns, self.rows, jacobian)
        step = -dpotrs(factor, gradient, lower=True)[0]
        return Newton(step, -gradient @ step, constraints, stiffness, matrix, factor)

    def _factor(self, matrix: np.ndarray) -> np.ndarray:
        """Cholesky's factor, after a shift that makes the matrix definite and fades slowly."""
        self._shift *= (self._shift >= _LEAST_SHIFT) / _SHIFT_FACTOR
        while True:
            shifted = np.array(matrix.T, order="F")
            shifted[np.diag_indices_from(shifted)] += self._shift
            factor, failed = dpotrf(shifted, lower=True, clean=False, overwrite_a=True)
            if not failed:
                return factor
            self._shift = max(_SHIFT_FACTOR * self._shift, _LEAST_SHIFT)

    def _advance(self, newton: Newton) -> bool:
        """Move the unknowns by a line search, and the prices as far as they stay in range."""
        barrier, gaps = self.barrier, self.bounds.gaps(self.unknowns)
        room, (above, below) = barrier.slacks(self.rows)[1], self._margins()
        rises, widenings = newton.jacobian @ newton.step, self.bounds.changes(newton.step)
        prices = barrier.prices(self.rows) - self.prices + newton.stiffness * rises
        bound_prices = (barrier.weight - self.bound_prices * (gaps + widenings)) / gaps
        freed = (barrier.weight - room * (below + prices)) / below
        length = min(_reach(gaps, widenings), _reach(room, freed))
        if not self._search(newton, length, rises):
            self.program.rows(self.unknowns)
            self._shift = max(self._shift, _SADDLE_SHIFT) * _SHIFT_FACTOR**4
            return False
        share = min(
            _reach(self.bound_prices, bound_prices), _reach(below, prices), _reach(above, -prices)
        )
        self.bound_prices += share * bound_prices
        # Rounding must not put a price on the penalty itself.
        most = (1 - _ROUNDING) * barrier.penalty
        self.prices = (self.prices + share * prices).clip(-most, most)
        heavier = _UNJAMMING * barrier.weight * self._terms
        jammed = length < _JAMMED and heavier < min(newton.promise, _HEAVIEST)
        self._jams = (self._jams + 1) * jammed
        if self._jams > 1 and self._unjammings < _MAX_UNJAMMINGS:
            self.barrier = barrier._replace(weight=_UNJAMMING * barrier.weight)
            self._unjammings += 1
        return True

    def _search(self, newton: Newton, length: float, rises: np.ndarray) -> bool:
        present = self.barrier.value(self.unknowns, self.rows) + self._noise
        for _ in range(_HALVINGS):
            trial, earlier = self.unknowns + length * newton.step, np.inf
            for _ in range(1 + _CORRECTIONS):
                rows = self.program.rows(trial)
                value = self.barrier.value(trial, rows)
                if value <= present - _ARMIJO * length * newton.promise:
                    self.unknowns, self.rows = trial, rows
                    return True
                if not value < earlier:
                    break
                bend, earlier = rows[1:] - self.rows[1:] - length * rises, value
                pull = (newton.stiffness * bend) @ newton.jacobian
                trial = self._towards(trial, -dpotrs(newton.factor, pull, lower=True)[0])
            length /= 2
        return False

    def _towards(self, origin: np.ndarray, step: np.ndarray) -> np.ndarray:
        return origin + _reach(self.bounds.gaps(origin), self.bounds.changes(step)) * step

    def _leave_saddle(self, newton: Newton) -> bool:
        """Move along the direction of most negative curvature, if that gains anything."""
        curvatures, directions = np.linalg.eigh(newton.matrix)
        goal = self.barrier.value(self.unknowns, self.rows) - self.slack
        for length in 0.5 ** np.arange(_HALVINGS if curvatures[0] < -_SADDLE_SHIFT else 0):
            trial = self._towards(self.unknowns, length * directions[:, 0])
            rows = self.program.rows(trial)
            if self.barrier.value(trial, rows) < goal:
                self.unknowns, self.rows = trial, rows
                return True
        self.program.rows(self.unknowns)
        return False

    def snapped(self, within: float) -> np.ndarray:
        """The unknowns, put on the bounds that hold them, while no row moves by more than this."""
        bounds, unknowns = self.bounds, self.unknowns.copy()
        gaps, (slopes, curvatures) = bounds.gaps(unknowns), self._influence[:, bounds.owners]
        held = np.flatnonzero((gaps < _NEAR) & (self.bound_prices > curvatures * gaps))
        held = held[np.argsort((slopes * gaps)[held])]
        on = held[np.cumsum((slopes * gaps)[held]) <= within]
        unknowns[bounds.owners[on]] = bounds.limits[on]
        return unknowns

    def binding_prices(self) -> np.ndarray:
        """The prices, but none for an inequality that has more room than price."""
        return self.prices * (self.program.equality | (self.prices > -self.rows[1:]))

"""A primal-dual interior-point method with a filter line search, after Wächter and Biegler (2006).

The objective is scaled to about 1, and each row's weights in the barrier add up to 1. So the
barrier parameter is a relative error of the objective, on any mesh. In place of a restoration
phase, short steps raise the shift, and a step with a large shift only mends the equations.
"""

import math
from enum import Enum

from hcvopt.solvers.sweep.newton.program import Program
from hcvopt.solvers.sweep.newton.routines import Direction, Outcome, Settings

# The barrier falls once the error is within so many times it, after a step of this length.
_CENTRED, _LONG = 10.0, 0.3
# The rows must then hold to so many times it, and at the end the sum of all residuals.
_ROWS_HOLD, _ALL_HOLD = 1e2, 1e3
# It falls to this share or to this power, whichever is less.
_FALL, _POWER = 0.1, 1.5
# A step takes at most this share of any slack. One that needs no cut may take more.
_TO_BOUNDARY = 0.98
# Damping bounds the Hessian's entries, so that the recursion keeps its digits, and it lets
# equalities repeat each other. It fades from the answer as the multipliers settle.
_DAMPING = 1e-9
# Multipliers stay within this factor of the central path.
_SPREAD = 1e10
# The first shift to try, its growth when it is too small, and its decay from step to step.
_FIRST_SHIFT, _GROWTH, _DECAY, _HOPELESS_SHIFT = 1e-2, 8.0, 0.25, 1e30
# A step cut to under this share of its length raises the least shift by this factor.
_SHORT, _CAUTION = 0.1, 10.0
# At first no variable moves by more than this share of the largest, as an epidemic is far from
# linear. The share grows by this factor after each such step that leaves the residual no larger.
_FIRST_REACH, _FURTHER = 0.7, 10.0
# Beyond this size, the iterates diverge.
_RUNAWAY = 1e15
# A shift this large comes of wild multipliers, as from a row with no slope. They are forgotten,
# at most so many times.
_WILD_SHIFT, _MOST_RESETS = 1e3, 4
# A shorter step may take a compartment below zero, as a coarse cell's own solution can.
_NEARLY_THERE = 1e-3
# The residual may grow by this factor, and under this share of its first size it is small.
_MOST_RESIDUAL, _SMALL_RESIDUAL = 30.0, 1e-4
# The filter's margins, and the powers that weigh descent against the residual.
_LESS_RESIDUAL, _LESS_COST, _SLOPE_POWER, _RESIDUAL_POWER = 1e-4, 1e-8, 2.3, 1.1
# What rounding leaves of a residual, and of a cost relative to its size.
_RESIDUAL_NOISE, _COST_NOISE = 1e-12, 1e-14
_MOST_HALVINGS, _MOST_REFUSALS = 12, 8


class Ending(Enum):
    CONVERGED, STALLED, NOT_FINITE, UNBOUNDED = range(4)


class InteriorPoint:
    """Lowers the barrier to `last_barrier`. The program remembers the iterate before that fall."""

    def __init__(self, program: Program, now: Outcome, barrier: float, last_barrier: float) -> None:
        self.program, self.now = program, now
        self._barrier, self._last_barrier = barrier, min(last_barrier, _FALL**2 * barrier)
        self._last_shift, self._least_shift, self._refusals = 0.0, 0.0, 0
        self._reach, self._resets = _FIRST_REACH, 0
        self._filter: list[tuple[float, float]] = []
        self._first_residual = max(1.0, now.residual)
        program.remember()

    def iterate(self) -> Ending | None:
        """Take one step, and say so if it is the last."""
        step, shift = self._newton_step()
        if shift > _WILD_SHIFT and self._resets < _MOST_RESETS and not self._least_shift:
            self._forget_multipliers()
            step, shift = self._newton_step()
        if shift >= _HOPELESS_SHIFT:
            return Ending.NOT_FINITE
        longest, before = self._longest(step), self.now
        length = self._search(step, longest)
        far = length * step.largest > _LONG * self._reach * max(1.0, before.largest)
        if far and self.now.residual <= before.residual + self._noise():
            self._reach *= _FURTHER
        if length < _SHORT * longest:
            self._least_shift = max(_CAUTION * shift, _FIRST_SHIFT)
        elif length == longest:
            self._least_shift = (self._least_shift >= _FIRST_SHIFT) * self._least_shift / _CAUTION
        self._refusals = 0 if length else self._refusals + 1
        if self._refusals:
            self._filter.clear()
            return Ending.STALLED if self._refusals > _MOST_REFUSALS else None
        if max(self.now.largest, -self.now.cost) > _RUNAWAY:
            return Ending.UNBOUNDED
        # What the step may gain. A shift hides some of that, at most its pull over a unit move.
        error = abs(step.slope) + step.infeasibility + step.wrong_signs
        error += shift * math.sqrt(step.squared_length)
        barrier = self._barrier
        centred = error <= _CENTRED * barrier and self.now.violation <= _ROWS_HOLD * barrier
        if not centred or length < _LONG:
            return None
        if barrier > self._last_barrier:
            self._lower_barrier()
        elif length == 1 and self.now.residual + self.now.gap < _ALL_HOLD * barrier + self._noise():
            return Ending.CONVERGED
        return None

    def go_further(self, least_barrier: float) -> bool:
        """After convergence, let the barrier fall once more, if it can."""
        if _FALL**2 * self._last_barrier < least_barrier / 2:
            return False
        self._last_barrier *= _FALL**2
        self._lower_barrier()
        return True

    def _forget_multipliers(self) -> None:
        points, part = self.program.points(), self.program.model.point
        points[..., part.costates] = points[..., part.multipliers] = 0.0
        self.now = self.program.settle(points, self._barrier)
        self._last_shift, self._resets = 0.0, self._resets + 1
        self._filter.clear()

    def _noise(self) -> float:
        return _RESIDUAL_NOISE * self.program.cells * max(1.0, self.now.largest)

    def _lower_barrier(self) -> None:
        lower = min(_FALL * self._barrier, self._barrier**_POWER)
        # The last fall is a long one, as it shows which slacks vanish.
        self._barrier = lower if _FALL**2 * lower > self._last_barrier else self._last_barrier
        self._filter.clear()
        self.program.remember()

    def _newton_step(self) -> tuple[Direction, float]:
        """The step, with about the least shift that makes each stage convex."""
        shift = self._least_shift
        while True:
            step = self.program.step(Settings(self._barrier, shift, _DAMPING))
            if math.isfinite(step.slope + step.infeasibility) or shift >= _HOPELESS_SHIFT:
                self._last_shift = shift or self._last_shift
                return step, shift
            shift = max(_GROWTH * shift, _DECAY * self._last_shift) or _FIRST_SHIFT

    def _longest(self, step: Direction) -> float:
        share = max(_TO_BOUNDARY, 1 - self._barrier) if step.reach < 1 else _TO_BOUNDARY
        reach = self._reach * max(1.0, self.now.largest)
        return min(share / max(step.reach, share), reach / max(step.largest, reach))

    def _search(self, step: Direction, length: float) -> float:
        """Accept the longest step that lowers the residual or the barrier objective, if any."""
        residual, merit = self.now.residual, self._merit(self.now)
        positive = step.largest > _NEARLY_THERE and not self._refusals
        merit += _COST_NOISE * (abs(merit) + 1)
        descent = min(max(-step.slope, 0.0), _RUNAWAY)
        for _ in range(_MOST_HALVINGS):
            settings = Settings(self._barrier, 0.0, _DAMPING, length, positive, _SPREAD)
            trial = self.program.attempt(settings)
            gain = merit - self._merit(trial)
            descends = length * descent**_SLOPE_POWER > residual**_RESIDUAL_POWER
            if descends and residual < _SMALL_RESIDUAL * self._first_residual:
                better = gain >= _LESS_COST * length * descent
            else:
                better = trial.residual <= (1 - _LESS_RESIDUAL * length) * residual + self._noise()
                better |= gain >= _LESS_COST * residual
            if better and self._passes_filter(trial):
                if not (descends and gain > 0):
                    self._filter.append((residual + self._noise(), merit))
                self.program.accept()
                self.now = trial
                return length
            length /= 2
        return 0.0

    def _merit(self, outcome: Outcome) -> float:
        return outcome.cost - self._barrier * outcome.logarithms

    def _passes_filter(self, trial: Outcome) -> bool:
        merit = self._merit(trial)
        if not (trial.residual < _MOST_RESIDUAL * self._first_residual and math.isfinite(merit)):
            return False
        return all(trial.residual < residual or merit < worst for residual, worst in self._filter)

"""Natural sizes for the variables, so that proportions and head counts solve alike."""

from typing import Any, NamedTuple

import numpy as np

from hcvopt.model.core import Core
from hcvopt.solvers.refinement.initial_guess import InitialGuess
from hcvopt.solvers.trajectories.path import Path
from hcvopt.solvers.trajectories.rows import rows_of
from hcvopt.solvers.trajectories.sampling import arguments, rates_and_sides

# The shares of the horizon at which a guess is sampled.
_TIMES = np.linspace(0.01, 0.99, 12)
# A state that stays below this share of its peak under other policies is at rest in this one.
AT_REST = 1e-6
# A state below this share of the largest is zero, and takes that one's size.
_NOTHING = 1e-12
# A range, or a left side, sets a size unless it is so many times the size that is at work.
_FAR_WIDER = 1e3
# Scaled compartments stay above this, which fences off false solutions and no true one.
_FLOOR = -0.1
# Compartments are recognised at so many random points, with the controls no larger than this.
_SAMPLES, _LARGEST_CONTROL = 16, 1e9
# Random states are drawn to this power, so that many are near empty.
_SKEW = 4
# The states of a large model are emptied in so many groups, or the test would take their square.
_GROUPS = 16


class Scales(NamedTuple):
    """What each quantity is divided by."""

    states: Any
    controls: Any
    horizon: Any
    cost: Any
    constraints: Any  # integral, terminal, then path
    decisions: Any


def scales_for(core: Core, guess: Path, initial: InitialGuess, cost: float) -> Scales:
    core = core.with_decisions(guess.decisions)
    graph, (low, high), horizon = core.graph, core.bounds, guess.horizon
    peaks = np.abs(guess.states.coefficients.sum(axis=1)).max(axis=0)
    peaks = np.maximum(peaks, np.abs(guess.states.coefficients[0, 0]))
    # A state that this guess leaves at rest may still be moved by another policy.
    states = np.where(peaks > AT_REST * initial.peaks, peaks, initial.peaks)
    states = np.where(states > _NOTHING * states.max(), states, states.max() or 1.0)

    times = _TIMES * horizon
    levels = guess.controls(times).clip(low, high)
    given = arguments(core, times, guess.states(times), levels)
    _, effects, left, right = (
        np.where(np.isfinite(v), np.abs(v), 0.0) for v in rates_and_sides(graph)(*given)
    )
    # The level that would move some state by its own size over the horizon.
    natural = 1 / (
        horizon * (effects.reshape(len(times), len(low), len(states)) / states).max((0, 2))
    )
    natural = np.maximum(np.where(np.isfinite(natural), natural, 1.0), np.abs(levels).max(axis=0))
    controls = units_within(low, high, natural)
    decisions = np.maximum(np.abs(guess.decisions), np.abs(initial.decisions))
    decisions = units_within(*core.decision_bounds, np.where(decisions > _NOTHING, decisions, 1.0))

    rows, lengths = rows_of(core, horizon), np.ones(len(graph.constraints))
    integral = rows.end > rows.start
    lengths[rows.constraint[integral]] = 0.0
    np.maximum.at(lengths, rows.constraint[integral], (rows.end - rows.start)[integral])
    left = left.max(axis=0) * lengths
    constraints = np.maximum(
        np.where(right.any(axis=0), right.max(axis=0), left), left / _FAR_WIDER
    )
    constraints = np.where(constraints > 0, constraints, 1.0)
    return Scales(states, controls, horizon, cost, constraints, decisions)


def units_within(low: np.ndarray, high: np.ndarray, natural: np.ndarray) -> np.ndarray:
    """Each range, or the `natural` size where the range is empty or far wider."""
    return np.where((high > low) & (high - low < _FAR_WIDER * natural), high - low, natural)


def state_floors(core: Core, initial: InitialGuess) -> np.ndarray:
    """Lower bounds for the scaled states."""
    return np.where(compartments(core, initial), _FLOOR, -np.inf)


def compartments(core: Core, initial: InitialGuess) -> np.ndarray:
    """Which states can never go negative: at zero their rate is not, wherever the others are."""
    if initial.compartments is not None:
        return initial.compartments
    core, n, count = core.with_decisions(initial.decisions), len(core.states), _SAMPLES
    random = np.random.default_rng(0)
    low, high = (side.clip(-_LARGEST_CONTROL, _LARGEST_CONTROL) for side in core.bounds)
    u = np.where(random.random((count, 1, len(low))) < 0.5, low, high)
    t = random.random((count, 1)) * initial.states.edges[-1]
    sizes = random.random((count, 1, n)) ** _SKEW * np.where(initial.peaks > 0, initial.peaks, 1.0)
    signs = random.choice([-1.0, 1.0], (count, 1, n))
    found = initial.states.coefficients[:, 0].min(axis=0) >= -AT_REST * initial.peaks
    # The guess says nothing of the sign of a start that is still to be decided.
    found[core.derivation.decided_states] = False
    groups = random.permuted(np.tile(np.arange(n) % _GROUPS, (count, 1, 1)), axis=2)
    emptied = groups == np.arange(min(n, _GROUPS))[:, None]
    for _ in range(n):
        x = sizes * np.where(found, 1.0, signs) * ~emptied
        rates = rates_and_sides(core.graph)(*arguments(core, t, x, u))[0]
        own = np.take_along_axis(rates, groups, axis=1)[:, 0]
        # States that are emptied together may make a share 0/0, which shows nothing.
        kept = found & ((own >= 0) | (np.isnan(own) & (n > _GROUPS))).all(axis=0)
        if (kept == found).all():
            break
        found = kept
    return found

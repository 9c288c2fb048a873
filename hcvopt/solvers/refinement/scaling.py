"""Natural sizes for collocation, so that proportions and head counts solve alike."""

from typing import Any, NamedTuple

import numpy as np

from hcvopt.model.core import Core
from hcvopt.solvers.refinement.initial_guess import InitialGuess
from hcvopt.solvers.trajectories.path import Path
from hcvopt.solvers.trajectories.sampling import arguments, rates_and_sides

_TIMES = np.linspace(0.01, 0.99, 12)


class Scales(NamedTuple):
    """What each quantity is divided by."""

    states: Any
    controls: Any
    horizon: Any
    cost: Any
    constraints: Any  # integral, terminal, then path


def scales_for(core: Core, guess: Path, initial: InitialGuess, cost: float) -> Scales:
    graph, (low, high), horizon = core.graph, core.bounds, guess.horizon
    peaks = np.abs(guess.states.coefficients.sum(axis=1)).max(axis=0)
    peaks = np.maximum(peaks, np.abs(guess.states.coefficients[0, 0]))
    # A state that this guess leaves at rest may still be moved by another policy.
    states = np.where(peaks > 1e-6 * initial.peaks, peaks, initial.peaks)
    states = np.where(states > 1e-12 * states.max(), states, states.max() or 1.0)

    times = _TIMES * horizon
    levels = guess.controls(times).clip(low, high)
    given = arguments(core, times, guess.states(times), levels)
    _, effects, left, right = (
        np.nan_to_num(np.abs(v), posinf=0) for v in rates_and_sides(graph)(*given)
    )
    # The level that would move some state by its own size over the horizon.
    natural = 1 / (
        horizon * (effects.reshape(len(times), len(low), len(states)) / states).max((0, 2))
    )
    natural = np.maximum(np.where(np.isfinite(natural), natural, 1.0), np.abs(levels).max(axis=0))
    controls = np.where((high > low) & (high - low < 1e3 * natural), high - low, natural)

    lengths = [
        horizon if constraint.kind == "integral" else 1.0 for constraint in graph.constraints
    ]
    constraints = np.where(right.any(axis=0), right.max(axis=0), left.max(axis=0) * lengths)
    constraints = np.maximum(constraints, 1e-3 * left.max(axis=0) * lengths)
    return Scales(states, controls, horizon, cost, np.where(constraints > 0, constraints, 1.0))


def state_floors(core: Core, initial: InitialGuess) -> np.ndarray:
    """Lower bounds for the scaled states.

    Slightly below zero: enough to fence off false solutions, and never active at a true one.
    """
    return np.where(compartments(core, initial), -0.1, -np.inf)


def compartments(core: Core, initial: InitialGuess) -> np.ndarray:
    """Which states can never go negative: at zero their rate is not, wherever the others are."""
    n, count = len(core.states), 16
    random = np.random.default_rng(0)
    low, high = (side.clip(-1e9, 1e9) for side in core.bounds)
    u = np.where(random.random((count, 1, len(low))) < 0.5, low, high)
    t = random.random((count, 1)) * initial.states.edges[-1]
    sizes = random.random((count, 1, n)) ** 4 * np.where(initial.peaks > 0, initial.peaks, 1.0)
    signs = random.choice([-1.0, 1.0], (count, 1, n))
    found = initial.states.coefficients[:, 0].min(axis=0) >= -1e-6 * initial.peaks
    for _ in range(n):
        x = sizes * np.where(found, 1.0, signs) * (1 - np.eye(n))
        rates = rates_and_sides(core.graph)(*arguments(core, t, x, u))[0]
        kept = found & (np.diagonal(rates, axis1=1, axis2=2) >= 0).all(axis=0)
        if (kept == found).all():
            break
        found = kept
    return found

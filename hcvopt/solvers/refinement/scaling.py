"""Natural sizes for the variables, so that proportions and head counts solve alike."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from hcvopt.codegen.array_kernels import array_kernel
from hcvopt.model.core import Core
from hcvopt.solvers.refinement.initial_guess import InitialGuess
from hcvopt.solvers.trajectories.instance import instance_of
from hcvopt.solvers.trajectories.path import Path
from hcvopt.solvers.trajectories.sampling import arguments, effects_and_sides, rates_of
from hcvopt_kernels.refinement.cell_errors import AT_REST
from hcvopt_kernels.refinement.scales import FAR_WIDER, NOTHING, sizes_of

# Scaled compartments stay above this, which fences off false solutions and no true one.
_FLOOR = -0.1
# Compartments are recognised at so many random points, with the controls no larger than this.
_SAMPLES, _LARGEST_CONTROL = 16, 1e9
# Random states are drawn to this power, so that many are near empty.
_SKEW = 4
# The states of a large model are emptied in so many groups, or the test would take their square.
_GROUPS = 16
_sizes_of = array_kernel(sizes_of, "the solver")


class Scales(NamedTuple):
    """What each quantity is divided by."""

    states: Any
    controls: Any
    horizon: Any
    cost: Any
    constraints: Any  # integral, terminal, then path
    decisions: Any


def scales_for(core: Core, guess: Path, initial: InitialGuess, cost: float) -> Scales:
    core, decisions = core.with_decisions(guess.decisions), guess.decisions
    given = effects_and_sides(core.graph).formulas, instance_of(core, guess.horizon)
    states, controls, constraints = _sizes_of(*given, guess.states, guess.controls, initial.peaks)
    if len(decisions):
        natural = np.maximum(np.abs(decisions), np.abs(initial.decisions))
        decisions = units_within(*core.decision_bounds, np.where(natural > NOTHING, natural, 1.0))
    return Scales(states, controls, guess.horizon, cost, constraints, decisions)


def units_within(low: np.ndarray, high: np.ndarray, natural: np.ndarray) -> np.ndarray:
    """Each range, or the `natural` size where the range is empty or far wider."""
    return np.where((high > low) & (high - low < FAR_WIDER * natural), high - low, natural)


def state_floors(core: Core, initial: InitialGuess) -> np.ndarray:
    """Lower bounds for the scaled states."""
    return np.where(compartments(core, initial), _FLOOR, -np.inf)


class _Draws(NamedTuple):
    """Random points (samples, groups, size), at each of which one group of states is empty."""

    lowest: np.ndarray  # whether a control is at its lower bound, or else at its upper
    times: np.ndarray
    sizes: np.ndarray
    signs: np.ndarray
    emptied: tuple[np.ndarray, ...]  # for each sample and state, where that state is empty


@lru_cache(maxsize=64)
def _draws(n: int, m: int) -> _Draws:
    random = np.random.default_rng(0)
    lowest, times = random.random((_SAMPLES, 1, m)) < 0.5, random.random((_SAMPLES, 1))
    sizes = random.random((_SAMPLES, 1, n)) ** _SKEW
    signs = random.choice([-1.0, 1.0], (_SAMPLES, 1, n))
    groups = random.permuted(np.tile(np.arange(n) % _GROUPS, (_SAMPLES, 1, 1)), axis=2)
    sizes = sizes * (groups != np.arange(min(n, _GROUPS))[:, None])
    emptied = np.arange(_SAMPLES)[:, None], groups[:, 0], np.arange(n)
    return _Draws(lowest, times, sizes, signs, emptied)


def compartments(core: Core, initial: InitialGuess) -> np.ndarray:
    """Which states can never go negative: at zero their rate is not, wherever the others are."""
    if initial.compartments is not None:
        return initial.compartments
    core, n = core.with_decisions(initial.decisions), len(core.states)
    draws = _draws(n, len(core.controls))
    u = np.where(draws.lowest, *core.bounds).clip(-_LARGEST_CONTROL, _LARGEST_CONTROL)
    t = draws.times * initial.states.edges[-1]
    sizes = draws.sizes * np.where(initial.peaks > 0, initial.peaks, 1.0)
    found = initial.states.coefficients[:, 0].min(axis=0) >= -AT_REST * initial.peaks
    # The guess says nothing of the sign of a start that is still to be decided.
    found[core.derivation.decided_states] = False
    for _ in range(n):
        x = sizes * np.where(found, 1.0, draws.signs)
        own = rates_of(core.graph)(*arguments(core, t, x, u))[0][draws.emptied]
        # States that are emptied together may make a share 0/0, which shows nothing.
        kept = found & ((own >= 0) | (np.isnan(own) & (n > _GROUPS))).all(axis=0)
        if (kept == found).all():
            break
        found = kept
    return found

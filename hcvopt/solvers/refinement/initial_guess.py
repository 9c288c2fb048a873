"""A first look at a problem: simulate a few constant policies, and keep the best."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from hcvopt.errors import ProblemError, SolveError
from hcvopt.model.core import Core
from hcvopt.solvers.optimality.hamiltonian import levels_within, trial_levels, with_quarters
from hcvopt.solvers.simulation.integrate import breakdown, integrate, plan_segments, scenario_rows
from hcvopt.solvers.trajectories.curve import Curve
from hcvopt.solvers.trajectories.path import Path
from hcvopt.solvers.trajectories.rows import can_be_missed, rows_of
from hcvopt.solvers.trajectories.sampling import arguments, sides_of

# A guess needs few digits, and keeps at most so many of the integrator's steps.
_TOL, _TRAIL = 1e-5, 4096
# Policies whose violation is within this factor of the least compete on cost.
_NEARLY_AS_FEASIBLE = 1.5
# An objective may cancel to nothing. Its size is at least this share of its running part's peak.
_LEAST_SIZE = 0.01
# The search for a free horizon takes its lower end as no less than this share of the upper.
_SHORTEST_GUESS = 0.01
# A decision with wide bounds is tried at the powers of this, up to about 1e15.
_STRIDE, _MOST_STRIDES = 30.0, 11
# Ramps of the controls, from one share of their range to another. Neither is the other's mirror.
_RAMPS = np.array([[0.1, 0.6], [0.8, 0.3]])
# A first mesh has so many cells for each step of the integrator, and at least so many.
_CELLS_PER_STEP, _FEWEST_CELLS = 0.6, 20
# The share of those cells that is spread evenly, as the optimum may be busy where the guess is not.
_EVEN_SHARE = 0.4
# A model is stiff, for the solvers, if stability would ask for a mesh of so many more steps.
_STIFF_AHEAD = 3000


class InitialGuess(NamedTuple):
    states: Curve  # its edges are the integrator's steps
    controls: Curve
    cost: float
    size: float  # of the objective
    peaks: np.ndarray  # of each state, under any of the policies
    stiff: bool
    failure: SolveError | None  # what went wrong, if it did under every policy
    decisions: np.ndarray
    violation: float = np.inf  # roughly, of all constraints, each relative to its size
    given: bool = False  # whether it follows a start that the caller gave
    compartments: np.ndarray | None = None  # where a restatement's own equations cannot show them

    def path(self, core: Core) -> Path:
        """As a Path, with no costates or multipliers yet."""
        graph, edges = core.graph, self.states.edges
        controls = self.controls.on(edges)
        costates = Curve.constant(edges, np.zeros(len(graph.states)))
        path_prices = Curve.constant(edges, np.zeros(len(graph.of_kind("path"))))
        prices = np.zeros(len(rows_of(core).constraint))
        return Path(self.states, controls, costates, prices, path_prices, decisions=self.decisions)


def first_edges(initial: InitialGuess, rounded: Callable[[int], int], most: int) -> np.ndarray:
    """Implicit cells that follow the integrator's steps, but none much longer than even ones."""
    steps = initial.states.edges
    cells = rounded(min(max(int(_CELLS_PER_STEP * len(steps)), _FEWEST_CELLS), most))
    progress = np.linspace(0, 1 - _EVEN_SHARE, len(steps)) + _EVEN_SHARE * steps / steps[-1]
    return np.append(np.interp(np.arange(cells) / cells, progress, steps), steps[-1])


def first_horizon(low: float, high: float) -> float:
    """Where the search for a free horizon starts: midway, on a logarithmic scale."""
    return np.sqrt(max(low, _SHORTEST_GUESS * high) * high)


def initial_guess(core: Core, start: Curve | None) -> InitialGuess:
    """Follow the given start, with the core's decisions, or else the best constant policy."""
    if start is not None and (found := _best_policy(core, start)).failure is None:
        return found._replace(given=True)
    if not core.graph.decisions:
        return _best_policy(core, None)
    guesses, failure = [], None
    for decisions in with_quarters(levels_within(*core.decision_bounds)):
        try:
            guesses.append(_best_policy(core.with_decisions(decisions), None))
        except ProblemError as error:  # There is no steady start under these.
            failure = error
    if not guesses:
        raise failure or AssertionError
    violations, costs = np.array([(guess.violation, guess.cost) for guess in guesses]).T
    peaks = np.fmax.reduce([guess.peaks for guess in guesses])
    best = guesses[_best(violations, costs)]
    for place in np.flatnonzero(np.diff(core.decision_bounds, axis=0)[0] > _STRIDE**2).tolist():
        best = _of_right_magnitude(core, best, place)
    size = best.size or max(guess.size for guess in guesses)
    return best._replace(peaks=np.where(best.peaks > 0, best.peaks, peaks), size=size)


def _of_right_magnitude(core: Core, guess: InitialGuess, place: int) -> InitialGuess:
    """Wide bounds say nothing of a decision's size, so stride out from 1 while that does better.

    If it never stops doing better, the problem may be unbounded, which is for a method to find.
    """
    low, high = np.array(core.decision_bounds)[:, place]
    for sign in 1, -1:
        best, decisions = guess, guess.decisions.copy()
        for level in np.clip(0.0, low, high) + sign * _STRIDE ** np.arange(1, _MOST_STRIDES):
            decisions[place] = level
            if not low <= level <= high or not (trial := _if_better(core, decisions, best)):
                break
            best = trial
        else:
            best = guess
        if best is not guess:
            return best._replace(size=best.size or guess.size)
    return guess


def _if_better(core: Core, decisions: np.ndarray, guess: InitialGuess) -> InitialGuess | None:
    with suppress(ProblemError):
        trial = _best_policy(core.with_decisions(decisions.copy()), None)
        if (trial.violation, trial.cost) < (guess.violation, guess.cost):
            return trial
    return None


def _best(violations: np.ndarray, costs: np.ndarray) -> int:
    """The cheapest of those that come nearest to meeting the constraints."""
    nearest = violations <= _NEARLY_AS_FEASIBLE * violations.min()
    return int(np.where(nearest & ~np.isnan(costs), costs, np.inf).argmin())


def _best_policy(core: Core, start: Curve | None) -> InitialGuess:
    values, n = core.values, len(core.states)
    start = start and start.stretched(values[-1])
    levels = (
        with_quarters(trial_levels(core)) if start is None else np.zeros((1, len(core.controls)))
    )
    plan, rows = plan_segments(core, start), scenario_rows(core, levels)
    trail_size = _TRAIL + 2 * len(plan.segments)
    runs = integrate(core, plan, rows, _TOL, trail=trail_size, stiff_ahead=_STIFF_AHEAD)
    sound = runs.status == 0
    if not sound.any():
        ends, best = np.array([0.0, values[-1]]), int(runs.endings[:, -2].argmax())
        flat = Curve.constant(ends, values[:n]), Curve.constant(ends, levels[best])
        failure = breakdown(core, plan, rows[best], runs.endings[best])
        return InitialGuess(*flat, np.nan, 0.0, np.abs(values[:n]), False, failure, core.decisions)

    trails = runs.trails[:, : int(runs.steps[sound].max())]
    excesses = np.where(sound, 0.0, np.inf)
    if can_be_missed(core.graph) and start is None:
        excesses[sound] = _excesses(core, trails[sound], levels[sound])
    best = _best(excesses, core.graph.sign * runs.objective)
    trail = trails[best][trails[best, :, -1] < values[-1]]
    times = np.concatenate([[0.0], trail[:, -1], values[-1:]])
    states = Curve.linear(times, np.vstack([values[:n], trail[:, :n], runs.endings[best, :n]]))
    running = np.fmax.reduce(np.abs(trails[..., n]), axis=1)
    sizes = np.fmax(np.abs(runs.objective), _LEAST_SIZE * running)
    sizes = sizes[[best, *np.flatnonzero(sound)]]
    peaks = np.fmax.reduce(np.abs(trails[sound, :, :n]), axis=(0, 1))
    return InitialGuess(
        states,
        start or Curve.constant(times[[0, -1]], levels[best]),
        float(core.graph.sign * runs.objective[best]),
        float(sizes[(sizes > 0).argmax()]),
        np.fmax(peaks, np.abs(values[:n])),
        bool(runs.implicit[best]),
        None,
        core.decisions,
        float(excesses[best]),
    )


def _excesses(core: Core, trails: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Roughly how far each constant policy misses the constraints, in all, relative to size."""
    # A trail ends in NaN, which stands for its last step again.
    steps = np.minimum(np.arange(trails.shape[1]), np.isfinite(trails[..., -1]).sum(1)[:, None] - 1)
    trails = trails[np.arange(len(levels))[:, None], steps]
    times, total, rows = trails[..., -1], np.zeros(len(levels)), rows_of(core)
    with np.errstate(all="ignore"):
        given = arguments(core, times, trails[..., :-2], levels[:, None])
        lefts, rights = sides_of(core.graph)(*given)
        for i, constraint in enumerate(core.graph.constraints):
            left, right = lefts[..., i], rights[..., i]
            own = rows.constraint == i
            if constraint.kind == "integral":
                left = np.cumsum(left * np.diff(times, prepend=0), axis=1)
            size = (np.abs(left) + np.abs(right)).max()
            if constraint.per_period:
                left = np.diff(_at(rows.end[own], times, left), prepend=0)
                right, size = right[:, -1:], size / own.sum()
            elif constraint.time is not None:
                left, right = (_at(rows.end[own], times, side) for side in (left, right))
            elif constraint.kind != "path":
                left, right = left[:, -1:], right[:, -1:]
            excess = constraint.direction * (left - right) / size
            total += np.fmax((np.abs(excess) if constraint.equality else excess).max(axis=1), 0.0)
    return total


def _at(dates: np.ndarray, times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each policy's values (policies, steps) at these dates."""
    return np.array([np.interp(dates, *pair) for pair in zip(times, values, strict=True)])


def another_guess(core: Core, initial: InitialGuess, tries: int) -> InitialGuess:
    """The initial guess at first, then ramps that fall and rise, as symmetry can mislead."""
    if not tries:
        return initial
    return initial_guess(core.with_decisions(initial.decisions), ramp(core, tries))


def ramp(core: Core, which: int) -> Curve:
    """Controls that rise if `which` is even, and fall if it is odd, over one unit of time."""
    levels = trial_levels(core)
    ends = levels.min(axis=0) + _RAMPS[which % 2, :, None] * np.ptp(levels, axis=0)
    return Curve.linear(np.array([0.0, 1.0]), ends)

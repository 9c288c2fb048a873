"""A first look at a problem: simulate a few constant policies, and keep the best."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from hcvopt.codegen.array_kernels import array_kernel
from hcvopt.errors import ProblemError, SolveError
from hcvopt.model.core import Core
from hcvopt.solvers.optimality.hamiltonian import (
    first_levels,
    levels_within,
    trial_levels,
    with_quarters,
)
from hcvopt.solvers.simulation.integrate import breakdown, integrate, plan_segments, scenario_rows
from hcvopt.solvers.trajectories.curve import Curve
from hcvopt.solvers.trajectories.instance import constraints_of, instance_of
from hcvopt.solvers.trajectories.path import Path
from hcvopt.solvers.trajectories.rows import can_be_missed, rows_of
from hcvopt_kernels.refinement.guess import cheapest_of_nearest, choose

# A guess needs few digits, and keeps at most so many of the integrator's steps.
GUESS_TOL, _TRAIL = 1e-5, 4096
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
GUESS_STIFF_AHEAD = 3000
_choose = array_kernel(choose, "the solver")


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
    best = guesses[cheapest_of_nearest(violations, costs)]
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


def _best_policy(core: Core, start: Curve | None) -> InitialGuess:
    values, n = core.values, len(core.states)
    start = start and start.stretched(values[-1])
    levels = first_levels(core) if start is None else np.zeros((1, len(core.controls)))
    plan, rows = plan_segments(core, start), scenario_rows(core, levels)
    trail_size = _TRAIL + 2 * len(plan.segments)
    runs = integrate(core, plan, rows, GUESS_TOL, trail=trail_size, stiff_ahead=GUESS_STIFF_AHEAD)
    if runs.status.all():
        ends, best = np.array([0.0, values[-1]]), int(runs.endings[:, -2].argmax())
        flat = Curve.constant(ends, values[:n]), Curve.constant(ends, levels[best])
        failure = breakdown(core, plan, rows[best], runs.endings[best])
        return InitialGuess(*flat, np.nan, 0.0, np.abs(values[:n]), False, failure, core.decisions)

    graph, judged = (
        core.graph,
        levels if can_be_missed(core.graph) and start is None else levels[:0],
    )
    given = constraints_of(graph), instance_of(core), judged, runs.trails, runs.endings, graph.sign
    best, states, size, peaks, violation = _choose(*given)
    controls = start or Curve.constant(np.array([0.0, values[-1]]), levels[best])
    cost, stiff = float(graph.sign * runs.objective[best]), bool(runs.implicit[best])
    facts = cost, size, peaks, stiff, None, core.decisions, violation
    return InitialGuess(Curve(*states), controls, *facts)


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

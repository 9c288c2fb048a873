"""A first look at a problem: simulate a few constant policies, and keep the best."""

from typing import NamedTuple

import numpy as np

from hcvopt.errors import SolveError
from hcvopt.model.core import Core
from hcvopt.solvers.optimality.hamiltonian import trial_levels
from hcvopt.solvers.simulation.integrate import breakdown, integrate, plan_segments, scenario_rows
from hcvopt.solvers.trajectories.curve import Curve
from hcvopt.solvers.trajectories.path import Path
from hcvopt.solvers.trajectories.sampling import arguments, rates_and_sides

_TOL, _TRAIL = 1e-5, 4096


class InitialGuess(NamedTuple):
    states: Curve  # its edges are the integrator's steps
    controls: Curve
    cost: float
    size: float  # of the objective
    peaks: np.ndarray  # of each state, under any of the policies
    stiff: bool
    failure: SolveError | None  # what went wrong, if it did under every policy
    feasible: bool = False  # whether some policy seemed to meet the constraints

    def path(self, core: Core) -> Path:
        """As a Path, with no costates or multipliers yet."""
        graph, edges = core.graph, self.states.edges
        controls = self.controls.on(edges)
        costates = Curve.constant(edges, np.zeros(len(graph.states)))
        path_prices = Curve.constant(edges, np.zeros(len(graph.of_kind("path"))))
        prices = np.zeros(len(graph.of_kind("integral", "terminal")))
        return Path(self.states, controls, costates, prices, path_prices)


def first_horizon(low: float, high: float) -> float:
    """Where the search for a free horizon starts: midway, on a logarithmic scale."""
    return np.sqrt(max(low, 0.01 * high) * high)


def initial_guess(core: Core, start: Curve | None) -> InitialGuess:
    """Follow the given start or, without one or if it fails, the best constant policy.

    That is the cheapest of those that come nearest to meeting the constraints.
    """
    values, n = core.values, len(core.states)
    start = start and start.stretched(values[-1])
    levels = np.zeros((1, len(core.controls)))
    if start is None:
        levels = trial_levels(core)
        low, high = levels.min(axis=0), levels.max(axis=0)
        levels = np.vstack([levels, 0.75 * low + 0.25 * high, 0.25 * low + 0.75 * high])
    plan, rows = plan_segments(core, start), scenario_rows(core, levels)
    runs = integrate(core, plan, rows, _TOL, trail=_TRAIL + 2 * len(plan.segments))
    sound = runs.status == 0
    if not sound.any():
        if start is not None:
            return initial_guess(core, None)
        ends, best = np.array([0.0, values[-1]]), runs.endings[:, -2].argmax()
        flat = Curve.constant(ends, values[:n]), Curve.constant(ends, levels[best])
        failure = breakdown(core, plan, rows[best], runs.endings[best])
        return InitialGuess(*flat, np.nan, 0.0, np.abs(values[:n]), False, failure)

    trails = runs.trails[:, : int(runs.steps[sound].max())]
    excesses = np.where(sound, 0.0, np.inf)
    if core.graph.constraints and start is None:
        excesses[sound] = _excesses(core, trails[sound], levels[sound])
    nearest = excesses <= 1.5 * excesses.min()
    best = np.where(nearest, core.graph.sign * runs.objective, np.inf).argmin()
    trail = trails[best][trails[best, :, -1] < values[-1]]
    times = np.concatenate([[0.0], trail[:, -1], values[-1:]])
    states = Curve.linear(times, np.vstack([values[:n], trail[:, :n], runs.endings[best, :n]]))
    # An objective may cancel to nothing although its running part does not.
    sizes = np.fmax(np.abs(runs.objective), 0.01 * np.fmax.reduce(np.abs(trails[..., n]), axis=1))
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
        start is None and excesses.min() == 0,
    )


def _excesses(core: Core, trails: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Roughly how far each constant policy misses the constraints, in all, relative to size."""
    # A trail ends in NaN, which stands for its last step again.
    steps = np.minimum(np.arange(trails.shape[1]), np.isfinite(trails[..., -1]).sum(1)[:, None] - 1)
    trails = np.take_along_axis(trails, steps[..., None], axis=1)
    times, total = trails[..., -1], np.zeros(len(levels))
    with np.errstate(all="ignore"):
        given = arguments(core, times, trails[..., :-2], levels[:, None])
        lefts, rights = (
            np.moveaxis(side, 2, 0) for side in rates_and_sides(core.graph)(*given)[2:]
        )
        for constraint, left, right in zip(core.graph.constraints, lefts, rights, strict=True):
            if constraint.kind == "integral":
                left = np.cumsum(left * np.diff(times, prepend=0), axis=1)
            excess = constraint.direction * (left - right) / (np.abs(left) + np.abs(right)).max()
            excess = np.abs(excess) if constraint.equality else excess.clip(0)
            total += np.nan_to_num(
                excess.max(axis=1) if constraint.kind == "path" else excess[:, -1]
            )
    return total


def another_guess(core: Core, initial: InitialGuess, tries: int) -> InitialGuess:
    """The initial guess at first, then ramps that fall and rise, as symmetry can mislead."""
    if not tries:
        return initial
    levels = trial_levels(core)
    shares = np.array([[0.8], [0.3]] if tries % 2 else [[0.1], [0.6]])
    ramp = levels.min(axis=0) + shares * np.ptp(levels, axis=0)
    return initial_guess(core, Curve.linear(np.array([0.0, 1.0]), ramp))

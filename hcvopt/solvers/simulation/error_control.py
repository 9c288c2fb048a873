"""Integrate again with shorter steps until the error of the whole result meets a tolerance."""

from typing import NamedTuple

import numpy as np

from hcvopt.errors import SolveError
from hcvopt.model.core import Core
from hcvopt.solvers.simulation.integrate import Runs, integrate_once
from hcvopt.solvers.trajectories.curve import Curve


class Simulation(NamedTuple):
    """Not `converged` only as the `last_iterate` of a SolveError."""

    objective: float
    error_estimate: float
    states: np.ndarray  # (times, states)
    steps: int
    implicit: bool
    converged: bool

    @classmethod
    def of(cls, run: Runs, error: float, converged: bool) -> "Simulation":
        states, steps = run.reports[0, :, :-1], int(run.steps[0])
        return cls(float(run.objective[0]), error, states, steps, bool(run.implicit[0]), converged)


def simulate_within(core: Core, schedule: Curve, times: np.ndarray, tol: float) -> Simulation:
    """`tol` bounds the relative error of the objective, and of each state against its peak."""
    # Each run halves the steps of the last, which leaves a thirty-second of their error.
    earlier, local, pieces = None, tol, 1
    while True:
        try:
            run = integrate_once(core, schedule, local, times, pieces)
        except SolveError as error:
            error.last_iterate = Simulation.of(error.last_iterate, np.inf, False)
            raise
        if earlier is not None:
            of_states, of_objective = _errors(run, earlier, core.values)
            estimate = max(of_states, of_objective)
            # An objective that cancels to zero has no relative accuracy to reach.
            if estimate <= tol or (local < 1e-13 and of_states <= tol):
                break
            if local < 1e-15:
                raise SolveError(
                    f"The simulation's error stays near {estimate:.1e}, above tol = {tol:g}.",
                    "The model magnifies rounding errors. Loosen tol or shorten the horizon.",
                    "unresolved",
                    Simulation.of(run, estimate, False),
                )
        earlier, local, pieces = run, local / 32, min(2 * pieces, 8)
    return Simulation.of(run, estimate, True)


def _errors(run: Runs, coarser: Runs, values: np.ndarray) -> tuple[float, float]:
    """The relative errors of the states and of the objective."""
    n = run.endings.shape[1] - 4
    one, two = (
        np.vstack([r.reports[0, :, :n], r.endings[:, :n], values[:n]]) for r in (run, coarser)
    )
    peaks = np.abs(one).max(axis=0)
    states = np.abs(one - two).max(axis=0) / (peaks + 1e-9 * peaks.max() + 1e-300)
    size = max(abs(run.objective[0]), 1e-4 * np.abs(run.reports[0, :, n]).max(), 1e-300)
    objective = abs(run.objective[0] - coarser.objective[0]) / size
    return float(states.max() / 4 + 1e-15), float(objective / 4)

"""Simulate one chunk of a batch, side by side in SIMD lanes."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hcvopt.codegen.cache import has_avx512
from hcvopt.errors import STATUSES, SolveError
from hcvopt.model.problem import Problem
from hcvopt.solvers.batch.scenarios import Changes, alike_in_time
from hcvopt.solvers.results.remarks import negative_compartments
from hcvopt.solvers.simulation.error_control import integrate_within
from hcvopt.solvers.simulation.lowering import core_of
from hcvopt.solvers.trajectories.curve import Curve
from hcvopt_kernels.layout import Status

INTEGRATORS = ("tsit5", "lsoda")


def _lanes(states: int) -> int:
    """More lanes hide more of each stage's latency, until registers or the cache overflow."""
    return (32 if states <= 8 else 16) if has_avx512() else 8


class Simulated(NamedTuple):
    """An entry for each row, along the last axis."""

    objective: np.ndarray
    status: np.ndarray  # its place in STATUSES
    method: np.ndarray  # its place in INTEGRATORS
    negative: np.ndarray  # the compartment that turns negative, or -1
    states: np.ndarray  # (states, times or the end alone, rows)


class SimulationJob(NamedTuple):
    """What every chunk of one batch shares."""

    problem: Problem
    levels: Mapping[str, float]  # of each decision and control, the latter added to the schedule
    schedule: Curve | None
    times: np.ndarray
    tol: float

    def run(self, changes: Changes) -> Simulated:
        core, rows = core_of(self.problem), changes.rows(self.problem, self.levels)
        n, count = len(core.states), len(rows)
        objective, states = (
            np.full(count, np.nan),
            np.full((n, len(self.times) or 1, count), np.nan),
        )
        (status, method), marks = np.zeros((2, count), np.int8), np.zeros(count)
        for alike, members in alike_in_time(core, rows, False) if count else ():
            times = self.times[self.times <= alike.horizon * (1 + 1e-12)]
            try:
                runs, _ = integrate_within(
                    alike, self.schedule, times, rows[members], self.tol, _lanes(n)
                )
            except SolveError as error:
                status[members] = STATUSES.index(error.status)
                continue
            failed, blown = runs.status > 0, runs.status == Status.NOT_FINITE
            status[members] = np.where(blown, Status.NOT_FINITE, failed * Status.UNRESOLVED)
            runs.endings[failed] = np.nan
            objective[members], method[members] = runs.objective, runs.implicit
            marks[members] = np.where(failed, 0, runs.negative)
            if len(self.times):
                states[:, : len(times), members] = runs.reports[..., :n].T
            else:
                states[:, 0, members] = runs.endings[:, :n].T
        negative = negative_compartments(self.problem, rows[:, :n], marks)
        return Simulated(objective, status, method, negative, states)

"""Integrate again with shorter steps until the error of the whole result meets a tolerance."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from hcvopt.codegen.limits import may_be_singular
from hcvopt.errors import SolveError
from hcvopt.model.core import Core
from hcvopt.model.graph import Graph, per_graph
from hcvopt.solvers.simulation.integrate import (
    Runs,
    breakdown,
    explicit_runs,
    integrate,
    is_level,
    plan_segments,
    scenario_rows,
    with_stiff_rows,
)
from hcvopt.solvers.trajectories.curve import Curve
from hcvopt.solvers.trajectories.forcing import forcing
from hcvopt_kernels.layout import Status

# Each run halves the steps of the last, which leaves a thirty-second of their error. To be safe,
# the estimate is a quarter of the change. So the first run may err by four times the tolerance.
_TIGHTENING, _MARGIN = 32, 4
# A step across a kink errs erratically, so two runs may agree by luck. Both must be far tighter.
_KINK_MARGIN = 1 / 16
# Local tolerances at which rounding rules the objective's error, and then the states'.
_ROUNDED_OBJECTIVE, _ROUNDED = 1e-13, 1e-15
# Segments too short for the tolerance to matter are cut too, but into no more than this.
_MOST_PIECES = 8


class Simulation(NamedTuple):
    """Not `converged` only as the `last_iterate` of a SolveError."""

    objective: float
    error_estimate: float
    states: np.ndarray  # (times, states)
    steps: int
    implicit: bool
    converged: bool
    negative: int  # as NEGATIVE in hcvopt_kernels.layout


def simulate_within(core: Core, schedule: Curve, times: np.ndarray, tol: float) -> Simulation:
    """`tol` bounds the relative error of the objective, and of each state against its peak."""
    level = is_level(schedule)
    rows = scenario_rows(core, schedule.coefficients[0, :1] * level)
    varying = None if level else schedule
    run, (error,) = integrate_within(core, varying, times, rows, tol)
    facts = int(run.steps[0]), bool(run.implicit[0]), not run.status[0], int(run.negative[0])
    found = Simulation(float(run.objective[0]), float(error), run.reports[0, :, :-1], *facts)
    if found.converged:
        return found
    failure = SolveError(
        f"The simulation's error stays near {error:.1e}, above tol = {tol:g}.",
        "The model magnifies rounding errors. Loosen tol or shorten the horizon.",
        "unresolved",
    )
    if error == np.inf:
        failure = breakdown(core, plan_segments(core, varying, times), rows[0], run.endings[0])
    failure.last_iterate = found
    raise failure


def integrate_within(
    core: Core,
    schedule: Curve | None,
    times: np.ndarray,
    rows: np.ndarray,
    tol: float,
    width: int = 1,
) -> tuple[Runs, np.ndarray]:
    """Each row's last run, and the estimate of its error, which is infinite if it broke down."""

    def run(rows: np.ndarray, local: float, pieces: int) -> Runs:
        plan = plan_segments(core, schedule, times, pieces)
        return integrate(core, plan, rows, max(local, _ROUNDED), width)

    def refined(
        rows: np.ndarray, coarse: Runs, fine: Runs, local: float, pieces: int
    ) -> tuple[Runs, np.ndarray]:
        of_states, of_objective = _errors(fine, coarse, rows, margin)
        errors = np.where(fine.status + coarse.status > 0, np.inf, np.fmax(of_states, of_objective))
        if errors.max(initial=0) <= tol:
            return fine, errors
        # An objective that cancels to zero has no relative accuracy to reach.
        cancels = (local < _ROUNDED_OBJECTIVE) & (of_states <= tol) & (errors < np.inf)
        met = (errors <= tol) | cancels
        again = np.flatnonzero((fine.status == 0) & ~met)
        if local < _ROUNDED:
            fine.status[again] = Status.UNRESOLVED
        elif len(again):
            local, pieces, left = local / _TIGHTENING, min(2 * pieces, _MOST_PIECES), rows[again]
            runs = fine.of_rows(again), run(left, local, pieces)
            finer, errors[again] = refined(left, *runs, local, pieces)
            fine.replace_rows(again, finer)
        return fine, errors

    margin: float = _MARGIN
    if forcing(core.graph).feedback_kink:  # Near rounding, there is no room to start tighter.
        margin = min(max(_KINK_MARGIN, _MARGIN * _ROUNDED_OBJECTIVE / tol), _MARGIN)
    local = margin * tol
    if schedule is not None or not _is_smooth(core.graph):
        coarse, fine = run(rows, local, 1), run(rows, local / _TIGHTENING, 2)
    else:
        # Halving each step spares the second run any control of its own.
        plan = plan_segments(core, None, times)
        coarse, fine = explicit_runs(core, plan, rows, max(local, _ROUNDED), width, twin=True)
        if not _is_sound(fine).all():
            failed = np.flatnonzero(~_is_sound(fine))
            with_stiff_rows(core, plan, rows, max(local, _ROUNDED), coarse)
            fine.replace_rows(failed, run(rows[failed], local / _TIGHTENING, 2))
    return refined(rows, coarse, fine, local / _TIGHTENING, 2)


@per_graph
def _is_smooth(graph: Graph) -> bool:
    """Whether steps keep their order throughout, as they do not at a jump, a kink or a root."""
    force, rates = forcing(graph), ca.vertcat(graph.rates, graph.running)
    return not (force.feedback_jump or force.feedback_kink or may_be_singular(rates))


def _is_sound(runs: Runs) -> np.ndarray:
    return (runs.status == 0) & np.isfinite(runs.endings).all(axis=1)


@np.errstate(all="ignore")
def _errors(
    run: Runs, coarser: Runs, rows: np.ndarray, margin: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's relative errors, of the states and of the objective."""
    n = run.reports.shape[2] - 1
    finals = run.endings.T[:n]
    peaks, changes = np.maximum(np.abs(finals), np.abs(rows.T[:n])), finals - coarser.endings.T[:n]
    changes, size = np.abs(changes), np.abs(run.objective)
    if run.reports.size:  # Past a row's own horizon they are NaN.
        tops, moves = (
            np.fmax.reduce(np.abs(values), axis=1).T
            for values in (run.reports, run.reports - coarser.reports)
        )
        peaks, changes = np.fmax(peaks, tops[:n]), np.fmax(changes, moves[:n])
        size = np.fmax(size, 1e-4 * tops[n])
    states = (changes / (peaks + (1e-9 * peaks.max(axis=0) + 1e-300))).max(axis=0)
    objective = np.abs(run.objective - coarser.objective) / (size + 1e-300)
    return states / max(margin, 1) + _ROUNDED, objective / max(margin, 1)

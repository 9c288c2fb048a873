"""solve_batch and simulate_batch: a table of scenarios, run side by side in SIMD lanes."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from hcvopt.codegen.entries import LANES
from hcvopt.errors import STATUSES, ProblemError, SolveError
from hcvopt.model.problem import Problem, value_vector
from hcvopt.solvers.batch.scenarios import Changes, alike_in_time, read_scenarios, with_row
from hcvopt.solvers.batch.workers import in_chunks
from hcvopt.solvers.entry.schedule import schedule_of
from hcvopt.solvers.entry.simulate import with_fixed_horizon
from hcvopt.solvers.entry.solve import require_solvable, solve_from
from hcvopt.solvers.results.solution import Solution
from hcvopt.solvers.simulation.integrate import integrate, is_level, plan_segments, scenario_rows
from hcvopt.solvers.simulation.lowering import core_of, require_problem
from hcvopt.solvers.sweep.mesh_sequence import LevelOptimum, sequence_for, suits_sequence
from hcvopt.solvers.trajectories.curve import Curve
from hcvopt.solvers.trajectories.forcing import forcing
from hcvopt.solvers.trajectories.options import (
    Options,
    checked,
    increasing_times,
    tolerance,
)
from hcvopt_kernels.layout import ERROR, OBJECTIVE, PASSES, STATUS, Status

if TYPE_CHECKING:
    import pandas as pd

_SOLVERS, _INTEGRATORS = ("sweep", "collocation"), ("tsit5", "lsoda")
_OUTCOME = ("objective", "converged", "status", "method")
# Columns of a chunk's numbers. The gradient follows.
_OBJECTIVE, _STATUS, _METHOD, _ERROR, _ITERATIONS, _GRADIENT = range(6)


def solve_batch(
    problem: Problem,
    scenarios: Any,
    threads: int | None = None,
    executor: Any = None,
    *,
    method: str = "auto",
    tol: float = 1e-6,
    periods: Any = None,
    gradient: bool = False,
    trajectories: bool = False,
) -> "pd.DataFrame":
    """Solve the problem for each row of `scenarios`, whose columns are what `with_values` takes.

    The result has the same index and any columns of labels, then objective, converged, status,
    method, error_estimate and iterations. A row that fails has a status and no objective.
    `gradient` adds a column d_NAME for each initial state and parameter, and `trajectories` a
    column of Solutions. The work is shared among `threads`, or handed to an `executor`.
    """
    options = checked(Options(method, tol, periods=periods))
    require_solvable(problem, options)
    slopes = [f"d_{name}" for name in (*problem.states, *problem.parameters)] * bool(gradient)
    reserved = *_OUTCOME, "error_estimate", "iterations", "solution", *slopes
    changes, labels = read_scenarios(problem, scenarios, reserved)
    in_lanes = runs_in_lanes(problem, options, gradient)
    work = partial(_solve_chunk, problem, options, in_lanes, len(slopes), trajectories)
    chunks = in_chunks(work, changes, len(problem.states), threads, executor, slow=not in_lanes)
    numbers = np.concatenate([numbers for numbers, _ in chunks])
    columns = _outcome(numbers[:, _OBJECTIVE], numbers[:, _STATUS], numbers[:, _METHOD], _SOLVERS)
    columns["error_estimate"] = numbers[:, _ERROR]
    columns["iterations"] = numbers[:, _ITERATIONS].astype(int)
    columns |= dict(zip(slopes, numbers[:, _GRADIENT:].T, strict=True))
    if trajectories:
        columns["solution"] = [solution for _, solutions in chunks for solution in solutions]
    return _frame(labels, columns)


def runs_in_lanes(problem: Problem, options: Options, gradient: bool) -> bool:
    """Whether rows are solved side by side in the kernel, rather than one by one."""
    core = core_of(problem)
    if options.method == "collocation":
        return False
    return suits_sequence(core, options) and not (gradient and forcing(problem.graph).moves_jumps)


def _solve_chunk(
    problem: Problem, options: Options, in_lanes: bool, slopes: int, keep: bool, changes: Changes
) -> tuple[np.ndarray, list[Solution | None]]:
    core = core_of(problem)
    rows, sign = changes.applied_to(core.values), core.graph.sign
    numbers = np.full((len(rows), _GRADIENT + slopes), np.nan)
    solutions: list[Solution | None] = [None] * (len(rows) * keep)
    dated = bool(problem.inputs) or isinstance(options.periods, tuple)
    for alike, members in alike_in_time(core, rows, dated) if in_lanes and len(rows) else ():
        sequence, values = sequence_for(alike, options), rows[members]
        sweeper = sequence.fine if slopes else sequence.plain
        results, gradients = (
            np.empty((len(values), sweeper.columns)),
            np.empty((len(values), slopes)),
        )
        policies = np.empty((len(values), sweeper.stride * keep))
        sweeper.run(values, results, policies, gradients if slopes else None, LANES)
        numbers[members, :_GRADIENT] = results[:, [OBJECTIVE, STATUS, STATUS, ERROR, PASSES]]
        numbers[members, _OBJECTIVE] *= sign
        numbers[members, _GRADIENT:] = sign * gradients + 0.0
        for at, i in enumerate(np.arange(len(rows))[members]) if keep else ():
            own = with_row(problem, rows[i], changes.slots)
            level = LevelOptimum(core_of(own), sequence, results[at], policies[at]).trimmed()
            solutions[i] = Solution.of(own, options, level.optimum())
    for i in np.flatnonzero(numbers[:, _STATUS] != Status.CONVERGED):
        numbers[i] = np.nan
        try:
            found = solve_from(with_row(problem, rows[i], changes.slots), options, None, in_lanes)
            numbers[i, [_OBJECTIVE, _STATUS]] = found.objective, 0
            numbers[i, _GRADIENT:] = found._gradient if slopes else ()
        except SolveError as error:
            found, numbers[i, _STATUS] = error.last_iterate, STATUSES.index(error.status)
        if found is None:
            numbers[i, [_METHOD, _ITERATIONS]] = not in_lanes, 0
        else:
            facts = _SOLVERS.index(found.method), found.error_estimate, found.iterations
            numbers[i, _METHOD:_GRADIENT] = facts
        if keep:
            solutions[i] = found
    return numbers, solutions


def simulate_batch(
    problem: Problem,
    scenarios: Any,
    controls: Any = None,
    threads: int | None = None,
    executor: Any = None,
    *,
    tol: float = 1e-6,
    times: Any = None,
) -> "pd.DataFrame":
    """Simulate each row of `scenarios` under `controls`, given as for `simulate`.

    A column may also set a constant level for a control. The result has the same index and any
    columns of labels, then objective, converged, status, method and the final states. With
    `times` it has a row for each scenario and time instead. `tol` bounds each step's error.
    """
    require_problem(problem)
    tol, n, first_level = tolerance(tol), len(problem.states), len(value_vector(problem)) - 1
    changes, labels = read_scenarios(problem, scenarios, _OUTCOME, with_controls=True)
    horizons = changes.numbers[:, changes.slots == first_level + len(problem.controls)]
    if horizons.size:
        problem = problem.with_values(horizon=horizons.max())
    problem = with_fixed_horizon(problem, controls)
    at = (
        np.empty(0)
        if times is None
        else increasing_times(times, "times", value_vector(problem)[-1])
    )

    schedule = schedule_of(problem, controls, tol)
    varying = schedule.coefficients[:, 1:].any((0, 1)) | (np.ptp(schedule.means(), axis=0) > 0)
    for j, name in enumerate(problem.controls):
        if varying[j] and first_level + j in changes.slots:
            raise ProblemError(f"scenarios: the column '{name}' would replace a varying control.")
    # The kernel adds each scenario's level to the schedule.
    values = scenario_rows(core_of(problem), schedule.coefficients[0, :1] * ~varying)[0]
    shared = None if is_level(schedule) else Curve(schedule.edges, schedule.coefficients * varying)
    work = partial(_simulate_chunk, problem, values, shared, at, tol)
    found = np.concatenate(in_chunks(work, changes, n, threads, executor), axis=1)

    if times is not None:
        import pandas as pd

        index = pd.MultiIndex.from_product([labels.index.to_flat_index(), at])
        labels = labels.iloc[np.repeat(np.arange(len(labels)), len(at))]
        labels = labels.set_axis(index.set_names(["scenario", "time"]))
    objective, status, method, *states = found.reshape(3 + n, -1)
    columns = _outcome(objective, status, method, _INTEGRATORS)
    names = [f"final {name}" if name in _OUTCOME else name for name in problem.states]
    return _frame(labels, columns | dict(zip(names, states, strict=True)))


def _simulate_chunk(
    problem: Problem,
    values: np.ndarray,
    schedule: Curve | None,
    times: np.ndarray,
    tol: float,
    changes: Changes,
) -> np.ndarray:
    """The objective, status, method and each state, by row and by time or at the end."""
    rows, n = changes.columns(values).T, len(problem.states)
    found = np.empty((3 + n, len(rows), len(times) or 1))
    for alike, members in alike_in_time(core_of(problem), rows, False) if len(rows) else ():
        within = times[times <= alike.horizon * (1 + 1e-12)]
        runs = integrate(alike, plan_segments(alike, schedule, within), rows[members], tol, LANES)
        failed = runs.status > 0
        status = np.where(runs.status == Status.NOT_FINITE, STATUSES.index("not finite"), failed)
        found[:3, members] = np.array([runs.objective, status, runs.implicit])[..., None]
        if len(times):
            found[3:, members, : len(within)] = np.moveaxis(runs.reports[..., :n], 2, 0)
            found[3:, members, len(within) :] = np.nan
        else:
            runs.endings[failed] = np.nan
            found[3:, members, 0] = runs.endings[:, :n].T
    return found


def _outcome(
    objective: np.ndarray, status: np.ndarray, method: np.ndarray, methods: tuple[str, ...]
) -> dict[str, Any]:
    import pandas as pd

    statuses = pd.Categorical.from_codes(status.astype(np.int8), STATUSES)
    used = pd.Categorical.from_codes(method.astype(np.int8), methods)
    return dict(zip(_OUTCOME, (objective, status == 0, statuses, used), strict=True))


def _frame(labels: "pd.DataFrame", columns: dict[str, Any]) -> "pd.DataFrame":
    import pandas as pd

    kept = {name: column.array.copy() for name, column in labels.items()}
    return pd.DataFrame(kept | columns, labels.index, copy=False)

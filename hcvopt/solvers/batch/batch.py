"""solve_batch and simulate_batch: from a table of scenarios to a table of results."""

from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from hcvopt.errors import STATUSES, ProblemError
from hcvopt.io.output import beside
from hcvopt.model.problem import Problem
from hcvopt.solvers.batch.scenarios import (
    Changes,
    alike_in_bounds,
    bounding_columns,
    read_scenarios,
    without_replaced_formulas,
)
from hcvopt.solvers.batch.simulating import INTEGRATORS, Simulated, SimulationJob
from hcvopt.solvers.batch.solving import SOLVERS, Solved, SolveJob
from hcvopt.solvers.batch.workers import in_chunks
from hcvopt.solvers.entry.schedule import policy_of
from hcvopt.solvers.entry.simulate import with_fixed_horizon
from hcvopt.solvers.entry.solve import require_solvable
from hcvopt.solvers.results.remarks import Remark, infinite_slope, negative_state, warn_of_rows
from hcvopt.solvers.simulation.integrate import is_level
from hcvopt.solvers.simulation.lowering import require_problem, times_within
from hcvopt.solvers.trajectories.curve import Curve
from hcvopt.solvers.trajectories.options import Options, checked, tolerance

if TYPE_CHECKING:
    import pandas as pd

_OUTCOME = ("objective", "converged", "status", "method")
_SOLVE_OUTCOME = (*_OUTCOME, "error_estimate", "iterations", "solution")
# The positions of the rows that each is about.
Remarks = dict[Remark, np.ndarray]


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
    method, error_estimate, iterations and each decision. A row that fails has a status and no
    objective. `gradient` adds a column d_NAME for each initial state and parameter, and
    `trajectories` a column of Solutions. The work is shared among `threads`, or handed to an
    `executor`.
    """
    job = solve_job(problem, Options(method, tol, periods=periods), gradient, trajectories)
    results, remarks = solve_table(job, scenarios, threads, executor)
    warn_of_rows(remarks, results.index, stacklevel=2)
    return results


def solve_job(problem: Problem, options: Options, gradient: bool, trajectories: bool) -> SolveJob:
    options = checked(options)
    require_solvable(problem, options)
    if options.periods is None:
        options = options._replace(periods=problem.periods)
    return SolveJob(problem, options, bool(gradient), bool(trajectories))


def solve_table(
    job: SolveJob, scenarios: Any, threads: int | None = 1, executor: Any = None
) -> tuple["pd.DataFrame", Remarks]:
    """As `solve_batch`, but what deserves a warning is returned."""
    problem = job.problem
    names = [*problem.states, *problem.parameters] * job.gradient
    slopes = [f"d_{name}" for name in names]
    changes, labels = read_scenarios(problem, scenarios, {*_SOLVE_OUTCOME, *slopes})
    own_bounds = bool(bounding_columns(problem, changes))
    job = job._replace(problem=without_replaced_formulas(problem, changes), own_bounds=own_bounds)
    slow = job.holds_lock(changes)
    chunks = in_chunks(job.run, changes, len(problem.states), threads, executor, slow)
    found = Solved(*map(np.concatenate, zip(*chunks, strict=True)))
    columns = _outcome(found.objective, found.status, found.method, SOLVERS)
    columns |= {"error_estimate": found.error, "iterations": found.iterations}
    decided = beside(problem.decisions, {*_SOLVE_OUTCOME, *slopes, *labels}, "decision")
    columns |= dict(zip(decided, found.decisions.T, strict=True))
    columns |= dict(zip(slopes, found.gradient.T, strict=False))
    if job.trajectories:
        columns["solution"] = found.solutions
    remarks = _negative_rows(problem, found.negative)
    infinite = ~np.isfinite(found.gradient[:, : len(names)]) & (found.status == 0)[:, None]
    for column in np.flatnonzero(infinite.any(axis=0)):
        remarks[infinite_slope(names[column])] = np.flatnonzero(infinite[:, column])
    return _frame(labels, columns), remarks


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

    A column may also set a constant level for a control or a decision. The result has the same
    index and any columns of labels, then objective, converged, status, method and the final
    states. With `times` it has a row for each scenario and time instead. `tol` bounds the relative
    error of the objective, and of each state against its peak.
    """
    require_problem(problem)
    tol = tolerance(tol)
    changes, labels = read_scenarios(problem, scenarios, _OUTCOME, with_controls=True)
    if "horizon" in changes.names and len(labels):
        longest = changes.numbers[:, changes.names.index("horizon")].max()
        problem = problem.with_values(horizon=longest)
    problem, dates, at = with_fixed_horizon(problem, controls), np.empty(0), np.empty(0)
    if times is not None:
        dates, at = times_within(problem, times, np.max(problem.horizon))
    order, chunks = [], []
    for own, members in alike_in_bounds(problem, changes):
        part = changes._replace(numbers=changes.numbers[members])
        job = SimulationJob(own, *_shared_policy(own, controls, part, tol), at, tol)
        chunks += in_chunks(job.run, part, len(problem.states), threads, executor)
        order.append(members)
    found = Simulated(*(np.concatenate(parts, axis=-1) for parts in zip(*chunks, strict=True)))
    if len(order) > 1:
        found = Simulated(*(part[..., np.concatenate(order).argsort()] for part in found))
    warn_of_rows(_negative_rows(problem, found.negative), labels.index, stacklevel=2)
    return _simulated_frame(problem, found, labels, dates)


def _shared_policy(
    problem: Problem, controls: Any, changes: Changes, tol: float
) -> tuple[dict[str, float], Curve | None]:
    """The levels that a column may replace, and the schedule of the controls that vary."""
    schedule, decisions = policy_of(problem, controls, tol)
    for name, column in zip(changes.names, changes.numbers.T, strict=True):
        if len(column) and (name in problem.controls or name in problem.decisions):
            for level in column.min(), column.max():
                policy_of(problem, {name: level}, tol)  # It must lie within these rows' bounds.
    varying = schedule.coefficients[:, 1:].any((0, 1)) | (np.ptp(schedule.means(), axis=0) > 0)
    for name, varies in zip(problem.controls, varying, strict=True):
        if varies and name in changes.names:
            raise ProblemError(f"scenarios: the column '{name}' would replace a varying control.")
    levels = [*schedule.coefficients[0, 0] * ~varying, *decisions]
    shared = None if is_level(schedule) else Curve(schedule.edges, schedule.coefficients * varying)
    return dict(zip([*problem.controls, *problem.decisions], levels, strict=True)), shared


def _simulated_frame(
    problem: Problem, found: Simulated, labels: "pd.DataFrame", times: np.ndarray
) -> "pd.DataFrame":
    import pandas as pd

    objective, status, method = found[:3]
    if len(times):
        index = pd.MultiIndex.from_product([labels.index.to_flat_index(), times])
        labels = labels.iloc[np.repeat(np.arange(len(labels)), len(times))]
        labels = labels.set_axis(index.set_names(["scenario", "time"]))
        objective, status, method = (np.repeat(part, len(times)) for part in found[:3])
    names = [f"final {name}" if name in _OUTCOME else name for name in problem.states]
    states = found.states.swapaxes(1, 2).reshape(len(names), -1)
    columns = dict(zip(beside(names, labels.columns), states, strict=True))
    return _frame(labels, _outcome(objective, status, method, INTEGRATORS) | columns)


def _negative_rows(problem: Problem, negative: np.ndarray) -> Remarks:
    names, states = problem.graph.states, np.unique(negative[negative >= 0])
    return {negative_state(names[state]): np.flatnonzero(negative == state) for state in states}


def _outcome(
    objective: np.ndarray, status: np.ndarray, method: np.ndarray, methods: tuple[str, ...]
) -> dict[str, Any]:
    import pandas as pd

    statuses = pd.Categorical.from_codes(status, dtype=_categories(STATUSES), validate=False)
    used = pd.Categorical.from_codes(method, dtype=_categories(methods), validate=False)
    return dict(zip(_OUTCOME, (objective, status == 0, statuses, used), strict=True))


@cache
def _categories(names: tuple[str, ...]) -> "pd.CategoricalDtype":
    import pandas as pd

    return pd.CategoricalDtype(names)


def _frame(labels: "pd.DataFrame", columns: dict[str, Any]) -> "pd.DataFrame":
    import pandas as pd

    kept = {name: column.array.copy() for name, column in labels.items()}
    return pd.DataFrame(kept | columns, labels.index, copy=False)

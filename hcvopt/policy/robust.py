"""robust_policy: one policy for an ensemble of uncertain values, and its regret."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hcvopt.errors import ProblemError, SolveError
from hcvopt.model.problem import Problem, bounding_slots, slot_of
from hcvopt.policy.arguments import finite_array, refuse
from hcvopt.policy.ensemble import ADVICE, MAX_STEPS, Candidate, Ensemble
from hcvopt.policy.stacking import stacked
from hcvopt.solvers.batch.batch import simulate_batch, solve_batch
from hcvopt.solvers.batch.scenarios import read_scenarios
from hcvopt.solvers.batch.workers import thread_count
from hcvopt.solvers.entry.simulate import simulate
from hcvopt.solvers.entry.solve import require_solvable, solve_from
from hcvopt.solvers.results.solution import Solution
from hcvopt.solvers.selection.choice import find_optimum
from hcvopt.solvers.simulation.lowering import lowered
from hcvopt.solvers.sweep.discretisation import obstacle_to_passes
from hcvopt.solvers.trajectories.curve import Curve
from hcvopt.solvers.trajectories.options import Options, checked

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = ("objective", "optimum", "regret")


@dataclass(frozen=True, eq=False)
class RobustPolicy:
    """`table` has each scenario's objective under the policy, its own optimum, and the regret.

    `objective` and `regret` are the means. `policy` is the policy simulated at the mean values.
    """

    table: pd.DataFrame = field(repr=False)
    objective: float
    error_estimate: float
    regret: float
    policy: Solution = field(repr=False)

    def plot(self, axes: Any = None) -> "Figure":
        """The controls against time, and the distribution of the regret."""
        from hcvopt.policy.plots import plot_robust

        return plot_robust(self.policy, self.table["regret"], self.regret, axes)


def robust_policy(
    problem: Problem,
    scenarios: Any,
    *,
    weights: Any = None,
    tol: float = 1e-6,
    periods: Any = None,
    threads: int | None = None,
    executor: Any = None,
) -> RobustPolicy:
    """The one policy with the best mean objective over `scenarios`, given as for `solve_batch`.

    Constraints hold in the mean, and decisions are shared. The search for the policy runs on this
    machine's `threads`, and the scenarios' own optima on the `executor`.
    """
    options = checked(Options("auto", tol, periods=periods))
    require_solvable(problem, options)
    refuse(problem, "robust_policy", "path constraints", "a free horizon")
    changes, labels = read_scenarios(problem, scenarios, _COLUMNS)
    rows = np.ascontiguousarray(changes.rows(problem))
    if not len(rows) or np.ptp(rows[:, -1]):
        raise ProblemError("scenarios: one policy needs some scenarios, all with one horizon.")
    if not bounding_slots(problem).isdisjoint(slot_of(problem, name)[0] for name in changes.names):
        raise ProblemError("scenarios: they change a bound, but one policy has one set of bounds.")
    weights, sign = _shares(weights, labels.index), problem.graph.sign
    table = pd.DataFrame(changes.numbers, labels.index, list(changes.names))
    # Taken from the first row, as the mean of equal horizons could round.
    mean = problem.with_values(**(table.iloc[0] + weights @ (table - table.iloc[0])))

    own = solve_batch(problem, table, threads, executor, tol=tol, periods=periods)
    _require_converged(own, "its own optimum")
    optima = own["objective"].to_numpy()
    size = float(weights @ np.abs(optima)) or 1.0
    nominal = solve_from(mean, options, None)
    if obstacle_to_passes(nominal._core):
        candidates = _as_one_model(nominal, rows, weights)
    else:
        candidates = Ensemble(nominal, rows, weights, thread_count(threads)).optima(size)
    for (edges, terms), decisions, cost, error in candidates:
        if error > tol * size:
            continue
        # Another integrator, with its own error control, checks the claim.
        controls = {name: Curve(edges, terms[..., [j]]) for j, name in enumerate(problem.controls)}
        controls |= dict(zip(problem.decisions, decisions.tolist(), strict=True))
        runs = simulate_batch(mean, table, controls, threads, executor, tol=max(1e-3 * tol, 1e-13))
        _require_converged(runs, "the common policy")
        objectives = runs["objective"].to_numpy()
        if (error := max(error, abs(weights @ objectives - sign * cost))) <= tol * size:
            break
    else:
        cause = (
            f"{MAX_STEPS:,} steps do not resolve one policy. A scenario may be stiff, or blow up."
        )
        raise SolveError(cause, ADVICE, "unresolved")
    regrets = sign * (objectives - optima)
    return RobustPolicy(
        labels.assign(objective=objectives, optimum=optima, regret=regrets),
        float(weights @ objectives),
        float(error / size),
        float(weights @ regrets),
        simulate(mean, controls),
    )


def _as_one_model(nominal: Solution, rows: np.ndarray, weights: np.ndarray) -> Iterator[Candidate]:
    """For what the lanes cannot take. It starts from the optimum at the mean values."""
    core, options = lowered(nominal.problem, nominal._options)
    start = nominal._path("policy")
    joint = stacked(core.with_decisions(start.decisions), rows, weights)
    try:
        found = find_optimum(joint, options._replace(tol=options.tol / 2), start.controls)
    except SolveError as error:
        raise SolveError(f"No one policy was found. {error.cause}", *error.args[1:]) from None
    path = found.source.path
    yield Candidate(path.controls, path.decisions, path.cost, found.error_estimate * abs(path.cost))


def _shares(weights: Any, index: pd.Index) -> np.ndarray:
    if isinstance(weights, pd.Series) and not weights.index.equals(index):
        raise ProblemError("weights: a Series must have the index of the scenarios.")
    shares = np.ones(len(index)) if weights is None else finite_array(weights, "weights")
    if shares.shape != (len(index),) or shares.min() < 0 or not shares.any():
        raise ProblemError(f"weights: expected {len(index)} numbers, none negative and not all 0.")
    return shares / shares.sum()


def _require_converged(batch: pd.DataFrame, what: str) -> None:
    for row, status in batch["status"][~batch["converged"]].items():
        cause = f"Scenario {row!r} has the status '{status}' under {what}."
        raise SolveError(cause, "Solve it alone to see why, or leave it out.", status)

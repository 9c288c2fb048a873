"""crosscheck: solve by both methods independently, and compare."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from hcvopt.errors import ProblemError, SolveError
from hcvopt.model.problem import Problem
from hcvopt.solvers.collocation.method import is_condensed
from hcvopt.solvers.entry.solve import require_solvable, solve
from hcvopt.solvers.optimality.error_estimate import audit, costate_error
from hcvopt.solvers.optimality.hamiltonian import Along
from hcvopt.solvers.results.solution import Solution
from hcvopt.solvers.selection.kinks.subgradients import Riding
from hcvopt.solvers.trajectories.curve import GAUSS, GAUSS_WEIGHTS
from hcvopt.solvers.trajectories.options import Options, checked

if TYPE_CHECKING:
    import pandas as pd

_OWN_OPTIONS = {*Options._fields, "start"} - {"method", "periods"}
# Past so many iterations from its own start, IPOPT is better put to testing the sweep's answer.
_PATIENCE = 1000
# A check's value and its limit, by name.
Checks = dict[str, tuple[float, float]]
_STARTED = (
    " As the model is large, IPOPT started from the sweep's policy, with its own equations and"
    " derivatives. That tests this optimum, and does not look for others."
)


@dataclass(frozen=True, repr=False)
class Crosscheck:
    """The verdict and its reason, each method's Solution, and the checks behind the verdict.

    A method that failed has its last iterate, or None if it had none.
    """

    agree: bool
    reason: str
    sweep: Solution | None
    collocation: Solution | None
    checks: "pd.DataFrame"

    def __bool__(self) -> bool:
        return self.agree

    def __repr__(self) -> str:
        return f"<Crosscheck: {self.reason}>"

    def _repr_html_(self) -> str:
        from hcvopt.io.html import summary
        from hcvopt.io.quantities import quantity

        facts = {"agree": "yes" if self.agree else "no", "reason": self.reason}
        for method, found in ("sweep", self.sweep), ("collocation", self.collocation):
            if found is not None and found.converged:
                unit = found.problem.units.get("objective", "")
                facts[f"objective by {method}"] = quantity(found.objective, unit, 7)
        failed = self.checks[~self.checks["passed"]]
        facts["checks passed"] = f"{len(self.checks) - len(failed)} of {len(self.checks)}"
        return summary("Cross-check", facts, {"Checks that failed": failed[["value", "limit"]]})


def crosscheck(
    problem: Problem,
    tol: float = 1e-6,
    *,
    sweep: Mapping[str, Any] | None = None,
    collocation: Mapping[str, Any] | None = None,
    periods: Any = None,
) -> Crosscheck:
    """Whether the two methods find the same optimum. Neither sees the other's answer at first.

    `sweep` and `collocation` hold further arguments of `solve` for that method. Without any, a
    collocation that fails or ends worse runs again from the sweep's answer, as the reason says.
    On a large model held over periods it does so at once, unless its `start` is given as None.
    """
    require_solvable(problem, checked(Options(tol=tol, periods=periods)))
    usual = {} if sweep or collocation else {"max_iterations": _PATIENCE}
    runs = {"sweep": sweep or {}, "collocation": collocation or usual}
    alone = _compared(problem, tol, periods, runs)
    own, other = alone.sweep, alone.collocation
    if alone.agree or not usual or not (own and own.converged) or _leads(own):
        return alone
    how = "failed"
    if other and other.converged:
        if problem.graph.sign * (other.objective - own.objective) <= 2 * tol * _size(other):
            return alone
        how = f"ended at a worse local optimum, {other.objective:.8g}"
    led = _compared(problem, tol, periods, {"collocation": {"start": own}}, own)
    remark = f" IPOPT started from the sweep's answer for this. From its own start it {how}."
    return replace(led, reason=led.reason + remark) if led.agree else alone


def _leads(sweep: Solution | None) -> bool:
    """Whether collocation would take minutes from its own start, and should take the sweep's."""
    return sweep is not None and sweep.converged and is_condensed(sweep._core, sweep._options)


def _compared(
    problem: Problem,
    tol: float,
    periods: Any,
    runs: Mapping[str, Mapping[str, Any]],
    sweep: Solution | None = None,
) -> Crosscheck:
    """Run these methods with these arguments, and judge. `sweep` is an answer known already."""
    import pandas as pd

    found: dict[str, Solution | None] = {"sweep": sweep, "collocation": None}
    failures, remark = [], ""
    for method, given in runs.items():
        if not isinstance(given, Mapping) or given.keys() - _OWN_OPTIONS:
            raise ProblemError(f"{method}: expected a dict of {', '.join(sorted(_OWN_OPTIONS))}.")
        if _leads(found["sweep"]) and "start" not in given:
            given, remark = {**given, "start": found["sweep"]}, _STARTED
        try:
            found[method] = solve(problem, method, **{"tol": tol, "periods": periods, **given})
        except SolveError as error:
            found[method] = error.last_iterate
            failures.append(f"The {method} failed: {error}")

    solutions = [solution for solution in found.values() if solution is not None]
    checks: Checks = {}
    with np.errstate(all="ignore"):
        if len(solutions) == 2:
            checks |= _differences(solutions[0], solutions[1], tol)
        for solution in solutions:
            checks |= _residuals(solution, tol) if solution.converged else {}
    table = pd.DataFrame(list(checks.values()), pd.Index(checks, name="check"), ["value", "limit"])
    table["passed"] = table["value"] <= table["limit"]
    reason = " ".join(failures) or _verdict(problem, table, solutions)
    agree = not failures and bool(table["passed"].all())
    return Crosscheck(agree, reason + remark, found["sweep"], found["collocation"], table)


def _verdict(problem: Problem, table: "pd.DataFrame", solutions: list[Solution]) -> str:
    failed = table[~table["passed"]]
    faults = "; ".join(
        f"{name} {row['value']:.1e}, above {row['limit']:.1e}" for name, row in failed.iterrows()
    )
    if not faults:
        return "The two methods agree, and both answers meet Pontryagin's conditions."
    if "objective" not in failed.index:
        return (
            f"The objectives agree, but not all else does: {faults}. The optimum may not be unique."
        )
    best = min(solutions, key=lambda solution: problem.graph.sign * solution.objective)
    return (
        f"The methods disagree: {faults}. The {best.method} has the better objective. "
        "There may be several local optima, which multistart looks for."
    )


def _is_stepped(solution: Solution) -> bool:
    return solution._options.periods is not None


def _size(solution: Solution) -> float:
    """What the objective's error is relative to: itself, unless it cancels to nearly nothing."""
    path = solution._path("crosscheck")
    stake = np.abs(path.costates.coefficients[:, 0] * path.states.coefficients[:, 0]).max()
    sizes = abs(solution.objective), path.size, 1e-5 * np.abs(path.accrued).sum(), 1e-6 * stake
    return max(sizes) or 1.0


def _differences(one: Solution, other: Solution, tol: float) -> Checks:
    """Mean absolute differences over time, against each quantity's peak, for the worst of each.

    An objective within tol leaves the trajectories uncertain by about its square root.
    """
    core, size = one._core, _size(other)
    first, second = one._path("crosscheck"), other._path("crosscheck")
    along = Along(core, first, GAUSS)
    shares = (np.diff(first.edges)[:, None] * GAUSS_WEIGHTS)[..., None] / first.horizon

    def apart(own: np.ndarray, others: np.ndarray, floor: Any, weights: Any = 1.0) -> float:
        peaks = np.maximum(np.abs(own).max(axis=(0, 1)), floor) + 1e-300
        means = (np.abs(own - others) * shares * weights).sum(axis=(0, 1))
        return float((means / peaks).max(initial=0))  # With decisions alone there is no control.

    # A control is compared only where the objective can tell its values apart.
    low, high = core.bounds
    controls, point = second.controls(along.times).clip(low, high), along.parts()
    change = controls - along.controls
    effect = np.abs(point.slope * change) + np.abs(point.curvature) * change**2 / 2
    felt = _is_stepped(one) | ~(effect * first.horizon <= tol * size)
    peaks, limit = np.abs(along.states).max(axis=(0, 1)), 10 * tol**0.5
    least_level = np.where(high - low < 1e3, 0.1 * (high - low), 0)
    costates = second.costates(along.times)
    checks = {
        "objective": (abs(one.objective - other.objective) / size, 2 * tol),
        "states": (apart(along.states, second.states(along.times), 1e-6 * peaks.max()), limit),
        "controls": (apart(along.controls, controls, least_level, felt), 2 * limit),
        "costates": (apart(along.costates, costates, 1e-4 * size / peaks), 2 * limit),
    }
    if core.graph.decisions:
        apart_by = np.abs(first.decisions - second.decisions) / _decision_sizes(one)
        checks["decisions"] = float(apart_by.max()), 2 * limit
    return checks


def _decision_sizes(solution: Solution) -> np.ndarray:
    """Each decision's own size, but no less than a tenth of a modest range."""
    low, high = solution._core.decision_bounds
    least = 0.1 * np.minimum(high - low, 1.0)
    return np.maximum(np.abs(solution._path("crosscheck").decisions), least) + 1e-300


def _left_to_decide(solution: Solution) -> float:
    """What moving one decision downhill by its size would gain, to first order, at most."""
    core, path = solution._core, solution._path("crosscheck")
    slopes = core.graph.sign * solution._gradient[core.graph.decision_slots]
    moved = path.decisions - np.sign(slopes) * _decision_sizes(solution)
    gains = slopes * (path.decisions - moved.clip(*core.decision_bounds))
    return float(gains.max() / _size(solution))


def _residuals(solution: Solution, tol: float) -> Checks:
    """Pontryagin's conditions: the control minimises H, and the costates obey their equations."""
    core, path = solution._core, solution._path("crosscheck")
    if isinstance(source := solution._source, Riding):  # On a kink they hold for a subgradient.
        core, path = source.exact, source.source.path
    name, residual = (
        solution.method,
        np.diff(path.edges) @ costate_error(core, path) / path.horizon,
    )
    checks = {f"{name}: costate equations": (float(residual), 10 * tol**0.5)}
    if core.graph.decisions:
        checks[f"{name}: decisions' gradient"] = _left_to_decide(solution), 10 * tol**0.5
    if not _is_stepped(solution):
        report = audit(core, path)
        gap = (report.gap.sum() + report.missed.sum()) / _size(solution)
        checks[f"{name}: Hamiltonian gap"] = float(gap), 10 * tol
    return checks

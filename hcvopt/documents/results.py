"""A solution as people read it, beside what happens without intervention."""

import warnings
from typing import TYPE_CHECKING, Any

import pandas as pd

from hcvopt.errors import ModelWarning, SolveError
from hcvopt.io import html
from hcvopt.solvers.entry.simulate import simulate
from hcvopt.solvers.results.strata import averaged, summed

if TYPE_CHECKING:
    from hcvopt.solvers.entry.crosscheck import Crosscheck
    from hcvopt.solvers.results.solution import Solution

# What a screen or a page holds. Files and JSON have everything.
_MOST_ROWS, _MOST_COLUMNS, _FEW = 30, 10, 12


def without_intervention(solution: "Solution") -> "Solution | None":
    """The same span of time with every control at rest, or None if there is no such course."""
    if not (solution.problem.controls or solution.problem.decisions):
        return None
    try:
        # Left alone, a model may misbehave in ways that say nothing about the solution.
        with warnings.catch_warnings(action="ignore", category=ModelWarning):
            return simulate(solution.problem.with_values(horizon=solution.horizon))
    except SolveError as error:
        message = f"There is nothing to compare with. Without intervention: {error.cause}"
        warnings.warn(message, ModelWarning, stacklevel=2)
        return None


def loss(solution: "Solution") -> float | None:
    """The loss takes a second solve, whose failure leaves this solution as good as it was.

    Periods that the problem itself states are no choice, so their loss is not worth that solve.
    """
    if solution.problem.periods and solution.settings.get("periods") == solution.problem.periods:
        return None
    try:
        return solution.loss
    except SolveError as error:
        message = f"The loss is unknown. Without periods: {error.cause}"
        warnings.warn(message, ModelWarning, stacklevel=2)
        return None


def facts(solution: "Solution", baseline: "Solution | None" = None) -> dict[str, Any]:
    problem, optimised = solution.problem, solution.costates is not None
    caveat = " (constraints ignored)" * bool(problem.graph.constraints)
    remark = f" ({problem.objective.get('sense', 'minimize')}d)" if optimised else caveat
    shown: dict[str, Any] = {}
    if problem.objective:
        shown["objective"] = html.shown(solution.objective, 8) + remark
        shown["error estimate"] = f"{solution.error_estimate:.1e} (relative)"
        if baseline is not None:
            shown["without intervention"] = html.shown(baseline.objective, 8) + caveat
    if "periods" in solution.settings and (lost := loss(solution)) is not None:
        shown["loss"] = f"{100 * lost:.3g}% against controls that may change at any time"
    if isinstance(problem.horizon, tuple):
        shown["final time"] = solution.horizon
    iterations = f", {solution.iterations} iterations" if optimised else ""
    return shown | {"method": f"{solution.method}{iterations}", "why": solution.reason}


def tables(
    solution: "Solution", baseline: "Solution | None" = None, by: str | None = None
) -> dict[str, pd.DataFrame]:
    """The states at a glance, and for an optimum its policy and shadow prices."""
    problem = solution.problem
    states = summed(problem, solution.states, by)
    summary = {"peak": states.max(), "final": states.iloc[-1]}
    if baseline is not None:
        idle = summed(problem, baseline.states, by)
        summary |= {"peak without": idle.max(), "final without": idle.iloc[-1]}
    # Trajectories are less accurate than the objective, so they get fewer digits.
    overview = pd.DataFrame(summary).rename_axis("state").map(_rounded, digits=5)
    overview.insert(0, "initial", states.iloc[0])
    shown = {"States, summed over strata" if problem.indices else "States": overview}
    shown["Decisions"] = solution.decisions.rename_axis("decision").to_frame("value")
    if solution.costates is not None:
        shown |= _policy_tables(solution, by)
    return dict(shortened(title, table) for title, table in shown.items() if table.size)


def _policy_tables(solution: "Solution", by: str | None) -> dict[str, pd.DataFrame]:
    problem, shown = solution.problem, {}
    if solution.schedule is not None:
        levels = averaged(problem, solution.schedule, by)
        levels = levels.mask(levels.abs() < 1e-6 * levels.abs().max(), 0.0)  # A solver's residue.
        shown["Schedule"] = levels.map(_rounded, digits=4)
    if not shown or len(solution.arcs) <= _FEW:
        arcs, start = solution.arcs.copy(), problem.start_time
        arcs[["start", "end"]] = start + (arcs[["start", "end"]] - start).map(_rounded, digits=5)
        shown["Arcs"] = arcs
    prices, title = solution.shadow_prices.rename_axis("constraint"), "Shadow prices"
    if len(prices) > _FEW:
        title, prices = f"{title}, but for those of 0", prices[prices != 0]
    return shown | {title: prices.to_frame("d objective / d right side").map(_rounded, digits=5)}


def slopes(solution: "Solution") -> tuple[str, pd.DataFrame]:
    """The gradient, with its title. If it is long, the values that matter most come first."""
    gradient, problem, title = solution.gradient, solution.problem, "Gradient"
    if len(gradient) > _MOST_ROWS:
        effects = (gradient * pd.Series({**problem.states, **problem.parameters})).abs()
        gradient = gradient[effects.sort_values(ascending=False, na_position="first").index]
        title += ", by the effect of a relative change"
    return shortened(title, gradient.rename_axis("name").to_frame("d objective / d value"))


def shortened(title: str, table: pd.DataFrame) -> tuple[str, pd.DataFrame]:
    """A table cut to what can be read, and a title that says so."""
    limits = zip(table.shape, (_MOST_ROWS, _MOST_COLUMNS), ("rows", "columns"), strict=True)
    cuts = [f"{most} of {count:,} {what}" for count, most, what in limits if count > most]
    return title + f" ({', '.join(cuts)})" * bool(cuts), table.iloc[:_MOST_ROWS, :_MOST_COLUMNS]


def by_method(check: "Crosscheck") -> "dict[str, Solution | None]":
    return {"sweep": check.sweep, "collocation": check.collocation}


def best_of(check: "Crosscheck") -> "Solution | None":
    """The more accurate of two solutions that agree, or else the better one that converged."""
    found = [solution for solution in by_method(check).values() if solution and solution.converged]
    if check.agree:
        return min(found, key=lambda solution: solution.error_estimate, default=None)
    return min(found, key=lambda s: s.problem.graph.sign * s.objective, default=None)


def comparison(check: "Crosscheck") -> dict[str, pd.DataFrame]:
    rows = [
        (name, s.objective, _rounded(s.error_estimate), s.iterations, s.converged)
        for name, s in by_method(check).items()
        if s is not None
    ]
    columns = ["method", "objective", "error estimate", "iterations", "converged"]
    rounded = {key: check.checks[key].map(_rounded) for key in ("value", "limit")}
    return {
        "Methods": pd.DataFrame(rows, columns=columns),
        "Checks": check.checks.assign(**rounded),
    }


def verdict(check: "Crosscheck") -> str:
    return f"{'confirmed' if check.agree else 'NOT confirmed'}. {check.reason}"


def _rounded(value: Any, digits: int = 2) -> Any:
    return float(f"{value:.{digits}g}") if isinstance(value, float) else value

"""A solution as people read it, beside what happens without intervention."""

import warnings
from typing import TYPE_CHECKING, Any

import pandas as pd

from hcvopt.errors import ModelWarning, SolveError
from hcvopt.io import html
from hcvopt.solvers.entry.simulate import simulate

if TYPE_CHECKING:
    from hcvopt.solvers.entry.crosscheck import Crosscheck
    from hcvopt.solvers.results.solution import Solution


def without_intervention(solution: "Solution") -> "Solution | None":
    """The same span of time with every control at rest, or None if there is no such course."""
    if not solution.problem.controls:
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
    """The loss takes a second solve, whose failure leaves this solution as good as it was."""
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


def tables(solution: "Solution", baseline: "Solution | None" = None) -> dict[str, pd.DataFrame]:
    """The states at a glance, and for an optimum its arcs and shadow prices."""
    states = solution.states
    summary = {"peak": states.max(), "final": states.iloc[-1]}
    if baseline is not None:
        idle = baseline.states
        summary |= {"peak without": idle.max(), "final without": idle.iloc[-1]}
    # Trajectories are less accurate than the objective, so they get fewer digits.
    overview = pd.DataFrame(summary).rename_axis("state").map(_rounded, digits=5)
    overview.insert(0, "initial", pd.Series(solution.problem.states))
    shown = {"States": overview}
    if solution.costates is not None:
        shown["Arcs"] = solution.arcs.map(_rounded, digits=5)
        prices = solution.shadow_prices.rename_axis("constraint")
        shown["Shadow prices"] = prices.to_frame("d objective / d right side").map(
            _rounded, digits=5
        )
    return {title: table for title, table in shown.items() if len(table)}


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

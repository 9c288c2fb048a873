"""Everything that a report says is computed here once, so that a figure has one value."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hcvopt.analysis.economics import evaluate_strategies, willingness_to_pay
from hcvopt.analysis.frozen import constant_levels
from hcvopt.documents import results
from hcvopt.errors import ModelWarning, ProblemError, SolveError
from hcvopt.io.output import beside
from hcvopt.io.quantities import headed
from hcvopt.model.economics import Units, has_economics, units_of
from hcvopt.model.indices import stem_of
from hcvopt.model.problem import Problem
from hcvopt.model.wording import meaning_of, unit_of
from hcvopt.policy.constant import best_constant, levels_of
from hcvopt.solvers.entry.crosscheck import Crosscheck, crosscheck
from hcvopt.solvers.entry.simulate import simulate
from hcvopt.solvers.entry.solve import solve
from hcvopt.solvers.results.limits import Standing, period_dates, standings
from hcvopt.solvers.results.solution import Solution

PLAN, IDLE, CONSTANT = "optimal plan", "no intervention", "best constant policy"
_MOST_OUTCOMES = 4
# Better by more than the slack in meeting a limit can buy, and than what is left of an exact 0.
_CLEARLY, _NOTHING = 1e-3, 1e-9


@dataclass
class Study:
    """A `plan`, which is the optimum or else a plain simulation, and what it is compared with."""

    plan: Solution
    check: Crosscheck | None
    tol: float
    chosen: Mapping[str, str] | None = None  # the user's outcomes: formulas by label
    draws: pd.DataFrame | None = None
    given_wtp: float | None = None
    no_constant: str = field(default="", init=False)  # why there is no best constant policy

    @property
    def problem(self) -> Problem:
        return self.plan.problem

    @property
    def optimised(self) -> bool:
        return self.plan.costates is not None

    @cached_property
    def fixed(self) -> Problem:
        """Costs and effects are compared over the plan's own span of time."""
        return self.problem.with_values(horizon=self.plan.horizon)

    @cached_property
    def idle(self) -> Solution | None:
        return results.without_intervention(self.plan) if self.optimised else None

    @cached_property
    def constant(self) -> Solution | None:
        if not (self.optimised and self.problem.controls):
            return None
        try:
            with warnings.catch_warnings(action="ignore", category=ModelWarning):
                best = best_constant(self.problem, period_dates(self.plan), self.tol)
                return simulate(self.problem.with_values(horizon=best.horizon), levels_of(best))
        except SolveError as error:
            self.no_constant = "No constant policy stays within the limits."
            if error.status != "infeasible":
                self.no_constant = f"The best constant policy was not found. {error.cause}"
            return None

    @cached_property
    def runs(self) -> dict[str, Solution]:
        """The plan and its two comparators, as far as they exist."""
        found = {PLAN: self.plan, CONSTANT: self.constant, IDLE: self.idle}
        return {name: run for name, run in found.items() if run is not None}

    @cached_property
    def policies(self) -> dict[str, Any]:
        """Those, and the problem's own strategies but for any that repeat one of them."""
        policies: dict[str, Any] = dict(self.runs) if self.optimised else {IDLE: {}}
        if self.idle is not None:
            policies[IDLE] = {}  # A draw may move a bound, and with it what rest is.
        if self.constant is not None:
            policies[CONSTANT] = levels_of(self.constant)
        names = beside(self.problem.strategies, policies, "as stated")
        for name, (stated, levels) in zip(names, self.problem.strategies.items(), strict=True):
            if stated not in self.aliases(IDLE) + self.aliases(CONSTANT):
                policies[name] = levels
        return policies

    def aliases(self, name: str) -> list[str]:
        """The problem's own names for no intervention, or for the best constant policy."""
        problem, run = self.problem, self.runs.get(name)
        if name == CONSTANT and run is None:
            return []
        levels = {} if run is None or name == IDLE else levels_of(run)
        own = constant_levels(problem, levels)
        return [
            k
            for k in problem.strategies
            if np.allclose(constant_levels(problem, k), own, 0, 1e-6 * np.abs(own).max(initial=0))
        ]

    @cached_property
    def standings(self) -> dict[str, list[Standing]]:
        """Of each policy against each limit."""
        runs = dict(self.runs)
        if not self.problem.graph.constraints:
            return {name: [] for name in (*self.policies, *runs)}
        runs |= {k: simulate(self.fixed, v) for k, v in self.policies.items() if k not in runs}
        by_period = any(constraint.per_period for constraint in self.problem.graph.constraints)
        edges = period_dates(self.plan) if by_period else None
        return {name: standings(run, edges) for name, run in runs.items()}

    def meets_limits(self, name: str) -> bool:
        return name == PLAN or all(standing.met.all() for standing in self.standings[name])

    @cached_property
    def beaten_by(self) -> str | None:
        """A comparator that meets the limits and does better. Then the optimum is only local."""
        own, sign = self.plan.objective, self.problem.graph.sign
        margin = max(_CLEARLY, 10 * self.tol) * abs(own) + _NOTHING
        better = (name for name, run in self.runs.items() if sign * (own - run.objective) > margin)
        return next(filter(self.meets_limits, better), None)

    @property
    def sound(self) -> bool:
        return not self.beaten_by and (self.check is None or self.check.agree)

    @cached_property
    def units(self) -> Units:
        return units_of(self.problem)

    @cached_property
    def wtp(self) -> float | None:
        return willingness_to_pay(self.problem) if self.given_wtp is None else self.given_wtp

    @cached_property
    def accounts(self) -> pd.DataFrame | None:
        """Each policy's discounted cost and effect, if the problem says what those are."""
        if not has_economics(self.problem) or len(self.policies) < 2:
            return None
        try:
            return evaluate_strategies(self.fixed, self.policies).set_index("strategy")
        except SolveError as error:
            message = f"Costs and effects are left out. {error.cause}"
            warnings.warn(message, ModelWarning, stacklevel=2)
            return None

    def gains(self, over: str) -> tuple[float, float]:
        """What the plan costs beyond another policy, and the effect that it adds."""
        assert self.accounts is not None
        own, other = (self.accounts.loc[name, ["cost", "effect"]] for name in (PLAN, over))
        cost, effect = (own - other).mask((own - other).abs() <= 1e-9 * own.abs(), 0.0)
        return cost, effect

    @cached_property
    def outcomes(self) -> dict[str, str]:
        """Formulas by label: the user's, or else the burden and whatever is limited."""
        if self.chosen is not None:
            return dict(self.chosen)
        problem = self.problem
        limited = [c.left_text for c in problem.graph.constraints if c.kind != "integral"]
        found = {label_of(problem, formula): formula for formula in limited[:_MOST_OUTCOMES]}
        return {k: v for k, v in _burden(problem).items() if v not in found.values()} | found


def label_of(problem: Problem, formula: str) -> str:
    return headed(meaning_of(problem, formula), unit_of(problem, formula))


def _burden(problem: Problem) -> dict[str, str]:
    """The infected and the new infections, or else the first few states."""

    def summed(formulas: Any) -> str:
        return " + ".join(f"sum({f})" if problem.graph.array(f).axes else f for f in formulas)

    if not (infected := problem.epidemic.get("infected")):
        stems = list(dict.fromkeys(map(stem_of, problem.states)))[:_MOST_OUTCOMES]
        return {label_of(problem, stem): summed([stem]) for stem in stems}
    unit = unit_of(problem, infected[0])
    found = {headed("infected", unit): summed(infected)}
    if new := problem.epidemic.get("new_infections"):
        rate = f"{unit} per {problem.time_unit or 'unit time'}".strip()
        found[headed("new infections", rate)] = summed(new.values())
    return found


def checked_outcomes(problem: Problem, given: Any) -> dict[str, str] | None:
    """Formulas by label, however the user gave them."""
    if given is None:
        return None
    formulas = [given] if isinstance(given, str) else given
    formulas = list(given.values()) if isinstance(given, Mapping) else formulas
    if not isinstance(formulas, list | tuple) or not all(isinstance(f, str) for f in formulas):
        raise ProblemError("outcomes: expected formulas, in a list or by label, such as ['I'].")
    for formula in formulas:
        try:
            problem.graph.array(formula)
        except ProblemError as error:
            raise ProblemError(f"outcomes: {error}") from None
    named = isinstance(given, Mapping)
    labels = list(map(str, given)) if named else [label_of(problem, f) for f in formulas]
    unique = (k if labels.count(k) == 1 else f for k, f in zip(labels, formulas, strict=True))
    return dict(zip(unique, formulas, strict=True))


def find_plan(
    problem: Problem, tol: float, periods: Any, confirm: bool
) -> tuple[Solution, Crosscheck | None]:
    """The optimum, or a simulation if there is nothing to choose. Raises SolveError if neither."""
    free = problem.controls or problem.decisions or isinstance(problem.horizon, tuple)
    if not (problem.objective and free):
        return simulate(problem, tol=tol), None
    if not confirm:
        return solve(problem, tol=tol, periods=periods), None
    check = crosscheck(problem, tol, periods=periods)
    if (best := results.best_of(check)) is None:
        raise SolveError(check.reason)
    return best, check

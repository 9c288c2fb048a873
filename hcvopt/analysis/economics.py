"""The discounted costs and effects of strategies."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from hcvopt.analysis.arguments import as_table, by_cell, named_strategy
from hcvopt.analysis.frozen import settled_once
from hcvopt.errors import ModelWarning, ProblemError, SolveError
from hcvopt.model.doubts import about_discount
from hcvopt.model.economics import discounted, units_of
from hcvopt.model.problem import Problem, with_tallies
from hcvopt.solvers.batch.batch import simulate_batch
from hcvopt.solvers.entry.simulate import simulate
from hcvopt.solvers.entry.solve import solve
from hcvopt.solvers.simulation.lowering import core_of, require_problem
from hcvopt.solvers.trajectories.sampling import evaluate

# An ICER divides by the difference of two large totals, so they need more digits than usual.
_TOL = 1e-10


def evaluate_strategies(
    problem: Problem,
    strategies: Any = None,
    draws: Any = None,
    *,
    threads: int | None = None,
    executor: Executor | None = None,
) -> pd.DataFrame:
    """The columns strategy, cost and effect, and `cost_NAME` for each cost under [economics].

    `strategies` maps names to controls as `simulate` takes them, Solutions included, or lists some
    of the problem's own. By default all of those are run. In a list, "optimal" stands for the
    optimal policy, and "none" for no intervention, unless the problem has its own of that name.

    `draws` is a table of uncertain values, such as a `latin_hypercube`. Every strategy then has a
    row for each `draw`, as `acceptability` takes them. A draw in which one fails is left out.
    """
    require_problem(problem)
    require_economics(problem)
    for doubt in about_discount(problem):
        warnings.warn(doubt, ModelWarning, stacklevel=2)
    policies = named_policies(problem, strategies)
    if draws is not None:
        draws = by_cell(problem, as_table(draws, "draws")).reset_index(drop=True)
        for name in draws.columns.intersection([*problem.controls, *problem.decisions]):
            raise ProblemError(f"draws: '{name}' is a control, which the strategies set.")
    runnable, draws = (problem, None) if draws is None else settled_once(problem, draws)
    (ledger, accounts), tables = _with_accounts(runnable), []
    for name, controls in policies.items():
        with _blamed_on(name):
            if draws is None:
                totals = simulate(ledger, controls, tol=_TOL).states.iloc[[-1]]
            else:
                runs = simulate_batch(ledger, draws, controls, threads, executor, tol=10 * _TOL)
                totals = runs[list(accounts)].where(runs["converged"], axis=0)
        tables.append(totals[list(accounts)].rename(columns=accounts).reset_index(drop=True))
    table = pd.concat(tables, keys=list(policies), names=["strategy", "draw"]).reset_index()
    parts = [column for column in accounts.values() if column != "effect"]
    table.insert(2, "cost", table[parts].sum(axis=1, skipna=False))
    table = table.drop(columns="draw") if draws is None else _complete_draws(table)
    table.attrs |= {"units": tuple(units_of(problem)), "wtp": willingness_to_pay(problem)}
    return table


def willingness_to_pay(problem: Problem) -> float | None:
    """That under [economics], or else the GDP per head."""
    return economic_value(problem, "wtp" if "wtp" in problem.economics else "gdp")


def economic_value(problem: Problem, key: str) -> float | None:
    """A discount rate or a threshold under [economics], at the start."""
    if key not in problem.economics:
        return None
    core = core_of(problem)
    return float(evaluate(core, [problem.economics[key]], np.zeros(()), core.x0, core.rest)[0])


def require_economics(problem: Problem) -> None:
    for key in ("costs", "effect"):
        if not problem.economics.get(key):
            raise ProblemError(
                f"economics.{key}: missing. Give the rates at which costs and health accrue, as "
                'in [economics] effect = "S + 0.8*I", discount = 0.03 and '
                'costs = { treatment = "500*u*I" }.'
            )


def _with_accounts(problem: Problem) -> tuple[Problem, dict[str, str]]:
    """The problem with a state that adds up the effect and each cost, and their columns' names."""
    economics = problem.economics
    rates = {"effect": discounted(problem, "effect", economics["effect"])}
    for name, rate in economics["costs"].items():
        rates[f"cost_{name}"] = discounted(problem, "cost", rate)
    accounts = dict(zip(tally_names(problem, len(rates)), rates, strict=True))
    added = {name: rates[column] for name, column in accounts.items()}
    # Costs may be negative, and without [epidemic] that is not taken for a mistake.
    ledger = with_tallies(problem, added, epidemic={}, objective={}, constraints={})
    return ledger, accounts


def tally_names(problem: Problem, count: int) -> list[str]:
    """Names that the problem does not use."""
    prefix = "account"
    while any(name.startswith(prefix) for name in problem.graph.names):
        prefix += "_"
    return [f"{prefix}{i}" for i in range(count)]


def named_policy(problem: Problem, name: str) -> Any:
    if name in problem.strategies or name not in ("none", "optimal"):
        return named_strategy(problem, name)
    return solve(problem) if name == "optimal" else {}


def named_policies(problem: Problem, strategies: Any) -> Mapping[Any, Any]:
    """The controls of each strategy, however `evaluate_strategies` was given them."""
    if strategies is None:
        strategies = problem.strategies
    elif isinstance(strategies, pd.DataFrame):
        strategies = _from_table(problem, strategies)
    elif isinstance(strategies, Iterable) and not isinstance(strategies, Mapping):
        names = [strategies] if isinstance(strategies, str) else strategies
        strategies = {str(name): named_policy(problem, str(name)) for name in names}
    if not isinstance(strategies, Mapping) or not strategies:
        raise ProblemError(
            "strategies: give some by name, such as {'none': {}, 'treat': {'u': 1}}, or list them "
            "in the problem under [strategies]."
        )
    return strategies


def _from_table(problem: Problem, table: pd.DataFrame) -> dict[Any, Any]:
    """A row of constant levels for each strategy. Columns of text name it, or are remarks."""
    table = as_table(table, "strategies")
    texts = [
        header
        for header, column in table.items()
        if header not in problem.controls and all(isinstance(cell, str) for cell in column)
    ]
    if "strategy" in table or (texts and pd.api.types.is_integer_dtype(table.index)):
        table = table.set_index("strategy" if "strategy" in table else texts[0])
    table = table.drop(columns=texts, errors="ignore")
    if "" in table.index:
        raise ProblemError(f"strategies: number {list(table.index).index('') + 1} has no name.")
    for name in table.index[table.index.duplicated()]:
        raise ProblemError(f"strategies: '{name}' is listed twice.")
    return table.to_dict("index")


@contextmanager
def _blamed_on(strategy: Any) -> Iterator[None]:
    try:
        yield
    except ProblemError as error:
        raise ProblemError(f"Strategy '{strategy}': {error}") from None
    except SolveError as error:
        cause = f"Strategy '{strategy}': {error.cause}"
        raise SolveError(cause, error.advice, error.status, error.last_iterate) from None


def _complete_draws(table: pd.DataFrame) -> pd.DataFrame:
    failed = table.loc[table["cost"].isna(), "draw"].unique()
    count = table["draw"].nunique()
    if len(failed) == count:
        raise SolveError("Every draw failed.", "Simulate one alone to see why.")
    if len(failed):
        message = f"{len(failed)} of {count} draws failed and are left out for every strategy."
        warnings.warn(message, ModelWarning, stacklevel=3)
    return table[~table["draw"].isin(failed)].reset_index(drop=True)

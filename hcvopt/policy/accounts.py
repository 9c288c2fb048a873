"""What a policy costs and what health it gains, for the tools that compare policies."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from hcvopt.analysis.economics import evaluate_strategies
from hcvopt.errors import ProblemError
from hcvopt.model import sections
from hcvopt.model.problem import Problem
from hcvopt.solvers.simulation.lowering import require_problem

# Two totals that agree this closely differ only by the error of their integration.
_NOISE = 1e-10


def with_economics(problem: Problem, cost: Any, effect: Any) -> Problem:
    """The problem with these rates under [economics], in place of its own."""
    require_problem(problem)
    if isinstance(problem.horizon, tuple):
        raise ProblemError("horizon: policies are compared over one horizon, so fix it.")
    economics = dict(problem.economics)
    for name, given in ("cost", cost), ("effect", effect):
        if given is not None:
            problem.graph.lower(rate := sections.formula(given, name), name)
            economics.pop(f"{name}_unit", None)
            economics |= {"costs": {"total": rate}} if name == "cost" else {"effect": rate}
        elif not economics.get("costs" if name == "cost" else name):
            raise ProblemError(
                f"{name}: the problem has none under [economics]. Give the rates at which cost "
                'and health accrue, as in cost="500*u*I" and effect="-I".'
            )
    return problem.replace(economics=economics)


def increments(problem: Problem, policies: Mapping[Any, Any]) -> pd.DataFrame:
    """Each policy's discounted cost and effect, less those of no intervention."""
    totals = evaluate_strategies(problem, dict(enumerate([{}, *policies.values()])))
    totals = totals[["cost", "effect"]]
    gains = (totals.iloc[1:] - totals.iloc[0]).set_axis(list(policies))
    return gains.mask(gains.abs() <= _NOISE * totals.iloc[0].abs(), 0.0)

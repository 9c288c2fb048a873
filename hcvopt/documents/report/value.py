"""Value for money: the ICER table, what moves it, and what other budgets would buy."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hcvopt.analysis.economics import economic_value
from hcvopt.analysis.icer import icer
from hcvopt.analysis.plots import plot_plane, plot_swings, plot_tornado
from hcvopt.analysis.sensitivity import sensitivity
from hcvopt.analysis.tornado import tornado
from hcvopt.documents.report.blocks import Block, Facts, Heading, Picture, Pictures, Table, Text
from hcvopt.documents.report.study import CONSTANT, IDLE, PLAN, Study, label_of
from hcvopt.errors import ModelWarning, ProblemError, SolveError
from hcvopt.io.quantities import headed, percent, quantity
from hcvopt.model.economics import discount_key
from hcvopt.model.wording import in_a_row, meaning_of, stretch, unit_of
from hcvopt.policy.constant import levels_of, without_targets
from hcvopt.policy.frontier import budget_frontier

_MOST_INPUTS = 12
_SPREAD = 0.25
# These fix a PRCC to about 0.1.
_SAMPLES = 300
# The frontier is drawn, and its gains are given to three digits.
_FRONTIER_TOL, _FRONTIER_DIGITS = 1e-5, 3


def cost_effectiveness(study: Study) -> Iterator[Block]:
    if (accounts := study.accounts) is None:
        return
    against = IDLE if IDLE in accounts.index else accounts["cost"].idxmin()
    gains = (accounts - accounts.loc[against]).reset_index()
    ranked = icer(gains, wtp=study.wtp).sort_values("cost", kind="stable").set_index("strategy")
    yield Text(" ".join(_finding(study, ranked)))
    yield _ranking(study, ranked, against)
    yield Text(
        "An incremental cost-effectiveness ratio (ICER) is the extra cost of each extra unit of "
        "effect, over the next cheaper strategy on the frontier. A strategy is dominated if "
        "another, or a mix of two (extendedly), gives more for less. Net benefit is the effect, "
        "valued at the willingness to pay, less the cost.",
        "note",
    )
    draw = partial(plot_plane, gains, wtp=study.wtp, units=study.units, against=against)
    yield Pictures("The cost-effectiveness plane.", [Picture("Cost against effect", draw)])
    yield _totals(study, accounts.loc[ranked.index])
    yield Heading("Basis of the analysis")
    yield Facts(_basis(study))


def _finding(study: Study, ranked: pd.DataFrame) -> Iterator[str]:
    if study.wtp is None:
        yield f"The frontier holds {in_a_row(list(ranked.index[ranked['status'] == 'frontier']))}."
        yield "Which is best depends on the willingness to pay, which was not given."
        return
    benefits = ranked["net_benefit"]
    tied = benefits.get(PLAN, -np.inf) >= benefits.max() - study.tol * abs(benefits.max())
    best = PLAN if tied else benefits.idxmax()
    name = f"the {best}" if best in (PLAN, CONSTANT) else best
    price = quantity(study.wtp, study.units.ratio or "per unit of effect")
    yield f"At {price}, the greatest net benefit is that of {name}."
    if not study.meets_limits(best):
        yield "It does not stay within the limits."
    elif best != PLAN and study.optimised:
        yield "The plan is optimal for the problem's objective, which is not this net benefit."


def _ranking(study: Study, ranked: pd.DataFrame, against: str) -> Table:
    cost, effect = study.units
    headers = {
        "cost": headed("extra cost", cost),
        "effect": headed("effect gained", effect),
        "incremental_cost": "incremental cost",
        "incremental_effect": "incremental effect",
        "icer": headed("ICER", study.units.ratio),
        "net_benefit": headed("net benefit", cost),
    }
    table = ranked[[column for column in headers if column in ranked]].rename(columns=headers)
    table["status"] = [
        status + "; misses a limit" * (not study.meets_limits(name))
        for name, status in ranked["status"].items()
    ]
    marked = [i for i, name in enumerate(table.index) if name == PLAN]
    return Table(f"Strategies by cost, against {against}", table, marked=marked)


def _totals(study: Study, accounts: pd.DataFrame) -> Table:
    (cost, effect), parts = study.units, list(accounts.columns[2:])
    table = {headed("cost", cost): accounts["cost"]}
    # An effect that is the negative of a burden is only averted against something.
    if study.problem.economics["effect"].lstrip().startswith("-"):
        table[headed("burden", effect.removesuffix(" averted"))] = -accounts["effect"]
    else:
        table[headed("effect", effect)] = accounts["effect"]
    table |= {part.replace("cost_", "cost: ", 1): accounts[part] for part in parts if parts[1:]}
    return Table("Totals", pd.DataFrame(table))


def _basis(study: Study) -> dict[str, str]:
    """What the CHEERS 2022 checklist asks a study to state, as far as the problem does."""
    problem, economics = study.problem, study.problem.economics
    facts = {
        "perspective": economics.get("perspective", "not stated"),
        "time horizon": stretch(problem, problem.start_time, study.plan.horizon).removeprefix(
            "in "
        ),
    }
    for kind in ("cost", "effect"):
        rate = economic_value(problem, discount_key(problem, kind))
        each = f"per {problem.time_unit or 'unit of time'}, compounded continuously"
        facts[f"discounting of {kind}s"] = f"{percent(rate)} {each}" if rate else "none"
    facts["unit of cost"] = study.units.cost or "not stated"
    facts["unit of effect"] = study.units.effect or "not stated"
    if study.wtp is not None:
        from_gdp = study.given_wtp is None and "wtp" not in economics
        facts["willingness to pay"] = (
            quantity(study.wtp, study.units.ratio) + ", the GDP per head" * from_gdp
        )
    if (constant := study.constant) is not None:
        levels = levels_of(constant)
        facts[CONSTANT] = "; ".join(
            f"{meaning_of(problem, name)} {quantity(round(level, 9), unit_of(problem, name), 3)}"
            for name, level in list(levels.items())[:_MOST_INPUTS]
        ) + "; …" * (len(levels) > _MOST_INPUTS)
        facts[CONSTANT] += "".join(f" (strategy {name})" for name in study.aliases(CONSTANT))
    return facts


def other_budgets(study: Study) -> Iterator[Block]:
    if study.accounts is None or not study.optimised:
        return
    problem = without_targets(study.fixed)
    budgets = [c.right_text for c in problem.graph.of_kind("integral") if c.relation == "<="]
    parameter = next((name for name in budgets if problem.parameters.get(name, 0) > 0), None)
    options: dict[str, Any] = {"periods": study.plan.settings.get("periods")}
    try:
        with warnings.catch_warnings(action="ignore", category=ModelWarning):
            found = budget_frontier(
                problem, None, parameter, tol=max(study.tol, _FRONTIER_TOL), **options
            )
    except SolveError as error:
        warnings.warn(f"Other budgets are left out. {error.cause}", ModelWarning, stacklevel=2)
        return
    table, units = found.table, study.units
    if table["effect"].count() < 2:
        return
    aside = " Targets are set aside, as a small budget cannot meet them." * (problem != study.fixed)
    yield Text(f"The most health that each budget can buy, by a plan made for health alone.{aside}")
    cost, effect = study.gains(IDLE) if IDLE in study.runs else (np.nan, np.nan)
    own = cost if parameter is None else problem.parameters[parameter]
    yield Pictures(
        "", [Picture("Effect against budget", partial(_frontier_figure, found, own, effect))]
    )
    headers = {"budget": found.budget_label, "effect": headed("effect gained", units.effect)}
    headers |= {"cost": headed("extra cost", units.cost)}
    failed = ["status"] * bool(table["effect"].isna().any())
    yield Table("", table[[*headers, *failed]].rename(columns=headers), _FRONTIER_DIGITS)


def _frontier_figure(found: Any, budget: float, effect: float) -> Any:
    (panel,) = (figure := found.plot()).axes
    panel.plot(budget, effect, "D", color="black", label=PLAN)
    panel.legend(fontsize=8, frameon=False, loc="lower right")
    return figure


def what_matters(study: Study) -> Iterator[Block]:
    """For the plan's net benefit or its ICER if there is one, and else for its objective."""
    if not study.optimised:
        return
    if study.accounts is None or IDLE not in study.runs:
        yield from _elasticities(study)
        return
    output = "ICER" if study.wtp is None else "net benefit"
    options: dict[str, Any] = {"controls": study.plan, "wtp": study.wtp, "spread": _SPREAD}
    try:
        swings = tornado(study.fixed, output, **options)
        top = swings.table.index[:_MOST_INPUTS]
        ranges = {name: tuple(swings.table.loc[name, ["low", "high"]]) for name in top}
        ranks = sensitivity(study.fixed, output, ranges, samples=_SAMPLES, **options).prcc
    except (ProblemError, SolveError):  # No parameter moves it, or no varied model can be run.
        yield from _elasticities(study)
        return
    table = swings.table.assign(prcc=ranks["prcc"])
    yield Text(
        f"The plan's {output} against no intervention, as each parameter moves by "
        f"{percent(_SPREAD)} within its own range. The plan stays as it is. The tornado moves one "
        f"at a time. Partial rank correlations (PRCC) come from {_SAMPLES} samples that move "
        "those shown all at once."
    )
    one_way = partial(plot_swings, swings.table.loc[top], swings.base, swings.output)
    all_ways = partial(plot_tornado, ranks["prcc"][top], f"PRCC with {output}", None, ranks)
    yield Pictures("", [Picture(f"Tornado of the {output}", one_way), Picture("PRCCs", all_ways)])
    headers = {
        "at_low": f"{swings.output} at low",
        "at_high": f"{swings.output} at high",
        "prcc": "PRCC",
    }
    table = _with_meanings(study, table.drop(columns="swing").rename(columns=headers))
    yield Table("", table.loc[top], digits_of={"PRCC": 2}, whole=table)


def _elasticities(study: Study) -> Iterator[Block]:
    problem, plan = study.problem, study.plan
    values = pd.Series({**problem.parameters, **problem.states})
    relative = bool(plan.objective)
    effects = (
        plan.gradient.reindex(values.index) * values / (abs(plan.objective) if relative else 100)
    )
    effects = effects[effects.abs() > 1e-9 * effects.abs().max()]
    if effects.empty:
        return
    effects = effects.sort_values(key=abs, ascending=False, kind="stable")
    measure = "change in the objective" + " (%)" * relative
    yield Text(
        "How the objective answers a rise of 1% in one parameter or initial state, with the plan "
        "made anew. These figures hold for small changes."
    )
    table = _with_meanings(study, pd.DataFrame({"value": values[effects.index], measure: effects}))
    table.index = [f"initial {name}" if name in problem.states else name for name in table.index]
    top = table.rename_axis("input")[:_MOST_INPUTS]
    yield Pictures(
        "",
        [
            Picture(
                f"Bars of the {measure}", partial(plot_tornado, top[measure], f"{measure} for +1%")
            )
        ],
    )
    yield Table("", top, digits_of={measure: 3}, whole=table.rename_axis("input"))


def _with_meanings(study: Study, table: pd.DataFrame) -> pd.DataFrame:
    meanings = [label_of(study.problem, name) for name in table.index]
    return table if meanings == list(table.index) else table.assign(meaning=meanings)

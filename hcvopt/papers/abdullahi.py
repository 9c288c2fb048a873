"""Abdullahi, Gazali and Ishaku."""

from typing import Any

import pandas as pd

from hcvopt.analysis.economics import evaluate_strategies
from hcvopt.analysis.icer import icer
from hcvopt.analysis.plots import plot_plane
from hcvopt.model.problem import Problem
from hcvopt.model.registry import load
from hcvopt.papers import checks
from hcvopt.papers.claims import Reproduction
from hcvopt.solvers.entry.simulate import simulate
from hcvopt.solvers.entry.solve import solve

_TABLE_4: dict[str, list[Any]] = {
    "strategy": list("ABCDE"),
    "effect": [1.1526e11, 1.1691e11, 1.1962e11, 1.2000e11, 1.2114e11],
    "cost": [1.4270e11, 2.1323e10, 1.2728e13, 1.6693e11, 8.7017e12],
}
_ICERS = {"B": 74, "D": 33055, "E": 7487}
_VERDICTS = {"D": "cost-effective", "E": "highly cost-effective"}


def study(result: Reproduction) -> None:
    problem = load("abdullahi")
    leaving, entering = checks.formulas(problem, "gamma3*X_u", "gamma3*C_a")
    result.compare("(1)", "Screened into X_a at the start, and out of X_u", entering, leaving)
    _courses(result, problem)
    _printed_table(result, problem)
    _computed_table(result, problem)
    best = solve(problem)
    checks.add_optimum(result, "extension", best)
    with_optimum = evaluate_strategies(problem, {**problem.strategies, "optimal": best})
    result.add("extension-icer", icer(with_optimum, wtp=problem.parameters["wtp"]))


def _courses(result: Reproduction, problem: Problem) -> None:
    from scipy.integrate import cumulative_simpson

    runs = {name: simulate(problem, name) for name in problem.strategies}

    def each(expression: str) -> pd.DataFrame:
        return pd.DataFrame({name: run.sample(expression) for name, run in runs.items()})

    infected, cost = each(" + ".join(problem.epidemic["infected"])), each("cost")
    lived = each("exp(-r*t)*qaly")
    gained = lived.sub(lived["none"], axis=0).apply(cumulative_simpson, x=lived.index, initial=0)
    figures = {2: ("infected", infected), 3: ("cost ($ a year)", cost), 4: ("QALYs gained", gained)}
    for number, (label, table) in figures.items():
        cases = {name: column.to_frame(label) for name, column in table.items()}
        result.add_cases(f"figure-{number}", problem, cases)

    peak = infected["none"].idxmax()
    claim = "Year in which infection peaks with no strategy"
    result.claim("Fig. 2", claim, "before the end", peak, peak < infected.index[-1], assumed=True)
    means = (checks.time_average(infected) / 1e6).round(1)
    ranking = list(means.drop("none").sort_values().index)
    claim = "Fewest infected to most"
    holds = ranking[0] == "E" and ranking[-2:] == ["B", "A"]
    result.claim("Fig. 2", claim, "E first, then B and A last", ranking, holds, assumed=True)
    pair, claim = means[["none", "A"]], "Mean infected, in millions"
    result.claim("Fig. 2", claim, "A as none", pair, pair["A"] > 0.9 * pair["none"], assumed=True)
    dearest = list(cost.iloc[[0, -1]].idxmax(axis=1))
    claim = "Dearest at first and at last"
    result.claim("Fig. 3", claim, "E, C", dearest, dearest == ["E", "C"], assumed=True)
    ratio = (cost[list("ABD")].max(axis=1) / cost[list("CE")].min(axis=1)).max()
    claim = "Cost of A, B and D over that of C and E, at most"
    result.claim("Fig. 3", claim, "below 1", round(ratio, 3), ratio < 1, assumed=True)


def _printed_table(result: Reproduction, problem: Problem) -> None:
    """What follows from the printed costs and QALYs, whatever model lies behind them."""
    ranked = icer(_TABLE_4, gdp=problem.parameters["gdp"])
    table = ranked.set_index("strategy")
    (ceiling,) = checks.formulas(problem, "Lambda/mu/r")
    least = table["effect"].min()
    claim = "Fewest QALYs, against the ceiling (Lambda/mu)/r"
    result.claim("Table 4", claim, least, f"at most {ceiling:.3g}", least <= ceiling)
    dominated = list(table.index[table["status"] != "frontier"])
    claim = "Dominated, from the printed totals"
    result.claim("Table 4", claim, "A, C", dominated, dominated == ["A", "C"])
    # The printed ICERs compare each strategy with the row above, dominated or not.
    table["ratio_to_row_above"] = table["cost"].diff() / table["effect"].diff()
    result.add("printed-icer", table, lambda: plot_plane(ranked))
    for name, printed in _ICERS.items():
        ratio, above = table.loc[name, ["icer", "ratio_to_row_above"]]
        holds = abs(ratio - printed) < 1
        computed = "none" if pd.isna(ratio) else f"{ratio:.1f}"
        computed += "" if holds else f" ({above:.0f} against the row above)"
        result.claim(
            "Table 4", f"ICER of {name}, from the printed totals", printed, computed, holds
        )
    for name, printed_verdict in _VERDICTS.items():
        verdict = table.loc[name, "verdict"]
        claim = f"{name} by the GDP rule, from the printed totals"
        result.claim("Table 5", claim, printed_verdict, verdict, verdict == printed_verdict)


def _computed_table(result: Reproduction, problem: Problem) -> None:
    ranked = icer(evaluate_strategies(problem), gdp=problem.parameters["gdp"])
    table = ranked.set_index("strategy")
    result.add("icer", table, lambda: plot_plane(ranked))
    result.add(
        "icer-without-treatment", table.drop(["C", "E"]), lambda: plot_plane(table.drop(["C", "E"]))
    )
    most = table["effect"].idxmax()
    result.claim("Fig. 4", "Most QALYs", "E", most, most == "E")
    cost = _TABLE_4["cost"][-1]
    result.compare("Table 4", "Cost of E", cost, table.loc["E", "cost"], 0.01, assumed=True)
    excluded = list(table.index[table["status"] != "frontier"])
    claim = "Off the frontier, from the model"
    result.claim("Table 4", claim, "A, C", excluded, excluded == ["A", "C"], assumed=True)
    verdict, ratio = table.loc["E", ["verdict", "icer"]]
    claim, computed = "E by the GDP rule, from the model", f"{verdict} (ICER {ratio:.0f})"
    result.claim(
        "Table 5", claim, _VERDICTS["E"], computed, verdict == _VERDICTS["E"], assumed=True
    )

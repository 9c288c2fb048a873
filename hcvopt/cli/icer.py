"""hcvopt icer"""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hcvopt.cli import options, uncertainty
from hcvopt.cli.options import option
from hcvopt.cli.printing import print_facts, print_json, print_table, working
from hcvopt.cli.solutions import given
from hcvopt.errors import ProblemError
from hcvopt.io.tables import SUFFIXES, read_table

if TYPE_CHECKING:
    import pandas as pd

    from hcvopt.model.problem import Problem


def run(
    source: Annotated[
        str,
        typer.Argument(
            metavar="PROBLEM_OR_TABLE",
            help="A problem with [economics], or a table of strategy, cost and effect.",
        ),
    ],
    wtp: uncertainty.WtpOption = None,
    gdp: Annotated[
        float | None, option("--gdp", "GDP per head, for the 1x and 3x rule.", "AMOUNT")
    ] = None,
    strategies: Annotated[
        Path | None, option("--strategies", "A table of strategy and control levels.", "FILE")
    ] = None,
    optimal: Annotated[bool, option("--optimal", "Add the optimal policy as a strategy.")] = False,
    output: Annotated[
        str | None,
        option("--sensitivity", "A tornado and PRCCs of the best strategy.", "icer|net_benefit"),
    ] = None,
    draws: uncertainty.DrawsOption = None,
    vary: uncertainty.VaryOption = None,
    spread: uncertainty.SpreadOption = None,
    samples: uncertainty.SamplesOption = None,
    seed: uncertainty.SeedOption = 0,
    threads: uncertainty.ThreadsOption = None,
    settings: options.SetOption = None,
    scenario: options.ScenarioOption = None,
    as_json: options.JsonOption = False,
    out: options.OutOption = None,
    format: options.FormatOption = "png",
    overwrite: options.OverwriteOption = False,
) -> None:
    """Rank strategies by cost-effectiveness. --vary or a table of draws adds uncertainty."""
    from hcvopt.analysis.icer import icer, outcomes
    from hcvopt.analysis.plots import plot_plane

    stems = ["plane", "acceptability", *["tornado", "prcc"] * bool(output)]
    plot = {stem: options.plot_name(stem, format) for stem in stems}
    tables = [f"{stem}.csv" for stem in ("icer", "draws", "frontier", "evppi", *stems[1:])]
    folder = options.Output(out, overwrite, [*tables, *plot.values()])
    problem = inputs = None
    if Path(source).suffix.lower() in (*SUFFIXES, ".txt"):
        asked: dict[str, Any] = {
            "--strategies": strategies,
            "--optimal": optimal,
            "--sensitivity": output,
        }
        asked |= {"--draws": draws, "--vary": vary, "--spread": spread, "--samples": samples}
        asked |= {"--set": settings, "--scenario": scenario}
        if flags := [flag for flag, value in asked.items() if value]:
            raise ProblemError(
                f"{', '.join(flags)}: these need a problem, but {source} is a table."
            )
        table = outcomes(source)
    else:
        from hcvopt.analysis.economics import economic_value, evaluate_strategies, require_economics

        problem = options.load_problem(source, settings, scenario)
        require_economics(problem)
        if output is not None:
            options.choose(output, dict.fromkeys(("icer", "net_benefit")), "--sensitivity")
        if vary or draws or not output:  # Else --spread and --samples are for the sensitivity.
            inputs = uncertainty.draws(problem, draws, vary, spread, samples, seed)
        with working(as_json):
            policies = _policies(problem, strategies, optimal)
            table = evaluate_strategies(problem, policies, inputs, threads=threads)
        wtp = economic_value(problem, "wtp") if wtp is None and gdp is None else wtp
        gdp = economic_value(problem, "gdp") if gdp is None else gdp
    wtp = gdp if wtp is None else wtp
    uncertain = "draw" in table or table["strategy"].duplicated().any()
    ranked = icer(_means(table) if uncertain else table, wtp=wtp, gdp=gdp)
    cost_unit, effect_unit = table.attrs.get("units", ("", ""))
    result: dict[str, Any] = {"wtp": wtp, "gdp": gdp, "strategies": ranked}
    result |= {"cost_unit": cost_unit, "effect_unit": effect_unit}
    files, figures = {"icer.csv": ranked}, dict[str, Any](plane=partial(plot_plane, table, wtp=wtp))
    if uncertain:
        choice = _acceptability(table, wtp)
        result |= {"acceptability": choice.curves, "frontier": choice.frontier}
        files["draws.csv"], figures["acceptability"] = table, choice.plot
    if inputs is not None and wtp is not None:
        result |= _value_of_information(inputs, table, wtp)
    if problem is not None and output is not None:
        ranges = uncertainty.ranges(problem, vary, spread) if vary else None
        pair = _pair(ranked)
        shared = given(spread=spread, wtp=wtp, threads=threads)
        shared |= {"controls": policies[pair[0]], "comparator": policies[pair[1]]}
        with working(as_json):
            one_way, all_ways = _sensitivity(
                problem, output, ranges, shared, given(samples=samples, seed=seed)
            )
        result["sensitivity"] = f"{one_way.output} of {pair[0]} against {pair[1]}"
        result |= {"tornado": one_way.table, "prcc": all_ways.prcc}
        figures |= {"tornado": one_way.plot, "prcc": all_ways.plot_tornado}
    if as_json:
        print_json(result)
    else:
        _print(result)
    if folder:
        files |= {name: result[stem] for name in tables if (stem := name[:-4]) in result}
        folder.write(files | {plot[stem]: draw() for stem, draw in figures.items()})


def _pair(ranked: "pd.DataFrame") -> tuple[Any, Any]:
    """The best strategy, or else the healthiest, and its nearest rival."""
    if len(ranked) < 2:
        raise ProblemError("--sensitivity: compares two strategies, but there is one.")
    merit = "net_benefit" if "net_benefit" in ranked else "effect"
    order = ranked.sort_values([merit, "cost"], ascending=[False, True]).set_index("strategy")
    has_icer = order["icer"].notna().iloc[0]
    return order.index[0], order["comparator"].iloc[0] if has_icer else order.index[1]


def _sensitivity(
    problem: "Problem", output: str, ranges: Any, shared: dict[str, Any], sampling: dict[str, Any]
) -> tuple[Any, Any]:
    from hcvopt.analysis.sensitivity import sensitivity
    from hcvopt.analysis.tornado import tornado

    one_way = tornado(problem, output, ranges, **shared)
    return one_way, sensitivity(problem, output, ranges, **shared, **sampling)


def _value_of_information(
    inputs: "pd.DataFrame", table: "pd.DataFrame", wtp: float
) -> dict[str, Any]:
    """By parameter, if there are draws and strategies enough."""
    from hcvopt.evidence.evppi import evppi_of_each

    by_draw = table.set_index(["draw", "strategy"])
    benefits = (wtp * by_draw["effect"] - by_draw["cost"]).unstack()
    try:
        return {"evppi": evppi_of_each(inputs.iloc[benefits.index], benefits)}
    except ProblemError:
        return {}


def _policies(problem: "Problem", path: Path | None, optimal: bool) -> dict[Any, Any]:
    from hcvopt.analysis.economics import named_policies

    table = None if path is None else read_table(path, problem.controls, labels=["strategy"])
    if not optimal:
        return dict(named_policies(problem, table))
    from hcvopt.solvers.entry.solve import solve

    policies = dict(named_policies(problem, table)) if path or problem.strategies else {"none": {}}
    if "optimal" in policies:
        raise ProblemError("--optimal: a strategy has that name already.")
    return policies | {"optimal": solve(problem)}


def _means(draws: "pd.DataFrame") -> "pd.DataFrame":
    by_strategy = draws.drop(columns="draw", errors="ignore").groupby("strategy", sort=False)
    return by_strategy.mean(numeric_only=True).reset_index()


def _acceptability(draws: "pd.DataFrame", wtp: float | None) -> Any:
    """Over the default range, widened to hold the willingness to pay."""
    import numpy as np

    from hcvopt.analysis.acceptability import acceptability

    choice = acceptability(draws)
    if wtp is None:
        return choice
    levels = choice.curves.index
    beyond = np.linspace(0, 2 * wtp, 101)
    return acceptability(draws, [wtp, *levels, *beyond[beyond > levels[-1]]])


def _print(result: dict[str, Any]) -> None:
    ranked = result["strategies"].sort_values("cost", kind="stable").reset_index(drop=True)
    parts = [column for column in ranked if column.startswith("cost_")]
    facts = {"willingness to pay": result["wtp"], "GDP per head": result["gdp"]}
    print_facts(facts | {"costs in": result["cost_unit"], "effects in": result["effect_unit"]})
    steps = ["incremental_cost", "incremental_effect"]
    columns = [column for column in ranked if column not in parts + steps]
    columns[columns.index("icer") : columns.index("icer")] = steps
    title = "Strategies by mean cost" if "frontier" in result else "Strategies by cost"
    print_table(ranked[columns].rename(columns=lambda c: c.replace("incremental_", "inc_")), title)
    if len(parts) > 1:
        components = ranked[["strategy", *parts]]
        print_table(components.rename(columns=lambda c: c.removeprefix("cost_")), "Costs")
    if "frontier" in result:
        frontier = result["frontier"]
        changes = frontier["strategy"] != frontier["strategy"].shift()
        shown = changes | frontier.index.isin([result["wtp"], frontier["evpi"].idxmax()])
        print_table(frontier[shown], "Best on average, and the value of perfect information")
    if "evppi" in result:
        print_table(result["evppi"], "The value of knowing one parameter")
    if "tornado" in result:
        table = result["tornado"].assign(prcc=result["prcc"]["prcc"].round(3))
        print_table(table, f"The {result['sensitivity']}")

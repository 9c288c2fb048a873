"""hcvopt icer"""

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
    wtp: Annotated[
        float | None, option("--wtp", "Willingness to pay (the GDP per head).", "AMOUNT")
    ] = None,
    gdp: Annotated[
        float | None, option("--gdp", "GDP per head, for the 1x and 3x rule.", "AMOUNT")
    ] = None,
    strategies: Annotated[
        Path | None, option("--strategies", "A table of strategy and control levels.", "FILE")
    ] = None,
    optimal: Annotated[bool, option("--optimal", "Add the optimal policy as a strategy.")] = False,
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

    plane, curves = (options.plot_name(stem, format) for stem in ("plane", "acceptability"))
    names = ["icer.csv", "draws.csv", "acceptability.csv", "frontier.csv", plane, curves]
    folder = options.Output(out, overwrite, names)
    if not vary and (spread is not None or samples is not None):
        raise ProblemError("--spread and --samples need --vary, to say what is uncertain.")
    if Path(source).suffix.lower() in (*SUFFIXES, ".txt"):
        if strategies or optimal or vary or settings or scenario:
            flags = "--strategies, --optimal, --vary, --set and --scenario"
            raise ProblemError(f"{flags} need a problem, but {source} is a table.")
        table = outcomes(source)
    else:
        from hcvopt.analysis.economics import economic_value, evaluate_strategies, require_economics
        from hcvopt.analysis.hypercube import latin_hypercube

        problem, draws = options.load_problem(source, settings, scenario), None
        require_economics(problem)
        if vary:
            ranges = uncertainty.ranges(problem, vary, spread)
            draws = latin_hypercube(ranges, **given(samples=samples, seed=seed))
        with working(as_json):
            policies = _policies(problem, strategies, optimal)
            table = evaluate_strategies(problem, policies, draws, threads=threads)
        gdp = economic_value(problem, "gdp") if gdp is None else gdp
    wtp = gdp if wtp is None else wtp
    uncertain = "draw" in table or table["strategy"].duplicated().any()
    ranked = icer(_means(table) if uncertain else table, wtp=wtp, gdp=gdp)
    result: dict[str, Any] = {"wtp": wtp, "gdp": gdp, "strategies": ranked}
    files = {"icer.csv": ranked}
    if uncertain:
        choice = _acceptability(table, wtp)
        result |= {"acceptability": choice.curves, "frontier": choice.frontier}
        files |= {"draws.csv": table, "acceptability.csv": choice.curves}
        files |= {"frontier.csv": choice.frontier} | ({curves: choice.plot()} if folder else {})
    if as_json:
        print_json(result)
    else:
        _print(result)
    if folder:
        folder.write(files | {plane: plot_plane(table)})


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
    print_facts({"willingness to pay": result["wtp"], "GDP per head": result["gdp"]})
    title = "Strategies by mean cost" if "frontier" in result else "Strategies by cost"
    print_table(ranked.drop(columns=parts), title)
    if len(parts) > 1:
        components = ranked[["strategy", *parts]]
        print_table(components.rename(columns=lambda c: c.removeprefix("cost_")), "Costs")
    if "frontier" in result:
        frontier = result["frontier"]
        changes = frontier["strategy"] != frontier["strategy"].shift()
        shown = changes | frontier.index.isin([result["wtp"], frontier["evpi"].idxmax()])
        print_table(frontier[shown], "Best on average, and the value of perfect information")

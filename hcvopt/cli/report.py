"""hcvopt report"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hcvopt.cli import options, solutions, uncertainty
from hcvopt.cli.options import option
from hcvopt.cli.printing import notice, working
from hcvopt.io.output import safe_name

if TYPE_CHECKING:
    from hcvopt.model.problem import Problem


def run(
    name: options.ProblemArgument,
    out: Annotated[
        Path | None, option("--out", "The page, or a folder for it. Default: NAME.html.", "PATH")
    ] = None,
    tol: options.TolOption = 1e-6,
    workbook: Annotated[
        Path | None, option("--workbook", "Also write the tables and inputs as xlsx.", "FILE")
    ] = None,
    outcomes: Annotated[
        list[str] | None, option("--outcome", "Tabulate and draw this.", "[LABEL=]FORMULA")
    ] = None,
    wtp: uncertainty.WtpOption = None,
    draws: uncertainty.DrawsOption = None,
    vary: uncertainty.VaryOption = None,
    spread: uncertainty.SpreadOption = None,
    samples: uncertainty.SamplesOption = None,
    seed: uncertainty.SeedOption = 0,
    fit: Annotated[
        Path | None, option("--fit", "Show the fit that 'hcvopt fit --out' wrote.", "DIR")
    ] = None,
    unchecked: Annotated[bool, option("--no-crosscheck", "Solve by one method only.")] = False,
    settings: options.SetOption = None,
    scenario: options.ScenarioOption = None,
    periods: solutions.PeriodsOption = None,
    overwrite: options.OverwriteOption = False,
) -> None:
    """Write one HTML page for a decision maker: the plan, its worth, its limits."""
    from hcvopt.documents.report import report

    problem = options.load_problem(name, settings, scenario)
    path = out or Path()
    if path.is_dir() or not path.suffix:
        path /= f"{safe_name(problem.name)}.html"
    held = solutions.count_or_times(periods, "--periods")
    asked: dict[str, Any] = {
        "outcomes": _outcomes(problem, outcomes),
        "wtp": wtp,
        "fit": fit,
        "confirm": not unchecked,
    }
    asked["draws"] = uncertainty.draws(problem, draws, vary, spread, samples, seed)
    with working():
        sound = report(
            problem, path, tol=tol, periods=held, overwrite=overwrite, workbook=workbook, **asked
        )
    notice(f"Wrote {path}" + f" and {workbook}" * bool(workbook))
    if not sound:
        notice("failed: its result could not be confirmed. The page says why.")
        raise typer.Exit(1)


def _outcomes(problem: "Problem", given: list[str] | None) -> dict[str, str] | None:
    from hcvopt.documents.report.study import label_of

    parts = (text.rpartition("=") for text in given or ())
    return {
        name.strip() or label_of(problem, formula): formula.strip() for name, _, formula in parts
    } or None

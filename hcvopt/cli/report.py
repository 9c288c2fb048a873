"""hcvopt report"""

from pathlib import Path
from typing import Annotated

import typer

from hcvopt.cli import options, solutions
from hcvopt.cli.options import option
from hcvopt.cli.printing import notice, working
from hcvopt.io.output import safe_name


def run(
    name: options.ProblemArgument,
    out: Annotated[
        Path | None, option("--out", "The page, or a folder for it. Default: NAME.html.", "PATH")
    ] = None,
    tol: options.TolOption = 1e-6,
    settings: options.SetOption = None,
    scenario: options.ScenarioOption = None,
    periods: solutions.PeriodsOption = None,
    overwrite: options.OverwriteOption = False,
) -> None:
    """Write one HTML page on a problem and its optimal policy."""
    from hcvopt.documents.report import report

    problem = options.load_problem(name, settings, scenario)
    path = out or Path()
    if path.is_dir() or not path.suffix:
        path /= f"{safe_name(problem.name)}.html"
    held = solutions.count_or_times(periods, "--periods")
    with working():
        sound = report(problem, path, tol=tol, periods=held, overwrite=overwrite)
    notice(f"Wrote {path}")
    if not sound:
        notice("failed: its result could not be confirmed. The page says why.")
        raise typer.Exit(1)

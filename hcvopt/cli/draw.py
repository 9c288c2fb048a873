"""hcvopt draw"""

from pathlib import Path
from typing import Annotated

from hcvopt.cli.options import OverwriteOption, ProblemArgument, load_problem, option
from hcvopt.cli.printing import notice
from hcvopt.io.output import safe_name


def run(
    name: ProblemArgument,
    out: Annotated[
        Path | None, option("--out", "A png, svg or pdf file. By default NAME-flows.png.", "FILE")
    ] = None,
    overwrite: OverwriteOption = False,
) -> None:
    """Draw a model's flows as boxes and arrows."""
    from hcvopt.documents.diagram import plot_flows
    from hcvopt.io.plots import save_figure

    problem = load_problem(name, None, None)
    path = out or Path(f"{safe_name(problem.name)}-flows.png")
    notice(f"Wrote {save_figure(plot_flows(problem), path, overwrite=overwrite)}")

"""hcvopt import"""

from pathlib import Path
from typing import Annotated

import typer

from hcvopt.cli import options
from hcvopt.cli.printing import notice
from hcvopt.errors import ProblemError
from hcvopt.io.output import write_text


def run(
    source: Annotated[Path, typer.Argument(metavar="MODEL", help="An SBML file of level 2 or 3.")],
    path: Annotated[
        Path | None,
        typer.Argument(
            metavar="[FILE]",
            help="The problem file to write. By default, the model's name with .toml.",
            show_default=False,
        ),
    ] = None,
    horizon: Annotated[
        str, typer.Option("--horizon", metavar="TIME", help="The final time, which SBML omits.")
    ] = "100",
    controls: options.ControlsOption = None,
    cost: options.CostOption = None,
    overwrite: options.OverwriteOption = False,
) -> None:
    """Write a published SBML model as a problem file."""
    from hcvopt.model.toml import as_toml
    from hcvopt.sbml.reader import read_sbml

    problem = read_sbml(source, options.number(horizon, "--horizon"))
    problem = options.posed(problem, controls, cost)
    path = path or Path(f"{source.stem}.toml")
    if not path.suffix and not path.is_dir():
        path = path.with_suffix(".toml")
    if path.exists() and path.samefile(source):
        raise ProblemError(f"{path}: this is the model itself. Name another file to write.")
    write_text(path, as_toml(problem.to_dict()), overwrite=overwrite)
    command = "solve" if problem.controls and problem.objective else "simulate"
    notice(f"Wrote {path}. Check its horizon, and then run: hcvopt {command} {path}")

"""hcvopt new"""

from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from hcvopt.cli.options import (
    ControlsOption,
    CostOption,
    OverwriteOption,
    load_problem,
    option,
    posed,
)
from hcvopt.cli.printing import notice
from hcvopt.errors import ProblemError
from hcvopt.io.output import write_text


def run(
    path: Annotated[Path, typer.Argument(metavar="FILE", help="The problem file to write.")] = Path(
        "problem.toml"
    ),
    source: Annotated[
        str | None, option("--from", "Start from a copy of this problem instead.", "PROBLEM")
    ] = None,
    controls: ControlsOption = None,
    cost: CostOption = None,
    overwrite: OverwriteOption = False,
) -> None:
    """Write a commented problem file to start from."""
    from hcvopt.model.toml import as_toml

    if source is None and (controls or cost is not None):
        raise ProblemError("--control and --cost change a copy of a problem. Add --from PROBLEM.")
    if source is None:
        text = files("hcvopt.documents").joinpath("starter.toml").read_text("utf-8")
    else:
        sections = posed(load_problem(source), controls, cost).to_dict()
        text = as_toml({key: value for key, value in sections.items() if key != "name"})
    if not path.suffix and not path.is_dir():
        path = path.with_suffix(".toml")
    write_text(path, text, overwrite=overwrite)
    notice(f"Wrote {path}. Edit it, and then run: hcvopt crosscheck {path}")

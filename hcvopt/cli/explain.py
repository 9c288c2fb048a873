"""hcvopt explain"""

from pathlib import Path
from typing import Annotated

from hcvopt.cli.options import (
    OverwriteOption,
    ProblemArgument,
    ScenarioOption,
    SetOption,
    load_problem,
    option,
)
from hcvopt.cli.printing import notice, say
from hcvopt.io.output import write_text


def run(
    name: ProblemArgument,
    latex: Annotated[bool, option("--latex", "Write a LaTeX document instead of text.")] = False,
    settings: SetOption = None,
    scenario: ScenarioOption = None,
    out: Annotated[
        Path | None, option("--out", "Write to this file, as LaTeX if it ends in .tex.", "FILE")
    ] = None,
    overwrite: OverwriteOption = False,
) -> None:
    """Derive the costate equations, the control laws and R0."""
    from hcvopt.documents.explain import explain

    latex = latex or (out is not None and out.suffix.lower() == ".tex")
    text = explain(load_problem(name, settings, scenario), latex=latex)
    if out is None:
        say(text.rstrip("\n"))
    else:
        notice(f"Wrote {write_text(out, text, overwrite=overwrite)}")

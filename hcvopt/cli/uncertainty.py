"""The options of the commands that sample uncertain values."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from hcvopt.cli.options import numbers, option, texts
from hcvopt.cli.solutions import given
from hcvopt.errors import ProblemError

if TYPE_CHECKING:
    import pandas as pd

    from hcvopt.model.problem import Problem

SPREAD = 0.25

VaryOption = Annotated[
    list[str] | None,
    option("--vary", "Sample this value uniformly, by default within --spread.", "NAME[=LOW,HIGH]"),
]
SpreadOption = Annotated[
    float | None, option("--spread", f"The share by which values vary ({SPREAD}).", "SHARE")
]
SamplesOption = Annotated[int | None, option("--samples", "How many to draw (1000).", "N")]
SeedOption = Annotated[int, option("--seed", "Of the samples (0).", "N")]
ThreadsOption = Annotated[int | None, option("--threads", "For the samples (all cores).", "N")]
DrawsOption = Annotated[
    Path | None, option("--draws", "A table of uncertain values, as 'fit' writes.", "FILE")
]
WtpOption = Annotated[
    float | None, option("--wtp", "Willingness to pay (that under [economics]).", "AMOUNT")
]


def draws(
    problem: "Problem",
    path: Path | None,
    vary: list[str] | None,
    spread: float | None,
    samples: int | None,
    seed: int,
) -> "pd.DataFrame | None":
    """Those of `--draws` or of `--vary`, if either was given."""
    from hcvopt.analysis.hypercube import latin_hypercube
    from hcvopt.model.files import read_table

    if not vary and (spread is not None or samples is not None):
        raise ProblemError("--spread and --samples need --vary, to say what is uncertain.")
    if path and vary:
        raise ProblemError("--draws and --vary both say what is uncertain. Give one of them.")
    if not vary:
        return None if path is None else read_table(path, problem)
    return latin_hypercube(ranges(problem, vary, spread), **given(samples=samples, seed=seed))


def ranges(problem: "Problem", vary: Iterable[str], spread: float | None) -> dict[str, Any]:
    from hcvopt.analysis.ranges import ranges_around

    found: dict[str, Any] = {}
    for name, text in texts(problem, vary, "--vary", bare=True).items():
        if text:
            found[name] = numbers(text, f"--vary {name}")
        elif around := ranges_around(problem, SPREAD if spread is None else spread, [name]):
            found |= around
        else:
            raise ProblemError(f"--vary: {name} is 0, so it needs a range: {name}=LOW,HIGH.")
    return found

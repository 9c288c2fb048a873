"""The options of the commands that sample uncertain values."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated, Any

from hcvopt.cli.options import numbers, option, texts
from hcvopt.errors import ProblemError

if TYPE_CHECKING:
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


def ranges(problem: "Problem", vary: Iterable[str], spread: float | None) -> dict[str, Any]:
    from hcvopt.analysis.hypercube import ranges_around

    found: dict[str, Any] = {}
    for name, text in texts(problem, vary, "--vary", bare=True).items():
        if text:
            found[name] = numbers(text, f"--vary {name}")
        elif around := ranges_around(problem, SPREAD if spread is None else spread, [name]):
            found |= around
        else:
            raise ProblemError(f"--vary: {name} is 0, so it needs a range: {name}=LOW,HIGH.")
    return found

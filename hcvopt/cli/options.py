"""The arguments and options that commands share, and what turns them into values."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hcvopt.cli.printing import notice
from hcvopt.errors import ProblemError, suggestion
from hcvopt.io.headers import in_words
from hcvopt.io.output import check_writable, write_table, write_text

if TYPE_CHECKING:
    from hcvopt.model.problem import Problem

_MOST_NAMED = 10
_FILE_SUFFIXES = (".csv", ".xlsx", ".json", ".npz", ".png", ".svg", ".pdf")


def option(flag: str, help: str, metavar: str | None = None) -> Any:
    return typer.Option(flag, help=help, metavar=metavar, show_default=False)


ProblemArgument = Annotated[
    str, typer.Argument(metavar="PROBLEM", help="A name from 'hcvopt list', or a problem file.")
]
SetOption = Annotated[
    list[str] | None,
    option("--set", "Change a parameter, an initial state or the horizon.", "NAME=VALUE"),
]
ScenarioOption = Annotated[
    str | None, option("--scenario", "Start from one of the problem's named scenarios.", "NAME")
]
ControlsOption = Annotated[
    list[str] | None,
    option("--control", "Make this parameter a control, within these bounds.", "NAME=LOW,HIGH"),
]
CostOption = Annotated[
    str | None,
    option("--cost", "Make the integral of this the objective.", "FORMULA"),
]
ByOption = Annotated[
    str | None, option("--by", "Split the states by this index, in tables and plots.", "INDEX")
]
ShowOption = Annotated[
    list[str] | None, option("--show", "Plot this, in place of all the states.", "FORMULA")
]
JsonOption = Annotated[bool, option("--json", "Print one JSON object instead of tables.")]
OutOption = Annotated[Path | None, option("--out", "Write tables and plots to this folder.", "DIR")]
OverwriteOption = Annotated[bool, option("--overwrite", "Replace files that exist.")]
FormatOption = Annotated[str, typer.Option("--format", metavar="png|svg|pdf", help="Of plots.")]
TolOption = Annotated[
    float, typer.Option("--tol", metavar="ERROR", help="The relative error of the objective.")
]


def load_problem(
    name_or_path: str, settings: Iterable[str] | None = None, scenario: str | None = None
) -> "Problem":
    """The problem, with the values of `--scenario` and then those of `--set`."""
    from hcvopt.model.registry import load

    problem = load(name_or_path)
    if scenario is not None:
        problem = problem.with_values(**choose(scenario, problem.scenarios, "--scenario"))
    values = assignments(problem, settings, "--set")
    try:
        return problem.with_values(**values)
    except ProblemError as error:
        raise ProblemError(f"--set: {error}") from None


def posed(problem: "Problem", controls: Iterable[str] | None, cost: str | None) -> "Problem":
    """The problem, with the controls of `--control` and the objective of `--cost`."""
    bounds = {}
    for name, text in texts(problem, controls, "--control").items():
        if len(ends := [end.strip() for end in text.split(",")]) != 2:
            raise ProblemError(f"--control: expected {name}=LOW,HIGH, but found '{name}={text}'.")
        bounds[name] = [
            float(end) if end in ("inf", "-inf") else number(end, f"--control {name}")
            for end in ends
        ]
    try:
        changed = problem.with_controls(**bounds) if bounds else problem
    except ProblemError as error:
        raise ProblemError(f"--control: {error}") from None
    for name, (low, high) in changed.controls.items():
        rest = min(max(0.0, low), high)
        if name not in problem.controls and rest != problem.parameters.get(name):
            notice(f"note: 'without intervention' now means {name} = {rest:g}, not its old value.")
    return changed if cost is None else changed.replace(objective={"running": cost})


def choose(name: str, options: Mapping[str, Any], flag: str) -> Any:
    if name not in options:
        listed = f" The choices are {', '.join(options)}." if options else " There are none."
        raise ProblemError(f"{flag}: '{name}' is unknown.{suggestion(name, options) or listed}")
    return options[name]


def number(text: str, flag: str) -> float:
    """A number, or arithmetic on numbers such as 1/52."""
    from hcvopt.model.parser import constant

    return constant(text, flag)


def numbers(text: str, flag: str) -> list[float]:
    return [number(piece, flag) for piece in text.split(",")]


def assignments(problem: "Problem", given: Iterable[str] | None, flag: str) -> dict[str, float]:
    """The values of a repeated NAME=VALUE option."""
    return {
        name: number(text, f"{flag} {name}") for name, text in texts(problem, given, flag).items()
    }


def texts(
    problem: "Problem", given: Iterable[str] | None, flag: str, *, bare: bool = False
) -> dict[str, str]:
    """A repeated NAME=TEXT option, by the problem's spelling. With `bare`, a name may be alone."""
    found: dict[str, str] = {}
    for item in given or ():
        typed, _, text = (piece.strip() for piece in item.partition("="))
        if not typed or not (text or bare):
            raise ProblemError(f"{flag}: expected NAME=VALUE, but found '{item}'.")
        if "=" in text or "," in re.sub(r"\[[^\[\]]*\]$", "", typed):
            raise ProblemError(f"{flag}: takes one name, but found '{item}'. Repeat it for each.")
        if (name := spelt(problem, typed)) in found:
            raise ProblemError(f"{flag}: '{name}' is given twice.")
        found[name] = text
    return found


def spelt(problem: "Problem", typed: str) -> str:
    """The one name that is typed so, as β₁ is by beta1, or else the text as it is."""
    names = [*problem.states, *problem.parameters, *problem.controls, *problem.decisions]
    stems = {name.partition("[")[0] for name in (*names, *problem.inputs, *problem.definitions)}
    stem, bracket, cell = typed.partition("[")
    alike = [name for name in stems if in_words(name) == in_words(stem.strip())]
    return alike[0] + bracket + cell if len(alike) == 1 else typed


def check_shown(problem: "Problem", show: list[str] | None, out: Path | None) -> None:
    """Before the work, so that a slip does not waste it."""
    if show and out is None:
        raise ProblemError("--show needs --out, where the plot is written.")
    for formula in show or ():
        problem.graph.array(formula, "--show")


def check_is_folder(out: Path) -> None:
    if out.suffix.lower() in _FILE_SUFFIXES and not out.is_dir():
        raise ProblemError(f"--out: takes a folder for several files, but {out} names one file.")


class Output:
    """The folder of `--out`, false if there is none. Make it before the work: it checks `names`."""

    def __init__(self, folder: Path | None, overwrite: bool, names: Iterable[str]) -> None:
        self.folder, self.overwrite = folder, overwrite
        if folder is not None:
            check_is_folder(folder)
            check_writable([folder / name for name in names], overwrite=overwrite)

    def __bool__(self) -> bool:
        return self.folder is not None

    def write(self, files: Mapping[str, Any]) -> None:
        """Write each text, DataFrame, Figure or Solution under its name, and say so."""
        from hcvopt.io.plots import save_figure

        if self.folder is None:
            return
        for name, content in files.items():
            path = self.folder / name
            if isinstance(content, str):
                write_text(path, content, overwrite=self.overwrite)
            elif hasattr(content, "columns"):
                write_table(path, content, overwrite=self.overwrite)
            elif hasattr(content, "savefig"):
                save_figure(content, path, overwrite=self.overwrite)
            else:
                content.save(path, overwrite=self.overwrite)
        written = ", ".join(files) if len(files) <= _MOST_NAMED else f"{len(files)} files"
        notice(f"Wrote {written} to {self.folder}")


def plot_name(stem: str, format: str) -> str:
    """The file name of a plot in the `--format` asked for."""
    from hcvopt.io.plots import FORMATS

    return f"{stem}.{choose(format.lower(), {name: name for name in FORMATS}, '--format')}"

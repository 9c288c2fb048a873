"""hcvopt fit"""

import re
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hcvopt.cli import options, solutions
from hcvopt.cli.options import option
from hcvopt.cli.printing import notice, print_facts, print_json, print_table, working
from hcvopt.errors import ProblemError

if TYPE_CHECKING:
    from hcvopt.model.problem import Problem

_DRAWS = 1000
_SECONDS_BETWEEN_NOTICES = 2.0
_PRIOR = re.compile(r"([a-z]\w*)\((.*)\)")

Repeated = list[str] | None


def run(
    name: options.ProblemArgument,
    data: Annotated[Path, typer.Argument(metavar="DATA", help="A CSV or xlsx table in time.")],
    estimate: Annotated[
        Repeated,
        option(
            "--estimate",
            "Estimate this within a range, or under a SciPy prior: 'gamma=lognorm(0.5, scale=2)'.",
            "NAME=LOW,HIGH",
        ),
    ] = None,
    observe: Annotated[
        Repeated,
        option("--observe", "What a column measures (by default, its name).", "COLUMN=FORMULA"),
    ] = None,
    noise: Annotated[
        Repeated,
        option(
            "--noise",
            "normal (the default), lognormal, poisson, negative-binomial or binomial.",
            "[COLUMN=]KIND",
        ),
    ] = None,
    trials: Annotated[
        Repeated, option("--trials", "The sample sizes of binomial counts.", "COLUMN=COLUMN")
    ] = None,
    origin: Annotated[
        str | None, option("--origin", "The date at which the model starts.", "DATE")
    ] = None,
    levels: solutions.LevelsOption = None,
    strategy: solutions.StrategyOption = None,
    schedule: solutions.ScheduleOption = None,
    draws: Annotated[
        int | None, option("--draws", f"From the posterior (with --out, {_DRAWS}).", "N")
    ] = None,
    starts: Annotated[int | None, option("--starts", "How many (until they agree).", "N")] = None,
    seed: Annotated[int, option("--seed", "Of the starts and the draws (0).", "N")] = 0,
    sheet: Annotated[str | None, option("--sheet", "Of a workbook.", "NAME")] = None,
    decimal: Annotated[str | None, option("--decimal", "The data's decimal mark.", ".|,")] = None,
    settings: options.SetOption = None,
    scenario: options.ScenarioOption = None,
    as_json: options.JsonOption = False,
    out: options.OutOption = None,
    format: options.FormatOption = "png",
    overwrite: options.OverwriteOption = False,
) -> None:
    """Estimate parameters and initial states from data, with 95% intervals."""
    from hcvopt.analysis.arguments import whole_number
    from hcvopt.evidence.estimation import fit
    from hcvopt.model.toml import as_toml

    problem = options.load_problem(name, settings, scenario)
    count = _DRAWS * (out is not None) if draws is None else whole_number(draws, "--draws", 0)
    plot = options.plot_name("fit", format)
    names = ["fitted.toml", "estimates.csv", "residuals.csv", plot, *["draws.csv"] * bool(count)]
    output, progress = options.Output(out, overwrite, names), _now_and_then()
    with working(as_json):
        found = fit(
            problem,
            data,
            _unknowns(problem, estimate),
            _pairs(observe, "--observe") or None,
            _noise(noise or ["normal"]),
            trials=_pairs(trials, "--trials"),
            controls=solutions.given_controls(problem, levels, strategy, schedule),
            origin=origin,
            seed=seed,
            starts=starts,
            decimal=decimal,
            sheet=sheet,
            progress=progress,
        )
        progress("Profiling the intervals")
        table = found.table
        posterior = found.posterior(count, seed, progress) if count else None
    if as_json:
        members = "log_likelihood", "sum_of_squares", "spreads", "remarks"
        record = {"estimates": table} | {member: getattr(found, member) for member in members}
        print_json(record | ({"posterior": posterior.summary} if posterior else {}))
    else:
        print_facts({"problem": problem.name} | found.facts)
        print_table(table, "Estimates, with 95% profile-likelihood intervals")
        if posterior:
            print_table(posterior.summary, f"Posterior, from {count:,} draws")
    if output:
        contents = [as_toml(found.problem.to_dict()), table, found.residuals]
        contents.append(found.plot(bands=bool(count)))
        contents += [posterior.draws.reset_index(drop=True)] if posterior else []
        output.write(dict(zip(names, contents, strict=True)))


def _now_and_then() -> Callable[[str], None]:
    """Says each stage of the work as it begins, and repeats it only if it lasts."""
    stage, due = "", 0.0

    def say(text: str) -> None:
        nonlocal stage, due
        if text.split()[0] != stage or time.monotonic() > due:
            stage, due = text.split()[0], time.monotonic() + _SECONDS_BETWEEN_NOTICES
            notice(text)

    return say


def _pairs(given: Iterable[str] | None, flag: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for item in given or ():
        key, _, text = (piece.strip() for piece in item.partition("="))
        if not (key and text):
            raise ProblemError(f"{flag}: expected NAME=VALUE, but found '{item}'.")
        if key in found:
            raise ProblemError(f"{flag}: '{key}' is given twice.")
        found[key] = text
    return found


def _noise(given: list[str]) -> str | dict[str, str]:
    return given[0] if len(given) == 1 and "=" not in given[0] else _pairs(given, "--noise")


def _unknowns(problem: "Problem", given: Repeated) -> dict[str, Any]:
    if not given:
        raise ProblemError("--estimate: name what to estimate, as in --estimate beta=0.1,5.")
    return {
        options.spelt(problem, name): _range_or_prior(text, f"--estimate {name}")
        for name, text in _pairs(given, "--estimate").items()
    }


def _range_or_prior(text: str, flag: str) -> Any:
    from hcvopt.model.expression import FUNCTIONS

    if not (call := _PRIOR.fullmatch(text)) or call[1] in FUNCTIONS:
        return options.numbers(text, flag)
    from scipy import stats

    if not isinstance(family := getattr(stats, call[1], None), stats.rv_continuous):
        raise ProblemError(f"{flag}: scipy.stats has no continuous distribution '{call[1]}'.")
    pieces = [piece.rpartition("=") for piece in call[2].split(",") if piece.strip()]
    plain = [options.number(value, flag) for key, _, value in pieces if not key]
    named = {key.strip(): options.number(value, flag) for key, _, value in pieces if key}
    try:
        return family(*plain, **named)
    except TypeError:
        takes = ", ".join(filter(None, (family.shapes, "loc", "scale")))
        raise ProblemError(f"{flag}: {call[1]} takes {takes}.") from None

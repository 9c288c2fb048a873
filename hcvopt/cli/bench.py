"""hcvopt bench"""

import math
import statistics
import time
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hcvopt.cli import options
from hcvopt.cli.printing import notice, print_json, print_rows, say, working
from hcvopt.errors import ProblemError, SolveError

if TYPE_CHECKING:
    from hcvopt.model.problem import Problem

_METHODS = "sweep", "collocation"
_COLUMNS = "objective", "error_estimate", "first_seconds", "warm_seconds", "solves"
_HEADER = "method", "objective", "error estimate", "first solve", "warm solve", "solves timed"
_UNITS = (1.0, "s"), (1e-3, "ms"), (1e-6, "us")


def run(
    name: options.ProblemArgument,
    tol: options.TolOption = 1e-6,
    settings: options.SetOption = None,
    scenario: options.ScenarioOption = None,
    method: Annotated[
        str | None, options.option("--method", "Time this one alone.", "sweep|collocation")
    ] = None,
    seconds: Annotated[
        float,
        typer.Option("--seconds", metavar="SECONDS", help="How long to repeat each method."),
    ] = 1.0,
    as_json: options.JsonOption = False,
) -> None:
    """Time both methods on a problem: the first solve, and later ones."""
    from hcvopt.solvers.entry.solve import require_solvable
    from hcvopt.solvers.trajectories.options import Options, checked

    problem = options.load_problem(name, settings, scenario)
    if not 0 <= seconds < math.inf:
        raise ProblemError(f"--seconds: expected a finite number from 0 up, not {seconds:g}.")
    if method is not None:
        options.choose(method, dict.fromkeys(_METHODS), "--method")
    require_solvable(problem, checked(Options(method or "auto", tol)))

    timings: dict[str, dict[str, Any]] = {}
    failures: dict[str, str] = {}
    with working(as_json):
        for each in (method,) if method else _METHODS:
            try:
                timings[each] = _timing(problem, each, tol, seconds)
            except SolveError as error:
                failures[each] = error.cause

    if as_json:
        untimed = {"failures": failures}
        print_json({"problem": problem.name} | dict.fromkeys(_METHODS) | timings | untimed)
    else:
        _print(timings)
        for each, cause in failures.items():
            notice(f"{each} was not timed: {cause}")
    if not timings:
        raise typer.Exit(1)


def _timing(problem: "Problem", method: str, tol: float, seconds: float) -> dict[str, Any]:
    """The first solve loads or builds what the method needs. Each later one starts from scratch."""
    from hcvopt.solvers.entry.solve import solve

    times: list[float] = []
    deadline = math.inf
    while len(times) < 2 or time.perf_counter() < deadline:
        start = time.perf_counter()
        best = solve(problem, method, tol)
        times.append(time.perf_counter() - start)
        deadline = min(deadline, time.perf_counter() + seconds)
    first, *later = times
    found = best.objective, best.error_estimate, first, statistics.median(later), len(later)
    return dict(zip(_COLUMNS, found, strict=True))


def _print(timings: dict[str, dict[str, Any]]) -> None:
    rows = []
    for method, timing in timings.items():
        objective, error, first, warm, solves = timing.values()
        times = _duration(first), _duration(warm)
        rows.append((method, f"{objective:.8g}", f"{error:.1e}", *times, solves))
    print_rows(_HEADER, rows)
    if len(timings) > 1:
        (quick, faster), (slow, _) = sorted((t["warm_seconds"], m) for m, t in timings.items())
        say(f"\nWarm, {faster} is {_rounded(slow / quick)} times as fast.")


def _duration(seconds: float) -> str:
    size, unit = next((pair for pair in _UNITS if seconds >= pair[0]), _UNITS[-1])
    return f"{_rounded(seconds / size)} {unit}"


def _rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"

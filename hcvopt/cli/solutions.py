"""Print and write a solution, for the commands that produce one."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hcvopt.cli import options
from hcvopt.cli.options import numbers, option
from hcvopt.cli.printing import print_facts, print_table
from hcvopt.errors import ProblemError

if TYPE_CHECKING:
    from hcvopt.model.problem import Problem
    from hcvopt.solvers.results.solution import Solution

MethodOption = Annotated[
    str, typer.Option("--method", metavar="auto|sweep|collocation", help="How to solve.")
]
PeriodsOption = Annotated[
    str | None,
    option(
        "--periods", "Hold controls constant: so many periods, or the times of change.", "N|T,T"
    ),
]
MeshOption = Annotated[
    str | None, option("--mesh", "Fix the mesh: so many steps, or its times.", "N|T,T")
]
RelaxationOption = Annotated[
    float | None, option("--relaxation", "Run the textbook sweep with this weight.", "WEIGHT")
]
IterationsOption = Annotated[int | None, option("--max-iterations", "Give up after these.", "N")]
TimeLimitOption = Annotated[float | None, option("--time-limit", "Give up after this.", "SECONDS")]

LevelsOption = Annotated[
    list[str] | None,
    option("--control", "Hold a control or a decision at this level.", "NAME=VALUE"),
]
StrategyOption = Annotated[
    str | None, option("--strategy", "Follow one of the problem's strategies.", "NAME")
]
ScheduleOption = Annotated[
    Path | None,
    option("--schedule", "Follow a table of controls in time, or a saved solution.", "FILE"),
]


def count_or_times(text: str | None, flag: str) -> int | list[float] | None:
    """One whole number is a count. Times are separated by commas, and one alone ends in one."""
    if text is None:
        return None
    values = numbers(text.strip().removesuffix(","), flag)
    if "," in text:
        return values
    if not values[0].is_integer():
        raise ProblemError(f"{flag}: a count must be whole. For a single time, write '{text},'.")
    return int(values[0])


def given(**options: Any) -> dict[str, Any]:
    """The options that the user set, so that the others keep the library's defaults."""
    return {name: value for name, value in options.items() if value is not None}


def print_solution(solution: "Solution", baseline: "Solution | None", by: str | None) -> None:
    from hcvopt.documents import results

    print_facts({"problem": solution.problem.name} | results.facts(solution, baseline))
    for title, table in results.tables(solution, baseline, by).items():
        print_table(table, title)


def as_record(solution: "Solution", baseline: "Solution | None" = None) -> dict[str, Any]:
    """What `--json` says of a solution."""
    from hcvopt.documents.results import loss

    keys = ("objective", "error_estimate", "converged", "method", "reason", "horizon", "iterations")
    record = {"problem": solution.problem.name} | {key: getattr(solution, key) for key in keys}
    if solution.converged and solution.costates is not None:
        record |= {"arcs": solution.arcs, "shadow_prices": solution.shadow_prices}
        record["loss"] = loss(solution)
    if solution.problem.decisions:
        record["decisions"] = solution.decisions
    if solution.converged and solution.schedule is not None:
        record["schedule"] = solution.schedule
    record["final_states"] = solution.states.iloc[-1]
    if baseline is not None:
        record["without_intervention"] = {
            "objective": baseline.objective,
            "final_states": baseline.states.iloc[-1],
        }
    return record


def file_names(problem: "Problem", plot: str, *, optimised: bool, periods: Any = None) -> list[str]:
    """Every file that `files` may give."""
    names = ["states.csv", "controls.csv", "states-without-intervention.csv", plot]
    occasional = {
        "decisions.csv": problem.decisions,
        "schedule.csv": periods or problem.periods,
        "tidy.csv": problem.indices,
        "shadow-prices.csv": optimised and problem.constraints,
    }
    names += [name for name, wanted in occasional.items() if wanted]
    return names + ["costates.csv", "arcs.csv", "solution.npz"] * optimised


def files(
    solution: "Solution",
    baseline: "Solution | None",
    plot: str,
    by: str | None = None,
    show: list[str] | None = None,
) -> dict[str, Any]:
    content = {"states.csv": solution.states}
    if solution.problem.controls:
        content["controls.csv"] = solution.controls
    if solution.problem.decisions:
        content["decisions.csv"] = solution.decisions.rename_axis("decision").to_frame("value")
    if solution.problem.controls and solution.schedule is not None:
        content["schedule.csv"] = solution.schedule
    if solution.problem.indices:
        content["tidy.csv"] = solution.tidy()
    if baseline is not None:
        content["states-without-intervention.csv"] = baseline.states
    if solution.costates is not None:
        content |= {"costates.csv": solution.costates, "arcs.csv": solution.arcs}
        if len(prices := solution.shadow_prices):
            content["shadow-prices.csv"] = prices.rename_axis("constraint").to_frame()
        content["solution.npz"] = solution
    return content | {plot: solution.plot(baseline=baseline is not None, by=by, show=show or None)}


def read_controls(path: Path, problem: "Problem") -> Any:
    """A saved solution, or a table of controls in time."""
    from hcvopt.model.files import read_schedule
    from hcvopt.solvers.results.solution import Solution

    return Solution.load(path) if path.suffix.lower() == ".npz" else read_schedule(path, problem)


def given_controls(
    problem: "Problem", held: list[str] | None, strategy: str | None, schedule: Path | None
) -> Any:
    """The controls that `--control`, `--strategy` and `--schedule` give."""
    levels = options.assignments(problem, held, "--control")
    if schedule is not None:
        decided = all(problem.graph.strata.cells(name)[0] in problem.decisions for name in levels)
        if strategy is not None or not decided or (levels and schedule.suffix.lower() == ".npz"):
            raise ProblemError(
                "--schedule cannot be combined with --control or --strategy, except that "
                "--control may add decisions to a table."
            )
        controls = read_controls(schedule, problem)
        return controls.assign(**levels) if levels else controls
    if strategy is not None:
        return {**options.choose(strategy, problem.strategies, "--strategy"), **levels}
    return levels or None

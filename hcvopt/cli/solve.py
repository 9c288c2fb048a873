"""hcvopt solve"""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from hcvopt.cli import options, solutions
from hcvopt.cli.options import option
from hcvopt.cli.printing import print_json, print_rows, print_table, working
from hcvopt.errors import ProblemError

if TYPE_CHECKING:
    from hcvopt.model.problem import Problem


def run(
    name: options.ProblemArgument,
    method: solutions.MethodOption = "auto",
    tol: options.TolOption = 1e-6,
    settings: options.SetOption = None,
    scenario: options.ScenarioOption = None,
    controls: options.ControlsOption = None,
    cost: options.CostOption = None,
    periods: solutions.PeriodsOption = None,
    mesh: solutions.MeshOption = None,
    relaxation: solutions.RelaxationOption = None,
    max_iterations: solutions.IterationsOption = None,
    time_limit: solutions.TimeLimitOption = None,
    start: Annotated[
        Path | None,
        option("--start", "Start from a saved solution or a table of controls.", "FILE"),
    ] = None,
    starts: Annotated[
        int | None, option("--starts", "Start this often, and list the distinct optima.", "N")
    ] = None,
    seed: Annotated[int | None, option("--seed", "Of the random starts.", "N")] = None,
    gradient: Annotated[
        bool, option("--gradient", "Also give the optimum's derivative in each value.")
    ] = False,
    verbose: Annotated[bool, option("--verbose", "Show the solver's progress.")] = False,
    by: options.ByOption = None,
    show: options.ShowOption = None,
    as_json: options.JsonOption = False,
    out: options.OutOption = None,
    format: options.FormatOption = "png",
    overwrite: options.OverwriteOption = False,
) -> None:
    """Find the optimal controls."""
    from hcvopt.documents import results
    from hcvopt.solvers.results.strata import require_index

    problem = options.posed(options.load_problem(name, settings, scenario), controls, cost)
    require_index(problem, by)
    options.check_shown(problem, show, out)
    plot = options.plot_name("trajectories", format)
    output = options.Output(
        out, overwrite, solutions.file_names(problem, plot, optimised=True, periods=periods)
    )
    chosen = solutions.given(
        method=method,
        tol=tol,
        periods=solutions.count_or_times(periods, "--periods"),
        mesh=solutions.count_or_times(mesh, "--mesh"),
        relaxation=relaxation,
        max_iterations=max_iterations,
        time_limit=time_limit,
        start=None if start is None else solutions.read_controls(start, problem),
        verbose=verbose or None,
    )
    with working(as_json):
        with redirect_stdout(sys.stderr):  # Progress is no part of the result.
            optima = _optima(problem, starts, seed, chosen)
        best = optima[0]
        baseline = results.without_intervention(best)
        slopes = best.gradient if gradient else None
    if as_json:
        found = [optimum.objective for optimum in optima] if starts else None
        more = solutions.given(gradient=slopes, local_optima=found)
        print_json(solutions.as_record(best, baseline) | more)
    else:
        solutions.print_solution(best, baseline, by)
        if slopes is not None:
            title, table = results.slopes(best)
            print_table(table, title)
        if starts:
            rows = [(i, optimum.objective, optimum.method) for i, optimum in enumerate(optima, 1)]
            print_rows(["rank", "objective", "method"], rows, f"Distinct optima in {starts} starts")
    if output:
        output.write(solutions.files(best, baseline, plot, by, show))


def _optima(
    problem: "Problem", starts: int | None, seed: int | None, chosen: dict[str, Any]
) -> list[Any]:
    if starts is None:
        from hcvopt.solvers.entry.solve import solve

        if seed is not None:
            raise ProblemError("--seed: only random starts have one. Add --starts N.")
        return [solve(problem, **chosen)]
    from hcvopt.solvers.entry.multistart import multistart

    if "start" in chosen:
        raise ProblemError("Give either --start or --starts.")
    return multistart(problem, starts, seed or 0, **chosen)

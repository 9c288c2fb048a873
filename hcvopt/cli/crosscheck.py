"""hcvopt crosscheck"""

from typing import Any

import typer

from hcvopt.cli import options, solutions
from hcvopt.cli.printing import print_json, print_table, say, working


def run(
    name: options.ProblemArgument,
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
    as_json: options.JsonOption = False,
    out: options.OutOption = None,
    format: options.FormatOption = "png",
    overwrite: options.OverwriteOption = False,
) -> None:
    """Solve by sweep and by collocation, independently, and compare."""
    from hcvopt.documents import results
    from hcvopt.solvers.entry.crosscheck import crosscheck

    problem = options.posed(options.load_problem(name, settings, scenario), controls, cost)
    plot = options.plot_name("trajectories", format)
    names = [*solutions.file_names(problem, plot, optimised=True, periods=periods), "checks.csv"]
    output = options.Output(out, overwrite, names)
    both = solutions.given(
        mesh=solutions.count_or_times(mesh, "--mesh"),
        max_iterations=max_iterations,
        time_limit=time_limit,
    )
    with working(as_json):
        check = crosscheck(
            problem,
            tol,
            sweep=both | solutions.given(relaxation=relaxation),
            collocation=both,
            periods=solutions.count_or_times(periods, "--periods"),
        )
        best = results.best_of(check)
        if as_json:
            record: dict[str, Any] = {"problem": problem.name, "agree": check.agree}
            record |= {"reason": check.reason, "objective": best.objective if best else None}
            for method, solution in results.by_method(check).items():
                record[method] = solution and solutions.as_record(solution)
            print_json(record | {"checks": check.checks})
        else:
            say(f"{problem.name}: {results.verdict(check)}")
            for title, table in results.comparison(check).items():
                print_table(table, title)
        if output:
            files = solutions.files(best, results.without_intervention(best), plot) if best else {}
            output.write({"checks.csv": check.checks} | files)
    if not check.agree:
        raise typer.Exit(1)

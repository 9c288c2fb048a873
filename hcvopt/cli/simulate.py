"""hcvopt simulate"""

from typing import Annotated

from hcvopt.cli import options, solutions
from hcvopt.cli.options import option
from hcvopt.cli.printing import print_json, print_table, working


def run(
    name: options.ProblemArgument,
    levels: solutions.LevelsOption = None,
    strategy: solutions.StrategyOption = None,
    schedule: solutions.ScheduleOption = None,
    times: Annotated[str | None, option("--times", "Report the states at these.", "T,T")] = None,
    tol: options.TolOption = 1e-8,
    settings: options.SetOption = None,
    scenario: options.ScenarioOption = None,
    by: options.ByOption = None,
    show: options.ShowOption = None,
    as_json: options.JsonOption = False,
    out: options.OutOption = None,
    format: options.FormatOption = "png",
    overwrite: options.OverwriteOption = False,
) -> None:
    """Run the model under given controls. Those left out rest at 0."""
    from hcvopt.documents import results
    from hcvopt.solvers.entry.simulate import simulate
    from hcvopt.solvers.results.strata import require_index, summed

    problem = options.load_problem(name, settings, scenario)
    require_index(problem, by)
    options.check_shown(problem, show, out)
    plot = options.plot_name("trajectories", format)
    output = options.Output(out, overwrite, solutions.file_names(problem, plot, optimised=False))
    controls = solutions.given_controls(problem, levels, strategy, schedule)
    asked = None if times is None else options.numbers(times, "--times")
    with working(as_json):
        # The peaks and the plot need the whole course, whichever times are asked for.
        course = simulate(problem, controls, tol=tol)
        sampled = None if asked is None else simulate(problem, controls, times=asked, tol=tol)
        baseline = None if controls is None else results.without_intervention(course)
    if as_json:
        more = {} if sampled is None else {"states": sampled.states}
        print_json(solutions.as_record(course, baseline) | more)
    else:
        solutions.print_solution(course, baseline, by)
        if sampled is not None:
            print_table(summed(problem, sampled.states, by), "States in time")
    if output:
        files = solutions.files(course, baseline, plot, by, show)
        output.write(files if sampled is None else files | {"states.csv": sampled.states})

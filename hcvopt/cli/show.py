"""hcvopt show"""

from hcvopt.cli.options import JsonOption, ProblemArgument, ScenarioOption, SetOption, load_problem
from hcvopt.cli.printing import print_facts, print_json, print_table


def run(
    name: ProblemArgument,
    settings: SetOption = None,
    scenario: ScenarioOption = None,
    as_json: JsonOption = False,
) -> None:
    """Print a problem, and where each value and equation comes from."""
    from hcvopt.model import description

    problem = load_problem(name, settings, scenario)
    if as_json:
        print_json(problem.to_dict())
        return
    print_facts({"problem": problem.name} | description.facts(problem))
    for title, table in description.tables(problem).items():
        print_table(table, title)

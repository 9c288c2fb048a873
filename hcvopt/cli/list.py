"""hcvopt list"""

from typing import Any

from hcvopt.cli.options import JsonOption
from hcvopt.cli.printing import print_json, print_rows
from hcvopt.errors import ProblemError


def run(as_json: JsonOption = False) -> None:
    """List the shipped problems, and those in HCVOPT_PATH."""
    from hcvopt.model.registry import names

    rows = [_row(name) for name in names()]
    if as_json:
        print_json({"problems": rows})
    else:
        print_rows(list(rows[0]), [list(row.values()) for row in rows])


def _row(name: str) -> dict[str, Any]:
    from hcvopt.model.registry import load

    try:
        problem = load(name)
    except ProblemError as error:  # One broken file should not hide the others.
        reason = str(error).splitlines()[0]
        return {"name": name, "states": None, "controls": None, "description": reason}
    return {
        "name": name,
        "states": len(problem.states),
        "controls": len(problem.controls),
        "description": problem.description.strip().partition("\n")[0],
    }

"""read_sbml: a published model as a Problem."""

import os
from pathlib import Path

from hcvopt.errors import ProblemError
from hcvopt.io.output import PathLike
from hcvopt.model import sections as check
from hcvopt.model.problem import Problem, restore
from hcvopt.sbml.annotations import about
from hcvopt.sbml.document import open_document
from hcvopt.sbml.network import equations_of
from hcvopt.sbml.sections import sections_of
from hcvopt.sbml.terms import within


def read_sbml(path: PathLike, horizon: float = 100) -> Problem:
    """The model in an SBML file of level 2 or 3, to run from time 0 to the `horizon`.

    An id means what it means in the file's own formulas. Whatever would change the answer and
    cannot be taken, such as a delay, raises a ProblemError that names it.
    """
    if not isinstance(path, str | os.PathLike):
        raise ProblemError(f"Expected the path of an SBML file, not {type(path).__name__}.")
    check.horizon(horizon, "horizon")
    document = open_document(path)
    model = document.getModel()
    with within(str(path)):
        equations = equations_of(model)
        sections = sections_of(equations, [each.getId() for each in model.getListOfCompartments()])
        return restore({"name": Path(path).stem, **about(model), "horizon": horizon, **sections})

"""What authors derive by hand: the optimality system and the basic reproduction number."""

from collections.abc import Iterator
from importlib.util import find_spec
from typing import TYPE_CHECKING

from hcvopt.errors import ProblemError
from hcvopt.model.problem import Problem

if TYPE_CHECKING:
    from hcvopt.documents.notation import Block


def explain(problem: Problem, *, latex: bool = False) -> str:
    """The Hamiltonian, costate equations, transversality conditions, control laws and R0.

    The formulas are text in the language of problem files, or with `latex` a whole document.
    """
    if not isinstance(problem, Problem):
        raise ProblemError(f"problem: expected a Problem, not {type(problem).__name__}.")
    if find_spec("sympy") is None:
        raise ProblemError(
            "explain needs SymPy. Install it with: pip install sympy (the extra 'explain')."
        )
    from hcvopt.documents.notation import as_latex, as_text

    title = ": ".join(filter(None, [problem.name, problem.description])) or "Problem"
    try:
        return (as_latex if latex else as_text)(title, list(_blocks(problem)))
    except RecursionError:
        raise ProblemError(
            "A formula is nested too deeply to explain. Name its parts under definitions."
        ) from None


def _blocks(problem: Problem) -> "Iterator[Block]":
    from hcvopt.documents.algebra import Algebra, number
    from hcvopt.documents.generations import next_generation
    from hcvopt.documents.laws import control_laws
    from hcvopt.documents.notation import At, Equation, Heading, Rate, Sentence
    from hcvopt.documents.outline import MAX_CELLS, outline
    from hcvopt.documents.pontryagin import Conditions

    if problem.indices and len(problem.states) > MAX_CELLS:
        yield from outline(problem)
        return
    algebra = Algebra(problem)
    yield Heading("Model")
    yield from (Equation(Rate(x, algebra.t), rate) for x, rate in algebra.rates.items())
    if algebra.definitions:
        yield Sentence("where")
        yield from map(Equation, algebra.definitions, algebra.definitions.values())
    if algebra.starts:
        yield Sentence("The states that start at a formula are")
        start = number(problem.start_time)
        yield from (Equation(At(x, start), formula) for x, formula in algebra.starts.items())
    if problem.steady_start:
        yield Sentence("Time starts once the model has settled, with the controls at rest.")
    if problem.objective:
        conditions = Conditions(algebra)
        yield from conditions.statement()
        yield from conditions.blocks()
        yield from control_laws(conditions)
    else:
        yield Sentence("The problem has no objective, and so no optimality conditions.")
    yield from next_generation(algebra)

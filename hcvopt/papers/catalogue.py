"""Redo a paper's studies."""

from importlib import import_module

from hcvopt.errors import ProblemError, suggestion
from hcvopt.papers.claims import Reproduction

PAPERS = ("tresna", "shah", "sunday", "abdullahi", "moneim")


def reproduce(paper: str) -> Reproduction:
    """Compute each study and figure that a paper describes, and check its claims."""
    if paper not in PAPERS:
        hint = suggestion(paper, PAPERS) or f" The papers are {', '.join(PAPERS)}."
        raise ProblemError(f"'{paper}' is not one of the papers.{hint}")
    result = Reproduction(paper)
    import_module(f"hcvopt.papers.{paper}").study(result)
    return result

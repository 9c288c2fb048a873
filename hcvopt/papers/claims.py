"""What redoing a paper yields: claims with verdicts, tables and figures."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hcvopt.analysis.plots import plot_panels
from hcvopt.io import html
from hcvopt.model.description import label, time_label
from hcvopt.model.problem import Problem
from hcvopt.model.registry import load

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CONFIRMED, CONTRADICTED, DEPENDS = "confirmed", "contradicted", "depends on omitted values"
_COLUMNS = ["where", "claim", "printed", "computed", "verdict", "holds"]


class Reproduction:
    """A paper's `claims`, and the `tables` and `figures` of its studies, by name.

    A claim `holds` or not in the computation. Its verdict says so only if no value that the paper
    omits could change the outcome.
    """

    def __init__(self, paper: str) -> None:
        self.paper = paper
        self.citation = load(paper).citation
        self.tables: dict[str, pd.DataFrame] = {}
        self._claims: list[tuple[Any, ...]] = []
        self._drawings: dict[str, Callable[[], Figure]] = {}

    @property
    def claims(self) -> pd.DataFrame:
        return pd.DataFrame(self._claims, columns=_COLUMNS)

    @cached_property
    def figures(self) -> "dict[str, Figure]":
        return {name: draw() for name, draw in self._drawings.items()}

    def _repr_html_(self) -> str:
        return html.summary(self.citation, {}, {"Claims": self.claims})

    # What follows is for the papers' own files.

    def claim(
        self, where: str, claim: str, printed: Any, computed: Any, holds: Any, assumed: bool = False
    ) -> None:
        """Record a claim. It is `assumed` if the outcome rests on values that the paper omits."""
        verdict = DEPENDS if assumed else CONFIRMED if holds else CONTRADICTED
        self._claims.append((where, claim, show(printed), show(computed), verdict, bool(holds)))

    def compare(
        self,
        where: str,
        claim: str,
        printed: Any,
        computed: Any,
        within: float = 1e-6,
        assumed: bool = False,
    ) -> None:
        """Record a claim that numbers are equal, `within` a share of the largest."""
        gap = np.abs(np.asarray(printed, float) - np.asarray(computed, float)).max()
        self.claim(where, claim, printed, computed, gap <= within * np.abs(printed).max(), assumed)

    def add(
        self, name: str, table: pd.DataFrame, draw: "Callable[[], Figure] | None" = None
    ) -> None:
        """Keep a table, and how to draw it."""
        self.tables[name] = table
        if draw is not None:
            self._drawings[name] = draw

    def add_cases(self, name: str, problem: Problem, cases: Mapping[str, pd.DataFrame]) -> None:
        """Keep tables in time, drawn with a panel for each column and a line for each case."""
        time = time_label(problem)
        labels = {key: label(problem, key) for key in (*problem.states, *problem.controls)}
        self.add(name, pd.concat(cases, names=["case"]), lambda: plot_panels(cases, time, labels))


def show(value: Any) -> str:
    """A claim's side in a few characters."""
    if isinstance(value, str):
        return value
    if hasattr(value, "items"):
        return ", ".join(f"{name} {show(item)}" for name, item in value.items())
    if np.ndim(value):
        return ", ".join(map(show, value))
    return f"{value + 0:.6g}"

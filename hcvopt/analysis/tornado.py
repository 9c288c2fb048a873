"""One-way sensitivity: each input at both ends of its range, with the others as they are."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hcvopt.analysis import plots
from hcvopt.analysis.hypercube import checked_samples, range_ends
from hcvopt.analysis.outputs import Output
from hcvopt.analysis.ranges import ranges_around
from hcvopt.errors import ProblemError
from hcvopt.io import html
from hcvopt.model.problem import Problem, slot_of, value_vector

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Tornado:
    """The result of `tornado`. `base` is the output at the problem's own values.

    `table` has each input's `low` and `high`, the output `at_low` and `at_high`, and the `swing`
    that it spans, the widest first.
    """

    output: str
    base: float
    table: pd.DataFrame

    def plot(self, axes: Any = None) -> "Figure":
        return plots.plot_swings(self.table, self.base, self.output, axes)

    def _repr_html_(self) -> str:
        title, tables = f"One-way sensitivity of {self.output}", {"By swing": self.table}
        return html.summary(title, {"base": self.base}, tables, rows=html.FEW_ROWS)


def tornado(
    problem: Problem,
    output: str,
    ranges: Any = None,
    *,
    spread: float = 0.25,
    controls: Any = None,
    comparator: Any = None,
    wtp: float | None = None,
    threads: int | None = None,
    executor: Executor | None = None,
) -> Tornado:
    """An output at the ends of each range. The arguments are those of `sensitivity`.

    A formula is taken at the horizon. A distribution's ends are those of its central 95%.
    """
    wanted = Output(problem, output, controls, comparator=comparator, wtp=wtp)
    if ranges is None:
        ranges = ranges_around(problem, spread, wanted.influences())
    ends = checked_samples(problem, range_ends(ranges))
    count = ends.shape[1]
    rows = np.tile([_usual(problem, name) for name in ends], (1 + 2 * count, 1))
    for side, values in enumerate(ends.to_numpy()):
        np.fill_diagonal(rows[1 + side * count :], values)
    inputs = pd.DataFrame(rows, columns=ends.columns)
    found = wanted.values(inputs, {"threads": threads, "executor": executor}).to_numpy()[:, -1]
    at_low, at_high = found[1:].reshape(2, count)
    swing = np.ptp([at_low, at_high, np.full(count, found[0])], axis=0)
    table = ends.T.assign(at_low=at_low, at_high=at_high, swing=swing).rename_axis("input")
    table = table.sort_values("swing", ascending=False, kind="stable", na_position="first")
    return Tornado(wanted.label, float(found[0]), table)


def _usual(problem: Problem, name: str) -> float:
    """The value that an input keeps while another moves."""
    slots = [slot_of(problem, cell)[0] for cell in problem.graph.strata.cells(name)]
    if name == "horizon":
        return float(np.max(problem.horizon))
    if any(slot in problem.graph.formulas for slot in slots):
        raise ProblemError(
            f"ranges.{name}: has a formula, which it could not follow while the others move. "
            "Vary what it is made of."
        )
    if np.ptp(values := value_vector(problem)[slots]):
        raise ProblemError(f"ranges.{name}: its cells differ, so give each a range of its own.")
    return float(values[0])

"""Global sensitivity: sample the uncertain values, run the batch, and take PRCCs."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hcvopt.analysis import plots
from hcvopt.analysis.hypercube import checked_samples, latin_hypercube
from hcvopt.analysis.outputs import Output
from hcvopt.analysis.prcc import prcc_columns
from hcvopt.analysis.ranges import ranges_around
from hcvopt.errors import ProblemError
from hcvopt.io import html
from hcvopt.model.description import time_label
from hcvopt.model.problem import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """The result of `sensitivity`.

    `samples` has the inputs and `values` the output, with a column for each time. `prcc` is the
    table of `hcvopt.prcc` at the last time, and `over_time` has it for every (time, input). R0
    and the objectives have no times: their `over_time` is None.
    """

    output: str
    samples: pd.DataFrame
    values: pd.DataFrame
    prcc: pd.DataFrame
    over_time: pd.DataFrame | None
    time_label: str = "time"

    def plot_tornado(self, axes: Any = None) -> "Figure":
        """The PRCCs at the last time, with their intervals."""
        when = "" if self.over_time is None else f" at t = {self.values.columns[-1]:g}"
        label = f"PRCC with {self.output}{when}"
        return plots.plot_tornado(self.prcc["prcc"], label, axes, self.prcc)

    def plot_over_time(self, axes: Any = None) -> "Figure":
        """The PRCCs of the inputs that matter most at some time."""
        if self.over_time is None:
            raise ProblemError(f"{self.output} does not change with time. Use plot_tornado().")
        table = self.over_time["prcc"].unstack("input")
        strongest = table.abs().max().nlargest(plots.MAX_LINES).index
        return plots.plot_lines(table[strongest], self.time_label, f"PRCC with {self.output}", axes)

    def _repr_html_(self) -> str:
        facts = {"samples": len(self.samples)}
        return html.summary(f"Sensitivity of {self.output}", facts, {"PRCC": self.prcc})


def sensitivity(
    problem: Problem,
    output: str,
    ranges: Any = None,
    *,
    spread: float = 0.25,
    samples: int = 1000,
    seed: int = 0,
    times: Any = None,
    controls: Any = None,
    disease_free: Any = None,
    time: float | None = None,
    comparator: Any = None,
    wtp: float | None = None,
    threads: int | None = None,
    executor: Executor | None = None,
) -> Sensitivity:
    """PRCCs of an output over a Latin hypercube of `ranges`, as `latin_hypercube` takes them.

    The output is a state or an expression, followed over `times`; "R0"; "objective", under the
    given `controls`; "optimum", the optimal objective, solved anew for each sample; or the "icer"
    or the "net_benefit" at `wtp` of the `controls` against the `comparator`, by default none.
    Without `ranges`, each parameter that the output can depend on varies by `spread` of its value,
    within its own range. `disease_free` and `time` are for R0, as in `r0`.
    """
    wanted = Output(problem, output, controls, times, disease_free, time, comparator, wtp)
    if ranges is None:
        ranges = ranges_around(problem, spread, wanted.influences())
    inputs = checked_samples(problem, latin_hypercube(ranges, samples, seed))
    values = wanted.values(inputs, {"threads": threads, "executor": executor})
    table = prcc_columns(inputs, _without_noise(values), 0.95)
    last = table.loc[values.shape[1] - 1]
    table.index = pd.MultiIndex.from_product([values.columns, last.index])
    over_time = table if wanted.kind == "formula" else None
    return Sensitivity(wanted.name, inputs, values, last, over_time, time_label(problem))


def _without_noise(values: pd.DataFrame) -> np.ndarray:
    """The values, made constant where only rounding varies, as in a conserved total."""
    flat = (values.max() - values.min() <= 1e-12 * values.abs().max()).to_numpy()
    return np.where(flat, 0 * values, values)

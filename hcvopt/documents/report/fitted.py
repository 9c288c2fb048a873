"""How the model fits its data."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from hcvopt.documents.report.blocks import Block, Facts, Picture, Pictures, Table, Text
from hcvopt.errors import ProblemError
from hcvopt.evidence.result import Fit
from hcvopt.io.plots import COLOURS, figure_of, new_axes, plain, without_tex
from hcvopt.io.tables import read_table
from hcvopt.model.description import time_label
from hcvopt.model.problem import Problem
from hcvopt.model.wording import in_a_row

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Bands take a thousand draws, which are quick for a model with up to so many states.
_SMALL = 40


class Evidence(NamedTuple):
    estimates: pd.DataFrame
    residuals: pd.DataFrame
    fit: Fit | None = None


def checked_fit(given: Any) -> Evidence:
    """From a Fit, or from the folder that `hcvopt fit` wrote."""
    if isinstance(given, Fit):
        return Evidence(given.table, given.residuals, given)
    if not isinstance(given, str | os.PathLike) or not Path(given).is_dir():
        raise ProblemError(
            "fit: expected the result of fit(), or the folder of 'hcvopt fit --out'."
        )
    estimates = _read(Path(given, "estimates.csv"), "name", ["estimate", "low", "high"])
    residuals = _read(Path(given, "residuals.csv"), "column", ["time", "observed", "fitted"])
    return Evidence(estimates.set_index("name"), residuals)


def _read(path: Path, label: str, numbers: list[str]) -> pd.DataFrame:
    table = read_table(path, numbers, labels=[label])
    for name in {label, *numbers}.difference(table):
        raise ProblemError(f"{path}: has no column '{name}', so 'hcvopt fit' did not write it.")
    return table


def fit_to_data(problem: Problem, evidence: Evidence, bands: bool) -> Iterator[Block]:
    estimates, residuals, fit = evidence
    values = {**problem.states, **problem.parameters}
    yield Text(f"The model was fitted to {len(residuals):,} observations.")
    if other := [
        k for k, v in estimates["estimate"].items() if not np.isclose(values.get(k, v), v, 1e-6, 0)
    ]:
        yield Text(f"This report does not use the estimate of {in_a_row(other)}.", "verdict failed")
    if fit is None:
        columns = residuals.groupby("column", sort=False)
        pictures = [
            Picture(f"The fit to {name}", partial(_against_data, problem, name, rows))
            for name, rows in columns
        ]
    else:
        draw = partial(fit.plot, bands=bands and len(problem.states) <= _SMALL)
        pictures = [Picture("The fit to the data, and its residuals", draw)]
    yield Pictures("The fitted model over the data.", pictures)
    yield Table("Estimates, with 95% profile-likelihood intervals", estimates)
    if fit is not None:
        yield from (Text(remark, "verdict failed") for remark in fit.remarks)
        yield Facts(fit.facts)


@without_tex
def _against_data(problem: Problem, name: str, rows: pd.DataFrame) -> "Figure":
    (panel,) = new_axes(size=(4.8, 3.2))
    panel.plot(rows["time"], rows["fitted"], color=COLOURS[0], label="fitted")
    panel.plot(rows["time"], rows["observed"], "o", color="black", markersize=3, label="observed")
    panel.set(xlabel=plain(time_label(problem), 40), ylabel=plain(name, 30))
    panel.legend(fontsize=8, frameon=False)
    return figure_of(panel)

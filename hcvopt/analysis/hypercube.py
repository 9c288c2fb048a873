"""Latin hypercube samples of uncertain values."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from hcvopt.analysis.arguments import as_table, whole_number
from hcvopt.errors import ProblemError
from hcvopt.model import sections
from hcvopt.model.problem import Problem, slot_of, value_vector

MAX_VALUES = 200_000_000


def latin_hypercube(ranges: Any, samples: int = 1000, seed: int = 0) -> pd.DataFrame:
    """A row for each sample, and a column for each of the `ranges`.

    A range is (low, high) for a uniform distribution, or a SciPy distribution.
    """
    from scipy.stats import qmc

    quantiles = sections.table_of(_quantile_function, names=False)(ranges, "ranges")
    if not quantiles:
        raise ProblemError("ranges: give at least one, such as {'beta': (0.2, 0.6)}.")
    if whole_number(samples, "samples", 1) * len(quantiles) > MAX_VALUES:
        raise ProblemError(f"samples: {samples:,} would exceed the limit of {MAX_VALUES:,} values.")
    cube = qmc.LatinHypercube(len(quantiles), rng=whole_number(seed, "seed", 0)).random(samples)
    columns = {}
    for (name, quantile), shares in zip(quantiles.items(), cube.T, strict=True):
        try:
            columns[name] = np.broadcast_to(quantile(shares), samples)
        except (TypeError, ValueError):
            columns[name] = np.full(samples, np.nan)
        if not np.isfinite(columns[name]).all():
            raise ProblemError(f"ranges.{name}: this distribution lacks valid parameters.")
    return pd.DataFrame(columns).rename_axis("sample")


def ranges_around(
    problem: Problem, spread: float, names: Iterable[str]
) -> dict[str, tuple[float, float]]:
    """Each named value, give or take this share of it. Those that are 0 are left out."""
    if not 0 < sections.number(spread, "spread") <= 1:
        raise ProblemError(f"spread: expected a share such as 0.25, up to 1, but found {spread:g}.")
    values = {name: float(value_vector(problem)[slot_of(problem, name)[0]]) for name in names}
    return {name: (v - spread * abs(v), v + spread * abs(v)) for name, v in values.items() if v}


def checked_samples(problem: Problem, samples: pd.DataFrame) -> pd.DataFrame:
    """The samples under the problem's own spelling of each name."""
    names, levers = [], {**problem.controls, **problem.decisions}
    for name, column in samples.items():
        cells = problem.graph.strata.cells(name, "ranges")
        for low, high in (levers[cell] for cell in cells if cell in levers):
            if not column.between(low, high).all():
                raise ProblemError(
                    f"ranges.{name}: leaves the control's bounds, [{low:g}, {high:g}]."
                )
        spelt = cells[0] if cells[0] in levers else slot_of(problem, cells[0])[1]
        names.append(spelt if len(cells) == 1 else name)
    return as_table(samples.set_axis(names, axis=1), "ranges")


def _quantile_function(given: Any, place: str) -> Any:
    if quantile := getattr(given, "ppf", None) or getattr(given, "icdf", None):
        return quantile
    low, high = sections.bounds(given, place)
    if not np.isfinite(high - low):
        raise ProblemError(f"{place}: must be finite, but is [{low:g}, {high:g}].")
    return lambda shares: low + (high - low) * shares

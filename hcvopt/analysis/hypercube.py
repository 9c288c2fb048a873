"""Latin hypercube samples of uncertain values."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hcvopt.analysis.arguments import as_table, whole_number
from hcvopt.errors import ProblemError
from hcvopt.model import sections
from hcvopt.model.problem import Problem, slot_of

MAX_VALUES = 200_000_000


def latin_hypercube(ranges: Any, samples: int = 1000, seed: int = 0) -> pd.DataFrame:
    """A row for each sample, and a column for each of the `ranges`.

    A range is (low, high) for a uniform distribution, or a SciPy distribution.
    """
    from scipy.stats import qmc

    quantiles = _quantile_functions(ranges)
    if whole_number(samples, "samples", 1) * len(quantiles) > MAX_VALUES:
        raise ProblemError(f"samples: {samples:,} would exceed the limit of {MAX_VALUES:,} values.")
    cube = qmc.LatinHypercube(len(quantiles), rng=whole_number(seed, "seed", 0)).random(samples)
    return _at_shares(quantiles, cube).rename_axis("sample")


def range_ends(ranges: Any) -> pd.DataFrame:
    """The rows low and high. For a distribution, they enclose its central 95%."""
    quantiles = _quantile_functions(ranges)
    shares = [(0, 1) if isinstance(q, partial) else (0.025, 0.975) for q in quantiles.values()]
    return _at_shares(quantiles, np.transpose(shares)).set_axis(["low", "high"])


def _quantile_functions(ranges: Any) -> Mapping[str, Any]:
    if not (quantiles := sections.table_of(_quantile_function, names=False)(ranges, "ranges")):
        raise ProblemError("ranges: give at least one, such as {'beta': (0.2, 0.6)}.")
    return quantiles


def _at_shares(quantiles: Mapping[str, Any], cube: np.ndarray) -> pd.DataFrame:
    columns = {}
    for (name, quantile), shares in zip(quantiles.items(), cube.T, strict=True):
        try:
            columns[name] = np.broadcast_to(quantile(shares), len(cube))
        except (TypeError, ValueError):
            columns[name] = np.full(len(cube), np.nan)
        if not np.isfinite(columns[name]).all():
            raise ProblemError(f"ranges.{name}: this distribution lacks valid parameters.")
    return pd.DataFrame(columns)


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
    return partial(_uniform, low, high)


def _uniform(low: float, high: float, shares: np.ndarray) -> np.ndarray:
    return low + (high - low) * shares

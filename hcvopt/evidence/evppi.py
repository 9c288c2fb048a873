"""The expected value of partial perfect information, by regression on the draws.

Strong, Oakley and Brennan, Medical Decision Making 34 (2014) 311-326.
"""

import os
from typing import Any

import numpy as np
import pandas as pd

from hcvopt.analysis.arguments import as_table, floats, listed
from hcvopt.errors import ProblemError
from hcvopt.evidence.regression import Smoother, smoothed
from hcvopt.io.headers import respelling
from hcvopt.io.tables import read_table

# The regression needs so many draws, and so many more for each input.
_FEWEST, _FOR_EACH = 20, 10
# Regressions drawn from their own uncertainty, which fix a standard error to 7%.
_REPLICATES, _AT_ONCE = 100, 25


class Estimate(float):
    """A number that knows its `standard_error`."""

    standard_error: float

    def __new__(cls, value: float, standard_error: float = np.nan) -> "Estimate":
        estimate = super().__new__(cls, value)
        estimate.standard_error = float(standard_error)
        return estimate


def evppi(inputs: Any, net_benefit: Any, of: Any = None) -> Estimate:
    """How much better the choice of a strategy would be, were the inputs named in `of` known.

    Both tables have a row for each draw. `net_benefit` has a column for each strategy, and more
    is better. Without `of`, all is known: that is the EVPI. The float has a `standard_error`.
    """
    inputs, benefits = table_in(inputs, "inputs"), table_in(net_benefit, "net_benefit")
    gains = _gains(_aligned(benefits, inputs))
    if of is None:
        best = gains.max(axis=1)
        return Estimate(best.mean(), best.std() / np.sqrt(len(best)))
    known = columns_of(inputs, of, "inputs")
    if len(known) < (needed := _FEWEST + _FOR_EACH * known.shape[1]):
        raise ProblemError(f"inputs: {len(known)} draws are too few. This needs {needed} at least.")
    means = gains.mean(axis=0)
    smoother = smoothed(known, gains - means)
    fitted = means + smoother.basis @ smoother.coefficients
    best = fitted.max(axis=1)
    # Two errors add: of averaging over these inputs, and of the regression itself.
    variance = best.var() / len(best) + _replicates(smoother, fitted, gains - fitted).var()
    return Estimate(max(best.mean(), 0.0), np.sqrt(variance))


def _replicates(smoother: Smoother, fitted: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """The estimate again, with the regression drawn from its own uncertainty.

    Random signs keep each draw's size of residual, and what the strategies' residuals share.
    """
    random, found = np.random.default_rng(0), []
    for _ in range(_REPLICATES // _AT_ONCE):
        signs = random.choice([-1.0, 1.0], (_AT_ONCE, len(fitted)))
        best, chosen = np.zeros_like(signs), np.zeros(_AT_ONCE)  # The reference gains nothing.
        for j in np.flatnonzero(residuals.any(axis=0) | fitted.any(axis=0)):
            noise = signs * residuals[:, j]
            change = (noise @ smoother.basis * np.sqrt(smoother.shrinkage[:, j])) @ smoother.basis.T
            other = fitted[:, j] + noise.mean(axis=1, keepdims=True) + change
            best, chosen = np.maximum(best, other), np.maximum(chosen, other.mean(axis=1))
        found.append(best.mean(axis=1) - chosen)
    return np.concatenate(found)


def evppi_of_each(inputs: pd.DataFrame, net_benefit: pd.DataFrame) -> pd.DataFrame:
    """The `evppi` and `standard_error` of each number that varies, the greatest first."""
    numbers = inputs.select_dtypes("number")
    found = {
        name: evppi(numbers, net_benefit, [name]) for name in numbers if numbers[name].nunique() > 1
    }
    table = pd.DataFrame(
        {"evppi": found, "standard_error": {k: v.standard_error for k, v in found.items()}}
    )
    return table.sort_values("evppi", ascending=False, kind="stable").rename_axis("parameter")


def columns_of(table: pd.DataFrame, of: Any, place: str) -> np.ndarray:
    """The columns that `of` names, (draws, columns). A name with indices means all its cells."""
    names, headers = list(of) if pd.api.types.is_list_like(of) else [of], []
    if not names:
        raise ProblemError("of: name at least one input.")
    for name in names:
        spelt = str(name).replace(" ", "")
        found = [h for h in table if spelt in (text := str(h).replace(" ", ""), text.split("[")[0])]
        if not found:
            hint = respelling(str(name), [*map(str, table)]) or f" They are {listed(table)}."
            raise ProblemError(f"of: '{name}' is not a column of the {place}.{hint}")
        headers += [name] if name in table else found
    return _finite(table[list(dict.fromkeys(headers))], place)


def table_in(given: Any, place: str) -> pd.DataFrame:
    """A table of draws, or its file without the column that numbers them."""
    if isinstance(given, str | os.PathLike):
        table = read_table(given)
        return table.drop(columns=[name for name in ("draw", "row", "sample") if name in table])
    return as_table(given, place)


def _aligned(benefits: pd.DataFrame, inputs: pd.DataFrame) -> pd.DataFrame:
    """Rows pair by their labels if both tables have the same ones, and else by their order."""
    if len(benefits) != len(inputs):
        raise ProblemError(
            f"net_benefit: has {len(benefits)} rows, but the inputs have {len(inputs)}. "
            "Each needs a row for each draw."
        )
    labels = inputs.index
    named = labels.name is not None and labels.name == benefits.index.name
    if named and labels.is_unique and labels.isin(benefits.index).all():
        return benefits.loc[labels]
    return benefits


def _gains(benefits: pd.DataFrame) -> np.ndarray:
    """Over the strategy that is best on average, which cancels the noise that all share."""
    if benefits.shape[1] < 2:
        raise ProblemError(
            "net_benefit: needs a column for each of two strategies or more. If it holds "
            "increments, add a column of zeros for the comparator."
        )
    values = _finite(benefits, "net_benefit")
    return values - values[:, [values.mean(axis=0).argmax()]]


def _finite(table: pd.DataFrame, place: str) -> np.ndarray:
    columns = [floats(column, f"{place}, column '{header}'") for header, column in table.items()]
    values = np.column_stack(columns)
    for row, column in np.argwhere(~np.isfinite(values)):
        raise ProblemError(
            f"{place}, row {table.index[row]}, column '{table.columns[column]}': expected a "
            f"finite number, but found {values[row, column]}."
        )
    return values

"""Partial rank correlation coefficients (Marino and others, 2008)."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from hcvopt.analysis.arguments import as_table, floats, listed
from hcvopt.errors import ModelWarning, ProblemError, suggestion
from hcvopt.model import sections

# A turn in an output counts if it is this many standard errors, and this share of its ranks.
_TURN_ERRORS = 4.0
_TURN_SHARE = 0.02


def prcc(inputs: Any, output: Any, *, confidence: float = 0.95) -> pd.DataFrame:
    """How the output's rank follows each input's, with the other inputs' ranks held fixed.

    `inputs` has a row for each sample, and `output` a value for each, or names a column. The result
    is indexed by input: `prcc`, `p_value`, the interval from `low` to `high`, and whether the
    output looks `monotone` in that input. Ties get mid-ranks. With a warning, samples that lack a
    finite value are left out, and an input that is constant, or ranked like others, gets NaN.
    """
    inputs = as_table(inputs, "inputs")
    if isinstance(output, str):
        if output not in inputs:
            hint = suggestion(output, map(str, inputs.columns))
            raise ProblemError(f"output: '{output}' is not a column of the inputs.{hint}")
        inputs, output = as_table(inputs.drop(columns=output), "inputs"), inputs[output]
    values = floats(_matched(output, inputs.index), "output")
    return prcc_columns(inputs, values[:, None], confidence).droplevel(0)


def prcc_columns(inputs: pd.DataFrame, outputs: np.ndarray, confidence: float) -> pd.DataFrame:
    """`prcc` for each column of `outputs`, indexed by (column, input)."""
    from scipy import special

    if not 0 < sections.number(confidence, "confidence") < 1:
        raise ProblemError(f"confidence: must lie between 0 and 1, but is {confidence:g}.")
    x = np.column_stack([floats(inputs[name], f"inputs.{name}") for name in inputs.columns])
    complete = np.isfinite(x).all(axis=1) & np.isfinite(outputs).all(axis=1)
    x, outputs = x[complete], outputs[complete]
    varying = (x != x[:1]).any(axis=0)
    if len(x) < (least := max(varying.sum(), 1) + 3):
        raise ProblemError(
            f"PRCC of {len(varying)} inputs needs at least {least} samples without missing values, "
            f"but has {len(x)}."
        )
    if not complete.all():
        _warn(
            f"{np.sum(~complete)} of {len(complete)} samples lack a finite value and are left out."
        )
    x, y = _centred_ranks(x), _centred_ranks(outputs)
    r, freedom, monotone = _partial_correlations(x, y)
    if not y.any():
        _warn("The output is constant, so it has no PRCC.")
    elif (undefined := np.isnan(r).all(axis=0)).any():
        _warn(f"No PRCC for {listed(inputs.columns[undefined])}: constant, or ranked like others.")
    if (turning := ~monotone.all(axis=0)).any():
        when = f" at {np.sum(~monotone.all(axis=1))} of {len(r)} times" * (len(r) > 1)
        _warn(
            f"The output is not monotone in {listed(inputs.columns[turning])}{when}, so PRCC may "
            "understate the influence. Narrow the range, or use Sobol indices."
        )
    with np.errstate(divide="ignore"):
        fisher, half = np.arctanh(r), special.ndtri((1 + confidence) / 2) / np.sqrt(freedom - 1)
    columns = {
        "prcc": r,
        "p_value": special.betainc(freedom / 2, 0.5, 1 - r**2),  # Student's t, two-sided.
        "low": np.tanh(fisher - half),
        "high": np.tanh(fisher + half),
        "monotone": monotone,
    }
    index = pd.MultiIndex.from_product([range(len(r)), inputs.columns], names=[None, "input"])
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)


def _warn(message: str) -> None:
    warnings.warn(message, ModelWarning, stacklevel=4)


def _matched(output: Any, index: pd.Index) -> pd.Series:
    """The output in the order of the inputs: by label if both have the same, else by position."""
    table = as_table(output, "output")
    if table.shape != (len(index), 1):
        raise ProblemError(
            f"output: expected one value for each of the {len(index)} samples, but found "
            f"{table.shape[0]} rows in {table.shape[1]} columns."
        )
    column = table.iloc[:, 0]
    if not isinstance(output, pd.Series | pd.DataFrame) or column.index.equals(index):
        return column
    if index.is_unique and index.isin(column.index).all():
        return column.reindex(index)
    if not any(labels.equals(pd.RangeIndex(len(index))) for labels in (index, column.index)):
        raise ProblemError("output: its rows are labelled differently from those of the inputs.")
    return column


def _centred_ranks(values: np.ndarray) -> np.ndarray:
    """Mid-ranks down each column, from -1/2 to 1/2."""
    ranks = pd.DataFrame(values).rank().to_numpy()
    return (ranks - (len(values) + 1) / 2) / len(values)


def _partial_correlations(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, int, np.ndarray]:
    """The coefficients as (output, input), their degrees of freedom, and which look monotone."""
    left, spread, right = np.linalg.svd(x, full_matrices=False)
    rank = int(np.sum(spread > 1e-10 * spread[0]))
    inverse = right[:rank].T / spread[:rank]
    # On busy cores, BLAS waits far longer for its threads than products this thin take without it.
    slopes = inverse @ np.einsum("ni,nj->ij", left[:, :rank], y)
    residuals = np.subtract(y, np.einsum("ni,ij->nj", x, slopes), order="C")
    squares = np.einsum("ij,ij->j", residuals, residuals)
    separable = (right[rank:] ** 2).sum(axis=0) < 1e-12
    with np.errstate(all="ignore"):
        # What each input explains beyond all the others, against what none explains.
        explained = slopes / np.linalg.norm(inverse, axis=1)[:, None]
        explained[np.abs(explained) < 1e-11 * np.linalg.norm(y, axis=0)] = 0
        r = np.nan_to_num(explained / np.hypot(explained, np.sqrt(squares)))
    r[~separable] = r[:, ~y.any(axis=0)] = np.nan
    monotone = [_is_monotone(x[:, j], residuals, squares, slopes[j]) for j in range(x.shape[1])]
    return r.T, len(x) - rank - 1, np.transpose(monotone)


def _is_monotone(
    x: np.ndarray, residuals: np.ndarray, squares: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    """For each output: whether its mean over bins of `x` fails to both rise and fall clearly."""
    from scipy import sparse

    bins = np.floor((x + 0.5) * np.clip(len(x) // 12, 3, 10))
    members = sparse.csr_array(bins == np.unique(bins)[:, None], dtype=float)
    counts = members.sum(axis=1)[:, None]
    means = members @ residuals / counts
    scatter = squares - (counts * means**2).sum(axis=0)
    variance = np.maximum(scatter, 0) / max(1, len(x) - len(counts))
    means += (members @ x)[:, None] / counts * slopes
    first, later = np.triu_indices(len(counts), 1)
    change = means[later] - means[first]
    error = np.sqrt(variance * (1 / counts[first] + 1 / counts[later]))
    clear = np.maximum(_TURN_ERRORS * error, _TURN_SHARE)
    return ~((change > clear).any(axis=0) & (change < -clear).any(axis=0))

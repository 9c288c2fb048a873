"""The value of information for the optimal policy: the gain from choosing it after learning."""

from typing import Any

import numpy as np
import pandas as pd

from hcvopt.errors import ProblemError
from hcvopt.evidence.evppi import Estimate, columns_of, table_in
from hcvopt.model.problem import Problem
from hcvopt.policy.robust import robust_policy

# Groups of draws for each input that is learnt, and the fewest draws in one. So many groups leave
# 1% of one normal input's variance unlearnt.
_GROUPS, _SMALLEST = 32, 4


def value_of_information(problem: Problem, draws: Any, of: Any = None, **options: Any) -> Estimate:
    """How much the mean objective would improve if the policy could wait to learn these values.

    Without `of`, all the draws' values are learnt. The gain is over `robust_policy`, whose
    `tol`, `periods`, `threads` and `executor` apply. The float has a `standard_error`.
    """
    if "weights" in options:
        raise ProblemError("weights: draws weigh the same. Resample them by their weights.")
    draws = table_in(draws, "draws")
    known = None if of is None else columns_of(draws, of, "draws")
    count, sign = len(draws), problem.graph.sign
    if known is not None and count < 2 * _SMALLEST:
        raise ProblemError(f"draws: {count} are too few. This needs {2 * _SMALLEST} at least.")
    common = robust_policy(problem, draws, **options).table
    regrets = common["regret"].to_numpy()
    if known is None or known.shape[1] >= draws.select_dtypes("number").shape[1]:
        return Estimate(regrets.mean(), regrets.std() / np.sqrt(count))

    ranks = pd.DataFrame(known).rank().to_numpy()
    groups = _alike(ranks, np.arange(count), _GROUPS * known.shape[1])
    gains = sign * common["objective"].to_numpy()
    for rows in groups:
        own = robust_policy(problem, draws.iloc[rows], **options).table
        gains[rows] -= sign * own["objective"].to_numpy()
    # A group's policy also fits, by chance, a share of what was not learnt. As in an adjusted R²,
    # that share is known, and it is taken off.
    chance = (len(groups) - 1) / (count - 1)
    gains = (gains - chance * regrets) / (1 - chance)
    return Estimate(max(gains.mean(), 0.0), gains.std() / np.sqrt(count))


def _alike(ranks: np.ndarray, rows: np.ndarray, most: int) -> list[np.ndarray]:
    """These rows in at most so many groups, each time halved along the input that varies most."""
    column = ranks[rows, np.ptp(ranks[rows], axis=0).argmax()]
    middle = np.median(column)
    lower = min(column < middle, column <= middle, key=lambda side: abs(side.mean() - 0.5))
    if most < 2 or min(lower.sum(), (~lower).sum()) < _SMALLEST:
        return [rows]
    return _alike(ranks, rows[lower], most // 2) + _alike(ranks, rows[~lower], most // 2)

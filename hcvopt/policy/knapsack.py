"""Split a budget that no price clears: choose on a grid, then polish the budgets themselves."""

import numpy as np
from scipy.optimize import minimize

from hcvopt.errors import SolveError
from hcvopt.policy.market import Demand, Market

_SAMPLES, _LOTS = 17, 1024


def searched(market: Market) -> Demand:
    """The best split, after the market has tried its prices."""
    low = market.needs(max(market.seen))
    spare = market.total - low.sum()
    high = np.clip(market.appetites, low, low + spare)
    # At either end of a region's range its multiplier is not unique, so look just inside.
    margin = np.minimum(market.slack, (high - low) / 2)

    def costs_at(budgets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inside = budgets.clip(low + margin, high - margin)
        costs, slopes = market.regions.capped(inside)
        return costs + slopes * (budgets - inside), slopes

    levels = np.linspace(low, high, _SAMPLES)
    samples = np.array([costs_at(budgets)[0] for budgets in levels])
    start = low + _best_on_grid(levels - low, samples, spare)

    unit, stake = spare / len(low), np.ptp(samples, axis=0).mean() or 1.0

    def scaled(shares: np.ndarray) -> tuple[float, np.ndarray]:
        costs, slopes = costs_at(shares * unit)
        return costs.sum() / stake, slopes * unit / stake

    found = minimize(
        scaled,
        start / unit,
        jac=True,
        method="SLSQP",
        bounds=np.column_stack([low, high]) / unit,
        constraints={
            "type": "eq",
            "fun": lambda x: x.sum() - market.total / unit,
            "jac": np.ones_like,
        },
        options={"ftol": 0.1 * market.tol * np.abs(samples).mean(axis=0).sum() / stake},
    )
    if not found.success:
        cause = f"The search over the regions' budgets stops: {found.message.lower()}."
        raise SolveError(cause, "Loosen tol.", "not converged")
    budgets = (found.x * unit).clip(low, high)
    costs, slopes = costs_at(budgets)
    # More money would go where it gains most.
    hungry = budgets < market.appetites - margin
    return Demand(-float(slopes[hungry].min(initial=0.0)), costs, budgets)


def _best_on_grid(levels: np.ndarray, costs: np.ndarray, total: float) -> np.ndarray:
    """By dynamic programming over equal lots, with costs straight between (samples, regions)."""
    amounts = np.linspace(0, total, max(_LOTS, 2 * levels.shape[1]) + 1)
    lots = np.arange(len(amounts))
    # For each count of lots: the least cost of the regions so far, and what each of them took.
    least, takings = np.zeros(len(lots)), []
    for known, cost in zip(levels.T, costs.T, strict=True):
        taken = lots[: np.searchsorted(amounts, known[-1]) + 1]
        left = lots[:, None] - taken
        totals = np.where(left >= 0, least[left] + np.interp(amounts[taken], known, cost), np.inf)
        least = totals.min(axis=1)
        takings.append(totals.argmin(axis=1))
    split, remaining = [], lots[-1]
    for taking in reversed(takings):
        split.append(amounts[taking[remaining]])
        remaining -= taking[remaining]
    return np.minimum(split[::-1], levels[-1])

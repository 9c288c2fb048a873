"""The rules of the augmented Lagrangian, before and after each descent.

They are plain functions. The sweep compiles them for a set of multipliers in each lane, and an
ensemble calls them on NumPy's arrays for the one set that all its scenarios share.
"""

from typing import Any

from hcvopt_kernels.elementwise import larger, where

MAX_ROUNDS = 30
# A penalty's firmness starts at this factor, and grows by it while the violation does not fall by
# it. Beyond the second, rounding hides the objective.
FIRMER, FIRMEST = 10.0, 1e12
# However low its price, a constraint has this share of the objective at stake.
LEAST_STAKE = 1e-6


def set_penalties(count: int, prices: Any, ranges: Any, size: Any, firmness: Any) -> None:
    """`prices` holds the multipliers, then the penalties. `size` is that of the objective."""
    for i in range(count):
        # Once a price is known, it says what is at stake better than the objective does.
        priced = abs(prices[i]) * ranges[i]
        stake = where(priced > 0.0, larger(priced, LEAST_STAKE * size), size)
        extent = where(ranges[i] > 0.0, ranges[i], 1.0)
        prices[count + i] = firmness * where(stake > 0.0, stake, 1.0) / (extent * extent)


def update_multipliers(count: int, prices: Any, ranges: Any, excesses: Any, active: Any) -> Any:
    """Return the worst violation relative to its constraint's range, and the price of all."""
    violation = price = where(active, 0.0, 0.0)
    for i in range(count):
        updated = prices[i] + prices[count + i] * excesses[i]
        prices[i] = where(active, updated, prices[i])
        violation = larger(violation, abs(excesses[i]) / where(ranges[i] > 0.0, ranges[i], 1.0))
        price = price + abs(updated * excesses[i])
    return violation, price


def next_round(
    firmness: Any, before: Any, violation: Any, price: Any, tol: float, size: Any
) -> Any:
    """Return the next firmness, and whether the constraints are still unmet."""
    slow = (violation > before * (1 / FIRMER)) & (before > 0.0)
    return where(slow, FIRMER * firmness, firmness), (violation > tol) | (price > tol * size)

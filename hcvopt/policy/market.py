"""Find the price of money at which the regions, each optimising alone, spend the whole budget.

Such a split is optimal among all splits, since each region minimises its cost plus its bill.
Where returns increase with spending, demand jumps over the total and no price clears it.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from hcvopt.errors import SolveError
from hcvopt.policy.regions import Regions

_MAX_STRIDES = 12
# A price that is known this well, with demand still unmatched, stands at a jump.
_PRICE_TOL = 1e-6
# At this multiple of the going price, a region spends only what it must.
_PROHIBITIVE = 100


class Demand(NamedTuple):
    price: float
    costs: np.ndarray  # without the bill
    spending: np.ndarray


class Market:
    """`appetites` are what the regions spend when money is free."""

    def __init__(self, regions: Regions, total: float, tol: float) -> None:
        self.regions, self.total, self.tol = regions, total, tol
        # Money that is misplaced among equal shadow prices costs only its square.
        self.slack = 0.1 * np.sqrt(tol) * total
        self.seen: dict[float, Demand] = {}
        try:
            self.appetites = self._demand(0.0).spending
        except SolveError as error:
            if error.status == "infeasible":
                raise
            # Only the budget holds some control back.
            self.appetites = np.full(len(regions.names), np.inf)

    def cleared(self) -> Demand | None:
        """The demand that meets the total, or that leaves some of it at no price. None if none."""
        if self.appetites.sum() <= self.total:
            return self._demand(0.0)
        bracket = self._bracket()
        with suppress(SolveError):  # Just at a jump, a region's optimum is not unique.
            brentq(self._excess, *bracket, xtol=_PRICE_TOL)
        near = min(self.seen.values(), key=lambda demand: abs(demand.spending.sum() - self.total))
        left = self.total - near.spending.sum()
        if abs(left) > self.slack or self._is_beaten(near):
            return None
        beyond = [d for d in self.seen.values() if (d.spending.sum() - self.total) * left > 0]
        far = min(beyond, key=lambda demand: abs(demand.price - near.price), default=None)
        change = near.spending if far is None else far.spending - near.spending
        change = change * left / change.sum()
        return Demand(near.price, near.costs - near.price * change, near.spending + change)

    def needs(self, price: float) -> np.ndarray:
        """The least that each region can spend."""
        with suppress(SolveError):
            self._demand(_PROHIBITIVE * price)
        return np.min([demand.spending for demand in self.seen.values()], axis=0)

    def statuses(self, split: Demand) -> np.ndarray:
        budgets, noise = split.spending, 1e-7 * np.abs(split.spending).max()
        saturated, unfunded = budgets >= self.appetites - noise, np.abs(budgets) <= noise
        least = np.min([demand.spending for demand in self.seen.values()], axis=0)
        # A region may have costs that no policy avoids.
        if ((budgets <= least + noise) & ~saturated & ~unfunded).any():
            unfunded |= (budgets <= self.needs(split.price) + noise) & ~saturated
        return np.select([unfunded, saturated], ["unfunded", "saturated"], "funded")

    def _demand(self, price: float) -> Demand:
        if price not in self.seen:
            costs, spending = self.regions.priced(price)
            self.seen[price] = Demand(price, costs - price * spending, spending)
        return self.seen[price]

    def _is_beaten(self, demand: Demand) -> bool:
        """Whether some region's answer is a local optimum, worse than one at another price."""
        bills = [other.costs + demand.price * other.spending for other in self.seen.values()]
        own = demand.costs + demand.price * demand.spending
        return bool((own - np.min(bills, axis=0)).sum() > 4 * self.tol * np.abs(own).sum())

    def _excess(self, log_price: float) -> float:
        """Demand over the total, on a scale that keeps it nearly straight. 0 is near enough."""
        spent = self._demand(float(np.exp(log_price))).spending.sum()
        if abs(spent - self.total) <= self.slack:
            return 0.0
        return float(np.arcsinh(4 * spent / self.total) - np.arcsinh(4))

    def _bracket(self) -> tuple[float, float]:
        """The logarithms of two prices between which the excess changes sign."""
        known = self._demand(next(iter(self.seen), 1.0))
        spent = max(known.spending.sum(), self.total)
        here = np.log(0.1 * (np.abs(known.costs).sum() or 1.0) / spent)
        stride = 1.0 if self._excess(here) > 0 else -1.0
        for _ in range(_MAX_STRIDES):
            if self._excess(here) * self._excess(here + stride) <= 0:
                return here, here + stride
            here, stride = here + stride, float(np.clip(1.5 * stride, -5, 5))
        spent = self._demand(float(np.exp(here))).spending.sum()
        if stride > 0:
            cause = f"The regions cannot spend less than {spent:.6g}, and the total is"
            raise SolveError(f"{cause} {self.total:.6g}.", "Raise the total.", "infeasible")
        cause = f"The regions spend only {spent:.6g} at any price, but have no optimum at none."
        raise SolveError(cause, "Bound the controls, or give them a cost.", "not converged")

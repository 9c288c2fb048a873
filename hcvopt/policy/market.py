"""Find the price of money at which the regions, each optimising alone, spend the whole budget.

Such a split is optimal among all splits, since each region minimises its cost plus its bill.
Where returns increase with spending, demand jumps over the total and no price clears it. The
budgets themselves are then searched, and the prices still bound what any split can reach.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize

from hcvopt.errors import SolveError
from hcvopt.policy.regions import Regions

_MAX_STRIDES = 12
# A price that is known this well, with demand still unmatched, stands at a jump.
_PRICE_TOL = 1e-6


class Demand(NamedTuple):
    price: float
    costs: np.ndarray  # without the bill
    spending: np.ndarray


class Split(NamedTuple):
    budgets: np.ndarray
    costs: np.ndarray
    price: float
    gap: float = 0.0  # what another split may gain at most


class Market:
    def __init__(self, regions: Regions, total: float, tol: float) -> None:
        self.regions, self.total, self.tol = regions, total, tol
        # Money that is misplaced among equal shadow prices costs only its square.
        self.slack = 0.1 * np.sqrt(tol) * total
        self._seen: dict[float, Demand] = {}
        try:
            self.appetites = self._demand(0.0).spending
        except SolveError as error:
            if error.status == "infeasible":
                raise
            # Only the budget holds some control back.
            self.appetites = np.full(len(regions.names), np.inf)

    def split(self) -> Split:
        if self.appetites.sum() <= self.total:
            return Split(self.appetites, self._demand(0.0).costs, 0.0)
        brentq(self._excess, *self._bracket(), xtol=_PRICE_TOL)
        seen = self._seen.values()
        near = min(seen, key=lambda demand: abs(demand.spending.sum() - self.total))
        left = self.total - near.spending.sum()
        beyond = [d for d in seen if (d.spending.sum() - self.total) * left > 0]
        far = min(beyond, key=lambda demand: abs(demand.price - near.price), default=None)
        change = near.spending if far is None else far.spending - near.spending
        budgets = near.spending + change * left / change.sum()
        if abs(left) <= self.slack:
            return Split(budgets, near.costs - near.price * (budgets - near.spending), near.price)
        return self._across_jump(near, change, budgets)

    def _demand(self, price: float) -> Demand:
        if price not in self._seen:
            costs, spending = self.regions.priced(price)
            self._seen[price] = Demand(price, costs - price * spending, spending)
        return self._seen[price]

    def _excess(self, log_price: float) -> float:
        """Demand over the total, on a scale that keeps it nearly straight. 0 is near enough."""
        spent = self._demand(float(np.exp(log_price))).spending.sum()
        if abs(spent - self.total) <= self.slack:
            return 0.0
        return float(np.arcsinh(4 * spent / self.total) - np.arcsinh(4))

    def _bracket(self) -> tuple[float, float]:
        """The logarithms of two prices between which the excess changes sign."""
        known = self._demand(next(iter(self._seen), 1.0))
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

    def _across_jump(self, near: Demand, change: np.ndarray, shared: np.ndarray) -> Split:
        """The better of sharing what is left among the regions that jump, and filling each up."""
        least, jumps = near.spending + np.minimum(change, 0), np.abs(change)
        filled = least + (self.total - least.sum() - (np.cumsum(jumps) - jumps)).clip(0, jumps)
        starts = [shared] if np.abs(filled - shared).max() <= self.slack else [shared, filled]
        low = np.minimum(self._demand(100 * near.price).spending, least)
        found = [self._searched(start, low, near.price) for start in starts]
        best = min(found, key=lambda split: split.costs.sum())
        bound = near.costs.sum() + near.price * (near.spending.sum() - self.total)
        return best._replace(gap=max(best.costs.sum() - bound, 0.0))

    def _searched(self, start: np.ndarray, low: np.ndarray, price: float) -> Split:
        """The local optimum over the budgets themselves."""
        unit, high = self.total / len(start), np.maximum(self.appetites, low)
        # At either end of a region's range its multiplier is not unique, so look just inside.
        margin = np.minimum(self.slack, (high - low) / 2)

        def costs_at(budgets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            inside = budgets.clip(low + margin, high - margin)
            costs, slopes = self.regions.capped(inside)
            return costs + slopes * (budgets - inside), slopes

        def scaled(shares: np.ndarray) -> tuple[float, np.ndarray]:
            costs, slopes = costs_at(shares * unit)
            return costs.sum() / (price * unit), slopes / price

        size = np.abs(self._demand(price).costs).sum() / (price * unit)
        balance = {"type": "eq", "fun": lambda x: x.sum() - len(x), "jac": np.ones_like}
        found = minimize(
            scaled,
            start / unit,
            jac=True,
            method="SLSQP",
            bounds=np.column_stack([low, high]) / unit,
            constraints=balance,
            options={"ftol": 0.1 * self.tol * size},
        )
        if not found.success:
            cause = f"The search over the regions' budgets stops: {found.message.lower()}."
            raise SolveError(cause, "Loosen tol.", "not converged")
        budgets = (found.x * unit).clip(low, high)
        costs, slopes = costs_at(budgets)
        free = (budgets > low + margin) & (budgets < high - margin)
        return Split(budgets, costs, -float(np.median(slopes[free])) if free.any() else price)

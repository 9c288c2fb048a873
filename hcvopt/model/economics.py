"""What [economics] states: the rates of cost and effect, their discounting and their units."""

from typing import NamedTuple

from hcvopt.io.quantities import per
from hcvopt.model.statement import Statement
from hcvopt.model.wording import total_unit


class Units(NamedTuple):
    """Of a total cost and a total effect. One that is not known is empty."""

    cost: str = ""
    effect: str = ""

    @property
    def ratio(self) -> str:
        return per(self.cost, self.effect)


def has_economics(problem: Statement) -> bool:
    return bool(problem.economics.get("costs") and problem.economics.get("effect"))


def total_cost(problem: Statement) -> str:
    return " + ".join(f"({rate})" for rate in problem.economics["costs"].values())


def discount_key(problem: Statement, kind: str) -> str:
    """Where the rate for a `cost` or an `effect` stands, if it has one."""
    return own if (own := f"{kind}_discount") in problem.economics else "discount"


def discounted(problem: Statement, kind: str, rate: str) -> str:
    """The present value of a rate of `cost` or of `effect`, as a formula."""
    if (discount := problem.economics.get(discount_key(problem, kind))) is None:
        return f"({rate})"
    return f"exp(-({discount})*(time() - ({problem.start_time!r})))*({rate})"


def units_of(problem: Statement) -> Units:
    """Those stated, or else those that follow from the [units] of the rates."""
    economics = problem.economics
    costs = {total_unit(problem, rate) for rate in economics.get("costs", {}).values()} - {""}
    rate = economics.get("effect", "").strip()
    effect = total_unit(problem, rate.removeprefix("-"))
    effect += " averted" * bool(effect and rate.startswith("-"))
    cost = costs.pop() if len(costs) == 1 else ""
    return Units(economics.get("cost_unit", cost), economics.get("effect_unit", effect))

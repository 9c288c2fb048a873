from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest

import hcvopt
from hcvopt import ProblemError, SolveError, allocate
from tests.models import case, scalar
from tests.policy.joint import solved

TRESNA = hcvopt.load("tresna")
FUNDED = TRESNA.replace(
    parameters={**TRESNA.parameters, "budget": 50}, constraints={"integral": ["u + v <= budget"]}
)
REGIONS = {
    "north": FUNDED,
    "south": FUNDED.with_values(alpha=0.09, I=8),
    "east": FUNDED.with_values(horizon=60, zeta=0.12),
    "west": FUNDED.with_values(A=0.1, B=0.1),
}
# It spends `fixed + u`, and wishes for u = a.
WISH = scalar(
    "u",
    "1 + (u - a)^2",
    u=(0, 3),
    parameters={"a": 1, "fixed": 0, "budget": 1},
    constraints={"integral": ["fixed + u <= budget"]},
)


def test_the_split_is_that_of_one_joint_program():
    split, opti = allocate(REGIONS, 120), ca.Opti()
    budgets = opti.variable(4)
    blocks = [
        hcvopt.add_to_opti(opti, region, {"budget": budgets[i]}, mesh=60)
        for i, region in enumerate(REGIONS.values())
    ]
    opti.subject_to(balance := ca.sum1(budgets) == 120)
    joint = solved(opti, total := sum(block.objective for block in blocks), 1e3)
    assert split.objective == pytest.approx(joint.value(total), rel=1e-6)
    np.testing.assert_allclose(split.table["budget"], joint.value(budgets), atol=1e-4 * 120)
    assert -split.shadow_price == pytest.approx(abs(joint.value(opti.dual(balance))), rel=1e-3)
    assert split.table["budget"].sum() == pytest.approx(120, rel=1e-12)


def test_funded_regions_have_equal_shadow_prices():
    split = allocate(REGIONS, 120)
    assert list(split.table["status"]) == ["funded"] * 3 + ["unfunded"]
    prices = [best.shadow_prices.iloc[0] for best in split.solutions.values()]
    assert prices[:3] == pytest.approx([split.shadow_price] * 3, rel=1e-3)
    assert split.shadow_price < hcvopt.ValueFunction(REGIONS["west"], "budget")(0.1)[1][0]
    objectives = [best.objective for best in split.solutions.values()]
    np.testing.assert_allclose(split.table["objective"], objectives, rtol=2e-6)


def test_regions_at_either_end_of_their_range():
    regions = [WISH.with_values(a=a) for a in (9, 2.5, 0.5)] + [WISH.with_values(fixed=2)]
    with ThreadPoolExecutor(2) as pool:
        split = allocate(regions, 6, executor=pool)
    assert list(split.table["status"]) == ["saturated", "funded", "unfunded", "unfunded"]
    assert list(split.table["budget"]) == pytest.approx([3, 1, 0, 2], abs=1e-6)
    assert (split.shadow_price, split.unspent) == pytest.approx((-3, 0), rel=1e-3)
    panel = split.plot().axes[0]
    assert [label.get_text() for label in panel.get_yticklabels()] == ["2", "1", "3", "0"]


def test_money_that_nobody_wants_is_left():
    split = allocate([WISH, WISH.with_values(a=2)], 10)
    assert list(split.table["status"]) == ["saturated"] * 2
    assert (split.unspent, split.shadow_price, split.objective) == pytest.approx((7, 0, 2))


def test_too_little_for_the_fixed_costs():
    with pytest.raises(SolveError, match="cannot spend less than 2,") as failure:
        allocate([WISH.with_values(fixed=1)] * 2, 1.5)
    assert failure.value.status == "infeasible"


def test_a_maximum_that_only_the_budget_bounds():
    """Each region reaches a*sqrt(grant), so grants go as a^2."""
    growth = scalar(
        "u",
        x=0,
        u=(0, np.inf),
        parameters={"a": 1, "grant": 1},
        objective={"terminal": "a*x", "sense": "maximize"},
        constraints={"integral": ["u^2 ≤ grant"]},
    )
    split = allocate([growth.with_values(a=a) for a in (1, 2, 3)], 14, "grant")
    assert list(split.table["budget"]) == pytest.approx([1, 4, 9], rel=1e-4)
    assert (split.objective, split.shadow_price) == pytest.approx((14, 0.5), rel=1e-4)


def test_increasing_returns_beat_every_split_on_a_grid():
    """A long lockdown averts the epidemic, so no price makes these regions spend 35."""
    regions = [case("lockdown-budget").with_values(beta=beta) for beta in (0.5, 0.4)]
    grid = np.arange(1, 35, 2.0)
    one, two = (
        hcvopt.solve_batch(region, {"budget": budgets}, threads=1)["objective"]
        for region, budgets in zip(regions, (grid, 35 - grid), strict=True)
    )
    split = allocate(regions, 35)
    assert split.objective <= (one + two).min()
    assert split.table["budget"][0] == pytest.approx(grid[(one + two).argmin()], abs=2)
    prices = [best.shadow_prices.iloc[0] for best in split.solutions.values()]
    assert prices == pytest.approx([split.shadow_price] * 2, rel=5e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((FUNDED, 1), "in a list or by name"),
        (({"north": "tresna"}, 1), "Region 'north': expected a Problem"),
        (([FUNDED], 0), "above 0"),
        (([FUNDED, TRESNA], 1), "Region 1: there is no parameter 'budget'"),
        (([FUNDED], 1, "C"), "whole right side"),
        (([WISH.replace(dynamics={"x": "budget*u"})], 1), "nowhere else"),
        (([WISH, WISH.replace(objective={"running": "-a*u^2", "sense": "maximize"})], 1), "some"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ProblemError, match=message):
        allocate(*arguments)


def test_regions_keep_their_dates_decisions_and_derived_values():
    """A region gains gain*sqrt(2*budget), so budgets go as the squares of the gains."""
    region = scalar(
        "gain*(u + extra)", x=0, u=(0, 9), start_time=2020, horizon=2021,
        parameters={"half": 0.5, "gain": "2*half", "budget": 1}, decisions={"extra": (0, 9)},
        objective={"terminal": "-x"}, constraints={"integral": ["u^2 + extra^2 ≤ budget"]},
    )  # fmt: skip
    regions = [region, region.with_values(half=1), region.with_values(gain=3)]
    split = hcvopt.allocate(regions, 14)
    assert split.table["budget"].tolist() == pytest.approx([1, 4, 9], rel=1e-3)
    assert split.objective == pytest.approx(-14 * 2**0.5, rel=1e-5)

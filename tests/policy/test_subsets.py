from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import hcvopt
from hcvopt import ProblemError, compare_controls
from tests.models import case

TRESNA = hcvopt.load("tresna")
RATES = {"cost": "C*u^2 + D*v^2", "effect": "-(A*I + B*U)"}
# The optimum of tresna, and the objectives of no effort and of full effort.
BEST, IDLE, FULL = 8864.160325, 9349.216052, 9138.464972


def test_every_subset_is_optimised_and_ranked():
    with ThreadPoolExecutor(2) as pool:
        comparison = compare_controls(TRESNA, **RATES, wtp=1, executor=pool)
    table = comparison.table.set_index("strategy")
    assert list(table.index) == ["none", "v", "u", "u + v"]
    assert list(table["status"]) == ["frontier", "extendedly dominated", "frontier", "frontier"]
    assert list(table["optimal"]) == [False, False, False, True]
    # A control without effect is one left at rest.
    alone = [hcvopt.solve(TRESNA.with_values(**{p: 0}), "collocation") for p in ("zeta", "eta")]
    expected = np.array([IDLE, *(best.objective for best in alone), BEST])
    np.testing.assert_allclose(table["objective"], expected, rtol=2e-6)
    np.testing.assert_allclose(table["net_benefit"], IDLE - expected, atol=2e-6 * BEST)
    assert not comparison.solutions["u"].controls["v"].any()
    assert "u + v" in [text.get_text() for text in comparison.plot().axes[0].texts]


def test_subsets_take_the_problems_economics():
    table = compare_controls(hcvopt.load("abdullahi"), wtp=12800).table
    assert len(table) == 8
    best = table[table["optimal"]].iloc[0]
    assert best["strategy"] == "enlighten + screen + treat"
    idle = 12800 * 1.584979336e9 - 9.179150014e4
    assert best["net_benefit"] + idle == pytest.approx(2.287482929e13, rel=2e-6)


def test_a_subset_that_cannot_meet_the_constraints():
    comparison = compare_controls(case("capped-prevalence"), "u", "-I", wtp=1, tol=1e-4)
    assert list(comparison.table["status"]) == ["frontier", "infeasible"]
    assert list(comparison.solutions) == ["u"]
    assert comparison.plot().axes


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: compare_controls(case("brachistochrone"), "1", "1"), "one horizon"),
        (lambda: compare_controls(TRESNA, **RATES, executor=4), "Executor"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ProblemError, match=message):
        call()

import numpy as np
import pytest
from pytest import approx

import hcvopt

# Spending B over a horizon of 1 allows u = sqrt(B), which is also the effect.
ROOT = hcvopt.Problem(
    horizon=1,
    states={"x": 0},
    controls={"u": [0, 2]},
    dynamics={"x": "u"},
    economics={"effect": "u", "costs": {"effort": "u^2", "fixed": "7"}},
)


def test_health_is_the_root_of_the_budget_beyond_no_intervention():
    table = hcvopt.budget_frontier(ROOT, points=4).table
    assert list(table["budget"]) == approx([0.25, 1, 2.25, 4], rel=1e-4)
    assert list(table["effect"]) == approx([0.5, 1, 1.5, 2], rel=1e-4)
    assert list(table["marginal_effect"][:3]) == approx([1, 0.5, 1 / 3], rel=1e-2)


def test_a_budget_that_cannot_meet_a_target_has_a_status():
    limits = {"integral": ["u^2 <= funds"], "terminal": ["x >= 1"]}
    problem = ROOT.replace(parameters={"funds": 2}, constraints=limits)
    found = hcvopt.budget_frontier(problem, [0.25, 2.25], "funds")
    assert list(found.table["status"]) == ["infeasible", "converged"]
    assert list(found.table["effect"]) == approx([np.nan, 1.5], rel=1e-4, nan_ok=True)
    assert found.solutions[0] is None
    with pytest.raises(hcvopt.ProblemError, match="Did you mean 'funds'"):
        hcvopt.budget_frontier(problem, parameter="fund")

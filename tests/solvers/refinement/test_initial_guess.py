from math import inf

import pytest

import hcvopt
from tests.models import METHODS, scalar


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("best", "bounds", "start"),
    [
        (100, (0, 1e9), None),
        (3e6, (0, inf), None),
        (3e6, (0, inf), {"u": 0}),
        (-3e10, (-inf, inf), None),
        (2e-5, (0, inf), None),
    ],
)
def test_wide_bounds_hide_no_decision(best, bounds, start, method):
    sections = {"parameters": {"best": best}, "decisions": {"stock": bounds}}
    problem = scalar("u", "1 + (x/best - 1)^2 + u^2", x="stock", **sections)
    found = hcvopt.solve(problem, method, start=start)
    assert found.objective == pytest.approx(1, rel=2e-6)
    assert found.decisions["stock"] == pytest.approx(best, rel=3e-3)

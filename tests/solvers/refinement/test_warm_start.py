"""Going on from an earlier optimum."""

import pytest

import hcvopt
from tests.models import CASES, METHODS

CAPPED = hcvopt.load(CASES / "policies/bed-cap-2.toml")


@pytest.mark.parametrize("method", METHODS)
def test_a_start_from_the_same_optimum_is_quick(method):
    first = hcvopt.solve(CAPPED, "sweep")
    again = hcvopt.solve(CAPPED, method, start=first)
    assert again.objective == pytest.approx(first.objective, rel=1e-6)
    assert again.method == method and again.iterations < first.iterations


@pytest.mark.parametrize("values", [{"limit": 4.0}, {"horizon": 150}, {"wa": 1e-9, "wb": 1e-9}])
def test_a_start_under_other_values_reaches_their_optimum(values):
    other = CAPPED.with_values(**values)
    warm = hcvopt.solve(other, start=hcvopt.solve(CAPPED))
    assert warm.objective == pytest.approx(hcvopt.solve(other).objective, rel=2e-6)

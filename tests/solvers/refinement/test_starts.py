"""Going on from an earlier optimum, and sliding switches that creep."""

import pytest

import hcvopt
from bench.policy_models import policy_model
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


def test_a_gap_in_a_lockdown_slides_away():
    """Refinement alone moves the gap a few cells in a round, and ends above 7,500."""
    problem, _ = policy_model(1)
    best = hcvopt.solve(problem, "sweep")
    assert best.objective == pytest.approx(7208.3707, rel=1e-6)
    assert best.arcs.query("control == 'a'")["kind"].tolist() == ["upper", "lower"]

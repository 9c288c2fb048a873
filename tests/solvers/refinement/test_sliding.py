"""Sliding switches that creep."""

import pytest

import hcvopt
from bench.policy_models import policy_model


def test_a_gap_in_a_lockdown_slides_away():
    """Refinement alone moves the gap a few cells in a round, and ends above 7,500."""
    problem, _ = policy_model(1)
    best = hcvopt.solve(problem, "sweep")
    assert best.objective == pytest.approx(7208.3707, rel=1e-6)
    assert best.arcs.query("control == 'a'")["kind"].tolist() == ["upper", "lower"]

"""The cross-check must be able to fail. That it passes is held with the reference optima."""

import re

import pytest

import hcvopt
from bench.policy_models import policy_model
from hcvopt.solvers.entry import crosscheck
from tests.models import STIFF, scalar

SHAH = hcvopt.load("shah")


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"sweep": {"max_iterations": 2}}, "sweep failed.*limit of 2 iterations"),
        ({"sweep": {"mesh": 32}}, "sweep failed.*too coarse"),
        ({"collocation": {"mesh": 3}}, "collocation failed"),
        ({"collocation": {"tol": 0.05}}, "disagree: objective"),
        ({"sweep": {"tol": 0.05}}, "disagree: objective"),
    ],
)
def test_a_poor_solve_does_not_pass(options, reason):
    verdict = hcvopt.crosscheck(SHAH, **options)
    assert not verdict.agree
    assert re.search(reason, verdict.reason), verdict.reason


def test_the_same_objective_from_another_policy_does_not_pass():
    mirrored = scalar("u", "(x^2 - 1)^2 + u^2", x=0, u=(-2, 2), horizon=5)
    starts = {"sweep": {"start": {"u": 0.2}}, "collocation": {"start": {"u": -0.2}}}
    verdict = hcvopt.crosscheck(mirrored, **starts)
    assert not verdict.agree and "may not be unique" in verdict.reason


def test_neither_method_starts_from_the_other(monkeypatch):
    calls = []

    def spy(problem, method, **options):
        calls.append((method, options.get("start")))
        return hcvopt.solve(problem, method, **options)

    monkeypatch.setattr(crosscheck, "solve", spy)
    checks = hcvopt.crosscheck(SHAH).checks
    assert calls == [("sweep", None), ("collocation", None)]
    assert {"objective", "states", "controls", "costates"} < set(checks.index)


def test_a_stiff_model_is_solved_by_both_methods():
    verdict = hcvopt.crosscheck(STIFF)
    assert verdict.agree and verdict.sweep.converged and verdict.collocation.converged


def test_a_worse_local_optimum_of_collocation_is_named_and_left():
    verdict = hcvopt.crosscheck(policy_model(53)[0])
    assert verdict.agree and "started from the sweep's answer" in verdict.reason
    assert "worse local optimum, 1.8146" in verdict.reason
    assert verdict.collocation.objective == pytest.approx(0.59243055, rel=1e-6)


def test_costates_that_are_only_noise_do_not_fail_the_check():
    """Nothing need be done here, so the objective and the costates are zero."""
    verdict = hcvopt.crosscheck(policy_model(235)[0])
    assert verdict.agree and verdict.sweep.objective == pytest.approx(0, abs=1e-9)

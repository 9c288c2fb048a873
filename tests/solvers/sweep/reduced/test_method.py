"""The reduced-space sweep, against collocation on a small model and references on the study."""

from functools import cache
from math import inf

import numpy as np
import pytest

import hcvopt
from hcvopt import SolveError
from hcvopt.solvers.collocation import method as collocation
from hcvopt.solvers.selection import adaptive
from hcvopt.solvers.trajectories import options

CLINIC = hcvopt.Problem(
    start_time=2025,
    horizon=2031,
    periods=6,
    indices={"risk": ["low", "high"]},
    states={"S[risk]": [9000, 500], "I[risk]": [300, 500], "T[risk]": 0},
    parameters={"beta[risk]": [0.05, 0.4], "course": 4, "budget": 260},
    controls={"treat[risk]": (0, 1)},
    flows={
        "infection": {"from": "S", "to": "I", "rate": "beta*sum(I)/sum(S + I + T)"},
        "treatment": {"from": "I", "to": "T", "rate": "treat"},
        "cure": {"from": "T", "to": "S", "rate": "course"},
    },
    objective={"running": "sum(I) + 300*sum(treat^2)"},
    constraints={"per_period": ["sum(treatment) <= budget"], "at": {2028: ["I[high] <= 130"]}},
)
VARIANTS = {
    "budgets": CLINIC,
    "cap": CLINIC.replace(constraints={"path": ["sum(T) <= 60"]}),
    "rate": CLINIC.replace(constraints={"path": ["sum(treatment) <= budget"]}),
    "no periods": CLINIC.replace(periods=None, constraints={"integral": ["sum(treatment) == 600"]}),
    "fast": CLINIC.with_values(course=150),
    "least budget": CLINIC.replace(
        parameters={"beta[risk]": [0.05, 0.4], "course": 4},
        decisions={"budget": (0, inf)},
        objective={"terminal": "budget", "running": "sum(treat^2)"},
    ),
}


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(adaptive, "_sweeps_for", lambda *_: [adaptive._reduced])
    monkeypatch.setattr(collocation, "_MANY_STATES", 1)


@cache
def reference(name, tol):
    return hcvopt.solve(VARIANTS[name], "collocation", tol)


@pytest.mark.parametrize("method", ["sweep", "collocation"])
@pytest.mark.parametrize("name", VARIANTS)
def test_agrees_with_sparse_collocation(name, method, request):
    true, sparse = reference(name, 1e-8), reference(name, 1e-6)
    request.getfixturevalue("as_if_large")
    found = hcvopt.solve(VARIANTS[name], method)
    error = abs(found.objective / true.objective - 1)
    if method == "sweep":
        assert error <= 2 * found.error_estimate + 2e-8 < 3e-6
    else:
        assert found.objective == pytest.approx(sparse.objective, rel=2e-7)
    for part in "shadow_prices", "gradient", "decisions":
        own, other = (getattr(each, part).to_numpy() for each in (found, true))
        assert own == pytest.approx(other, rel=2e-3, abs=1e-5 * np.abs(other).max(initial=0))


def test_a_control_with_equal_bounds_stays_there(as_if_large):
    problem = CLINIC.replace(controls={"treat[risk]": [(0.05, 0.05), (0, 1)]})
    assert (hcvopt.solve(problem, "sweep").schedule["treat[low]"] == 0.05).all()


def test_too_stiff_for_explicit_steps_says_so(as_if_large):
    with pytest.raises(SolveError, match="explicit steps are unstable") as caught:
        hcvopt.solve(CLINIC.with_values(course=1e7), "sweep")
    assert caught.value.status == "stiff"


def test_too_many_unknowns_asks_for_periods(as_if_large, monkeypatch):
    monkeypatch.setattr("hcvopt.solvers.sweep.reduced.method._MAX_DENSE", 100)
    with pytest.raises(SolveError, match="Give `periods`"):
        hcvopt.solve(VARIANTS["no periods"], "sweep", 1e-12)


def test_infeasible_names_the_target(as_if_large):
    with pytest.raises(SolveError, match=r"infeasible: 'at 2028: I\[high\] <= 130' conflicts"):
        hcvopt.solve(CLINIC.with_values(budget=100), "sweep")


def test_a_limit_leaves_the_last_iterate_and_progress_is_shown(as_if_large, monkeypatch, capsys):
    monkeypatch.setattr(options, "_REPORT_GAP", 0)
    with pytest.raises(SolveError, match="limit of 3 iterations") as caught:
        hcvopt.solve(CLINIC, "sweep", max_iterations=3, verbose=True)
    assert caught.value.last_iterate.schedule.shape == (6, 2)
    assert "sweep: 2 iterations, objective" in capsys.readouterr().err


def test_crosscheck_says_that_ipopt_started_from_the_sweep(as_if_large):
    led, alone = hcvopt.crosscheck(CLINIC), hcvopt.crosscheck(CLINIC, collocation={"start": None})
    assert led.agree and "started from the sweep's policy" in led.reason
    assert alone.agree and "started" not in alone.reason


def test_the_elimination_study():
    """The references are an independent solver's."""
    study = hcvopt.load("elimination")
    best = hcvopt.solve(study)
    assert best.method == "sweep" and best.objective == pytest.approx(194_444.23, rel=2e-3)
    replay = hcvopt.simulate(study, best)
    assert abs(replay.objective / best.objective - 1) <= best.error_estimate <= 1e-6
    used = replay.totals("spend") / study.parameters["budget"]
    assert used.loc[:2030].to_numpy() == pytest.approx(1, rel=1e-5) and used.loc[2031:].max() < 1
    for formula, share in ("sum(prevalence)", 0.2), ("liver_deaths", 0.6):
        start, then = replay.sample(formula, [2025, 2030])
        assert then <= share * start * (1 + 1e-5)
    assert best.shadow_prices.iloc[0] == pytest.approx(-1.8e-4, rel=0.03)
    assert best.gradient["budget"] == pytest.approx(best.shadow_prices.iloc[:25].sum(), rel=1e-5)

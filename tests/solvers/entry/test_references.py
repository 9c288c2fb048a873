"""Both methods, with default settings, against optima that were found by other means."""

import csv
from functools import cache

import numpy as np
import pytest

import hcvopt
from tests.literature import KNOWN, Known
from tests.models import CASES, METHODS

SWITCHES = {
    "lockdown-budget": (14.18, 34.18),
    "capped-prevalence": (10.9987, 22.2870),
    "shah-concave": (0.25, 1.76),
    "abdullahi": (2.5, 36.7, 38.8, 43.5),
}


def listed(table, locate):
    with (CASES / table).open() as rows:
        for row in csv.DictReader(rows):
            name, figures = row["name"], map(float, (row["objective"], row["tolerance"]))
            yield name, Known(hcvopt.load(locate(name)), *figures, SWITCHES.get(name, ()))


REFERENCES = {
    **dict(listed("expected-papers.csv", str)),
    **dict(listed("expected.csv", lambda name: CASES / f"{name}.toml")),
    **dict(listed("general/expected.csv", lambda name: CASES / f"general/{name}.toml")),
    **dict(listed("policies/expected.csv", lambda name: CASES / f"policies/{name}.toml")),
    **dict(listed("kinks/expected.csv", lambda name: CASES / f"kinks/{name}.toml")),
    **KNOWN,
}
RUNS = [(name, method) for name in REFERENCES for method in METHODS]


@cache
def solved(name, method):
    return hcvopt.solve(REFERENCES[name].problem, method)


@pytest.mark.parametrize(("name", "method"), RUNS)
def test_optimum(name, method):
    known, best = REFERENCES[name], solved(name, method)
    assert best.objective == pytest.approx(known.optimum, rel=known.tolerance)
    assert best.method == method and best.error_estimate <= 1e-6
    if known.tolerance == 2e-6:
        # The listed figures have eight digits or more.
        assert abs(best.objective / known.optimum - 1) <= 10 * best.error_estimate + 5e-8
    for control, (low, high) in known.problem.controls.items():
        assert best.controls[control].between(low, high).all()
    found = best.arcs["start"].to_numpy()
    for switch in known.switches:
        assert np.abs(found - switch).min() <= 0.005 * best.horizon


@pytest.mark.parametrize("name", sorted(REFERENCES))
def test_crosscheck_agrees(name):
    verdict = hcvopt.crosscheck(REFERENCES[name].problem)
    assert verdict.agree, verdict.reason


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("tresna", (6.300622, 8.082834, 0, 63.114703, -1.283408)),
        ("shah", (1.834847, 28.280958, 22.335280, 18.154041, 0.456653)),
    ],
)
def test_initial_costates(name, expected, method):
    assert solved(name, method).costates.iloc[0].tolist() == pytest.approx(expected, 1e-4, 1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_shah_with_light_weights(method):
    problem = hcvopt.load("shah").with_values(W4=1, W5=1)
    assert hcvopt.solve(problem, method).objective == pytest.approx(367.41235, rel=2e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("name", "control", "kinds"),
    [
        ("lockdown-budget", "u", ["lower", "upper", "lower"]),
        ("catalyst-mixing", "u", ["upper", "singular", "lower"]),
        ("shah-concave", "u2", ["upper", "lower", "upper"]),
        ("abdullahi", "enlighten", ["upper", "singular", "lower"]),
        ("aly", "u", ["lower", "singular"]),
    ],
)
def test_arcs_are_clean(name, control, kinds, method):
    best = solved(name, method)
    assert best.arcs.query("control == @control")["kind"].tolist() == kinds
    # Ringing would add to the variation.
    levels = best.controls[control]
    assert levels.diff().abs().sum() <= 2.02 * np.ptp(levels)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["tresna", "moneim", "abdullahi", "lockdown-budget"])
def test_a_solution_replays_to_its_objective(name, method):
    best = solved(name, method)
    assert hcvopt.simulate(best.problem, best).objective == pytest.approx(best.objective, rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("tol", [1e-3, 1e-9])
@pytest.mark.parametrize("name", ["hager", "consume-or-invest", "minimum-energy", "dido"])
def test_other_tolerances_are_met(name, tol, method):
    best = hcvopt.solve(KNOWN[name].problem, method, tol)
    assert best.objective == pytest.approx(KNOWN[name].optimum, rel=tol)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("population", [1, 1e3])
def test_the_population_does_not_change_the_policy(population, method):
    large = solved("lockdown-budget", method)
    scaled = large.problem.with_values(S=0.99 * population, I=0.01 * population, N=population)
    small = hcvopt.solve(scaled, method)
    assert small.objective / population == pytest.approx(large.objective / 1e8, rel=2e-6)
    assert small.arcs["kind"].tolist() == large.arcs["kind"].tolist()
    assert small.arcs["end"].tolist() == pytest.approx(large.arcs["end"].tolist(), abs=0.05)

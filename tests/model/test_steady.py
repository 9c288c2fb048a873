import numpy as np
import pytest

import hcvopt
from hcvopt import Problem, ProblemError
from hcvopt.model.problem import derivation_of, slot_of, value_vector
from hcvopt.solvers.simulation.lowering import core_of
from hcvopt.solvers.trajectories.sampling import evaluate

SIS = {
    "horizon": 1,
    "steady_start": True,
    "states": {"S": "0.99*N", "I": 10, "cases": 5},
    "parameters": {"beta": 3, "N": 1000},
    "decisions": {"cure": [1, 5]},
    "controls": {"u": [0.5, 1]},
    "flows": {
        "infection": {"from": "S", "to": "I", "rate": "beta*I/initial(S + I)"},
        "recovery": {"from": "I", "to": "S", "rate": "cure + u"},
    },
    "dynamics": {"cases": "infection"},
}


def test_the_study_starts_at_its_reference_values():
    core = core_of(hcvopt.load("elimination"))
    formulas = ["sum(people)", "incidence", "initial(liver_deaths)", "dalys", "prevalence"]
    found = evaluate(core, formulas, 0, core.x0, core.rest)
    assert found[:4] == pytest.approx([13_578_530.55, 4049.763, 1292.1017, 31_048.729], rel=1e-7)
    assert found[4:] == pytest.approx([0.511085, 0.786273, 0.873143], abs=1e-6)


def test_the_start_follows_values_and_decisions():
    problem = Problem(**SIS)
    assert core_of(problem).x0 == pytest.approx([500, 500, 5])
    assert core_of(problem.with_values(beta=6)).x0 == pytest.approx([250, 750, 5])
    cured = core_of(problem).with_decisions(np.array([5.0]))
    assert cured.x0 == pytest.approx([1000, 0, 5])
    assert cured.with_decisions(np.array([1.5])).x0 == pytest.approx([2000 / 3, 1000 / 3, 5])


def test_derivatives_keep_the_conserved_total():
    problem = Problem(**SIS)
    core, slots = core_of(problem), [slot_of(problem, name)[0] for name in ("beta", "N", "I")]
    exact = np.array([[-500 / 3, 0.495, 0.5], [500 / 3, 0.495, 0.5], [0, 0, 0]])
    jacobian = core.derivation.jacobian(core.values, slots)
    assert jacobian[:3] == pytest.approx(exact, rel=1e-6)
    weights = np.random.default_rng(0).normal(size=len(core.values))
    pulled = core.derivation.pull_back(core.values, weights)
    assert pulled[slots] == pytest.approx(weights @ jacobian, rel=1e-6)


def steady(dynamics, **sections):
    return Problem(horizon=1, steady_start=True, dynamics=dynamics, **sections)


@pytest.mark.parametrize(
    ("dynamics", "message"),
    [
        ({"x": "x", "y": "-y"}, "x grows without bound"),
        ({"x": "y", "y": "-x"}, "never settles"),
        ({"x": "y", "y": "0.1*(1 - x^2)*y - x"}, "never settles"),
        ({"x": "x*(1 - y)", "y": "y*(x - 1)"}, "never settles"),
        ({"x": "-x*y", "y": "x*y - y"}, "depends on the way there"),
        ({"x": "log(-x)", "y": "-y"}, "the rate of x is undefined"),
    ],
)
def test_a_start_that_never_settles_is_refused(dynamics, message):
    with pytest.raises(ProblemError, match=f"steady_start: .*{message}"):
        hcvopt.simulate(steady(dynamics, states={"x": 2, "y": 0.5}))


def test_among_many_only_the_row_that_never_settles_is_lost():
    problem = steady({"x": "1 - k*x"}, states={"x": 2}, parameters={"k": 4})
    rows = np.tile(value_vector(problem), (2, 1))
    rows[1, 1] = -1
    assert derivation_of(problem).apply(rows)[:, 0] == pytest.approx([0.25, np.nan], nan_ok=True)


def test_a_formula_is_differentiated_at_the_stated_states():
    problem = Problem(**SIS | {"states": {"S": "N*I", "I": 10, "cases": 0}})
    core = core_of(problem)
    slopes = core.derivation.jacobian(core.values, [slot_of(problem, "N")[0]])
    assert slopes[:2, 0] == pytest.approx([5, 5], rel=1e-6)


@pytest.mark.parametrize("births", ["0.1*(N - S)", "0.1*I"])
def test_a_nearby_start_is_the_same_start(births):
    # The second model conserves its total, and one row crosses the threshold of each.
    problem = Problem(
        horizon=1,
        steady_start=True,
        states={"S": "N - 10", "I": 10},
        parameters={"beta": 0.5, "N": 100},
        dynamics={"S": f"{births} - beta*S*I/N", "I": "beta*S*I/N - 0.1*I"},
    )
    rows, derivation = np.tile(value_vector(problem), (4, 1)), derivation_of(problem)
    rows[:, 2:4] = [[0.52, 100], [0.45, 110], [5, 100], [0.05, 100]]
    nearby = derivation.near(core_of(problem).values)
    assert nearby.apply(rows) == pytest.approx(derivation.apply(rows), rel=1e-8, abs=1e-8)


def test_a_nearby_start_finds_an_infection_that_had_died_out():
    problem = Problem(
        horizon=1,
        steady_start=True,
        states={"S": 0.99, "I": 0.01},
        parameters={"beta": 0.5},
        dynamics={"S": "1 - S - beta*S*I", "I": "beta*S*I - I"},
    )
    rows = np.tile(value_vector(problem), (4, 1))
    rows[:, 1:3] = [[0.01, 0.55], [0.01, 1.25], [0.01, 2], [0, 2]]
    found = derivation_of(problem).near(core_of(problem).values).apply(rows)
    assert found[:, 1] == pytest.approx([0, 0.2, 0.5, 0], rel=1e-9, abs=0)

"""Rows that a kernel refines, against closed forms and single solves."""

import numpy as np
import pandas as pd
import pytest

import hcvopt
from hcvopt import ModelWarning, Problem
from hcvopt.solvers.batch.solving import SolveJob
from tests.models import case, scalar

# At its cap x costs u = k - cap, for as long as the free optimum of x = k/2 would pass it.
CAPPED = Problem(
    horizon=8,
    states={"x": 0.2},
    parameters={"k": 1.0, "cap": 0.4},
    controls={"u": (0, 2)},
    dynamics={"x": "k - u - x"},
    objective={"running": "x^2 + u^2"},
    constraints={"path": ["x <= cap"]},
)
PROBLEMS = {
    "cap": case("policies/bed-cap"),
    "yearly": case("policies/yearly-spending"),
    "maximum, inputs, dates": CAPPED.replace(
        start_time=2020,
        horizon=2028,
        periods=4,
        inputs={
            "season": {"times": [2020, 2024, 2026], "values": [0, 1, 0.5]},
            "price": {"times": [2020, 2023], "values": [1, 2], "interpolation": "step"},
        },
        dynamics={"x": "k*(1 + season) - u - x"},
        objective={"running": "-x^2 - price*u^2", "sense": "max"},
        constraints={"per_period": ["u <= 2*k"], "at": {2025: ["x <= 0.82*k"]}},
    ),
}


@pytest.fixture
def singly(monkeypatch):
    """The values of the rows that were solved singly."""
    rows, solve = [], SolveJob._singly
    monkeypatch.setattr(SolveJob, "_singly", lambda *given: (rows.append(given[1]), solve(*given)))
    return rows


def near(problem, count):
    factors = np.random.default_rng(0).uniform(0.92, 1.08, (count, len(problem.parameters)))
    return pd.DataFrame(factors * list(problem.parameters.values()), columns=problem.parameters)


@pytest.mark.parametrize("name", PROBLEMS)
def test_rows_are_within_their_estimates_of_tight_solves(name, singly):
    problem = PROBLEMS[name]
    table = near(problem, 12)
    found = hcvopt.solve_batch(problem, table, 1)
    assert found["converged"].all() and (found["method"] == "sweep").all() and not singly
    for row, values in zip(found.itertuples(), table.to_dict("records"), strict=True):
        exact = hcvopt.solve(problem.with_values(**values), tol=1e-9).objective
        assert abs(row.objective / exact - 1) <= 1.5 * row.error_estimate + 1e-9 <= 1.6e-6


def test_a_closed_form(singly):
    """x starts on its cap, and the end's reward keeps it there."""
    problem = CAPPED.replace(states={"x": "cap"}, objective={"running": "u^2", "terminal": "-x"})
    table = near(problem, 9)
    found = hcvopt.solve_batch(problem, table, 1)["objective"]
    wanted = 8 * (table["k"] - table["cap"]) ** 2 - table["cap"]
    assert found.tolist() == pytest.approx(wanted.tolist(), rel=1e-6) and not singly


def test_no_row_depends_on_another():
    table = near(CAPPED, 600)
    alone = hcvopt.solve_batch(CAPPED, table, 1)
    shuffled = hcvopt.solve_batch(CAPPED, table.sample(frac=0.9, random_state=0), 3)
    pd.testing.assert_frame_equal(shuffled, alone.loc[shuffled.index], check_exact=True)


def test_unusual_rows_are_solved_singly(singly):
    table = pd.DataFrame(
        [
            (1, 0.4, 0.2, 8),
            (3, 0.4, 0.2, 8),
            (1, 0.1, 0.2, 8),
            (1, 0.4, 0.2, 5),
        ],
        columns=["k", "cap", "x", "horizon"],
    )
    found = hcvopt.solve_batch(CAPPED, table, 1)
    assert singly == table[1:].to_dict("records")
    assert found["status"].tolist()[:3] == ["converged", "infeasible", "infeasible"]
    assert found["objective"][3] == hcvopt.solve(CAPPED.with_values(horizon=5)).objective


def test_rows_find_the_local_optimum_that_single_solves_find(singly):
    """From the problem's own optimum, the first would cost 1,265 and the second 1,319."""
    problem = Problem(
        horizon=8,
        periods=8,
        steady_start=True,
        states={"S": "N - I", "I": 10},
        parameters={"N": 1000, "beta": 0.4, "years": 5, "budget": 90, "cap": 1.2, "price": 1},
        controls={"v": (0, 2)},
        definitions={"net": "beta*S*I/N - (1/years + v)*I"},
        dynamics={"S": "-net", "I": "net"},
        objective={"running": "price*v*I", "terminal": "2*I"},
        constraints={"per_period": ["v*I <= budget"], "path": ["I <= cap*initial(I)"]},
    )
    rows = [(400, 0.438, 19.3, 76.6, 1.398, 2.43), (1030, 0.452, 6.53, 99.9, 1.646, 1.13)]
    table = pd.DataFrame([*rows, (1e9, 0.4, 5, 9e7, 1.2, 1)], columns=list(problem.parameters))
    wanted = [hcvopt.solve(problem.with_values(**row)).objective for _, row in table.iterrows()]
    assert hcvopt.solve_batch(problem, table, 1)["objective"].tolist() == pytest.approx(wanted)
    assert wanted[:2] == pytest.approx([705.36, 1268.23], abs=0.01) and not singly


def test_a_problem_whose_own_values_are_infeasible_has_feasible_rows():
    found = hcvopt.solve_batch(CAPPED.with_values(k=3), {"k": [1.0]}, 1)
    assert found["objective"][0] == pytest.approx(hcvopt.solve(CAPPED).objective, rel=1e-6)


def test_a_compartment_that_turns_negative_is_named(singly):
    problem = scalar("u - k", "u^2 + 1", u=(0, 1), parameters={"k": 0.5})
    with pytest.warns(ModelWarning, match="'x'"):
        hcvopt.solve_batch(problem.replace(constraints={"path": ["x <= 2"]}), {"k": [0.5, 1.5]}, 1)
    assert not singly

from concurrent.futures import ThreadPoolExecutor
from math import exp, tanh

import numpy as np
import pandas as pd
import pytest

import hcvopt
from hcvopt import ProblemError
from tests.models import EXPLOSIVE, REGULATOR, STIFF, case, scalar

TRESNA = hcvopt.load("tresna")


def varied(problem, count):
    values = pd.Series({**problem.states, **problem.parameters, "horizon": problem.horizon})
    factors = np.random.default_rng(0).uniform(0.75, 1.25, (count, len(values)))
    return pd.DataFrame(factors * values.to_numpy(), columns=values.index)


@pytest.mark.parametrize("name", ["tresna", "shah", "moneim"])
def test_rows_match_single_solves(name):
    problem = hcvopt.load(name)
    table = varied(problem, 21)
    found = hcvopt.solve_batch(problem, table)
    assert found["converged"].all() and "solution" not in found
    singles = [hcvopt.solve(problem.with_values(**row), tol=1e-9) for _, row in table.iterrows()]
    assert found["objective"].tolist() == pytest.approx([s.objective for s in singles], rel=1e-6)


@pytest.mark.parametrize(
    ("batch", "problem", "count"),
    [
        (hcvopt.solve_batch, TRESNA, 3200),
        (hcvopt.solve_batch, hcvopt.load("moneim"), 300),
        (hcvopt.simulate_batch, TRESNA, 700),
    ],
)
def test_order_and_threads_change_no_digit(batch, problem, count):
    table = varied(problem, count)
    alone = batch(problem, table, threads=1)
    shuffled = batch(problem, table.sample(frac=1, random_state=0), threads=3).sort_index()
    with ThreadPoolExecutor(2) as executor:
        handed = batch(problem, table, executor=executor)
    for other in shuffled, handed:
        pd.testing.assert_frame_equal(other, alone, check_exact=True)


def test_constrained_rows_do_not_depend_on_their_neighbours():
    problem = case("fixed-endpoint")
    table = pd.DataFrame({"x": np.linspace(-1, 0.9, 20), "horizon": np.linspace(2, 5, 20)})
    together = hcvopt.solve_batch(problem, table)["objective"].tolist()
    assert together == [
        hcvopt.solve_batch(problem, table[i : i + 1])["objective"][i] for i in table.index
    ]


@pytest.mark.parametrize("batch", [hcvopt.solve_batch, hcvopt.simulate_batch])
def test_a_diverging_row_does_not_harm_its_neighbours(batch):
    found = batch(EXPLOSIVE, {"a": [0.1, 5, 0.2]})
    assert found["status"].tolist() == ["converged", "not finite", "converged"]
    assert np.isnan(found["objective"][1])
    without = batch(EXPLOSIVE, {"a": [0.1, 0.2]})
    assert found["objective"][[0, 2]].tolist() == without["objective"].tolist()


def test_only_stiff_rows_change_method():
    table = {"k": [1, 1e7]}
    simulated = hcvopt.simulate_batch(STIFF, table, {"u": 1})
    assert simulated["method"].tolist() == ["tsit5", "lsoda"]
    assert simulated["x"].tolist() == pytest.approx([1 - exp(-10) / 2, 1], rel=1e-6)
    solved = hcvopt.solve_batch(STIFF, table)
    assert solved["method"].tolist() == ["sweep", "sweep"]
    assert solved["objective"][1] == pytest.approx(5, rel=1e-6)


def test_trajectories_and_labels_on_request():
    table = pd.DataFrame({"region": ["north", "south"], "horizon": [1, 2]}, index=[7, 3])
    found = hcvopt.solve_batch(REGULATOR, table, trajectories=True)
    assert found["region"].to_dict() == {7: "north", 3: "south"}
    assert found["solution"][3].controls["u"].iloc[0] == pytest.approx(-tanh(2), rel=1e-4)


def test_collocation_rows_in_processes():
    horizons = np.linspace(0.5, 3, 17)
    found = hcvopt.solve_batch(REGULATOR, {"horizon": horizons}, threads=2, method="collocation")
    assert found["objective"].to_numpy() == pytest.approx(np.tanh(horizons), rel=1e-6)
    assert set(found["method"]) == {"collocation"}


def test_simulated_rows_take_levels_and_times():
    found = hcvopt.simulate_batch(REGULATOR, {"a": [0, -1], "u": [2, 0]}, times=[0, 0.5, 1])
    assert found["x"].tolist() == pytest.approx([1, 2, 3, 1, exp(-0.5), exp(-1)], rel=1e-6)
    assert found.index.names == ["scenario", "time"]


def test_simulated_rows_follow_a_solution():
    best = hcvopt.solve(TRESNA)
    found = hcvopt.simulate_batch(TRESNA, {"C": [5, 10]}, best)["objective"]
    assert found[0] == pytest.approx(best.objective, rel=1e-6) and found[1] > found[0]


@pytest.mark.parametrize("batch", [hcvopt.solve_batch, hcvopt.simulate_batch])
def test_an_empty_table_gives_an_empty_result(batch):
    found = batch(TRESNA, pd.DataFrame({"C": []}))
    assert found.empty and "objective" in found


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"alpa": [1]}, "'alpa' is not a parameter.*Did you mean 'alpha'"),
        ({"C": [1, np.nan]}, "row 1, column 'C'"),
        ({"C": [1, "many"]}, "row 1, column 'C'.*many"),
        ({"horizon": [0]}, "positive"),
        ({"u": [0.5]}, "one of the controls"),
        (3, "expected a DataFrame"),
    ],
)
def test_bad_scenarios_are_named(table, message):
    with pytest.raises(ProblemError, match=message):
        hcvopt.solve_batch(TRESNA, table)


@pytest.mark.parametrize("tol", [1e-3, 1e-7])
def test_tol_bounds_the_error_of_what_is_simulated(tol):
    # Over many cycles, the errors of single steps add up to far more than any one of them.
    spring = hcvopt.Problem(
        horizon=1000,
        states={"x": 0, "v": -1},
        parameters={"w": 1},
        dynamics={"x": "w*v", "v": "-w*x"},
        objective={"running": "x^2"},
    )
    w = np.linspace(0.2, 3, 20)
    found = hcvopt.simulate_batch(spring, {"w": w}, tol=tol)
    assert found["v"].to_numpy() == pytest.approx(-np.cos(1000 * w), abs=tol)
    assert found["objective"].to_numpy() == pytest.approx(500 - np.sin(2000 * w) / 4 / w, rel=tol)


def test_a_row_that_is_solved_singly_keeps_its_own_steady_start():
    """x rests at a, and each unit of u takes 1 - exp(t - 1) from its integral."""
    sections = {"parameters": {"a": 1}, "constraints": {"path": ["u <= 1"]}, "steady_start": True}
    problem = scalar("a - x - u", "x", u=(0, 2), **sections)
    found = hcvopt.solve_batch(problem, {"a": [2, 3]}, 1, trajectories=True)
    assert found["objective"].tolist() == pytest.approx([2 - exp(-1), 3 - exp(-1)], rel=1e-6)
    assert [each.states["x"].iloc[0] for each in found["solution"]] == pytest.approx([2, 3])

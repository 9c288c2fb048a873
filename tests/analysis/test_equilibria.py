"""Equilibria and bifurcations against closed forms."""

import numpy as np
import pytest
from pytest import approx

import hcvopt
from hcvopt import ProblemError


def model(states, dynamics, infected=(), **parameters):
    return hcvopt.Problem(
        horizon=1,
        states=states,
        parameters=parameters,
        dynamics=dynamics,
        epidemic={"infected": list(infected)},
    )


def points(problem, table=None):
    table = hcvopt.equilibria(problem) if table is None else table
    return table[list(problem.states)].to_numpy()


def sirs(size, w):
    infection = "beta*S*I/(S + I + R)"
    dynamics = {"S": f"w*R - {infection}", "I": f"{infection} - gamma*I", "R": "gamma*I - w*R"}
    start = {"S": 0.99 * size, "I": 0.01 * size, "R": 0}
    return model(start, dynamics, "I", beta=0.5, gamma=0.25, w=w)


@pytest.mark.parametrize("size", [1, 1e8])
@pytest.mark.parametrize("w", [0.1, 1e-5])
def test_a_conserved_total_keeps_its_value_and_has_no_eigenvalue(size, w):
    problem = sirs(size, w)
    table = hcvopt.equilibria(problem)
    infected = 0.5 * w / (w + 0.25)
    expected = np.array([[1, 0, 0], [0.5, infected, 0.5 - infected]])
    assert points(problem, table) / size == approx(expected, rel=1e-8)
    assert list(table["stability"]) == ["unstable", "stable"]
    assert list(table["kind"]) == ["disease-free", "endemic"]
    assert table["eigenvalues"][0] == approx([0.25, -w])


def test_a_continuum_is_one_row():
    problem = model(
        {"S": 990, "I": 10, "R": 0},
        {"S": "-S*I/2000", "I": "S*I/2000 - I/4", "R": "I/4"},
    ).replace(epidemic={"infected": ["I"], "new_infections": {"I": "S*I/2000"}})
    table = hcvopt.equilibria(problem)
    assert points(problem, table) == approx(np.array([[1000, 0, 0]]))
    assert (table["isolated"][0], table["stability"][0]) == (False, "unstable")
    assert list(hcvopt.equilibria(hcvopt.load("sunday"))["isolated"]) == [False]


def test_at_the_threshold_the_two_equilibria_are_one():
    table = hcvopt.equilibria(sirs(1000, 0.1).with_values(beta=0.25))
    assert table[["I", "stability", "isolated"]].to_numpy().tolist() == [[0, "marginal", True]]


def test_a_rare_endemic_disease_in_head_counts_with_a_count_of_deaths():
    dynamics = {
        "S": "mu*N - beta*S*I/N - mu*S",
        "E": "beta*S*I/N - (sigma + mu)*E",
        "I": "sigma*E - (gamma + mu)*I",
        "deaths": "mu*N",
    }
    mu, start = 4e-5, {"S": 1e8, "E": 0, "I": 0, "deaths": 0}
    problem = model(start, dynamics, "EI", mu=mu, N=1e8, beta=3, sigma=0.125, gamma=0.2)
    number = 3 * 0.125 / ((0.125 + mu) * (0.2 + mu))
    table = hcvopt.equilibria(problem)
    assert list(table["I"]) == approx([0, mu * 1e8 * (number - 1) / 3], rel=1e-9)
    assert table["deaths"].isna().all()


def test_every_boundary_point_of_random_competitors():
    random = np.random.default_rng(2)
    names = list("abcd")
    dynamics = {i: f"{i}*(1 - {' - '.join(f'{i}{j}*{j}' for j in names)})" for i in names}
    problem = model(dict.fromkeys(names, 1), dynamics, **{i + j: 1 for i in names for j in names})
    for _ in range(5):
        matrix = random.uniform(0.1, 1.2, (4, 4)) + 0.4 * np.eye(4)
        expected = []
        for present in map(np.flatnonzero, np.ndindex(2, 2, 2, 2)):
            x = np.zeros(4)
            x[present] = np.linalg.solve(matrix[np.ix_(present, present)], np.ones(len(present)))
            expected += [tuple(x)] * bool((x >= 0).all())
        found = points(
            problem.with_values(**dict(zip(problem.parameters, matrix.flat, strict=True)))
        )
        order = np.lexsort(found.round(9).T[::-1])
        assert found[order] == approx(np.array(sorted(expected)), abs=1e-9)


def test_a_backward_bifurcation_has_two_endemic_branches_below_threshold():
    problem = model({"I": 0.01}, {"I": "beta*(1 + 3*I)*(1 - I)*I - I"}, "I", beta=1)
    table = hcvopt.bifurcation(problem, "beta", [0.5, 0.8, 0.9, 1.5])
    assert list(table.index) == [0.5, 0.8, 0.8, 0.8, 0.9, 0.9, 0.9, 1.5, 1.5]
    assert list(table.loc[0.8, "I"]) == approx([0, 1 / 6, 1 / 2])
    assert list(table.loc[0.8, "stability"]) == ["stable", "unstable", "stable"]
    assert list(table["branch"]) == [0, 0, 1, 2, 0, 1, 2, 0, 2]


def test_a_control_can_be_scanned():
    problem = hcvopt.load("sunday-vital")
    table = hcvopt.bifurcation(problem, "educate", [0, 0.55, 0.6])  # R0 is 1 at 0.571.
    stable = table[table["stability"] == "stable"]
    assert list(stable["kind"]) == ["endemic", "endemic", "disease-free"]


def test_a_model_may_have_none():
    problem = model({"x": 1}, {"x": "1 + a*x"}, a=1)
    assert hcvopt.equilibria(problem).empty
    assert list(hcvopt.bifurcation(problem, "a", [-0.5, 1])["x"]) == approx([2])


@pytest.mark.parametrize(
    ("parameter", "values", "message"),
    [
        ("alpah", [1], "Did you mean 'alpha'"),
        ("horizon", [1], "do not depend"),
        ("u", [0, 2], "outside"),
        ("alpha", [], "at least one"),
        ("alpha", [np.nan], "NaN"),
    ],
)
def test_refusals(parameter, values, message):
    with pytest.raises(ProblemError, match=message):
        hcvopt.bifurcation(hcvopt.load("tresna"), parameter, values)


def test_a_marginal_branch_is_not_drawn_as_unstable():
    closed = hcvopt.Problem(
        horizon=1,
        states={"S": 0.99, "I": 0.01, "R": 0},
        parameters={"beta": 2},
        dynamics={"S": "-beta*S*I", "I": "beta*S*I - I", "R": "I"},
        epidemic={"infected": ["I"], "new_infections": {"I": "beta*S*I"}},
    )
    (panel,) = hcvopt.plot_bifurcation(hcvopt.bifurcation(closed, "beta", [0.5, 0.6, 2, 3])).axes
    assert [text.get_text() for text in panel.get_legend().get_texts()] == ["unstable", "marginal"]

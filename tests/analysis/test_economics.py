"""Discounted costs and effects, against closed forms."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import hcvopt
from hcvopt import ModelWarning, ProblemError, SolveError

CURE = hcvopt.Problem(
    horizon=10,
    states={"I": 1e8},
    parameters={"price": 50, "r": 0.03, "relapse": 0},
    controls={"u": [0, 1]},
    dynamics={"I": "relapse*I^2 - u*I"},
    objective={"running": "I + 1e8*u^2"},
    economics={
        "effect": "1e8 - 0.2*I",
        "costs": {"drugs": "price*u*I", "care saved": "-3*(1e8 - I)"},
        "discount": "r",
    },
    strategies={"none": {}, "half": {"u": 0.5}},
)


def exact(u, price=50, r=0.03):
    everyone, ill = (1e8 * -np.expm1(-10 * rate) / rate for rate in (r, r + u))
    drugs, saved = price * u * ill, -3 * (everyone - ill)
    return np.transpose([drugs + saved, everyone - 0.2 * ill, drugs, saved])


@pytest.mark.filterwarnings("error")
def test_components_and_totals():
    table = hcvopt.evaluate_strategies(CURE).set_index("strategy")
    assert list(table.columns) == ["cost", "effect", "cost_drugs", "cost_care saved"]
    assert table.to_numpy() == approx(np.array([exact(0), exact(0.5)]), rel=1e-9, abs=1e-3)


def test_discounting_follows_time_although_a_parameter_is_called_t():
    problem = CURE.replace(parameters={**CURE.parameters, "t": 2})
    assert hcvopt.evaluate_strategies(problem, "half")["cost"].item() == approx(exact(0.5)[0])


def test_strategies_are_names_levels_tables_or_solutions():
    half = hcvopt.simulate(CURE, "half")
    for given in ("half", ["half"], {"a": half}, pd.DataFrame({"strategy": ["a"], "u": [0.5]})):
        assert hcvopt.evaluate_strategies(CURE, given)["cost"].item() == approx(exact(0.5)[0])


def test_an_optimal_policy_costs_what_its_objective_says():
    problem = CURE.replace(economics={"effect": "-I", "costs": {"effort": "1e8*u^2"}})
    best = hcvopt.solve(problem)
    row = hcvopt.evaluate_strategies(problem, {"optimal": best}).iloc[0]
    assert row["cost"] - row["effect"] == approx(best.objective, rel=2e-6)


def test_draws_run_on_the_batch_kernels():
    draws = hcvopt.latin_hypercube({"price": (10, 90), "r": (0.01, 0.05)}, 40)
    with ThreadPoolExecutor(1) as executor:
        table = hcvopt.evaluate_strategies(CURE, None, draws, executor=executor)
    half = table[table["strategy"] == "half"].set_index("draw").drop(columns="strategy")
    expected = exact(0.5, draws["price"], draws["r"])
    assert half.to_numpy() == approx(expected, rel=1e-7, abs=100)
    gain = 20 * (expected[:, 1] - exact(0, 0, draws["r"])[:, 1]) - expected[:, 0]
    result = hcvopt.acceptability(table, 20)
    assert 0 < result.curves.loc[20, "half"] == np.mean(gain > 0) < 1
    assert result.frontier.loc[20, "evpi"] == approx(gain.clip(0).mean() - max(0, gain.mean()))


def test_a_draw_that_fails_under_one_strategy_is_dropped_for_all():
    with pytest.warns(ModelWarning, match="1 of 2 draws"):
        table = hcvopt.evaluate_strategies(CURE, draws={"relapse": [2e-9, 0]})
    assert list(table["draw"]) == [1, 1]
    with pytest.raises(SolveError, match="Strategy 'none'"):
        hcvopt.evaluate_strategies(CURE.with_values(relapse=2e-9))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((CURE.replace(economics={}),), "economics.costs: missing"),
        ((CURE.replace(strategies={}),), "give some by name"),
        ((CURE, ["halve"]), "Did you mean 'half'"),
        ((CURE, {"double": {"u": 2}}), "Strategy 'double'.*outside"),
        ((CURE, None, {"u": [0.1]}), "is a control"),
        ((CURE, None, {"prize": [1]}), "prize"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ProblemError, match=message):
        hcvopt.evaluate_strategies(*arguments)


@pytest.mark.parametrize("header", ["strategy", "Option"])
def test_text_in_a_table_of_strategies_names_them_or_is_a_remark(header):
    table = pd.DataFrame({header: ["a"], "u": [0.5], "Remarks": ["checked"]})
    (row,) = hcvopt.evaluate_strategies(CURE, table).itertuples()
    assert (row.strategy, row.cost) == ("a", approx(exact(0.5)[0]))
    with pytest.raises(ProblemError, match="number 1 has no name"):
        hcvopt.evaluate_strategies(CURE, table.assign(**{header: ""}))
    with pytest.raises(ProblemError, match="'v' is not a control"):
        hcvopt.evaluate_strategies(CURE, table.assign(v=1.0))

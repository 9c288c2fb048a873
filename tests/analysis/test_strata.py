"""The analyses on a model with strata, flows, a start year, a decision and derived values."""

import numpy as np
import pandas as pd
import pytest

import hcvopt
from hcvopt import Problem

MIXING = np.array([[3.0, 1], [0.5, 2]])
RADIUS = np.abs(np.linalg.eigvals(MIXING)).max()
SIS = {
    "start_time": 2025,
    "horizon": 2030,
    "indices": {"age": ["young", "old"], "stage": ["early", "late"]},
    "states": {"S[age]": "N - sum(I, stage)", "I[age, stage]": 5},
    "parameters": {"m[age, age']": MIXING, "N": 1000, "years": 0.5, "gamma": "1/years", "b": 1},
    "decisions": {"cover": [0, 1]},
    "controls": {"treat[age]": [0, 3]},
    "flows": {
        "infection": {
            "from": "S",
            "to": "I[early]",
            "rate": "b*(1 - cover)*sum(m*I[age'], age', stage)/N",
        },
        "progress": {"from": "I", "to": "I[stage + 1]", "rate": 1},
        "recovery": {"from": "I", "to": "S", "rate": "gamma + treat - 0.1"},
        "death": {"from": "*", "rate": 0.1},
        "birth": {"to": "S", "amount": "0.1*N"},
    },
    "objective": {"running": "sum(I) + 50*sum(treat^2) + 900*cover^2"},
    "epidemic": {"infected": ["I"], "new_infections": {"I": "infection"}},
    "economics": {"costs": {"care": "sum(S) + sum(I)"}, "effect": "sum(I)", "discount": 0.03},
    "strategies": {"none": {}, "all": {"treat": 3, "cover": 0.5}},
}


@pytest.fixture(scope="module")
def sis():
    return Problem(**SIS)


def test_r0_takes_whole_names_and_decisions(sis):
    found = hcvopt.next_generation(sis)
    assert dict(found.strains) == pytest.approx({"I": RADIUS / 2})
    assert hcvopt.r0(sis, "all") == pytest.approx(RADIUS / 10)
    assert hcvopt.r0(sis, {"treat": 1}, disease_free={"S": "N/2"}) == pytest.approx(RADIUS / 6)
    assert list(found.elasticities[["years", "gamma", "b"]]) == pytest.approx([1, -1, 1], rel=1e-6)
    assert found.elasticities.filter(like="m[").sum() == pytest.approx(1, rel=1e-6)


def test_time_is_in_the_users_years(sis):
    fading = {"from": "S", "to": "I[early]", "rate": "sum(m*I[age'], age', stage)/N/(t - 2024)"}
    problem = sis.replace(flows=SIS["flows"] | {"infection": fading})
    assert hcvopt.r0(problem, time=2028) == pytest.approx(RADIUS / 8)
    rare = hcvopt.effective_number(hcvopt.simulate(problem.with_values(I=1e-6)))
    assert rare.to_numpy() == pytest.approx(RADIUS / 2 / (rare.index.to_numpy() - 2024), rel=1e-6)


def test_the_endemic_equilibrium_is_the_steady_start(sis):
    table, steady = hcvopt.equilibria(sis), hcvopt.simulate(sis.replace(steady_start=True))
    assert list(table["kind"]) == ["disease-free", "endemic"]
    assert list(table.iloc[1, :6]) == pytest.approx(list(steady.states.iloc[0]))
    assert hcvopt.effective_number(steady).to_numpy() == pytest.approx(1)
    scan = hcvopt.bifurcation(sis, "treat", [0, 3])
    assert list(scan.index[scan["kind"] == "endemic"]) == [0]


def test_sensitivity_varies_inputs_and_lets_formulas_follow(sis):
    study = hcvopt.sensitivity(sis, "R0", {"years": (0.4, 0.6), "m": (1, 2)}, samples=12)
    expected = 2 * study.samples["m"] * study.samples["years"]
    assert list(study.values["R0"]) == pytest.approx(list(expected))
    study = hcvopt.sensitivity(sis, "gamma*(t - 2025)", samples=12, times=[2027])
    assert "gamma" not in study.samples
    assert list(study.values[2027]) == pytest.approx(list(2 / study.samples["years"]))


@pytest.mark.parametrize("steady", [False, True])
def test_accounts_are_discounted_from_the_start_and_no_flow_drains_them(sis, steady):
    table = hcvopt.evaluate_strategies(sis.replace(steady_start=steady))
    assert list(table["cost"]) == pytest.approx([2000 * (1 - np.exp(-0.15)) / 0.03] * 2)
    assert table["effect"][1] < table["effect"][0] / 5


def test_bounds_that_are_formulas_move_in_batches_and_gradients():
    problem = Problem(
        horizon=2,
        states={"x": 0},
        parameters={"k": 0.25, "cap": "2*k", "least": 1},
        controls={"u": [0, "cap"]},
        decisions={"d": ["least", 5]},
        dynamics={"x": "u"},
        objective={"running": "(u - 1)^2 + d^2"},
    )
    assert list(hcvopt.solve(problem).gradient[["k", "least"]]) == pytest.approx([-4, 4], rel=1e-4)
    fixed = problem.replace(decisions={}, parameters={"k": 0.25, "cap": "2*k", "d": 0})
    rows = hcvopt.solve_batch(fixed, pd.DataFrame({"k": [0.1, 0.4]}))
    assert list(rows["objective"]) == pytest.approx([1.28, 0.08], rel=1e-5)


def test_imported_cases_are_not_counted_as_caused():
    problem = Problem(
        horizon=1,
        states={"S": 60, "I": 40},
        flows={
            "infection": {"from": "S", "to": "I", "rate": "(0.1 + 3*I/(S + I))/2"},
            "recovery": {"from": "I", "to": "S", "rate": 1},
        },
        epidemic={"infected": "I", "new_infections": {"I": "infection"}},
    )
    assert hcvopt.effective_number(hcvopt.simulate(problem)).iloc[0] == pytest.approx(0.9)


def test_many_strata_have_the_equilibria_of_their_sum():
    """Reinfection that grows with prevalence: i = 0, or 4*(1 - i)*(0.1 + i) = 1."""
    problem = Problem(
        horizon=1,
        indices={"region": list(range(15))},
        states={"S[region]": 0.95, "I[region]": 0.05},
        definitions={"i": "sum(I)/15"},
        flows={
            "infection": {"from": "S", "to": "I", "rate": "4*i*(0.1 + i)"},
            "recovery": {"from": "I", "to": "S", "rate": 1},
        },
        epidemic={"infected": "I", "new_infections": {"I": "infection"}},
    )
    with pytest.warns(hcvopt.ModelWarning, match="some may be missing"):
        table = hcvopt.equilibria(problem)
    assert list(table["I[7]"]) == pytest.approx([0, *sorted(np.roots([4, -3.6, 0.6]))])
    assert list(table["stability"]) == ["stable", "unstable", "stable"]

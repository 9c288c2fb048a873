import json
import math
import pickle
import re

import casadi as ca
import numpy as np
import pytest

import hcvopt
from hcvopt import Problem, ProblemError
from hcvopt.model import description
from hcvopt.model.problem import derivation_of, periods_for, slot_of, value_vector
from hcvopt.model.toml import as_toml, parse_toml

PLAN = {
    "start_time": 2025,
    "horizon": 2035,
    "periods": 10,
    "states": {"S": "N*(1 - cover) - I", "I": 10},
    "parameters": {"beta": "R*gamma", "gamma": "1/days", "days": 4, "R": 2, "N": 1000},
    "decisions": {"cover": [0.1, 0.9]},
    "controls": {"u": [0.2, 1]},
    "inputs": {"season": {"times": [2020, 2030], "values": [1, 3]}},
    "definitions": {"cases": "season*beta*(1 - u)*S*I/N"},
    "dynamics": {"S": "-cases", "I": "cases - gamma*I"},
    "objective": {"running": "exp(2025 - t)*(I + u^2)"},
    "constraints": {
        "path": ["I <= 2*initial(I)"],
        "at": {2030.5: ["cases ≤ 0.2*initial(cases)"], 2030: "I <= initial( I )"},
        "per_period": ["u*S <= 100*cover"],
    },
}


@pytest.fixture(scope="module")
def plan():
    return Problem(**PLAN)


def by_name(problem, values=None):
    values = value_vector(problem) if values is None else values
    return dict(zip([*problem.graph.slot_names, "duration"], values, strict=True))


def test_the_value_vector_holds_what_is_derived(plan):
    values = by_name(plan)
    assert (values["gamma"], values["beta"], values["cover"], values["S"]) == (0.25, 0.5, 0.1, 890)
    assert values["initial(cases)"] == pytest.approx(2 * 0.5 * 0.8 * 890 * 10 / 1000)
    assert (values["initial(I)"], values["duration"]) == (10, 10)
    assert len(plan.graph.initials) == 2
    assert float(ca.substitute(plan.graph.lower("t"), plan.graph.t, 1)) == 2026


def test_constraints_are_of_three_kinds(plan):
    assert [(c.kind, c.per_period, c.time, c.label) for c in plan.graph.constraints] == [
        ("integral", True, None, "per_period: u*S <= 100*cover"),
        ("terminal", False, 5, "at 2030: I <= initial( I )"),
        ("terminal", False, 5.5, "at 2030.5: cases ≤ 0.2*initial(cases)"),
        ("path", False, None, "path: I <= 2*initial(I)"),
    ]
    dated = plan.graph.constraints[2]
    assert (dated.left_text, dated.right_text) == ("cases", "0.2*initial(cases)")


def test_a_constraint_at_the_start_is_one_on_constants(plan):
    graph = plan.replace(constraints={"at": {2025: ["S + u <= 500"]}}).graph
    (start,) = graph.constraints
    assert start.time is None
    assert not ca.depends_on(start.left, ca.vertcat(graph.x, graph.u))


def test_formulas_follow_their_inputs_until_a_number_replaces_them(plan):
    slower = plan.with_values(days=8, horizon=2040)
    assert (slower.parameters["beta"], value_vector(slower)[-1]) == (0.25, 15)
    fixed = plan.with_values(gamma=1).with_values(days=8, R=3)
    assert (fixed.parameters["gamma"], fixed.parameters["beta"]) == (1, 3)
    assert fixed.graph is slower.graph is plan.graph
    assert fixed.to_dict()["parameters"]["gamma"] == 1
    assert by_name(pickle.loads(pickle.dumps(fixed))) == by_name(fixed)
    assert plan.with_values(gamma=0.25) != plan
    assert plan.replace(parameters={**plan.parameters, "days": 8}) == plan.with_values(days=8)


def test_the_sections_survive(plan):
    steady = plan.replace(steady_start=True, periods=[2026, 2030])
    for problem in (plan, steady):
        assert Problem(**json.loads(json.dumps(problem.to_dict()))) == problem
        assert Problem(**parse_toml(as_toml(problem.to_dict()), "")[0]) == problem
        assert pickle.loads(pickle.dumps(problem)) == problem
    tables = description.tables(plan)
    assert list(tables["Constraints"]["kind"]) == ["per_period", "at 2030", "at 2030.5", "path"]
    assert "1/days" in list(tables["Parameters"]["formula"])
    assert (periods_for(plan), periods_for(plan, 3), periods_for(steady)) == (10, 3, (1, 5))


def test_a_date_with_a_fraction_needs_no_quotes(plan):
    text = 'at = { 2030.5 = ["I <= 1"], 2030.05 = "I <= 2", "2031.5" = ["I <= 3"] }'
    dated = plan.replace(constraints=parse_toml(text, "")[0])
    assert [c.time for c in dated.graph.constraints] == pytest.approx([5.05, 5.5, 6.5])


def test_derivatives_match_differences(plan):
    names = ["days", "gamma", "N", "I"]
    slots = [slot_of(plan, name)[0] for name in names]
    derived, values = derivation_of(plan), value_vector(plan)
    rows = derived.apply(np.tile(values, (3, 1)))
    jacobian = derived.jacobian(rows, slots)
    for column, (name, slot) in enumerate(zip(names, slots, strict=True)):
        up, down = (plan.with_values(**{name: values[slot] + h}) for h in (1e-5, -1e-5))
        slope = (value_vector(up) - value_vector(down)) / 2e-5
        assert jacobian[2, :, column] == pytest.approx(slope, rel=1e-6, abs=1e-7)
    weights = np.random.default_rng(0).normal(size=len(values))
    pulled = derived.pull_back(values, weights)
    assert pulled[slots] == pytest.approx(weights @ jacobian[0])
    staged = derived.formulas.pull_back(values, derived.initials.pull_back(values, weights))
    assert staged == pytest.approx(pulled)


def test_optimisers_see_what_a_decision_moves(plan):
    graph, derived = plan.graph, derivation_of(plan)
    assert {graph.slot_names[slot] for slot in derived.decided} == {"S", "initial(cases)"}
    values = value_vector(plan).copy()
    values[graph.decision_slots] = 0.5
    chosen = ca.Function("f", [ca.vertcat(graph.x, graph.p)], [derived.chosen])
    assert chosen(values[:-1]).full().ravel() == pytest.approx(derived.apply(values)[:-1])
    assert not derivation_of(plan.with_values(S=5)).decided


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"decisions": {"cover": [1, 0]}}, "decisions.cover: the bounds are reversed"),
        ({"horizon": 10}, "to run for 10, write 2035"),
        ({"horizon": 2028}, "constraints.at.2030: 2030 lies outside the horizon, 2025 to 2028"),
        ({"horizon": [2028, 2040]}, "Write horizon = [2030, 2040]"),
        ({"periods": [1, 2]}, "periods: 1 lies outside the horizon"),
        ({"periods": 2.5}, "periods: expected a whole number"),
        ({"steady_start": "yes"}, "steady_start: expected true or false"),
        ({"start_time": 2000}, "inputs.season.times: time runs from 2000"),
        ({"constraints": {"at": {"soon": []}}}, "constraints.at: 'soon' is not a time"),
        ({"constraints": {"per_period": "u <= I"}}, "constraints.per_period[1]: the left side"),
        ({"states": {"S": "t", "I": 1}}, "states.S: an initial state can use only"),
        ({"states": {"S": "I", "I": "S"}}, "states.I: circular definition: I uses S uses I"),
        ({"parameters": PLAN["parameters"] | {"days": "beta"}}, "circular definition"),
        ({"parameters": PLAN["parameters"] | {"R": "I"}}, "parameters.R: a parameter can use"),
        ({"parameters": PLAN["parameters"] | {"days": 0}}, "gamma: 1/days evaluates to inf"),
    ],
)
def test_mistakes_name_the_entry(change, message):
    with pytest.raises(ProblemError, match=re.escape(message)):
        Problem(**PLAN | change)


def test_later_mistakes_name_the_entry(plan):
    with pytest.raises(ProblemError, match=r"constraints.at.2030.5: 2030.5 lies outside"):
        plan.with_values(horizon=2030)
    with pytest.raises(ProblemError, match="one of the decisions"):
        plan.with_values(cover=0.5)
    with pytest.raises(ProblemError, match=r"constraints.per_period: there are no periods"):
        periods_for(plan.replace(periods=None))


@pytest.mark.parametrize("name", ["initial", "sum", "total", "periods", "start_time"])
def test_new_words_stay_free_as_names(name):
    problem = Problem(
        horizon=2, states={"y": 1}, parameters={name: 0.25}, dynamics={"y": f"-[{name}]*y*exp(0)"}
    )
    assert hcvopt.simulate(problem).states["y"].iloc[-1] == pytest.approx(math.exp(-0.5), rel=1e-7)


def test_dependence_is_seen_through_a_step(plan):
    stepped = plan.replace(
        states={"S": "100*step(cover - 0.5)", "I": 1},
        constraints={"path": "I <= 1 + initial(step(u - 0.1))"},
    )
    assert 0 in derivation_of(stepped).decided
    assert by_name(stepped)["initial(step(u-0.1))"] == 1

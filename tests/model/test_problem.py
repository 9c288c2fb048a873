import copy
import math
import pickle
import random
import re
import warnings

import casadi as ca
import numpy as np
import pandas as pd
import pytest

import hcvopt
from hcvopt import ModelWarning, Problem, ProblemError
from hcvopt.model.sections import MAX_STATES

SIS = {
    "horizon": 10,
    "states": {"S": 9, "I": 1},
    "parameters": {"beta": 0.1, "gamma": 0.5},
    "controls": {"u": [0, 1]},
    "definitions": {"new": "beta*(1 - u)*S*I"},
    "dynamics": {"S": "gamma*I - new", "I": "new - gamma*I"},
    "objective": {"running": "I + u^2"},
}


def test_a_problem_cannot_be_changed():
    sections = copy.deepcopy(SIS)
    problem = Problem(**sections)
    sections["states"]["S"] = sections["controls"]["u"][1] = 5
    assert problem == Problem(**SIS)
    with pytest.raises(AttributeError):
        problem.horizon = 5
    with pytest.raises(TypeError, match="with_values"):
        problem.parameters["beta"] = 1
    with pytest.raises(TypeError):
        problem.states.update(S=1)


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))]
)
def test_copies_are_equal_and_share_the_graph(clone):
    problem = hcvopt.load("abdullahi").with_values(beta=0.2, horizon=(10, 20))
    other = clone(problem)
    assert other == problem
    assert hash(other) == hash(problem)
    assert other.to_dict() == problem.to_dict()
    assert other.graph is problem.graph


def test_with_values_leaves_the_original_alone():
    problem = Problem(**SIS)
    other = problem.with_values(beta=np.float32(0.5), S=np.int64(3), horizon=7)
    assert (other.parameters["beta"], other.states["S"], other.horizon) == (0.5, 3, 7)
    assert other.graph is problem.graph
    assert other != problem == Problem(**SIS)
    assert other.with_values(beta=0.1, S=9, horizon=10) == problem


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"bta": 1}, "Did you mean 'beta'?"),
        ({"u": 1}, "one of the controls"),
        ({"beta": math.nan}, "NaN"),
        ({"beta": "1"}, "expected a number"),
        ({"beta": True}, "expected a number"),
        ({"S": 10**400}, "must be finite"),
        ({"horizon": 0}, "must be positive"),
    ],
)
def test_with_values_refuses(values, message):
    with pytest.raises(ProblemError, match=re.escape(message)):
        Problem(**SIS).with_values(**values)


def test_a_changed_value_is_no_longer_the_papers():
    paper = hcvopt.load("tresna")
    changed = paper.with_values(mu=0.5, r=paper.parameters["r"])
    assert changed.sources["parameters.mu"]["status"] == "changed"
    assert changed.sources["parameters.r"]["status"] == "paper"
    assert paper.sources["parameters.mu"]["status"] == "paper"
    edited = paper.replace(dynamics={**paper.dynamics, "R": "0"})
    assert edited.sources["dynamics.R"]["status"] == "changed"
    assert edited.sources["dynamics.S"] == paper.sources["dynamics.S"]


def test_replace_leaves_behind_what_no_longer_fits():
    paper = hcvopt.load("tresna")
    narrower = paper.replace(controls={"u": [0, 0.5], "v": [0, 1]})
    assert list(narrower.strategies) == ["none", "education"]
    assert "strategies.full" not in narrower.sources
    assert paper.replace().to_dict() == paper.to_dict()
    with pytest.raises(ProblemError, match="outside"):
        paper.replace(strategies={"double": {"u": 2}})


NAMES = "lambda E N I gamma pi t self exp min horizon β β̂ 感染 दर __class__ None np x_0"


@pytest.mark.parametrize("name", NAMES.split())
def test_any_identifier_is_the_users(name):
    problem = Problem(
        horizon=2, states={"y": 1}, parameters={name: 1}, dynamics={"y": f"-{name}*y*exp(0)"}
    )
    run = hcvopt.simulate(problem.with_values(**{name: 0.25}))
    assert run.states["y"].iloc[-1] == pytest.approx(math.exp(-0.5), rel=1e-7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"paramters": {}}, "paramters: unknown key. Did you mean 'parameters'?"),
        ({"objective": {"runing": "I"}}, "objective.runing: unknown key. Did you mean 'running'?"),
        ({"objective": {"sense": "best"}}, "objective.sense: expected minimize or maximize"),
        ({"objective": {"terminal": "u"}}, "objective.terminal: cannot depend on a control"),
        (
            {"constraints": {"terminal": ["I <= 1", "S <= 1", "u <= 1", "u*I <= 1"]}},
            "constraints.terminal[3]: cannot depend on a control",
        ),
        (
            {"constraints": {"integral": ["u <= beta", "u <= I", "u <= t"]}},
            "constraints.integral[2]: the left side is integrated",
        ),
        ({"dynamics": {"S": abs, "I": "0"}}, "dynamics.S: expected a formula as text"),
        ({"horizon": None}, "horizon: missing"),
        ({"horizon": [5, 1]}, "horizon: the bounds are reversed"),
        ({"dynamics": {"S": "0"}}, "states.I: this state has no equation"),
        ({"dynamics": {"S": "0", "i": "0"}}, "dynamics.i: 'i' is not a state. Did you mean 'I'?"),
        ({"parameters": {"S": 1}}, "parameters.S: this name is used twice, also in states"),
        ({"parameters": {"μ": 1, "\u00b5": 2}}, "used twice"),
        ({"parameters": pd.Series([1, 2], ["a", "a"])}, "parameters.a: this name is used twice"),
        ({"parameters": {"a b": 1}}, "'a b' cannot be a name"),
        ({"definitions": {"new": "old", "old": "2*new"}}, "circular definition"),
        ({"controls": {"u": [1, 0]}}, "controls.u: the bounds are reversed. Did you mean [0, 1]?"),
        ({"controls": {"u": 1}}, "controls.u: expected [low, high]"),
        ({"states": {"S": math.nan, "I": 1}}, "states.S: NaN"),
        ({"constraints": {"path": ["I <= 1", "J <= 1"]}}, "constraints.path[2], column 1"),
        ({"epidemic": {"infected": ["i"]}}, "'i' is not a state. Did you mean 'I'?"),
        ({"strategies": {"all": {"u": 2}}}, "strategies.all.u: 2 is outside [0, 1]"),
        ({"inputs": {"w": {"times": [0, 0], "values": [1, 2]}}}, "inputs.w.times: must increase"),
        ({"states": {f"x{i}": 0 for i in range(MAX_STATES + 1)}}, "exceed the limit"),
    ],
)
def test_mistakes_name_their_place(change, message):
    with pytest.raises(ProblemError, match=re.escape(message)):
        Problem(**SIS | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"parameters": {"beta": 1, "gamma": 1, "mu": 1}}, "parameters.mu: no expression uses it"),
        ({"controls": {"u": [0, 1], "v": [0, 1]}}, "controls.v: no expression uses it"),
        (
            {
                "controls": {"u": [0, 1], "v": [0, 1]},
                "definitions": {**SIS["definitions"], "cured": "rate*I", "rate": "v*gamma"},
            },
            "controls.v: only unused definitions use it",
        ),
        ({"horizon": [0, 50]}, "For time from 0 to 50, write horizon = 50"),
        ({"sources": {"parameters.bta": "paper"}}, "Did you mean 'parameters.beta'"),
    ],
)
def test_likely_mistakes_are_warned_of(change, message):
    with pytest.warns(ModelWarning, match=message):
        Problem(**SIS | change)


@pytest.mark.filterwarnings("error")
def test_a_name_is_used_through_a_chain_of_definitions():
    chain = {"a": "b", "c": "k", "b": "c"}
    Problem(horizon=1, states={"x": 1}, parameters={"k": 1}, definitions=chain, dynamics={"x": "a"})


def test_a_greek_letter_is_suggested_for_its_name():
    greek = Problem(horizon=1, states={"x": 1}, parameters={"γ": 1}, dynamics={"x": "-γ*x"})
    with pytest.raises(ProblemError, match="Did you mean 'γ'"):
        greek.with_values(gamma=2)


def test_many_constraints_are_checked_together(monkeypatch):
    tests, depends_on = [], ca.depends_on
    monkeypatch.setattr(ca, "depends_on", lambda *pair: tests.append(pair) or depends_on(*pair))
    limits = [f"I <= {i}" for i in range(500)]
    Problem(**SIS | {"constraints": {"integral": limits, "terminal": limits}})
    assert len(tests) == 2


def test_fuzzed_sections_raise_only_problem_error():
    generator = random.Random(0)
    odd = [
        None,
        True,
        -1,
        0,
        1e308,
        math.inf,
        10**5000,
        1j,
        "",
        "S",
        b"S",
        [],
        [[]],
        ["I"],
        {},
        {1},
    ]
    odd += [{1: 2}, {"S": None}, {"S": [1, 2]}, np.zeros((2, 2)), np.array(1.0), pd.Series([1.0])]
    odd += [object(), range(10**12), pd.DataFrame({"S": [1]}), np.array("S")]
    sections = hcvopt.load("tresna").to_dict() | {"inputs": {"w": {"times": [0], "values": [1]}}}
    refused = 0
    for _ in range(600):
        holder = damaged = copy.deepcopy(sections)
        key = generator.choice(list(holder))
        while isinstance(holder[key], dict) and generator.random() < 0.7:
            holder = holder[key]
            key = generator.choice(list(holder))
        holder[key] = generator.choice(odd)
        try:
            with warnings.catch_warnings(action="ignore", category=ModelWarning):
                Problem(**damaged)
        except ProblemError:
            refused += 1
    assert 400 < refused < 600


def test_a_notebook_shows_the_model_and_text_stays_text():
    page = Problem(**SIS, description="<script>1</script> $1 or $2")._repr_html_()
    assert "gamma*I - new" in page
    assert "&lt;script&gt;" in page
    assert "<script>" not in page
    assert "$1 or $" not in page

import json
import pickle
import re

import casadi as ca
import numpy as np
import pandas as pd
import pytest

import hcvopt
from hcvopt import Problem, ProblemError
from hcvopt.model.toml import as_toml, parse_toml
from hcvopt.solvers.simulation.lowering import core_of
from hcvopt.solvers.trajectories.sampling import evaluate

AGES = ["0-14", "15-64", "65+"]
MIXING = np.array([[5.0, 2, 1], [3, 7, 4], [0, 6, 8]])
S = np.array([[10.0, 20, 30], [40, 50, 60]])
MODEL = {
    "horizon": 2,
    "indices": {"risk": ["low", "high"], "age": AGES},
    "states": {"S[risk, age]": S, "I[risk, age]": "S/10", "dead": 0},
    "parameters": {"mixing[age, age']": MIXING, "mu[age]": [0.1, 0.2, 0.4], "cap[risk]": [1, 2]},
    "controls": {"treat[risk]": [0, "cap"]},
    "definitions": {"force": "sum(mixing*I[age'], age', risk)/1000"},
    "flows": {
        "infection": {"from": "S", "to": "I", "rate": "force"},
        "cure": {"from": "I", "to": "S[low]", "rate": "treat + 1"},
        "birth": {"to": "S[0-14]", "amount": 3},
        "ageing": {"from": "*[age]", "to": "*[age + 1]", "rate": "1/20"},
        "death": {"from": ["S", "I"], "to": "dead", "rate": "mu"},
    },
    "dynamics": {"I[high]": "mu"},
}


@pytest.fixture(scope="module")
def model():
    return Problem(**MODEL)


def changed(**sections):
    merged = {key: MODEL.get(key, {}) | entries for key, entries in sections.items()}
    return Problem(**MODEL | merged)


def at_start(problem, *formulas):
    core = core_of(problem)
    return evaluate(core, formulas, 0, core.x0, core.rest)


def test_flows_give_the_equations_that_one_would_write(model):
    graph, core = model.graph, core_of(model)
    rates = ca.Function("f", [graph.x, graph.u, graph.p], [graph.rates])(core.x0, [1, 2], core.p)
    ill, mu = S / 10, np.array([0.1, 0.2, 0.4])
    infection, cure = S * (MIXING @ ill.sum(axis=0)) / 1000, ill * [[2], [3]]
    ageing = np.array([[-1, 1, 0], [0, -1, 1], [0, 0, 0]]) / 20
    dS = -infection + [[1], [0]] * cure.sum(axis=0) + [3, 0, 0] + S @ ageing - mu * S
    dI = infection - cure + ill @ ageing - mu * ill + [[0], [1]] * mu
    expected = [*dS.ravel(), *dI.ravel(), (mu * (S + ill)).sum()]
    assert rates.full().ravel() == pytest.approx(expected)
    assert list(model.states)[2:4] == ["S[low,65+]", "S[high,0-14]"]


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("S[65+, high]", 60),
        ("mu*S", S * [0.1, 0.2, 0.4]),
        ("mu*cap", np.outer([1, 2], [0.1, 0.2, 0.4])),
        ("(S + 1)[high]", S[1] + 1),
        ("sum(S, age)", S.sum(axis=1)),
        ("mixing[0-14, 15-64]", 2),
        ("mixing[age, 0-14]", MIXING[:, 0]),
        ("mixing - mixing[age', age]", MIXING - MIXING.T),
        ("min(S, 25*cap)", np.minimum(S, [[25], [50]])),
        ("ageing", 1.1 * S / 20 * [1, 1, 0]),
        ("sum(birth)", 6),
    ],
)
def test_formulas_match_operands_by_index(model, formula, expected):
    assert at_start(model, formula) == pytest.approx(np.ravel(expected))


def test_flows_need_no_indices():
    flows = {"decay": {"from": "A", "to": "B", "rate": 2}}
    end = hcvopt.simulate(Problem(horizon=1, states={"A": 1, "B": 0}, flows=flows)).states.iloc[-1]
    assert list(end) == pytest.approx([np.exp(-2), 1 - np.exp(-2)], rel=1e-6)


def test_a_constraint_holds_in_each_cell():
    problem = changed(constraints={"path": ["sum(I, age) <= 2*initial(sum(S, age))"]})
    low, high = problem.graph.constraints
    assert low.label == "path: sum(I, age) <= 2*initial(sum(S, age)) [low]"
    assert at_start(problem, high.left_text, high.right_text) == pytest.approx([15, 300])


def test_values_go_to_a_cell_or_a_whole_name(model):
    copy = model.with_values(
        **{"S[15-64, high]": 7, "S": 1, "mu": {"65+": 3, "0-14": 1, "15-64": 2}}
    )
    assert at_start(copy, "S", "sum(I)", "mu") == pytest.approx([1, 1, 1, 1, 7, 1, 1.2, 1, 2, 3])
    wider = model.with_values(cap=[3, 4])
    assert wider.controls == {"treat[low]": (0, 3), "treat[high]": (0, 4)}
    assert list(core_of(wider).bounds[1]) == [3, 4]
    assert wider.graph is copy.graph is model.graph


def test_the_sections_survive(model):
    turned = changed(parameters={"m[age', age]": MIXING}, definitions={"force": "sum(m*I, age')"})
    for problem in (model, model.with_values(**{"I[low, 65+]": 5}), turned):
        assert Problem(**json.loads(json.dumps(problem.to_dict()))) == problem
        assert Problem(**parse_toml(as_toml(problem.to_dict()), "")[0]) == problem
        assert pickle.loads(pickle.dumps(problem)) == problem
        assert problem.replace(states=problem.states, parameters=problem.parameters) == problem
        assert problem.replace(controls=problem.controls) == problem
    assert model.to_dict()["states"] == MODEL["states"] | {"S[risk, age]": S.tolist()}


WIDE = pd.DataFrame(S, pd.Index(["low", "high"], name="risk"), AGES).iloc[::-1, ::-1]
LONG = WIDE.rename_axis(columns="age").stack().rename("people")


@pytest.mark.parametrize(
    "given",
    [WIDE, WIDE.T, WIDE.reset_index(), LONG, LONG.swaplevel(), LONG.reset_index(), WIDE.to_dict()],
)
def test_labelled_input_is_matched_by_label(model, given):
    assert changed(states={"S[risk, age]": given}) == model


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
@pytest.mark.parametrize("table", [WIDE, WIDE.T, LONG.to_frame(), LONG.rename("S").to_frame()])
def test_a_problem_holds_the_values_of_its_tables(model, tmp_path, table, suffix):
    path = tmp_path / f"people{suffix}"
    table.to_csv(path) if suffix == ".csv" else table.to_excel(path, merge_cells=False)
    sections = model.to_dict()
    sections["states"]["S[risk, age]"] = {"file": path.name}
    (tmp_path / "model.toml").write_text(as_toml(sections))
    problem = hcvopt.load(tmp_path / "model.toml")
    path.unlink()
    assert pickle.loads(pickle.dumps(problem)).states == model.states


def test_a_contact_matrix_is_read_with_its_rows_first(model, tmp_path):
    matrix = pd.DataFrame(MIXING, AGES, AGES).iloc[::-1]
    matrix.to_csv(tmp_path / "wide.csv")
    long = matrix.rename_axis(index="age", columns="age'").stack().swaplevel()
    long.to_csv(tmp_path / "long.csv")
    for given in (matrix, long, *({"file": path} for path in tmp_path.iterdir())):
        assert changed(parameters={"mixing[age, age']": given}) == model


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"parameters": {"mu[age]": [1, 2]}}, "mu[age]: expected 3 entries, one for each label of"),
        ({"states": {"S[risk, age]": S.T}}, "of the index risk, but found 3"),
        ({"states": {"S[risk, age]": [1, 2]}}, "expected a list along the index age"),
        ({"parameters": {"mu[age]": [1, None, 2]}}, "mu[age], at 15-64: expected a number"),
        ({"parameters": {"mu[age]": pd.Series([1, 2, 3])}}, "'0' is not a label of the index age"),
        ({"parameters": {"mu[age]": {"0-14": 1}}}, "label '15-64' of the index age has no value"),
        ({"states": {"S[risk, age]": LONG[1:]}}, "S[high,65+] has no value"),
        ({"states": {"S[risk, age]": pd.concat([LONG, LONG])}}, "is given twice"),
        ({"parameters": {"k[sex]": 1}}, "parameters.k[sex]: 'sex' is not an index or a label"),
        ({"parameters": {"k[age, age]": 1}}, "Write its twin as age'"),
        ({"indices": {"dose": ["low"]}}, "dose: the label 'low' already belongs to the index risk"),
        ({"objective": {"running": "sum(I, age)"}}, "running: expected one value, but this still"),
        ({"definitions": {"a": "S[hgh]"}}, "Did you mean 'high'?"),
        ({"definitions": {"a": "mu[high]"}}, "mu lacks the index risk, to which 'high' belongs"),
        ({"definitions": {"a": "sum(mu, risk)"}}, "cannot sum over the index risk"),
        ({"dynamics": {"dead": "mu"}}, "dynamics.dead: this has the index age, which dead lacks"),
        ({"flows": {"f": {"from": "dead", "rate": "mu"}}}, "f.rate: this has the index age, which"),
        ({"flows": {"f": {"from": "dead", "to": "S", "rate": 1}}}, "f.to: S has the index risk"),
        ({"flows": {"f": {"from": "S", "to": "S", "rate": 1}}}, "back to the same cells"),
        ({"flows": {"f": {"from": ["S", "*"], "rate": 1}}}, "f.from: a source is listed twice"),
        ({"flows": {"f": {"to": "S", "rate": 1}}}, "without a source has no rate"),
        ({"flows": {"f": {"from": "S", "rate": "f"}}}, "flows.f.rate: circular definition"),
        ({"states": {"R[risk]": 0}}, "states.R: this state has no equation"),
        ({"controls": {"treat[risk]": [1.5, "cap"]}}, "treat[low]: no number lies within [1.5, 1]"),
        ({"controls": {"treat[risk]": [0, "dead"]}}, "controls.treat: a bound can use only"),
    ],
)
def test_mistakes_name_the_entry_and_the_index(change, message):
    with pytest.raises(ProblemError, match=re.escape(message)):
        changed(**change)


def test_too_many_cells_are_refused_before_any_is_made():
    indices = {index: [f"{index}{i}" for i in range(1000)] for index in "abcd"}
    with pytest.raises(ProblemError, match=r"states.X\[a, b, c, d\]: 1,000,000,000,000 cells"):
        changed(indices=indices, states={"X[a, b, c, d]": 0})
    with pytest.raises(ProblemError, match=r"definitions.z, column 2: 1,000,000 cells"):
        changed(indices=indices, parameters={"x[a]": 1, "y[b]": 1}, definitions={"z": "x*y"})


def test_bounds_and_inputs_come_from_labelled_tables():
    bounds = pd.DataFrame({"high": [2, 1], "low": [0.5, 0]}, ["high", "low"])
    uptake = pd.DataFrame({"high": [3, 4], "low": [1, 2]}, [0, 1])
    sections = {"controls": {"treat[risk]": bounds}, "inputs": {"uptake[risk]": uptake}}
    problem = changed(**sections, dynamics={"S": "uptake*cap"})
    assert problem.controls == {"treat[low]": (0, 1), "treat[high]": (0.5, 2)}
    assert at_start(problem, "uptake") == pytest.approx([1, 3])


def test_no_entry_is_silently_ignored(model):
    with pytest.raises(ProblemError, match=r"states\.S: other entries override it in every cell"):
        model.replace(states={**model.states, "S": 5})


def test_a_new_control_keeps_its_indices(model):
    assert "force[65+]" in model.with_controls(force=(0, 1)).controls
    copy = changed(parameters={"k": 1, "mu[age]": "2*k"})
    with pytest.raises(ProblemError, match="one formula that has all its indices"):
        copy.with_controls(k=(0, 1))

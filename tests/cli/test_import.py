import json
from pathlib import Path

import pytest

import hcvopt
from tests.sbml import writing as w

COST = "I + 5000*(0.3 - beta)^2"


@pytest.fixture
def model(run):
    Path("sir.xml").write_text(w.document(*w.SIR, name="An SIR model"), "utf-8")
    return hcvopt.read_sbml("sir.xml", horizon=60)


def test_the_written_file_is_the_model_and_is_not_overwritten(run, model):
    assert "hcvopt simulate sir.toml" in run("import sir.xml --horizon 60").err
    assert hcvopt.load("sir.toml") == model
    assert "sir.toml" in run("import sir.xml", status=2).err
    assert "the model itself" in run("import sir.xml sir.xml --overwrite", status=2).err
    assert hcvopt.load("sir.toml") == model == hcvopt.read_sbml("sir.xml", horizon=60)


def test_a_refused_model_writes_nothing(run):
    Path("late.xml").write_text(w.document(w.variable("x", 1), w.rate("x", "delay(x, 1)")))
    assert "a delay is not supported" in run("import late.xml", status=2).err
    assert not Path("late.toml").exists()


def test_each_command_poses_the_same_problem(run, model):
    posed = model.with_controls(beta=(0.1, 0.3)).replace(objective={"running": COST})
    noted = run("import sir.xml posed --horizon 60 --control beta=0.1,0.3 --cost", COST).err
    assert "'without intervention' now means beta = 0.1" in noted
    run("import sir.xml --horizon 60")
    run("new copy --from sir.toml --control beta=1/10,0.3 --cost", COST)
    assert hcvopt.load("posed.toml") == posed == hcvopt.load("copy.toml").replace(name=posed.name)
    printed = run("solve sir.toml --json --control beta=0.1,0.3 --cost", COST).out
    best = hcvopt.solve(posed, method="collocation").objective
    assert json.loads(printed)["objective"] == pytest.approx(best, rel=1e-5)
    assert best < hcvopt.simulate(posed, "original").objective


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("import sir.xml --control beta=0.1", "expected beta=LOW,HIGH"),
        ("import sir.xml --control bta=0,1", "Did you mean 'beta'"),
        ("import sir.xml --horizon -1", "must be positive"),
        ("new --control beta=0,1", "Add --from"),
    ],
)
def test_bad_options_are_explained(run, model, line, message):
    assert message in run(line, status=2).err


def test_text_from_the_model_stays_text(run):
    text = "=1+1 $\\oops{$ &lt;script&gt; &quot;&quot;&quot; [/red] \\input{x}"
    elements = w.compartment(), w.species("A", 8, name=text), *w.DECAY[2:]
    Path("odd.xml").write_text(w.document(*elements, name=text), "utf-8")
    run("import odd.xml --horizon 1")
    shown = '=1+1 $\\oops{$ <script> """ [/red] \\input{x}'
    assert hcvopt.load("odd.toml").meanings["A"] == shown
    assert shown in run("show odd.toml").out
    run("simulate odd.toml --out results")
    assert not any("=1+1" in path.read_text("utf-8") for path in Path("results").glob("*.csv"))
    run("report odd.toml --out page.html")
    assert "<script>" not in Path("page.html").read_text("utf-8")

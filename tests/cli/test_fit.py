import json
from pathlib import Path

import pytest
from scipy import stats

import hcvopt
from tests.fits import CASES, FOLDER, fit_case

SCHOOL = FOLDER / "school.toml", FOLDER / "school.csv"
LINE = "fit --estimate beta=0.1,5 --observe in_bed=I --noise poisson"


def test_prints_estimates_and_writes_files_that_other_commands_take(run):
    printed = run(f"{LINE} --estimate gamma=0.05,2 --draws 200 --out out", *SCHOOL)
    row = printed.out.partition("beta")[2].split()[:3]
    assert list(map(float, row)) == pytest.approx([1.689435, 1.659748, 1.719654], rel=1e-5)
    assert "Fitting" in printed.err
    fitted = hcvopt.load("out/fitted.toml")
    assert fitted.parameters["gamma"] == pytest.approx(
        CASES["school_poisson"]["best"]["gamma"], 1e-5
    )
    assert hcvopt.simulate_batch(fitted, "out/draws.csv")["converged"].sum() == 200
    assert Path("out/fit.png").read_bytes().startswith(b"\x89PNG")
    assert "already exists" in run(f"{LINE} --out out", *SCHOOL, status=2).err


def test_a_prior_as_json(run):
    record = json.loads(run(f"{LINE} --json --estimate gamma=norm(0.4,scale=1/100)", *SCHOOL).out)
    found = fit_case("school_poisson", estimate={"beta": (0.1, 5), "gamma": stats.norm(0.4, 0.01)})
    assert [row["estimate"] for row in record["estimates"]] == pytest.approx(list(found.values))
    assert record["log_likelihood"] == pytest.approx(found.log_likelihood)


def test_columns_observe_their_own_names_under_a_control(run):
    Path("m.toml").write_text(
        'horizon = 9\ntime_unit = "day"\nstates = { x = 0 }\nparameters = { a = 1 }\n'
        'controls = { u = [0, 9] }\ndynamics = { x = "a + u" }\n'
    )
    Path("d.csv").write_text("date;x\n2024-01-02;5,5\n2024-01-05;22\n")
    line = "fit m.toml d.csv --estimate a=0,10 --control u=2 --origin 2024-01-01 --json"
    assert json.loads(run(line).out)["estimates"][0]["estimate"] == pytest.approx(3.5)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit", "name what to estimate"),
        ("fit --estimate beta=0.1,5", "the column 'in_bed' is not a state"),
        ("fit --estimate beta", "expected NAME=VALUE"),
        (f"{LINE} --estimate beta=1,2", "'beta' is given twice"),
        (f"{LINE} --estimate gamma=nrom(1,2)", "no continuous distribution 'nrom'"),
        (f"{LINE} --estimate gamma=lognorm()", "lognorm takes s, loc, scale"),
        (f"{LINE} --draws -1", "--draws: expected a whole number"),
    ],
)
def test_bad_input(run, line, message):
    assert message in run(line, *SCHOOL, status=2).err

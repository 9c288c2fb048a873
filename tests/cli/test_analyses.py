"""hcvopt analyze, icer and reproduce."""

from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

from tests.cli.test_commands import CASES, strict, words

SEASONAL = """\
horizon = 10
states = { I = 0.1 }
parameters = { beta = 2 }
dynamics = { I = "beta*(1 + cos(t))*(1 - I)*I - I" }
epidemic = { infected = ["I"], new_infections = { I = "beta*(1 + cos(t))*(1 - I)*I" } }
"""


def test_analyze(run):
    result = strict(run("analyze tresna --strategy treatment --control v=1 --json"))
    assert result["r0"] == approx(16.530349)
    assert result["elasticities"]["alpha"] == approx(1)
    assert [point["stability"] for point in result["equilibria"]] == ["unstable", "stable"]
    assert result["equilibria"][0]["eigenvalues"][0]["real"] == approx(0.202 * 15.530349)


def test_analyze_says_when_there_is_no_r0_and_how_to_get_one(run):
    assert "--disease-free S=VALUE" in run("analyze shah").out
    assert strict(run("analyze shah --json"))["r0"] is None
    assert "R0 0.7792319" in words(run("analyze shah --disease-free S=B/mu").out)
    assert "epidemic.infected: missing" in run("analyze", CASES / "sis-treatment.toml").out


def test_analyze_a_seasonal_model(run):
    Path("m.toml").write_text(SEASONAL)
    assert "--time 0" in run("analyze m.toml", status=2).err
    assert strict(run("analyze m.toml --time 0 --json"))["r0"] == approx(4)
    numbers = strict(run("analyze m.toml --effective --json"))["effective_number"]
    assert numbers[0]["effective number"] == approx(3.6)


def test_analyze_writes_what_was_asked_for_and_overwrites_nothing(run):
    line = "analyze tresna --scan alpha=0.001,0.003,3 --prcc U --vary mu --vary eta=0,0.1 --out o"
    text = words(run(line, "--control", "v=1", "--samples", 50, "--format", "svg").out)
    assert "PRCC with U at the horizon" in text
    assert "disease-free stable 0.001 0.002" in text
    assert list(pd.read_csv("o/prcc.csv")["input"]) == ["mu", "eta"]
    plots = {path.stem for path in Path("o").glob("*.svg")}
    assert plots == {"bifurcation", "elasticities", "prcc", "prcc-over-time"}
    assert "already exists" in run(line, status=2).err


def test_icer_of_a_problem_with_strategies_from_a_file(run):
    Path("s.csv").write_text("Strategy;Screen\nnothing;0,0\nB;1,0\n")
    rows = strict(run("icer abdullahi --strategies s.csv --json"))["strategies"]
    assert (rows[1]["icer"], rows[1]["verdict"]) == (approx(7.539, 1e-4), "highly cost-effective")
    assert "extendedly dominated" in words(run("icer abdullahi").out)


def test_icer_draws_can_be_read_back(run):
    first = strict(run("icer abdullahi --vary beta --samples 20 --wtp 40 --json --out o"))
    again = strict(run("icer o/draws.csv --wtp 40 --json"))
    assert pd.DataFrame(again["frontier"])["evpi"].max() > 0
    pd.testing.assert_frame_equal(pd.DataFrame(again["frontier"]), pd.DataFrame(first["frontier"]))
    assert {path.stem for path in Path("o").glob("*.png")} == {"plane", "acceptability"}


def test_icer_of_a_table_of_draws(run):
    Path("d.csv").write_text(
        "strategy,cost,effect\nno,0,0\n" + "new,1000,0\n" * 3 + "new,1000,10\n"
    )
    assert "1000 new 0.25 750" in words(run("icer d.csv --wtp 1000").out)


def test_reproduce_exits_0_although_a_claim_is_contradicted(run):
    printed = run("reproduce moneim --out o")
    assert "confirmed: 11; contradicted: 1" in printed.out
    assert f"Wrote {len(list(Path('o').iterdir()))} files to o" in printed.err
    assert len(pd.read_csv("o/claims.csv")) == 12
    assert all(Path(f"o/figure-{n}.{kind}").exists() for n in (1, 2, 3) for kind in ("csv", "png"))
    assert "already exists" in run("reproduce moneim --out o", status=2).err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("analyze tresna --scan alpha=1", "NAME=LOW,HIGH"),
        ("analyze tresna --scan alpha=0,1,2.5", "NAME=LOW,HIGH"),
        ("analyze tresna --vary alpha", "need --prcc"),
        ("analyze tresna --prcc I --vary R", "needs a range"),
        ("analyze tresna --disease-free I=1", "as it is infected"),
        ("analyze tresna --disease-free S", "NAME=VALUE"),
        ("icer tresna", "economics.costs: missing"),
        ("icer absent.csv", "absent.csv"),
        ("icer absent.csv --optimal", "need a problem"),
        ("icer abdullahi --wtp -1", "cannot be negative"),
        ("reproduce shaw", "Did you mean 'shah'"),
    ],
)
def test_bad_input(run, line, message):
    assert message in run(line, status=2).err


GREEK = """\
horizon = 10
states = { I = 0.1 }
parameters = { β = 2, Λ = 1 }
controls = { u₁ = [0, 1] }
definitions = { λ = "β*I" }
dynamics = { I = "λ*(1 - I) - (Λ + u₁)*I" }
epidemic = { infected = ["I"], new_infections = { I = "λ*(1 - I)" } }
"""


def test_options_take_greek_names_spelt_out(run):
    Path("m.toml").write_text(GREEK, "utf-8")
    line = "analyze m.toml --set beta=6 --set Lambda=2 --control u1=1 --scan beta=1,2,2 --json"
    result = strict(run(line))
    assert result["r0"] == approx(2)
    assert result["bifurcation"][0]["β"] == 1
    assert "'λ' is one of the definitions" in run("show m.toml --set lambda=1", status=2).err
    assert "'β' is given twice" in run("show m.toml --set β=1 --set beta=2", status=2).err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve tresna --set C=1,D=2", "--set: takes one name, but found 'C=1,D=2'. Repeat it"),
        ("analyze tresna --prcc R0 --vary alpha,r", "--vary: takes one name"),
        ("solve tresna --out results.csv", "results.csv names one file"),
        ("batch tresna a.csv --out results.xlsx", "results.xlsx names one file"),
        ("batch a.csv tresna --out results", "a.csv: expected a problem"),
        ("batch tresna a.csv --out results", "a.csv: the column 'cost' is not a parameter"),
        ("icer a.csv", "a.csv: The table needs"),
        ("icer a.csv", "has no 'effect'. Its others are alpha, QALYs."),
        ("icer m.toml", "economics.costs: missing"),
    ],
)
def test_a_newcomers_slips_are_named_and_write_nothing(run, line, message):
    Path("m.toml").write_text(SEASONAL)
    Path("a.csv").write_text("strategy,alpha,cost,QALYs\na,0.1,1,1\n")
    assert message in run(line, status=2).err
    assert sorted(path.name for path in Path().iterdir()) == ["a.csv", "m.toml"]


def test_the_effective_number_is_drawn_against_one_in_the_models_time(run):
    Path("m.toml").write_text('time_unit = "weeks"\n' + SEASONAL)
    run("analyze m.toml --effective --out out --format svg")
    assert "time (weeks)" in Path("out/effective-number.svg").read_text()

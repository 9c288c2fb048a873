import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import hcvopt
from hcvopt.model import registry
from tests.models import CASES

TRESNA = pytest.approx(8864.160325, rel=2e-6)
EXPLODING = """\
horizon = 2
states = { x = 1 }
controls = { u = [0, 3] }
dynamics = { x = "x^2 - u*x" }
objective = { running = "x^2 + u^2" }
"""


def strict(printed):
    return json.loads(printed.out, parse_constant=pytest.fail)


def words(text):
    return " ".join(text.split())


def test_list(run):
    assert [row["name"] for row in strict(run("list --json"))["problems"]] == registry.names()
    assert "tresna 5 2 Hepatitis C among injectors" in words(run("list").out)


def test_a_broken_file_does_not_hide_the_others(run, tmp_path, monkeypatch):
    monkeypatch.setenv("HCVOPT_PATH", str(tmp_path))
    Path("broken.toml").write_text("horizon =")
    assert "the value is missing" in words(text := run("list").out)
    assert "tresna" in text


def test_show_says_where_everything_comes_from(run):
    text = words(run("show shah --set mu=1/50").out)
    for row in ("B 1.2 paper", "beta 0.6 assumed", "mu 0.02 changed", "running corrected"):
        assert row in text
    assert "Printed: W1*A^2" in text
    assert "does not pose this control problem" in run("show moneim").out
    assert "does not pose" not in text


def test_json_is_strict_although_bounds_are_infinite(run):
    Path("a.toml").write_text(EXPLODING.replace("[0, 3]", "[0, inf]"))
    assert strict(run("show a.toml --json"))["controls"] == {"u": [0, None]}


def test_text_cannot_steer_the_terminal(run):
    Path("a.toml").write_text('description = "[bold]a\\u001b[2Jb"\n' + EXPLODING)
    assert "[bold]a [2Jb" in run("show a.toml").out


def test_the_starter_works_with_each_of_its_suggestions(run):
    run("new")
    assert "warning" not in run("crosscheck problem.toml").err
    text = Path("problem.toml").read_text()
    for key in ("terminal", "[constraints]", "path", "integral"):
        text = text.replace(f"\n# {key}", f"\n{key}")
    Path("problem.toml").write_text(text)
    assert len(strict(run("solve problem.toml --json"))["shadow_prices"]) == 3
    assert "already exists" in run("new", status=2).err
    assert Path("problem.toml").read_text() == text


def test_new_copies_a_problem(run):
    run("new mine --from abdullahi")
    assert hcvopt.load("mine.toml") == hcvopt.load("abdullahi").replace(name="mine")


def test_simulate_takes_controls_in_each_way(run):
    Path("plan.csv").write_text("Time;U;V\n0;1,0;1,0\n")
    expected = hcvopt.simulate(hcvopt.load("tresna"), {"u": 1, "v": 1}).objective
    ways = (
        "--control u=1 --control v=1",
        "--strategy treatment --control v=1",
        "--schedule plan.csv",
    )
    for way in (*ways, "--strategy full"):
        assert strict(run(f"simulate tresna --json {way}"))["objective"] == pytest.approx(expected)


def test_simulate_reports_at_given_times(run):
    Path("a.toml").write_text(EXPLODING)
    result = strict(run("simulate a.toml --set horizon=0.75 --times 0,1/2 --json"))
    assert result["states"] == [{"time": 0, "x": 1}, {"time": 0.5, "x": pytest.approx(2)}]
    assert result["final_states"] == {"x": pytest.approx(4)}


@pytest.mark.parametrize("method", ["sweep", "collocation"])
def test_solve_prints_only_json_even_when_verbose(run, method):
    printed = run(f"solve tresna --json --verbose --gradient --method {method}")
    result = strict(printed)
    assert (result["objective"], result["method"], result["converged"]) == (TRESNA, method, True)
    assert result["without_intervention"]["objective"] > result["objective"]
    weights = {"A": 1, "B": 1, "C": 5, "D": 5}  # The objective is linear in them.
    total = sum(weight * result["gradient"][name] for name, weight in weights.items())
    assert total == pytest.approx(result["objective"], rel=1e-4)
    assert printed.err


def test_solve_shows_arcs_prices_and_the_method(run):
    text = words(run("solve", CASES / "lockdown-budget.toml").out)
    for part in ("method sweep", "why ", "u lower 0 ", "u upper ", "integral: u <= budget -13"):
        assert part in text


def test_periods_as_a_count_or_as_times(run):
    count, times = (strict(run(f"solve tresna --json --periods {p}")) for p in ("2", "50,"))
    assert count["objective"] == pytest.approx(times["objective"])
    assert count["objective"] / (1 + count["loss"]) == TRESNA
    assert "% against controls" in run("solve tresna --periods 2").out


def test_several_starts_list_their_optima(run):
    optima = strict(run("solve tresna --starts 3 --seed 1 --json"))["local_optima"]
    assert optima == [TRESNA]


def test_written_results_replay_and_are_not_overwritten(run):
    best = strict(run("solve tresna --set C=2 --json --out a --format svg"))["objective"]
    before = {path.name: path.read_bytes() for path in Path("a").iterdir()}
    tables = ["states", "states-without-intervention", "controls", "costates", "arcs"]
    assert set(before) == {"solution.npz", "trajectories.svg", *(f"{name}.csv" for name in tables)}
    for name, rel in (("solution.npz", 2e-6), ("controls.csv", 1e-5)):
        replayed = strict(run(f"simulate tresna --set C=2 --json --schedule a/{name}"))
        assert replayed["objective"] == pytest.approx(best, rel=rel)
    assert strict(run("solve tresna --json --start a/solution.npz"))["objective"] == TRESNA
    refused = run("solve tresna --out a", status=2)
    assert (refused.out, "--overwrite" in refused.err) == ("", True)
    assert before == {path.name: path.read_bytes() for path in Path("a").iterdir()}
    run("solve tresna --out a --overwrite --format svg")
    assert Path("a/states.csv").read_bytes() != before["states.csv"]


def test_a_model_that_explodes_when_left_alone_is_still_solved(run):
    Path("a.toml").write_text(EXPLODING)
    printed = run("solve a.toml --json")
    assert "without_intervention" not in strict(printed)
    assert "nothing to compare with" in printed.err
    assert strict(run("simulate a.toml --json", status=1))["converged"] is False


def test_a_failed_solve_has_status_1_and_writes_nothing(run):
    printed = run("solve tresna --max-iterations 1 --json --out a", status=1)
    assert strict(printed)["status"] == "iteration limit"
    assert "objective" not in strict(printed)
    assert "failed: " in printed.err
    assert not Path("a").exists()


def test_crosscheck_confirms_and_can_fail(run):
    result = strict(run("crosscheck tresna --json"))
    assert result["agree"] is True
    assert [result[m]["objective"] for m in ("sweep", "collocation")] == [TRESNA, TRESNA]
    assert all(check["passed"] for check in result["checks"])
    assert "NOT confirmed" in run("crosscheck tresna --mesh 2", status=1).out
    assert strict(run("crosscheck tresna --max-iterations 1 --json", status=1))["agree"] is False


def test_explain_writes_latex_for_a_tex_file(run):
    pytest.importorskip("sympy")
    assert "dlambda_R/dt = mu*lambda_R" in run("explain tresna").out
    run("explain tresna --out a.tex")
    assert Path("a.tex").read_text() == run("explain tresna --latex").out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve tresan", "Did you mean 'tresna'?"),
        ("solve missing.toml", "no such file"),
        ("solve tresna --set alfa=1", "Did you mean 'alpha'?"),
        ("solve tresna --set C", "expected NAME=VALUE"),
        ("solve tresna --set C=nan", "expected a number"),
        ("solve tresna --set C=1,5", "decimal point"),
        ("solve tresna --set C=1 --set C=2", "given twice"),
        ("solve tresna --scenario high", "high-education"),
        ("solve tresna --method colocation", "Did you mean 'collocation'?"),
        ("solve tresna --tol 0", "tol"),
        ("solve tresna --tol nan", "tol"),
        ("solve tresna --mesh 1e9", "limit"),
        ("solve tresna --periods 2.5", "must be whole"),
        ("solve tresna --starts 0", "starts"),
        ("solve tresna --seed 1", "--starts"),
        ("solve tresna --format doc", "png, svg, pdf"),
        ("solve tresna --speed 1", "No such option"),
        ("simulate tresna --control u=2", "outside [0, 1]"),
        ("simulate tresna --strategy ful", "Did you mean 'full'?"),
        ("simulate tresna --strategy full --schedule a.csv", "cannot be combined"),
        ("simulate tresna --times 5,1", "must increase"),
        ("sovle tresna", "No such command"),
    ],
)
def test_bad_input_has_status_2_and_one_message(run, line, message):
    printed = run(line, status=2)
    assert message in printed.err
    assert printed.out == ""


def test_a_fault_of_our_own_is_no_traceback(run, monkeypatch):
    monkeypatch.delenv("HCVOPT_DEBUG")
    monkeypatch.setattr(registry, "names", lambda: 1 / 0)
    assert "a fault in hcvopt itself: ZeroDivisionError" in run("list", status=1).err


def test_ctrl_c_after_the_notice_stops_cleanly(tmp_path):
    command = [sys.executable, "-m", "hcvopt", "solve", "tresna", "--out", str(tmp_path / "a")]
    environment = os.environ | {"HCVOPT_CACHE": str(tmp_path / "cache")}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env=environment, text=True, **pipes) as process:
        assert process.stderr.readline().startswith("Compiling")
        process.send_signal(signal.SIGINT)
        out, err = process.communicate(timeout=60)
    assert (process.returncode, out, err) == (130, "", "")
    assert not (tmp_path / "a").exists()


def test_ctrl_c_inside_a_destructor_is_not_lost(run, monkeypatch):
    class Interrupted:
        def __del__(self):
            raise KeyboardInterrupt

    def work():
        Interrupted()
        for _ in range(1000):
            time.sleep(0.01)

    monkeypatch.setattr(registry, "names", work)
    assert run("list", status=130).err == ""


def test_a_cached_solve_compiles_nothing_and_imports_little(run):
    run("solve tresna")
    script = (
        "import atexit, sys; from hcvopt.cli import main;"
        "atexit.register(lambda: print(*sys.modules)); main(['solve', 'tresna'])"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stderr == ""
    heavy = {"matplotlib", "sympy", "openpyxl", "dask", "scipy.integrate", "scipy.stats"}
    assert heavy.isdisjoint(done.stdout.split())


def test_a_simulation_says_that_it_ignores_constraints_and_gives_sums_in_full(run):
    Path("a.toml").write_text(
        'horizon = 1\nstates = { x = 123456780 }\ndynamics = { x = "0" }\n'
        'objective = { running = "x" }\nconstraints = { path = ["x <= 1"] }\n'
    )
    assert "objective 123456780 (constraints ignored)" in words(run("simulate a.toml").out)

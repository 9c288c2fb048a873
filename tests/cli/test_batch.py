import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hcvopt
from tests.models import CASES, STORED

BATCH = "batch tresna scenarios.csv --out out"


def write_scenarios(count):
    table = pd.DataFrame({"region": [f'Île "{i}",\nsud' for i in range(count)]})
    table = table.assign(alpha=np.linspace(0.05, 0.09, count).round(9), I=4.0)
    table.to_csv("scenarios.csv", index=False)
    return table


def exactly(text):
    return float(text or "nan")


def results():
    return pd.read_csv(
        "out/results.csv", converters=dict.fromkeys(["objective", "d_alpha"], exactly)
    )


def chunks():
    """Each chunk's identity, which a rewrite changes."""
    found = {path.name: path.stat() for path in Path("out/chunks").glob("*.csv")}
    return {name: (stat.st_ino, stat.st_mtime_ns) for name, stat in found.items()}


def test_results_stand_beside_their_scenarios(run):
    table = write_scenarios(50)
    printed = run(f"{BATCH} --chunk 16 --set C=2 --periods 4 --gradient")
    problem = hcvopt.load("tresna").with_values(C=2)
    expected = hcvopt.solve_batch(problem, table, periods=4, gradient=True)
    pd.testing.assert_frame_equal(results()[list(table)], table)
    for column in "objective", "d_alpha":
        np.testing.assert_array_equal(results()[column], expected[column])
    assert "50 of 50 rows" in printed.err
    assert len(chunks()) == 4


def test_a_killed_batch_resumes_without_redoing_or_losing_rows(run):
    table = write_scenarios(20_000)
    command = [sys.executable, "-m", "hcvopt", *f"{BATCH} --chunk 100 --threads 1".split()]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        while len(chunks()) < 5 and process.poll() is None:
            time.sleep(0.005)
        process.kill()
    kept = chunks()
    assert 5 <= len(kept) < 200
    assert not Path("out/results.csv").exists()

    printed = run(f"{BATCH} --json")
    assert f"Resuming: {100 * len(kept):,} of 20,000" in printed.err
    assert json.loads(printed.out)["solved"] == 20_000 - 100 * len(kept)
    assert kept.items() < chunks().items()
    assert list(results()["region"]) == list(table["region"])
    expected = hcvopt.solve_batch(hcvopt.load("tresna"), table)
    np.testing.assert_array_equal(results()["objective"], expected["objective"])


def test_a_damaged_chunk_is_solved_again(run):
    write_scenarios(30)
    run(f"{BATCH} --chunk 10")
    whole, chunk = Path("out/results.csv").read_bytes(), Path("out/chunks/000000011.csv")
    Path("out/results.csv").unlink()
    chunk.write_bytes(chunk.read_bytes()[:-2])
    printed = run(BATCH)
    assert "000000011.csv is damaged" in printed.err
    assert "Resuming: 20 of 30" in printed.err
    assert Path("out/results.csv").read_bytes() == whole


def test_other_inputs_are_refused(run):
    table = write_scenarios(5)
    run(BATCH)
    before = chunks(), Path("out/results.csv").read_bytes()
    for more, what in ("--set C=2", "problem"), ("--tol 1e-5", "tol"), ("--gradient", "gradient"):
        assert f"What differs: {what}." in run(f"{BATCH} {more}", status=2).err
    for other in table[::-1], table[:4], table.assign(I=4.5), table.assign(region="x"):
        other.to_csv("scenarios.csv", index=False)
        assert "What differs: scenarios." in run(BATCH, status=2).err
    table.to_excel("same.xlsx", index=False)
    assert "Resuming: 5 of 5" in run("batch tresna same.xlsx --out out").err
    assert (chunks(), Path("out/results.csv").read_bytes()) == before


@pytest.mark.parametrize("name", ["results.csv", "batch.json"])
def test_other_peoples_files_are_left_alone(run, name):
    write_scenarios(2)
    Path("out").mkdir()
    Path("out", name).write_text("mine")
    assert "another --out" in run(BATCH, status=2).err
    assert [path.read_text() for path in Path("out").iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("text", "more", "message"),
    [
        ("C,alpah\n1,2", "", "Did you mean 'alpha'"),
        ("horizon\n10\n-1", "", "row 2, column 'horizon'"),
        ("C,status\n1,new", "", "column 'status' too"),
        ("C\n1", "--chunk 0", "--chunk"),
        ("C\n1", "--threads 0", "threads"),
        ("C\n1", "--method swep", "Did you mean 'sweep'"),
        ("C\n1", "--periods 50,200", "outside the horizon"),
    ],
)
def test_bad_input_does_not_tie_up_the_folder(run, text, more, message):
    Path("scenarios.csv").write_text(text)
    assert message in run(f"{BATCH} {more}", status=2).err
    assert not Path("out").exists()


def test_a_row_that_fails_is_kept_and_sets_the_exit_status(run):
    Path("scenarios.csv").write_text("budget\n10\n-1")
    problem = CASES / "lockdown-budget.toml"
    summary = json.loads(run("batch --json --out out", problem, "scenarios.csv", status=1).out)
    assert summary["statuses"] == {"converged": 1, "infeasible": 1}
    assert list(results()["objective"].isna()) == [False, True]


def test_collocation_in_processes(run):
    table = write_scenarios(6)
    run(f"{BATCH} --method collocation --threads 2")
    assert set(results()["method"]) == {"collocation"}
    expected = hcvopt.solve_batch(hcvopt.load("tresna"), table)
    np.testing.assert_allclose(results()["objective"], expected["objective"], rtol=2e-6)


def stored_batch(version):
    """A copy of a folder that an earlier release wrote, less one chunk and its results."""
    shutil.copytree(STORED / "batch-1", ".", ignore=lambda *_: ["out"], dirs_exist_ok=True)
    shutil.copytree(STORED / f"batch-{version}/out", "out")
    whole = pd.read_csv("out/results.csv")
    Path("out/results.csv").unlink()
    Path("out/chunks/000000003.csv").unlink()
    return whole, "batch problem.toml scenarios.csv --out out --gradient"


def restate(old, new):
    Path("problem.toml").write_text(Path("problem.toml").read_text().replace(old, new))


@pytest.mark.parametrize("version", [1, 2])
def test_every_stored_folder_resumes(run, version):
    (whole, command), kept = stored_batch(version), chunks()
    assert "What differs: problem." in run(f"{command} --set a=0", status=2).err
    restate("horizon = 2", "horizon = 2\nperiods = 3")
    assert "What differs: problem." in run(command, status=2).err
    restate("periods = 3", 'start_time = 0\nsteady_start = false\ndescription = "new"')
    assert "Resuming: 3 of 5" in run(command).err
    assert kept.items() < chunks().items()
    work = ["error_estimate", "iterations"]
    found = pd.read_csv("out/results.csv")[whole.columns].drop(columns=work)
    pd.testing.assert_frame_equal(found, whole.drop(columns=work), rtol=1e-4)


def test_the_same_problem_in_other_words_resumes(run):
    whole, command = stored_batch(2)
    restate("a = -0.25\ncap = 10", "cap = 1e1\na = -0.25")
    restate('running = "x^2 + effort"', 'sense = "minimize"\nrunning = "x**2+effort"')
    run(command)
    assert pd.read_csv("out/results.csv")["d_a"].tolist() == pytest.approx(whole["d_a"], rel=1e-4)


def test_a_folder_from_a_later_release_asks_for_it(run):
    _, command = stored_batch(2)
    record = Path("out/batch.json")
    record.write_text(json.dumps(json.loads(record.read_text()) | {"version": 99}))
    assert "format version 99. Upgrade" in run(command, status=2).err


def test_no_result_overwrites_a_column_of_the_table(run):
    Path("p.toml").write_text(
        "horizon = 1\nstates = {x = 1}\nparameters = {d_x = 0, status = 1}\n"
        'controls = {u = [-inf, inf]}\ndynamics = {x = "d_x*x + u"}\n'
        'objective = {running = "x^2 + status*u^2"}'
    )
    Path("rows.csv").write_text("d_x,status\n0,1")
    run("batch p.toml rows.csv --out out --gradient")
    row = pd.read_csv("out/results.csv").iloc[0]
    assert row[["d_x", "status", "status (result)"]].tolist() == [0, 1, "converged"]
    assert row["d_x (result)"] == pytest.approx(2 * np.tanh(1), rel=1e-5) and "d_d_x" in row

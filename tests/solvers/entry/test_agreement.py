"""Every entry point gives the same number, status and warnings for the same problem."""

import json
import re
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hcvopt
from hcvopt import ModelWarning, SolveError
from tests.models import CASES, case

# One set of equations, so that it compiles once. The values choose what goes wrong in it.
STATEMENT = """
start_time = 2025
horizon = 2026
[states]
S = "N - I"
I = 0.01
C = 0
[parameters]
N = 1
beta = 1
days = 100
gamma = "365/days"
doses = 0
width = 0.01
care = 1
n = 2
[controls]
u = [0, 1]
[definitions]
campaign = "step(cos(2*pi*(t - 0.3)) - cos(pi*width))/width"
infection = "beta*(1 - C^n/(1 + C^n))*S*I/N"
[dynamics]
S = "-infection - doses*N*campaign"
I = "infection - gamma*I*sqrt(care)"
C = "4*(u - C)"
[objective]
running = "I/initial(I) + (1 + step(t - 2025.5))*u^2"
"""
FAULTS = {
    "none": {},
    "overdrawn": {"doses": 1.5},
    "no number": {"care": -1},
    "too brief": {"doses": 0.1, "width": 1e-9},
}


def random_values(seed):
    random = np.random.default_rng(seed)
    people, fault = 10 ** random.uniform(0, 8), list(FAULTS)[seed % len(FAULTS)]
    values = {"N": people, "I": people * random.uniform(0.01, 0.1), "beta": random.uniform(2, 8)}
    values |= {"days": random.uniform(60, 200), "doses": random.uniform(0, 0.01)}
    values |= {"width": 10 ** random.uniform(-4, -1), "n": random.uniform(1.5, 3)}
    return fault, values | {"horizon": 2025 + random.uniform(1, 2)} | FAULTS[fault]


def negatives(text):
    return set(re.findall(r"state '(\w+)' is negative", text))


def in_python(entry):
    with warnings.catch_warnings(record=True, action="always") as caught:
        objective, status = np.nan, "converged"
        try:
            found = entry()
            if isinstance(found, pd.DataFrame):
                objective, status = found.loc[0, ["objective", "status"]]
            else:
                objective = found.objective
        except SolveError as error:
            status = error.status
    assert all(warning.category is ModelWarning for warning in caught)
    return objective, status, negatives(" ".join(str(warning.message) for warning in caught))


def in_a_command(run, line, fails):
    printed = run(f"{line} --json", status=int(fails))
    record = json.loads(printed.out)
    with suppress(KeyError):
        record = pd.read_csv(record["results"]).iloc[0]
    return (
        record.get("objective", np.nan),
        record.get("status", "converged"),
        negatives(printed.err),
    )


@pytest.mark.parametrize("seed", range(8))
def test_entry_points_agree(seed, run):
    (fault, values), problem = random_values(seed), Path("problem.toml")
    problem.write_text(STATEMENT)
    (table := pd.DataFrame([values])).to_csv("row.csv", index=False)
    base, sets = hcvopt.load(problem), " ".join(f"--set {k}={v!r}" for k, v in values.items())
    own = base.with_values(**values)
    status = {"no number": "not finite", "too brief": "unresolved"}.get(fault, "converged")
    fails = status != "converged"
    simulated = [
        in_python(lambda: hcvopt.simulate(own, {"u": 0.5})),
        in_python(lambda: hcvopt.simulate(own, {"u": 0.5}, times=[2025])),
        in_python(lambda: hcvopt.simulate_batch(base, table, {"u": 0.5})),
        in_a_command(run, f"simulate {problem} {sets} --control u=0.5", fails),
    ]
    solved = [
        in_python(lambda: hcvopt.solve(own)),
        in_python(lambda: hcvopt.solve(own, "collocation")),
        in_python(lambda: hcvopt.multistart(own, 2)[0]),
        in_python(lambda: hcvopt.solve_batch(base, table)),
        in_python(lambda: hcvopt.solve_batch(base, table, method="collocation")),
        in_a_command(run, f"solve {problem} {sets}", fails),
        in_a_command(run, f"batch {problem} row.csv --out out", fails),
    ]
    for outcomes in simulated, solved:
        objectives, statuses, warned = zip(*outcomes, strict=True)
        assert set(statuses) == {status}
        assert list(warned) == [{"S"} if fault == "overdrawn" else set()] * len(warned)
        assert objectives == pytest.approx([objectives[0]] * len(warned), rel=2e-6, nan_ok=True)


def test_a_batch_names_the_rows_that_turn_negative(run):
    problem, table = case("faults/overdrawn"), pd.DataFrame({"doses": [10, 2e4, 0, 3e4]}, [*"abcd"])
    for batch in hcvopt.solve_batch, hcvopt.simulate_batch:
        with pytest.warns(ModelWarning, match="'S' is negative in rows b, d. ") as caught:
            batch(problem, table)
        assert [(list(w.message.rows), w.filename) for w in caught] == [(["b", "d"], __file__)]
    for entry in hcvopt.solve, hcvopt.simulate:
        with pytest.warns(ModelWarning, match="'S' is negative from about t = 49") as caught:
            entry(problem)
        assert [warning.filename for warning in caught] == [__file__]
    with pytest.warns(ModelWarning, match="'S' is negative from about t = 49"):
        hcvopt.ValueFunction(problem, "beta")([0.2])

    table.to_csv("rows.csv", index=False)
    for _ in "begun", "resumed":
        printed = run("batch --out out --chunk 2", CASES / "faults/overdrawn.toml", "rows.csv")
        assert "'S' is negative in rows 2, 4. " in printed.err
    assert pd.read_csv("out/warnings.csv")["row"].tolist() == [2, 4]

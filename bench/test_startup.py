"""Whole processes, from start to answer, in a cache of their own."""

import os
import re
import subprocess
import sys
from functools import partial
from itertools import count
from pathlib import Path

import pytest

import hcvopt
from bench.cases import worst_error
from bench.stratified import stratified

_HCVOPT = Path(sys.executable).with_name("hcvopt")
_NEW_MODEL = """
horizon = 60
states = {{ S = 990, E = 5, I = 5, R = 0, V = 0 }}
parameters = {{ beta = 0.6, sigma = 0.3, gamma = 0.2, weight = 200 }}
controls = {{ u = [0, 0.2] }}
objective = {{ running = "I + weight*100*u^2" }}
[dynamics]
S = "-beta*S*I/(S + E + I + R + V) - u*S + {waning}*V"
E = "beta*S*I/(S + E + I + R + V) - sigma*E"
I = "sigma*E - gamma*I"
R = "gamma*I"
V = "u*S - {waning}*V"
"""
_LARGE_MODEL = """
import hcvopt, bench.memory, bench.stratified
print(hcvopt.solve(bench.stratified.stratified()).objective, bench.memory.peak())
"""


def run_with(cache, *command):
    environment = os.environ | {"HCVOPT_CACHE": str(cache)}
    options = {"env": environment, "cwd": Path(__file__).parents[1], "text": True}
    return subprocess.run(command, capture_output=True, check=True, **options)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """With the general kernels in the cache."""
    run = partial(run_with, tmp_path_factory.mktemp("cache"))
    run(_HCVOPT, "solve", "tresna")
    return run


def printed_objective(process):
    return float(re.findall(r"objective\s+(\S+)", process.stdout)[0])


def test_start_import(meter, run):
    meter.time(lambda: run(sys.executable, "-c", "import numba, casadi, pandas"), rounds=5)


def test_start_cold(meter, tmp_path):
    caches = (tmp_path / str(number) for number in count())
    process = meter.time(lambda: run_with(next(caches), _HCVOPT, "solve", "tresna"), rounds=2)
    assert "Compiling the sweep" in process.stderr
    meter.require(worst_error(printed_objective(process), [hcvopt.load("tresna")]))


def test_start_cached(meter, run):
    process = meter.time(lambda: run(_HCVOPT, "solve", "tresna"), rounds=5)
    assert "Compiling" not in process.stderr
    meter.require(worst_error(printed_objective(process), [hcvopt.load("tresna")]))


def test_start_new_model(meter, run, tmp_path):
    """A number in the equations changes each time, so each time the model is new."""
    path, wanings = tmp_path / "new.toml", count(0.01, 0.001)

    def solve_new():
        path.write_text(_NEW_MODEL.format(waning=next(wanings)))
        return run(_HCVOPT, "solve", path)

    process = meter.time(solve_new, rounds=3)
    assert "Compiling" in process.stderr
    meter.require(worst_error(printed_objective(process), [hcvopt.load(path)]))


def test_start_large_model(meter, run):
    process = meter.time(lambda: run(sys.executable, "-c", _LARGE_MODEL), rounds=1)
    objective, peak = map(float, process.stdout.split())
    meter.note(peak=peak)
    meter.require(worst_error(objective, [stratified()]))

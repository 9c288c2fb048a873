"""The published fits, as calls of `fit`."""

import json
from functools import cache
from pathlib import Path

import pandas as pd

import hcvopt

FOLDER = Path(__file__).parent / "cases" / "fits"
CASES = json.loads((FOLDER / "expected.json").read_text("utf-8"))


@cache
def problem_and_data(name):
    return hcvopt.load(FOLDER / CASES[name]["model"]), pd.read_csv(FOLDER / CASES[name]["data"])


def fit_case(name, **changes):
    problem, data = problem_and_data(name)
    arguments = {key: CASES[name][key] for key in ("estimate", "observe", "noise")}
    return hcvopt.fit(**{"problem": problem, "data": data} | arguments | changes)


def measure_of(name):
    """The figure that the case knows the best value of."""
    return "log_likelihood" if "log_likelihood" in CASES[name] else "sum_of_squares"

"""Time against achieved error on `tresna`, for the plot."""

import math

import numpy as np
import pytest

import hcvopt
from bench.baseline import Baseline
from bench.cases import variants, worst_error
from bench.peers.roster import PEERS, peer
from hcvopt.model.problem import value_vector

problems = variants("tresna")


def point(meter, solve, rounds):
    objectives = meter.time(lambda: [solve(problem) for problem in problems[:3]], 3, rounds)
    meter.note(error=worst_error(objectives, problems[:3]))


@pytest.mark.parametrize("digits", range(3, 9))
@pytest.mark.parametrize(
    ("method", "rounds"), [("sweep", 200), ("collocation", 3)], ids=["sweep", "collocation"]
)
def test_precision(meter, method, rounds, digits):
    point(meter, lambda problem: hcvopt.solve(problem, method, 10.0**-digits).objective, rounds)


@pytest.mark.parametrize("factor", [0.25, 0.5, 1, 2])
@pytest.mark.parametrize("key", ["baseline", *PEERS])
def test_precision_rival(meter, key, factor):
    """On coarser and finer meshes than its best for TOL, with its tolerance in step."""
    rival, name = (
        (Baseline, "baseline[tresna]") if key == "baseline" else (peer(key), f"peer[{key}-tresna]")
    )
    best = meter.tuned(rival, problems, name)
    tolerance = float(np.clip(best.tolerance / factor**5, 1e-10, 1e-2))
    setting = best._replace(cells=math.ceil(best.cells * factor), tolerance=tolerance)
    solver = rival(problems[0], setting)
    point(meter, lambda problem: solver(value_vector(problem)), rounds=2)

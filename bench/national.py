"""python -m bench.national [speed] [start] [scale] [answers] [crosscheck]: the study's measures.

Times are of the processor. Each line gives a measure, its target and what was found.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import hcvopt
from bench.peers.slsqp import Slsqp
from bench.study import study
from bench.targets import Target
from bench.timing import cpu_seconds
from hcvopt.cli.printing import print_rows

# An independent solver's best optimum of twelve starts, and its least yearly budget.
BEST_KNOWN, LEAST_BUDGET = 194_444.23, 92_832_660
_FIRST_SOLVE = """
import hcvopt, bench.memory, bench.study
problem = bench.study.study({split})
{work}
print(bench.memory.peak())
"""
_SOLVE = "hcvopt.solve(problem).schedule"
# The same kernels as the study needs, for a model that is not the study.
_WARM_UP = "hcvopt.solve(problem.replace(objective={'running': 'dalys'})).schedule"


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def _above_best(objective: float) -> float:
    return 100 * (objective / BEST_KNOWN - 1)


def speed() -> Iterator[Target]:
    problem = study()
    with tempfile.TemporaryDirectory() as folder:
        objective, rival = _timed(Slsqp(problem, Path(folder)))
    own = cpu_seconds(lambda: hcvopt.solve(problem))
    print(f"The sweep takes {own:.2f} s. C and SLSQP take {rival:.1f} s, for {objective:.2f}.")
    yield Target("Warm solve against C and SLSQP", "≥", 10, rival / own)


def _process(code: str, cache: str) -> tuple[float, str]:
    """A new Python's seconds, and what it printed."""
    options = {"env": os.environ | {"HCVOPT_CACHE": cache}, "cwd": Path(__file__).parents[1]}
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    printed = subprocess.check_output([sys.executable, "-c", code], text=True, **options)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, printed


def start(splits: tuple[int, ...] = (1,)) -> Iterator[Target]:
    with tempfile.TemporaryDirectory() as cache:
        _process(_FIRST_SOLVE.format(split=1, work=_WARM_UP), cache)
        floor = _process("import numba, casadi, pandas", cache)[0]
        runs = [_process(_FIRST_SOLVE.format(split=k, work=_SOLVE), cache) for k in splits]
    (seconds, peak), *larger = [(seconds, float(peak)) for seconds, peak in runs]
    yield Target("First solve and its plan: time over the import's", "≤", 30, seconds / floor)
    yield Target("First solve and its plan: memory", "≤", 1, peak / 1e9, " GB")
    for longer, higher in larger:
        yield Target("Ten times the states: first solve", "≤", 15, longer / seconds)
        yield Target("Ten times the states: memory", "≤", 15, higher / peak)


def scale() -> Iterator[Target]:
    yield from start((1, 10))
    each = []
    for problem in study(), study(10):
        hcvopt.solve(problem)
        best, seconds = _timed(lambda problem=problem: hcvopt.solve(problem))
        each.append(seconds / best.iterations)
    yield Target("Ten times the states: an iteration", "≤", 15, each[1] / each[0])


def answers() -> Iterator[Target]:
    problem = study()
    own, many = hcvopt.solve(problem), hcvopt.multistart(problem)[0]
    yield Target("`solve` above the best known", "≤", 0.2, _above_best(own.objective), "%")
    yield Target("`multistart` above the best known", "≤", 0.01, _above_best(many.objective), "%")
    parameters = {k: v for k, v in problem.to_dict()["parameters"].items() if k != "budget"}
    changes = {"decisions": {"budget": (0, 2e8)}, "objective": {"terminal": "budget"}}
    least = hcvopt.solve(problem.replace(parameters=parameters, **changes)).objective
    yield Target("The least budget's error", "≤", 0.1, 100 * abs(least / LEAST_BUDGET - 1), "%")


def crosscheck() -> Iterator[Target]:
    check, seconds = _timed(lambda: hcvopt.crosscheck(study()))
    assert check.agree, check.reason
    yield Target("`crosscheck`", "≤", 300, seconds, " s")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, start, scale, answers, crosscheck)}
    chosen = sys.argv[1:] or [name for name in parts if name != "start"]
    print_rows(None, [target.row() for name in chosen for target in parts[name]()], "The study")

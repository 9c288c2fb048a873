"""Simulations of `tresna` at full effort, on one thread, and its study of sensitivity.

Integrators bound each step's error, which says little about the error achieved. So each one,
hcvopt's too, gets the loosest tolerance that reaches TOL.
"""

import time
import timeit
from functools import cache, partial
from itertools import cycle

import numpy as np
import pytest

import hcvopt
from bench.cases import TOL, relative_error, scenarios, value_rows
from bench.peers.integrators import heyoka_batches, scipy_loop

_COUNT, _SAMPLES, _LOOPED = 51_200, 5000, 100
_TOLERANCES, _EXACT = 10 ** -np.arange(3, 10.1, 0.125), 1e-12
pytestmark = pytest.mark.filterwarnings("ignore:The output is not monotone")
problem = hcvopt.load("tresna")
levels = [float(level) for level in problem.strategies["full"].values()]


def simulate(table, tol):
    return hcvopt.simulate_batch(problem, table, "full", threads=1, tol=tol)


def endings(results):
    return results[[*problem.states, "objective"]].to_numpy()


@cache
def tables():
    return [scenarios(problem, _COUNT, seed=seed) for seed in (0, 1)]


@cache
def exact():
    return [endings(simulate(table, _EXACT)) for table in tables()]


def loosest(error_at):
    return next(tol for tol in _TOLERANCES if error_at(tol) <= TOL)


def error_over(run, inputs, answers):
    return max(relative_error(run(x), answer) for x, answer in zip(inputs, answers, strict=True))


def time_in_turn(meter, run, inputs):
    turns = cycle(inputs)
    meter.time(lambda: run(next(turns)), len(inputs[0]))


def test_simulate_batch(meter):
    def error_at(tol):
        return error_over(lambda table: endings(simulate(table, tol)), tables(), exact())

    tol = loosest(error_at)
    time_in_turn(meter, partial(simulate, tol=tol), tables())
    meter.note(setting=f"tol {tol:.0e}")
    meter.require(error_at(tol))


def test_simulate_heyoka(meter):
    heyoka = pytest.importorskip("heyoka", reason="not installed")
    rows, simd = [value_rows(problem, table) for table in tables()], heyoka.recommended_simd_size()
    build = partial(heyoka_batches, problem, levels)
    tol = loosest(lambda tol: error_over(build(tol, simd), rows, exact()))

    def seconds(lanes):
        return min(timeit.repeat(partial(build(tol, lanes), rows[0]), number=1, repeat=3))

    # Batches wider than a register spread the cost of the Python loop.
    lanes = min((simd * factor for factor in (1, 2, 4, 8)), key=seconds)
    heyoka.llvm_state.clear_memcache()
    heyoka.llvm_state.set_diskcache_enabled(False)
    start = time.perf_counter()
    run = build(tol, lanes)
    meter.note(build=time.perf_counter() - start, setting=f"tol {tol:.0e}, {lanes} lanes")
    time_in_turn(meter, run, rows)
    meter.require(error_over(run, rows, exact()))


def time_scipy(meter, rows, answers, times=None):
    """With the fastest of its methods, on a subsample."""

    def tuned(method):
        build = partial(scipy_loop, problem, levels, method=method, times=times)
        tol = loosest(lambda tol: relative_error(build(tol)(rows[:10]), answers[:10]))
        while (error := relative_error(build(tol)(rows), answers)) > TOL:
            tol /= 10**0.5
        return timeit.timeit(partial(build(tol), rows[:20]), number=1), method, tol, error

    _, method, tol, error = min(map(tuned, ("RK45", "DOP853", "LSODA")))
    meter.time(partial(scipy_loop(problem, levels, tol, method, times), rows), len(rows))
    meter.note(setting=f"{method}, tol {tol:.0e}")
    meter.require(error)


def test_simulate_scipy(meter):
    time_scipy(meter, value_rows(problem, tables()[0][:_LOOPED]), exact()[0][:_LOOPED])


def study(seed):
    """The paper's: PRCCs of I and of U over time."""
    options = {"samples": _SAMPLES, "seed": seed, "controls": "full", "threads": 1}
    return [hcvopt.sensitivity(problem, state, **options) for state in "IU"]


def exact_paths(samples, times):
    found = hcvopt.simulate_batch(problem, samples, "full", tol=_EXACT, times=times)
    return found[list(problem.states)].to_numpy().reshape(len(samples), len(times), -1)


def test_prcc(meter):
    seeds = cycle(range(10))
    errors = []
    for found in meter.time(lambda: study(next(seeds)), _SAMPLES):
        paths = exact_paths(found.samples, found.values.columns.to_numpy())
        state = list(problem.states).index(found.output)
        errors.append(relative_error(found.values, paths[..., state]))
    meter.require(max(errors))


def test_prcc_loop(meter):
    """The simulations alone: drawing the samples and ranking the results cost the loop nothing."""
    found = study(0)[0]
    samples, times = found.samples[:_LOOPED], found.values.columns.to_numpy()
    answers = exact_paths(samples, times).transpose(0, 2, 1)
    time_scipy(meter, value_rows(problem, samples), answers, times)

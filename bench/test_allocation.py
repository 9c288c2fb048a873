"""One budget split across 20 regions, each `tresna` with its own parameters."""

import time
from functools import cache
from itertools import cycle

import numpy as np
from scipy.optimize import LinearConstraint, minimize

import hcvopt
from bench.baseline import Baseline
from bench.cases import REFERENCE_TOL, TOL, copies, relative_error, scenarios
from hcvopt.model.problem import value_vector

_REGIONS = 20
# Years of full effort. The regions would like about three times as much.
_TOTALS = 600.0, 630.0
_STEP, _TIGHT = 1e-3, 1e-9


@cache
def regions():
    tresna = hcvopt.load("tresna")
    budgeted = tresna.replace(
        parameters={**tresna.parameters, "budget": 30},
        constraints={"integral": ["u + v <= budget"]},
    )
    return copies(budgeted, scenarios(tresna, _REGIONS))


@cache
def exact(total):
    return hcvopt.allocate(regions(), total, tol=REFERENCE_TOL)


def test_allocate(meter):
    totals, found = cycle(_TOTALS), {}

    def split_next():
        total = next(totals)
        found[total] = hcvopt.allocate(regions(), total, tol=TOL, threads=1).objective

    meter.time(split_next)
    meter.require(max(relative_error(found[total], exact(total).objective) for total in found))


def test_allocate_differences(meter):
    """SLSQP from an equal split, stopped as soon as it is within TOL of the answer.

    A region's cost depends on its own budget alone, so a gradient costs one more solve a region.
    """
    total = _TOTALS[0]
    best, mean = exact(total), total / _REGIONS
    funded = [solution.problem for solution in best.solutions.values()]
    # Differences need the solver's tolerance tighter than the objective alone does.
    setting = meter.tuned(Baseline, funded)._replace(tolerance=_TIGHT)
    start = time.perf_counter()
    solver = Baseline(regions()[0], setting)
    meter.note(setting=str(setting), build=time.perf_counter() - start)
    rows = np.array([value_vector(region) for region in regions()])
    unit = abs(best.shadow_price) * mean

    def costs(shares):
        rows[:, -2] = mean * shares
        return np.array([solver(row) for row in rows]) / unit

    def cost_and_gradient(shares):
        here = costs(shares)
        return here.sum(), (costs(shares + _STEP) - here) / _STEP

    def stop_if_near(intermediate_result):
        if relative_error(intermediate_result.fun * unit, best.objective) <= TOL:
            raise StopIteration

    def split():
        return minimize(
            cost_and_gradient,
            np.ones(_REGIONS),
            method="SLSQP",
            jac=True,
            bounds=[(1e-6, None)] * _REGIONS,
            constraints=LinearConstraint(np.ones(_REGIONS), _REGIONS, _REGIONS),
            callback=stop_if_near,
            tol=1e-12,
        )

    meter.require(relative_error(meter.time(split, rounds=1).fun * unit, best.objective))

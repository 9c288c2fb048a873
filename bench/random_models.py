"""Seeded random compartmental models, and the trial that each is put through."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd

import hcvopt
from hcvopt import Problem, SolveError

TOL, REFERENCE_TOL = 1e-6, 1e-9
_EFFORTS = ("{u}^2", "{u}^2", "{u}^2", "{u}^2 + 0.3*{u}", "{u}^4 + 0.1*{u}^2", "exp({u}) - 1")


def random_model(seed: int) -> Problem:
    """2 to 12 states, 1 to 4 controls, a population of 1 to 1e9, and costs convex in effort.

    x0 is susceptible and x1 is newly infected. Each later compartment is fed by an earlier one.
    Controls cut transmission, or speed up a flow.
    """
    random = np.random.default_rng(seed)
    n, m = int(random.integers(2, 13)), int(random.integers(1, 5))
    parameters = {"N": 10 ** random.uniform(0, 9)}

    def parameter(low: float, high: float) -> str:
        name = f"p{len(parameters)}"
        parameters[name] = float(np.exp(random.uniform(np.log(low), np.log(high))))
        return name

    def others(count: int, most: int) -> list[int]:
        return sorted(set(random.integers(1, count, random.integers(1, most + 1)).tolist()))

    infectious = others(n, 3)
    force = " + ".join(f"{parameter(0.05, 1.0)}*x{i}" for i in infectious)
    flows = [[0, 1, f"({force})*x0/N"]]
    flows += [[random.integers(1, i), i, ""] for i in range(2, n)]
    flows += [[i, (i + random.integers(1, n)) % n, ""] for i in others(n, n)]
    for flow in flows[1:]:
        flow[2] = f"{parameter(0.01, 0.8)}*x{flow[0]}"

    controls, costs = {}, []
    for u in (f"u{j}" for j in range(m)):
        if random.random() < 0.35:
            controls[u], flows[0][2] = [0, random.uniform(0.3, 0.95)], f"(1 - {u})*{flows[0][2]}"
        else:
            source = random.choice([0, *infectious])
            controls[u] = [0, np.inf if random.random() < 0.15 else random.uniform(0.3, 2)]
            target = (source + random.integers(1, n)) % n
            flows.append([source, target, f"{parameter(0.05, 1)}*{u}*x{source}"])
        costs.append(f"{parameter(0.003, 1)}*N*({random.choice(_EFFORTS).format(u=u)})")
    burden = "x{i}" if random.random() < 0.75 else "x{i}^2/N"
    costs += [f"{parameter(0.5, 5)}*{burden.format(i=i)}" for i in infectious]

    turnover = parameter(0.002, 0.05)
    dynamics = {f"x{i}": f"{turnover}*({'N' if i == 0 else 0} - x{i})" for i in range(n)}
    for source, target, rate in flows:
        dynamics[f"x{source}"] += f" - {rate}"
        dynamics[f"x{target}"] += f" + {rate}"
    shares = np.append(1.0, random.random(n - 1) ** 3 * (random.random(n - 1) < 0.6) * 0.2)
    shares[infectious[0]] += 10 ** random.uniform(-4, -1)
    objective = {"running": " + ".join(costs)}
    if random.random() < 0.3:
        objective["running"] = f"exp(-{parameter(0.005, 0.05)}*t)*({objective['running']})"
    if random.random() < 0.3:
        objective["terminal"] = f"{parameter(0.5, 10)}*x{infectious[-1]}"
    return Problem(
        horizon=10 ** random.uniform(0.7, 2.1),
        states={f"x{i}": share * parameters["N"] for i, share in enumerate(shares / shares.sum())},
        parameters=parameters,
        controls=controls,
        dynamics=dynamics,
        objective=objective,
    )


class Trial(NamedTuple):
    """The last two are the worst over the methods that converged."""

    sweep_converged: bool
    collocation_converged: bool
    agree: bool
    reason: str
    error_to_estimate: float  # against the same optimum, solved again far more tightly
    worse_than_constant: float  # relative to the best of a grid of constant policies


def trial(problem: Problem) -> Trial:
    verdict = hcvopt.crosscheck(problem, TOL)
    found = [verdict.sweep, verdict.collocation]
    converged = [solution is not None and solution.converged for solution in found]
    constant, ratios, excesses = best_constant(problem), [0.0], [-np.inf]
    for solution in itertools.compress(found, converged):
        error = abs(solution.objective / _tightened(solution) - 1)
        ratios.append(max(error - REFERENCE_TOL, 0.0) / solution.error_estimate)
        excesses.append(solution.objective / constant - 1)
    return Trial(*converged, verdict.agree, verdict.reason, max(ratios), max(excesses))


def _tightened(solution: hcvopt.Solution) -> float:
    """By the other method where it can, so that a shared fault cannot hide."""
    other = "sweep" if solution.method == "collocation" else "collocation"
    try:
        return hcvopt.solve(solution.problem, other, REFERENCE_TOL, start=solution).objective
    except SolveError:
        return hcvopt.solve(solution.problem, "auto", REFERENCE_TOL, start=solution).objective


def best_constant(problem: Problem) -> float:
    levels = [np.linspace(low, min(high, 3.0), 6) for low, high in problem.controls.values()]
    grid = pd.DataFrame(itertools.product(*levels), columns=list(problem.controls))
    return hcvopt.simulate_batch(problem, grid, threads=1, tol=1e-9)["objective"].min()

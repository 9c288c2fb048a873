"""Simulations by heyoka and SciPy. Rows are (initial states, parameters, horizon)."""

from collections.abc import Callable, Sequence

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp

from bench.peers.formulas import formulas
from hcvopt import Problem


def rates_and_cost(problem: Problem, cost: bool = True) -> Callable:
    graph = problem.graph
    outputs = ca.vertcat(graph.rates, graph.running) if cost else graph.rates
    return formulas([graph.x, graph.u, graph.p], outputs)


def heyoka_batches(
    problem: Problem, controls: Sequence[float], tol: float, lanes: int
) -> Callable[[np.ndarray], np.ndarray]:
    """From rows, a multiple of `lanes` of them, to their final states and objective."""
    import heyoka

    n = len(problem.states)
    variables = [heyoka.expression(f"x{i}") for i in range(n + 1)]
    parameters = [heyoka.par[i] for i in range(len(problem.parameters))]
    rates = rates_and_cost(problem)(variables, controls, parameters)
    system, blank = list(zip(variables, rates, strict=True)), np.zeros((n + 1, lanes))
    options = {"tol": tol, "fast_math": True, "force_avx512": True}
    integrator = heyoka.taylor_adaptive_batch(system, blank, **options)
    state, values = integrator.state, integrator.pars

    def run(rows: np.ndarray) -> np.ndarray:
        batches = rows.reshape(-1, lanes, rows.shape[1]).transpose(0, 2, 1)
        states = np.zeros((len(batches), n + 1, lanes))
        states[:, :n], horizon = batches[:, :n], float(rows[0, -1])
        for own, given in zip(states, batches[:, n:-1], strict=True):
            integrator.set_time(0.0)
            state[:], values[:] = own, given
            integrator.propagate_until(horizon)
            own[:] = state
        return states.transpose(0, 2, 1).reshape(len(rows), n + 1)

    return run


def scipy_loop(
    problem: Problem,
    controls: Sequence[float],
    tol: float,
    method: str,
    times: np.ndarray | None = None,
) -> Callable[[np.ndarray], np.ndarray]:
    """From rows to their final states and objective, or else to their states at these times."""
    n, model = len(problem.states), rates_and_cost(problem, cost=times is None)

    def one(row: np.ndarray) -> np.ndarray:
        p, start = row[n:-1].tolist(), row[:n] if times is not None else np.append(row[:n], 0)
        found = solve_ivp(
            lambda t, x: model(x.tolist(), controls, p),
            (0, row[-1]),
            start,
            method,
            t_eval=times,
            rtol=tol,
            atol=tol,
        )
        return found.y[:, -1] if times is None else found.y

    return lambda rows: np.array([one(row) for row in rows])

"""YAPSS, with six collocation points to a cell: faster on these problems than four or ten."""

from typing import Any

import casadi as ca
import numpy as np
import yapss

from bench.first_guess import excesses, first_guess
from bench.peers.formulas import formulas
from bench.tuning import IPOPT, Setting, Solver
from hcvopt import Problem
from hcvopt.model.problem import control_bounds, value_vector

_POINTS = 6


def build(problem: Problem, setting: Setting) -> Solver:
    """Automatic derivatives, scales and a simulated guess. YAPSS transcribes anew in each solve."""
    graph, n, horizon = problem.graph, len(problem.states), value_vector(problem)[-1]
    fractions = np.linspace(0, 1, 51)
    first = first_guess(problem, fractions[1:])
    limits = excesses(problem, first, "path")(0, graph.x, graph.u, graph.p)
    outputs = ca.vertcat(graph.rates, graph.sign * graph.running, limits)
    model = formulas([graph.x, graph.u, graph.p], outputs)

    def objective(arg: Any) -> None:
        arg.objective = arg.phase[0].integral[0]

    def continuous(arg: Any) -> None:
        phase = arg.phase[0]
        found = model(phase.state, phase.control, arg.auxdata.p)
        phase.dynamics[:], phase.integrand[0], phase.path[:] = found[:n], found[n], found[n + 1 :]

    sizes = {"nx": [n], "nu": [len(problem.controls)], "nq": [1], "nh": [limits.numel()]}
    ocp = yapss.Problem(name=problem.name, **sizes)
    ocp.functions.objective, ocp.functions.continuous = objective, continuous
    bounds, guess, scale, mesh = (o.phase[0] for o in (ocp.bounds, ocp.guess, ocp.scale, ocp.mesh))
    bounds.initial_time.lower = bounds.initial_time.upper = 0.0
    bounds.final_time.lower = bounds.final_time.upper = horizon
    bounds.control.lower[:], bounds.control.upper[:] = control_bounds(problem)
    bounds.path.upper[:] = 0.0
    if setting.nonnegative:
        bounds.state.lower[:] = 0.0
    guess.time, guess.integral = fractions * horizon, [first.cost]
    guess.state = np.column_stack([value_vector(problem)[:n], first.states])
    guess.control = np.tile(first.controls[:, None], len(fractions))
    scale.state = scale.dynamics = first.scale
    scale.time, scale.integral, ocp.scale.objective = horizon, [first.cost], first.cost
    mesh.collocation_points, mesh.fraction = [_POINTS] * setting.cells, np.diff(setting.edges)
    ocp.derivatives.method, ocp.derivatives.order = "auto", "second"
    # Otherwise its own options for IPOPT, which suit it better than the baseline's.
    ipopt = ocp.ipopt_options
    ipopt.tol, ipopt.max_iter = setting.tolerance, IPOPT["max_iter"]
    ipopt.print_level, ipopt.sb, ipopt.timing_statistics = 0, "yes", "no"

    def solve(values: np.ndarray) -> float:
        bounds.initial_state.lower[:] = bounds.initial_state.upper[:] = values[:n]
        ocp.auxdata.p = values[n:-1].tolist()
        found = ocp.solve()
        return graph.sign * found.objective if found.nlp_info.ipopt_status in (0, 1) else np.nan

    return solve

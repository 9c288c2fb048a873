"""YAPSS. It pins an older CasADi, so it runs in an environment of its own, behind a pipe."""

import os
import pickle
import subprocess
import sys
import warnings
from functools import cache
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from bench.peers.formulas import formulas
from bench.pilot import pilot_run
from bench.tuning import IPOPT, Setting, Solver
from hcvopt import Problem
from hcvopt.model.problem import control_bounds, value_vector

_ROOT = Path(__file__).parents[2]
PYTHON = _ROOT / ".benchmarks/yapss/bin/python"
_POINTS = 6


def build(problem: Problem, setting: Setting) -> Solver:
    """Automatic derivatives, scales and a simulated guess. YAPSS transcribes anew in each solve."""
    import yapss

    graph, n, horizon = problem.graph, len(problem.states), value_vector(problem)[-1]
    fractions = np.linspace(0, 1, 51)
    pilot = pilot_run(problem, fractions[1:])
    outputs = ca.vertcat(graph.rates, graph.sign * graph.running)
    model = formulas([graph.x, graph.u, graph.p], outputs)

    def objective(arg: Any) -> None:
        arg.objective = arg.phase[0].integral[0]

    def continuous(arg: Any) -> None:
        phase = arg.phase[0]
        *phase.dynamics[:], phase.integrand[0] = model(phase.state, phase.control, arg.auxdata.p)

    ocp = yapss.Problem(name=problem.name, nx=[n], nu=[len(problem.controls)], nq=[1])
    ocp.functions.objective, ocp.functions.continuous = objective, continuous
    bounds, guess, scale, mesh = (o.phase[0] for o in (ocp.bounds, ocp.guess, ocp.scale, ocp.mesh))
    bounds.initial_time.lower = bounds.initial_time.upper = 0.0
    bounds.final_time.lower = bounds.final_time.upper = horizon
    bounds.control.lower[:], bounds.control.upper[:] = control_bounds(problem)
    if setting.nonnegative:
        bounds.state.lower[:] = 0.0
    guess.time, guess.integral = fractions * horizon, [pilot.cost]
    guess.state = np.column_stack([value_vector(problem)[:n], pilot.states])
    guess.control = np.tile(pilot.controls[:, None], len(fractions))
    scale.state = scale.dynamics = pilot.scale
    scale.time, scale.integral, ocp.scale.objective = horizon, [pilot.cost], pilot.cost
    mesh.collocation_points, mesh.fraction = [_POINTS] * setting.cells, np.diff(setting.edges)
    ocp.derivatives.method, ocp.derivatives.order = "auto", "second"
    for option, value in (IPOPT | {"tol": setting.tolerance, "timing_statistics": "no"}).items():
        setattr(ocp.ipopt_options, option, value)

    def solve(values: np.ndarray) -> float:
        bounds.initial_state.lower[:] = bounds.initial_state.upper[:] = values[:n]
        ocp.auxdata.p = values[n:-1].tolist()
        found = ocp.solve()
        return graph.sign * found.objective if found.nlp_info.ipopt_status in (0, 1) else np.nan

    return solve


def yapss_apart(problem: Problem, setting: Setting) -> Solver:
    """`build`, in the other environment. Only the latest solver is alive."""
    _ask((problem, setting))
    return _ask


def versions() -> str:
    return _ask(None)


@cache
def _server() -> subprocess.Popen:
    """It ends when this process does, and so closes the pipe."""
    command = [PYTHON, "-m", __name__]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd=_ROOT)


def _ask(request: Any) -> Any:
    pickle.dump(request, _server().stdin)
    _server().stdin.flush()
    return pickle.load(_server().stdout)


def _serve() -> None:
    import yapss

    warnings.simplefilter("ignore")  # The search tries meshes that are far too coarse.
    replies = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(2, 1)
    while sys.stdin.buffer.peek():
        request, reply = pickle.load(sys.stdin.buffer), None
        if request is None:
            reply = f"YAPSS {yapss.__version__} on CasADi {ca.__version__}"
        elif isinstance(request, tuple):
            solver = build(*request)
        else:
            reply = solver(request)
        pickle.dump(reply, replies)


if __name__ == "__main__":
    _serve()

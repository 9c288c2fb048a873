"""casadi_functions: a problem's equations, for use in other CasADi programs."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from hcvopt.model.graph import SYMBOLIC_LOCK
from hcvopt.model.problem import Problem
from hcvopt.solvers.simulation.lowering import require_problem


class Functions(NamedTuple):
    """Vectors follow the order of the problem's sections. Tabulated inputs are built in."""

    dynamics: ca.Function  # (t, x, u, p) -> the states' rates
    running: ca.Function  # (t, x, u, p) -> the objective's integrand, in the problem's own sense
    terminal: ca.Function  # (t, x, p) -> the objective's final term
    constraints: dict[str, ca.Function]  # by label; (t, x, u, p) -> left, right
    x0: np.ndarray
    p: np.ndarray


def casadi_functions(problem: Problem) -> Functions:
    """The dynamics, the costs and the two sides of each constraint as CasADi Functions."""
    require_problem(problem)
    graph = problem.graph
    symbols = {"t": graph.t, "x": graph.x, "u": graph.u, "p": graph.p}
    with SYMBOLIC_LOCK:
        tables = [_interpolated(table, graph.t) for table in problem.inputs.values()]
        inputs = ca.vertcat(ca.SX(0, 1), *tables)

        def function(name: str, arguments: str, **outputs: ca.SX) -> ca.Function:
            values = ca.substitute(list(outputs.values()), [graph.w], [inputs])
            given = [symbols[argument] for argument in arguments]
            return ca.Function(name, given, values, list(arguments), list(outputs))

        return Functions(
            function("dynamics", "txup", rates=graph.rates),
            function("running", "txup", value=graph.running),
            function("terminal", "txp", value=graph.terminal),
            {
                c.label: function(c.kind, "txup", left=c.left, right=c.right)
                for c in graph.constraints
            },
            np.array(list(problem.states.values())),
            np.array(list(problem.parameters.values())),
        )


def _interpolated(table: Mapping[str, Any], t: ca.SX) -> ca.SX:
    times, values = np.array(table["times"]), np.array(table["values"])
    if len(times) == 1:
        return ca.SX(values[0])
    if table["interpolation"] == "step":
        return ca.pw_const(t, times[1:], values)
    return ca.pw_lin(ca.fmin(ca.fmax(t, times[0]), times[-1]), times, values)

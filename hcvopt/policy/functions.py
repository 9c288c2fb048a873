"""casadi_functions: a problem's equations, for use in other CasADi programs."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from hcvopt.model.derivation import Stage
from hcvopt.model.graph import SYMBOLIC_LOCK, Graph
from hcvopt.model.problem import Problem
from hcvopt.solvers.simulation.lowering import core_of, require_problem


class _Fields(NamedTuple):
    dynamics: ca.Function  # (t, x, u, p) -> the states' rates
    running: ca.Function  # (t, x, u, p) -> the objective's integrand, in the problem's own sense
    terminal: ca.Function  # (t, x, p) -> the objective's final term
    constraints: dict[str, ca.Function]  # by label; (t, x, u, p) -> left, right
    x0: np.ndarray
    p: np.ndarray


class Functions(_Fields):
    """Vectors follow the order of the problem's sections. Tabulated inputs are built in.

    `p` holds the parameters, the decisions at rest, then the values of each initial(...).
    It unpacks as its six fields, and has two members more.
    """

    names: tuple[str, ...]  # of the entries of `p`
    derive: ca.Function  # (x0, p) -> the same, with each formula and initial(...) up to date


def casadi_functions(problem: Problem) -> Functions:
    """The dynamics, the costs and the two sides of each constraint as CasADi Functions."""
    require_problem(problem)
    core, graph, n = core_of(problem), problem.graph, len(problem.states)
    with SYMBOLIC_LOCK:
        symbols = {"t": ca.SX.sym("t"), "x": graph.x, "u": graph.u, "p": graph.p}
        tables = [_interpolated(table, symbols["t"]) for table in problem.inputs.values()]
        clock = [symbols["t"] - problem.start_time, ca.vertcat(ca.SX(0, 1), *tables)]

        def function(name: str, arguments: str, **outputs: ca.SX) -> ca.Function:
            values = ca.substitute(list(outputs.values()), [graph.t, graph.w], clock)
            given = [symbols[argument] for argument in arguments]
            return ca.Function(name, given, values, list(arguments), list(outputs))

        found = Functions(
            function("dynamics", "txup", rates=graph.rates),
            function("running", "txup", value=graph.running),
            function("terminal", "txp", value=graph.terminal),
            {
                c.label: function(c.kind, "txup", left=c.left, right=c.right)
                for c in graph.constraints
            },
            core.x0.copy(),
            core.p.copy(),
        )
        found.names = graph.slot_names[n:]
        found.derive = deriving(graph, core.derivation.overridden)
    return found


def deriving(graph: Graph, given: Collection[int]) -> ca.Function:
    """From x0 and p to the same with what is derived, but for `given` slots and a steady start."""
    n = len(graph.states)
    kept = {*given, *(range(n) if graph.steady_start else ())}
    formulas = {slot: formula for slot, formula in graph.formulas.items() if slot not in kept}
    values = Stage(graph, formulas | graph.initials).expressions()
    outputs = ca.vertsplit(values, [0, n, values.numel()])
    return ca.Function("derive", [graph.x, graph.p], outputs, ["x0", "p"], ["new_x0", "new_p"])


def _interpolated(table: Mapping[str, Any], t: ca.SX) -> ca.SX:
    times, values = np.array(table["times"]), np.array(table["values"])
    if len(times) == 1:
        return ca.SX(values[0])
    if table["interpolation"] == "step":
        return ca.pw_const(t, times[1:], values)
    return ca.pw_lin(ca.fmin(ca.fmax(t, times[0]), times[-1]), times, values)

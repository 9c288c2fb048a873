"""The routines that the kernels call, derived from a problem's graph."""

import ctypes
from pathlib import Path

import casadi as ca
import numpy as np

from hcvopt.codegen.cache import A_MODEL, compiled
from hcvopt.codegen.regrouping import regrouped
from hcvopt.codegen.tape import Routine, record
from hcvopt.model.graph import Graph, per_graph
from hcvopt_kernels.layout import INSET, MODEL


def _symbols(size: int) -> ca.SX:
    return ca.SX.sym("s", size)


def integrands(graph: Graph) -> ca.SX:
    """What is integrated beside the states: the cost to minimise, then each integral constraint."""
    return ca.vertcat(graph.sign * graph.running, *(c.left for c in graph.of_kind("integral")))


def excesses(graph: Graph, sums: ca.SX) -> ca.SX:
    """By how much each integral and terminal constraint is exceeded at the horizon."""
    constraints = graph.of_kind("integral", "terminal")
    lefts = [sums[1 + i] if c.kind == "integral" else c.left for i, c in enumerate(constraints)]
    pairs = zip(constraints, lefts, strict=True)
    return ca.vertcat(ca.SX(0, 1), *(c.direction * (left - c.right) for c, left in pairs))


def in_segment(graph: Graph, time: ca.SX, horizon: ca.SX, levels: ca.SX) -> tuple[ca.SX, ...]:
    """A segment's symbols, and the graph's `t`, `u` and `w` at a time within it.

    A segment lists its start, end and report flag, then for each control and input a parabola
    in the time since its start, and bounds. Each control's level is added to its parabola.
    """
    m = len(graph.controls)
    head, signals = _symbols(3), ca.SX.sym("s", 5, m + len(graph.inputs))
    inset = INSET * horizon
    inside = ca.fmax(head[0] + inset, ca.fmin(time, ca.fmin(head[1], horizon) - inset))
    constant, linear, square, low, high = (signals[row, :].T for row in range(5))
    elapsed = time - head[0]
    curves = constant + elapsed * (linear + elapsed * square)
    curves = ca.fmin(ca.fmax(curves + ca.vertcat(levels, ca.SX(graph.w.numel(), 1)), low), high)
    return ca.vertcat(head, ca.vec(signals)), inside, *ca.vertsplit(curves, [0, m, curves.numel()])


def simulation_routines(graph: Graph, scheduled: bool) -> tuple[ca.SX, dict[str, Routine]]:
    """The rates and the objective within one segment. See hcvopt_kernels.simulation.tsit5.

    A scenario's values hold a level for each control, which is all there is unless `scheduled`.
    """
    m, n = len(graph.controls), len(graph.states)
    time, horizon, levels, cost = _symbols(1), _symbols(1), _symbols(m), _symbols(1)
    segment, inside, controls, inputs = in_segment(graph, time, horizon, levels)
    rates, objective = ca.substitute(
        [ca.vertcat(graph.rates, graph.running), cost + graph.terminal],
        [graph.t, graph.u, graph.w],
        [inside, controls if scheduled else levels, inputs],
    )
    inputs = [segment, time, ca.vertcat(graph.x, cost)]
    values = ca.vertcat(_symbols(n), graph.p, levels, horizon)
    return values, {"rates": Routine(inputs, [rates]), "finish": Routine(inputs, [objective])}


@per_graph
def simulation_model(graph: Graph, width: int, scheduled: bool) -> np.ndarray:
    values, routines = simulation_routines(graph, scheduled)
    if width > 1:
        inputs, (rates,) = routines["rates"]
        routines["rates"] = Routine(inputs, [regrouped(rates, graph.x, ca.SX(0, 1), values)])
    return model_record(graph, values, routines, width, sums=1)


def compiled_routines(
    values: ca.SX, routines: dict[str, Routine], width: int
) -> tuple[dict[str, int], int]:
    """The address of each routine and of `prepare`, and the number of constants."""
    tapes, constants = record(values, routines)

    def build(name: str) -> object:
        from hcvopt.codegen.emit import compile_tapes

        return compile_tapes(name, list(tapes.values()), width)

    addresses = np.zeros(len(tapes), np.int64)
    publish = compiled(A_MODEL, Path(__file__).with_name("emit.py"), repr((tapes, width)), build)
    ctypes.CFUNCTYPE(None, ctypes.c_void_p)(publish)(addresses.ctypes.data)
    return dict(zip(tapes, addresses.tolist(), strict=True)), constants


def model_record(
    graph: Graph, values: ca.SX, routines: dict[str, Routine], width: int, **fields: int
) -> np.ndarray:
    addresses, constants = compiled_routines(values, routines, width)
    fields |= addresses
    fields |= {name: len(getattr(graph, name)) for name in ("states", "controls", "inputs")}
    fields |= {"values": values.numel(), "constants": constants}
    return np.array([tuple(fields.get(name, 0) for name in MODEL.names or ())], MODEL)

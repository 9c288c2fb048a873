"""A model with its controls and its clock held still, evaluated at many points at once."""

from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd

from hcvopt.analysis.arguments import constant_levels, require_problem
from hcvopt.errors import ProblemError
from hcvopt.model import sections
from hcvopt.model.graph import SYMBOLIC_LOCK, Graph, per_graph
from hcvopt.model.problem import Problem, slot_of, value_vector


@dataclass(frozen=True)
class Frozen:
    """Cases of one problem, a row each: the initial state, and all that is `held` constant."""

    problem: Problem
    start: np.ndarray
    held: np.ndarray

    def __len__(self) -> int:
        return len(self.start)

    def __getitem__(self, rows: Any) -> "Frozen":
        return replace(self, start=self.start[rows], held=self.held[rows])

    def repeated(self, count: int) -> "Frozen":
        return self[np.zeros(count, dtype=int)]

    def evaluate(self, function: ca.Function, x: np.ndarray) -> list[np.ndarray]:
        """Each output of a `function_of`, as (rows, height, width). One case serves any `x`."""
        rows = len(x)
        held = np.broadcast_to(self.held, (rows, self.held.shape[1]))
        given = [np.ascontiguousarray(array, dtype=float) for array in (x, held)]
        results = [np.empty((rows, *function.size_out(i)[::-1])) for i in range(function.n_out())]
        if rows:
            with SYMBOLIC_LOCK:
                mapped = function.map(rows)
                buffer, call = mapped.buffer()
                for i, array in enumerate(given):
                    buffer.set_arg(i, memoryview(array))
                for i, array in enumerate(results):
                    buffer.set_res(i, memoryview(array))
                call()
                del mapped, buffer, call
        return [result.transpose(0, 2, 1) for result in results]

    def rates(self, x: np.ndarray) -> np.ndarray:
        return self.evaluate(_rates(self.problem.graph), x)[0][..., 0]

    def linearised(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rates and their Jacobian."""
        rates, jacobian = self.evaluate(_linearised(self.problem.graph), x)
        return rates[..., 0], jacobian


def freeze(
    problem: Problem,
    controls: Any = None,
    time: float | None = None,
    scenarios: pd.DataFrame | None = None,
) -> Frozen:
    """The problem as one case, or as one for each scenario. Scenarios may set controls too."""
    levels = constant_levels(require_problem(problem), controls)
    rows = 1 if scenarios is None else len(scenarios)
    values, u = np.tile(value_vector(problem), (rows, 1)), np.tile(levels, (rows, 1))
    for name, column in () if scenarios is None else scenarios.items():
        if name in problem.controls:
            u[:, list(problem.controls).index(name)] = column
        else:
            values[:, slot_of(problem, name)[0]] = column
    count = len(problem.states)
    times = np.full(rows, 0.0 if time is None else sections.number(time, "time"))
    model = Frozen(problem, values[:, :count], held_rows(problem, times, u, values[:, count:-1]))
    if time is None:
        _require_autonomous(model)
    return model


def held_symbols(graph: Graph) -> ca.SX:
    return ca.vertcat(graph.t, graph.w, graph.u, graph.p)


def held_rows(problem: Problem, times: np.ndarray, u: np.ndarray, p: np.ndarray) -> np.ndarray:
    """The values of `held_symbols`."""
    inputs = [_input_at(table, times) for table in problem.inputs.values()]
    return np.column_stack([times, *inputs, u, p])


def function_of(graph: Graph, *outputs: ca.SX) -> ca.Function:
    """What `Frozen.evaluate` takes."""
    return ca.Function("frozen", [graph.x, held_symbols(graph)], [ca.densify(o) for o in outputs])


@per_graph
def tallies(graph: Graph) -> np.ndarray:
    """Which states only keep count, such as deaths so far. They need not come to rest."""
    reads = np.array(ca.DM(ca.jacobian_sparsity(graph.rates, graph.x), 1).full(), dtype=bool)
    for i in np.flatnonzero(~reads.any(axis=0)):  # A state under step() has no derivative.
        reads[:, i] = [ca.depends_on(rate, graph.x[int(i)]) for rate in graph.rates.elements()]
    unread = ~reads.any(axis=0)
    return np.zeros_like(unread) if unread.all() else unread


@per_graph
def _rates(graph: Graph) -> ca.Function:
    return function_of(graph, graph.rates)


@per_graph
def _linearised(graph: Graph) -> ca.Function:
    return function_of(graph, graph.rates, ca.jacobian(graph.rates, graph.x))


def _input_at(table: Any, times: np.ndarray) -> np.ndarray:
    if table["interpolation"] == "linear":
        return np.interp(times, table["times"], table["values"])
    latest = np.searchsorted(table["times"], times, side="right") - 1
    return np.asarray(table["values"])[np.maximum(latest, 0)]


def _require_autonomous(model: Frozen) -> None:
    graph = model.problem.graph
    with SYMBOLIC_LOCK:
        clock = ca.vertcat(graph.t, graph.w)
        if not ca.depends_on(graph.rates, clock):
            return
        # A seasonal term with an amplitude of 0 is no dependence on time.
        zeros = [i for i in np.flatnonzero(~model.held.any(axis=0)).tolist() if i >= clock.numel()]
        rates = ca.substitute(graph.rates, held_symbols(graph)[zeros, :], ca.SX.zeros(len(zeros)))
        for name, rate, tally in zip(graph.states, rates.elements(), tallies(graph), strict=True):
            if not tally and ca.depends_on(rate, clock):
                raise ProblemError(
                    f"dynamics.{name} changes with time, so the model has no fixed R0 or "
                    "equilibria. To analyse it as it stands at one moment, give time=0 (--time 0)."
                )

"""A model with its controls and its clock held still, evaluated at many points at once."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd

from hcvopt.analysis.arguments import by_cell, named_strategy
from hcvopt.errors import ProblemError
from hcvopt.io.headers import respelling
from hcvopt.model import sections
from hcvopt.model.autonomous import Autonomous
from hcvopt.model.graph import SYMBOLIC_LOCK, Graph, per_graph
from hcvopt.model.pointwise import Pointwise
from hcvopt.model.problem import (
    Problem,
    control_bounds,
    decision_bounds,
    derivation_of,
    slot_of,
    value_vector,
)
from hcvopt.model.settle import settle
from hcvopt.solvers.batch.scenarios import read_scenarios
from hcvopt.solvers.simulation.lowering import core_of, require_problem

Function = Callable[[np.ndarray, np.ndarray], list[np.ndarray]]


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

    def evaluate(self, function: Function, x: np.ndarray) -> list[np.ndarray]:
        """Each output as (rows, height, width). One case serves any number of rows of `x`."""
        return function(x, self.held)

    def rates(self, x: np.ndarray) -> np.ndarray:
        return _autonomous(self.problem.graph).rates(x, self.held)

    def linearised(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rates and their Jacobian."""
        rates, jacobians = _autonomous(self.problem.graph).linearised(x, self.held)
        return rates, jacobians.dense()

    def settled(self, start: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where each case ends when only the `free` states move, and whether it is at rest."""
        return settle(_autonomous(self.problem.graph), start, self.held, free)


def freeze(
    problem: Problem,
    controls: Any = None,
    time: float | None = None,
    scenarios: pd.DataFrame | None = None,
) -> Frozen:
    """The problem as one case, or as one for each scenario. Scenarios may set controls too."""
    require_problem(problem)
    table = pd.DataFrame(index=[0]) if scenarios is None else scenarios
    values, u = varied(problem, constant_levels(problem, controls), table)
    count, start = len(problem.states), problem.start_time
    times = np.full(len(table), 0.0 if time is None else sections.number(time, "time") - start)
    model = Frozen(problem, values[:, :count], held_rows(problem, times, u, values[:, count:-1]))
    if time is None:
        _require_autonomous(model)
    return model


def varied(
    problem: Problem, levels: np.ndarray, scenarios: pd.DataFrame, settled: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The value vector and the controls of each scenario, from the usual `constant_levels`.

    A steady start takes time, so unless it is to be `settled` it is found only if the rates use it.
    """
    graph, levers = problem.graph, [*problem.controls, *problem.decisions]
    values, held = (np.tile(row, (len(scenarios), 1)) for row in (value_vector(problem), levels))
    slots = []
    for name, column in by_cell(problem, scenarios).items():
        if name in levers:
            held[:, levers.index(name)] = column
        else:
            slots.append(slot_of(problem, name)[0])
            values[:, slots[-1]] = column
    u, values[:, graph.decision_slots] = np.hsplit(held, [len(problem.controls)])
    derived = derivation_of(problem, slots)
    return (derived if settled or _uses_its_start(graph) else derived.unsettled).apply(values), u


def settled_once(problem: Problem, draws: pd.DataFrame) -> tuple[Problem, pd.DataFrame]:
    """The same runs with each draw's steady start written out, as finding it is the slow part."""
    if not problem.steady_start or problem.decisions or problem.graph.moving_bounds:
        return problem, draws
    rows = read_scenarios(problem, draws, (), with_controls=True)[0].rows(problem)
    starts = pd.DataFrame(rows[:, : len(problem.states)], draws.index, list(problem.states))
    if starts.isna().any(axis=None):  # A batch gives such a draw its status.
        return problem, draws
    others = by_cell(problem, draws).drop(columns=list(starts), errors="ignore")
    return problem.replace(steady_start=False), pd.concat([others, starts], axis=1)


@per_graph
def _uses_its_start(graph: Graph) -> bool:
    return ca.depends_on(graph.rates, ca.vertcat(graph.x, graph.p)[list(graph.initials), 0])


def constant_levels(problem: Problem, controls: Any) -> np.ndarray:
    """The level of each control, then each decision. One left out rests as near 0 as it may."""
    if isinstance(controls, str):
        controls = named_strategy(problem, controls)
    if controls is not None and (hasattr(controls, "columns") or not hasattr(controls, "items")):
        raise ProblemError(
            "controls: this analysis needs constant levels, such as {'u': 0.5}, or a strategy's "
            "name. For controls that vary in time, see effective_number()."
        )
    names = [*problem.controls, *problem.decisions]
    low, high = np.hstack([control_bounds(problem), decision_bounds(problem)])
    levels = np.clip(0.0, low, high)
    given = {} if controls is None else dict(controls.items())
    for name, level in problem.graph.strata.assign(given, "controls").items():
        if name not in names:
            raise ProblemError(
                f"controls: '{name}' is not a control.{respelling(str(name), names)}"
            )
        i = names.index(name)
        levels[i] = sections.number(level, f"controls.{name}")
        if not low[i] <= levels[i] <= high[i]:
            raise ProblemError(
                f"controls.{name}: {levels[i]:g} is outside [{low[i]:g}, {high[i]:g}]."
            )
    return levels


def held_symbols(graph: Graph) -> ca.SX:
    return ca.vertcat(graph.t, graph.w, graph.u, graph.p)


def held_rows(problem: Problem, times: np.ndarray, u: np.ndarray, p: np.ndarray) -> np.ndarray:
    """The values of `held_symbols`, at these times since the start."""
    inputs = [core_of(problem).inputs_at(times)] if problem.inputs else []
    return np.column_stack([times, *inputs, u, p])


def function_of(graph: Graph, *outputs: ca.SX) -> Function:
    """What `Frozen.evaluate` takes."""
    flat = Pointwise([graph.x, held_symbols(graph)], [output.T for output in outputs])
    shapes = [output.shape for output in outputs]
    return lambda x, held: [
        values.reshape(len(x), *shape) for values, shape in zip(flat(x, held), shapes, strict=True)
    ]


def tallies(graph: Graph) -> np.ndarray:
    return _autonomous(graph).tallies


@per_graph
def _autonomous(graph: Graph) -> Autonomous:
    return Autonomous(graph.x, held_symbols(graph), graph.rates)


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
                    "equilibria. To analyse it as it stands at one moment, give "
                    f"time={graph.start_time:g} (--time {graph.start_time:g})."
                )

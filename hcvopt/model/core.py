"""Core: a problem as the solvers see it, with no names but its graph's and no notes."""

from typing import Any, NamedTuple

import numpy as np

from hcvopt.model.derivation import Derivation
from hcvopt.model.graph import Graph


class InputTable(NamedTuple):
    times: np.ndarray
    levels: np.ndarray
    stepped: bool  # or else linear between its times


class Core(NamedTuple):
    """Equations and the numbers that they run on. Its arrays are shared, and never written to."""

    graph: Graph
    values: np.ndarray  # the initial states, the graph's `p`, then the (longest) horizon
    bounds: tuple[np.ndarray, np.ndarray]  # each control's lowest and highest value
    horizon_range: tuple[float, float] | None  # where the horizon is free
    tables: tuple[InputTable, ...]
    cache: dict[Any, Any]  # shared by all cores that differ only in their values
    decision_bounds: tuple[np.ndarray, np.ndarray]  # as `bounds`; `values` holds them at rest
    derivation: Derivation  # how some of the values follow from the others
    periods: int | tuple[float, ...] | None = None  # of the constraints that hold in each
    seeds: np.ndarray | None = None  # the states from which a steady start settles

    @property
    def states(self) -> tuple[str, ...]:
        return self.graph.states

    @property
    def controls(self) -> tuple[str, ...]:
        return self.graph.controls

    @property
    def x0(self) -> np.ndarray:
        return self.values[: len(self.graph.states)]

    @property
    def p(self) -> np.ndarray:
        return self.values[len(self.graph.states) : -1]

    @property
    def horizon(self) -> float:
        return self.values[-1]

    @property
    def rest(self) -> np.ndarray:
        """Each control at 0, or at its bound nearest 0."""
        return np.clip(0.0, *self.bounds)

    @property
    def decisions(self) -> np.ndarray:
        return self.values[self.graph.decision_slots]

    def with_decisions(self, decisions: np.ndarray) -> "Core":
        """The same with the decisions at these levels, and with all that follows from them."""
        if not len(decisions) or np.array_equal(decisions, self.decisions):
            return self
        values = self.values.copy()
        values[self.graph.decision_slots] = decisions
        if self.graph.steady_start and self.seeds is not None:
            values[: len(self.seeds)] = self.seeds
        return self._replace(values=self.derivation.apply(values))

    def by_decisions(self) -> np.ndarray:
        """The derivative of the values by the decisions (values, decisions)."""
        slots = np.arange(len(self.values))[self.graph.decision_slots]
        return self.derivation.jacobian(self.values, slots)

    def when(self, time: float) -> str:
        """A time for a message, as the user counts it: `t = 2027.35`."""
        return f"t = {float(f'{time:.6g}') + self.graph.start_time:.12g}"

    def with_horizon(self, horizon: float) -> "Core":
        """The same, with the horizon fixed there."""
        return self._replace(values=np.append(self.values[:-1], horizon), horizon_range=None)

    def inputs_at(self, times: np.ndarray) -> np.ndarray:
        """The tabulated inputs (..., inputs). Each keeps its last value."""
        values = np.empty((*times.shape, len(self.tables)))
        for column, (known, levels, stepped) in enumerate(self.tables):
            if stepped:
                latest = np.maximum(np.searchsorted(known, times, "right") - 1, 0)
                values[..., column] = levels[latest]
            else:
                values[..., column] = np.interp(times, known, levels)
        return values

"""add_to_opti: a problem's Radau collocation as one block of the user's own CasADi program."""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from hcvopt.errors import ProblemError
from hcvopt.model.graph import SYMBOLIC_LOCK
from hcvopt.model.problem import Problem, control_bounds, slot_of, value_vector
from hcvopt.solvers.entry.schedule import schedule_of
from hcvopt.solvers.entry.simulate import simulate
from hcvopt.solvers.optimality.hamiltonian import shape_of
from hcvopt.solvers.refinement.initial_guess import first_horizon, initial_guess
from hcvopt.solvers.refinement.scaling import scales_for, state_floors
from hcvopt.solvers.results.solution import Solution
from hcvopt.solvers.simulation.lowering import core_of, require_problem
from hcvopt.solvers.trajectories.curve import Curve, points_in
from hcvopt.solvers.trajectories.forcing import forcing
from hcvopt.solvers.trajectories.mesh import mesh_on, required_edges
from hcvopt.solvers.trajectories.options import Options, checked
from hcvopt.solvers.trajectories.radau import RADAU, SLOPES, WEIGHTS
from hcvopt.solvers.trajectories.timeline import timeline


def add_to_opti(
    opti: ca.Opti,
    problem: Problem,
    values: Mapping[str, Any] | None = None,
    *,
    mesh: Any = 50,
    periods: Any = None,
    start: Any = None,
) -> "Block":
    """Add the problem's variables, dynamics and constraints, scaled and with a first guess.

    `values` replaces parameters and initial states by numbers or by expressions in `opti`.
    The objective is left for the caller to use. `mesh`, `periods` and `start` are as for `solve`,
    but the mesh is neither refined nor checked: `Block.replay` shows its error.
    """
    if not isinstance(opti, ca.Opti):
        raise ProblemError(f"opti: expected a casadi.Opti, not {type(opti).__name__}.")
    require_problem(problem)
    if not isinstance(values, Mapping | None):
        raise ProblemError(f"values: expected a dict by name, not {type(values).__name__}.")
    symbols = {key: value for key, value in (values or {}).items() if isinstance(value, ca.MX)}
    problem = problem.with_values(**{k: v for k, v in (values or {}).items() if k not in symbols})
    options = checked(Options("collocation", mesh=mesh, periods=periods))
    with SYMBOLIC_LOCK:
        return Block(opti, problem, _by_slot(problem, symbols), options, start)


def _by_slot(problem: Problem, symbols: Mapping[str, ca.MX]) -> dict[int, ca.MX]:
    found, force = {}, forcing(problem.graph)
    for key, symbol in symbols.items():
        slot, name = slot_of(problem, key)
        if not symbol.is_scalar():
            raise ProblemError(f"values.{name}: expected a scalar, not the shape {symbol.shape}.")
        if slot == len(value_vector(problem)) - 1:
            raise ProblemError("values.horizon: make it free, and constrain the block's horizon.")
        if name in problem.parameters and ca.depends_on(
            force.triggers, problem.graph.p[slot - len(problem.states)]
        ):
            raise ProblemError(f"values.{name}: it dates a change, which the mesh cannot follow.")
        found[slot] = symbol
    if isinstance(problem.horizon, tuple) and len(timeline(core_of(problem)).knots) > 2:
        raise ProblemError("horizon: a free one would stretch the mesh across dated changes.")
    return found


class Block:
    """One problem within an Opti. Expressions are in the problem's own units and sense.

    `states` and `controls` map each name to a row of values at `times`, the collocation points.
    `scale` is the size of `objective`; IPOPT does best on objectives near 1,000.
    """

    def __init__(
        self,
        opti: ca.Opti,
        problem: Problem,
        symbols: dict[int, ca.MX],
        options: Options,
        start: Any,
    ) -> None:
        self.problem, graph, n = problem, problem.graph, len(problem.states)
        low, high = np.broadcast_to(problem.horizon, 2)
        guess = first_horizon(low, high) if low < high else high
        if low < high and isinstance(start, Solution):
            guess = np.clip(start.horizon, low, high)
        if start is not None:
            start = schedule_of(problem.with_values(horizon=guess), start, 1e-4)
        fixed = core_of(problem).with_horizon(guess)
        initial = initial_guess(fixed, start)
        scales = scales_for(fixed, initial.path(fixed), initial, 1.0)
        self.scale = initial.size or 1.0

        edges = required_edges(core_of(problem), options) * (guess / high)
        if low < high and isinstance(options.periods, tuple):
            raise ProblemError("periods: with a free horizon, give a count, not times.")
        # A control that enters linearly would ring within a cell.
        index = mesh_on(fixed, options, edges, shape_of(graph).affine).variables()
        index = index.reshape(3 * len(index), len(problem.controls))
        times, self._fractions = points_in(edges, RADAU).ravel(), edges / guess

        stretch = ca.MX(1)
        if low < high:
            stretch = _variable(opti, np.ones(1), low / guess, high / guess)
        self.horizon, self.times = stretch * guess, stretch * ca.DM(times).T
        numbers = value_vector(problem)[:-1].tolist()
        self._values = ca.MX(ca.vertcat(*(symbols.get(i, v) for i, v in enumerate(numbers))))
        x0, p = ca.vertsplit(self._values, [0, n, len(numbers)])

        floor = np.tile(state_floors(fixed, initial), len(times))
        scaled = _variable(opti, (initial.states(times) / scales.states).ravel(), floor, np.inf)
        x = ca.diag(scales.states) @ ca.reshape(scaled, n, len(times))
        u = self._controls(opti, index, initial.controls(times), scales.controls)
        self._points = [self.times, x, u, ca.DM(fixed.inputs_at(times).T), p]
        self._spans = stretch * ca.DM(np.outer(np.diff(edges), WEIGHTS).ravel())
        self.states = dict(zip(problem.states, ca.vertsplit(x), strict=True))
        self.controls = dict(zip(problem.controls, ca.vertsplit(u), strict=False))

        rises = ca.horzcat(x0, x) @ _differences(len(edges) - 1)
        gains = stretch * self._along(graph.rates) @ ca.diag(np.repeat(np.diff(edges), 3))
        opti.subject_to(ca.vec(ca.diag(1 / scales.states) @ (rises - gains)) == 0)
        self.objective = self._along(graph.running) @ self._spans + self._along(graph.terminal)[-1]
        for constraint, scale in zip(graph.constraints, scales.constraints, strict=True):
            left, right = self._along(constraint.left), self._along(constraint.right)
            if constraint.kind != "path":
                left = left @ self._spans if constraint.kind == "integral" else left[-1]
                right = right[-1]
            excess = ca.vec(constraint.direction * (left - right) / scale)
            opti.subject_to(excess == 0 if constraint.equality else excess <= 0)

    def sample(self, expression: str) -> ca.MX:
        """Any expression in the problem's names, as a row of values at `times`."""
        return self._along(self.problem.graph.lower(expression))

    def integral(self, expression: str) -> ca.MX:
        """Any expression in the problem's names, integrated over the horizon."""
        return self.sample(expression) @ self._spans

    def replay(self, result: Any) -> Solution:
        """Simulate the policy and values in the result of `opti.solve()`, with error control."""
        problem = self.problem
        values = np.atleast_1d(result.value(self._values)).tolist()
        named = dict(zip([*problem.states, *problem.parameters], values, strict=True))
        horizon, controls = float(result.value(self.horizon)), {}
        for name, row in self.controls.items():
            levels = np.reshape(result.value(row), (-1, 3, 1))
            controls[name] = Curve.through(self._fractions * horizon, RADAU, levels)
        return simulate(problem.with_values(**{"horizon": horizon} | named), controls)

    def _controls(
        self, opti: ca.Opti, index: np.ndarray, guess: np.ndarray, scales: np.ndarray
    ) -> ca.MX:
        """(controls, points), where `index` says which points share a variable."""
        if not index.size:
            return ca.MX(0, len(index))
        first = np.unique(index, return_index=True)[1]
        low, high = control_bounds(self.problem)
        start, low, high = (
            np.broadcast_to(part / scales, index.shape).ravel()[first]
            for part in (guess.clip(low, high), low, high)
        )
        levels = _variable(opti, start, low, high)[index.ravel().tolist()]
        return ca.diag(scales) @ ca.reshape(levels, *index.shape[::-1])

    def _along(self, value: ca.SX) -> ca.MX:
        graph = self.problem.graph
        with SYMBOLIC_LOCK:
            function = ca.Function("f", [graph.t, graph.x, graph.u, graph.w, graph.p], [value])
            return function.map(self.times.numel())(*self._points)


def _variable(opti: ca.Opti, start: np.ndarray, low: Any, high: Any) -> ca.MX:
    variable = opti.variable(len(start))
    opti.set_initial(variable, start)
    low, high = np.broadcast_arrays(low, high, start)[:2]
    if bounded := np.flatnonzero(np.isfinite(low) | np.isfinite(high)).tolist():
        opti.subject_to(opti.bounded(low[bounded], variable[bounded], high[bounded]))
    return variable


def _differences(cells: int) -> ca.DM:
    """From the states at 0 and at every point to their slopes there, times the cell's width."""
    firsts = 3 * np.arange(cells)[:, None, None]
    nodes, points, slopes = np.broadcast_arrays(
        firsts + np.arange(4), firsts + np.arange(3)[:, None], SLOPES
    )
    entries = nodes.ravel().tolist(), points.ravel().tolist(), ca.DM(slopes.ravel())
    return ca.DM.triplet(*entries, 3 * cells + 1, 3 * cells)

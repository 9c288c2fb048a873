"""add_to_opti: a problem's Radau collocation as one block of the user's own CasADi program."""

from collections.abc import Collection, Mapping
from typing import Any

import casadi as ca
import numpy as np

from hcvopt.errors import ProblemError
from hcvopt.model.core import Core
from hcvopt.model.derivation import derivation
from hcvopt.model.graph import SYMBOLIC_LOCK
from hcvopt.model.problem import Problem, control_bounds, slot_of, value_vector
from hcvopt.policy.functions import deriving
from hcvopt.solvers.entry.schedule import schedule_of
from hcvopt.solvers.entry.simulate import simulate
from hcvopt.solvers.optimality.hamiltonian import shape_of
from hcvopt.solvers.refinement.initial_guess import InitialGuess, first_horizon, initial_guess
from hcvopt.solvers.refinement.scaling import Scales, scales_for, state_floors
from hcvopt.solvers.results.solution import Solution
from hcvopt.solvers.simulation.lowering import lowered, require_problem
from hcvopt.solvers.trajectories.curve import Curve, points_in
from hcvopt.solvers.trajectories.forcing import forcing
from hcvopt.solvers.trajectories.mesh import mesh_on, required_edges
from hcvopt.solvers.trajectories.options import Options, checked
from hcvopt.solvers.trajectories.radau import RADAU, SLOPES, WEIGHTS
from hcvopt.solvers.trajectories.rows import Rows, rows_of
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
    found = {}
    for key, symbol in symbols.items():
        slot, name = slot_of(problem, key)
        if not symbol.is_scalar():
            raise ProblemError(f"values.{name}: expected a scalar, not the shape {symbol.shape}.")
        if slot == len(value_vector(problem)) - 1:
            raise ProblemError("values.horizon: make it free, and constrain the block's horizon.")
        found[slot] = symbol
    return found


def _require_fixed(core: Core, given: Collection[int]) -> None:
    """The mesh is laid once, so nothing that `opti` varies may move a date or a steady start."""
    graph, derive = core.graph, deriving(core.graph, core.derivation.overridden.union(given))
    slots = ca.vertcat(graph.x, graph.p)
    triggers = ca.substitute(forcing(graph).triggers, graph.p, derive(graph.x, graph.p)[1])
    for slot in *given, *range(slots.numel())[graph.decision_slots]:
        if ca.depends_on(triggers, slots[slot]):
            place = f"{'values' if slot in given else 'decisions'}.{graph.slot_names[slot]}"
            raise ProblemError(f"{place}: it dates a change, which the mesh cannot follow.")
    if graph.steady_start and (core.derivation.start_is_decided or _settles_by(core, given)):
        raise ProblemError(
            "steady_start: it cannot follow a variable of `opti`. Drop it, give the initial states "
            "as variables too, and constrain their rates to vanish."
        )
    dated = any(constraint.time for constraint in graph.constraints)
    if core.horizon_range and (dated or len(timeline(core).knots) > 2):
        raise ProblemError("horizon: a free one would stretch the mesh across dated changes.")


def _settles_by(core: Core, given: Collection[int]) -> bool:
    graph, slots = core.graph, ca.vertcat(core.graph.x, core.graph.p)
    stated = derivation(graph, core.derivation.overridden.union(given)).expressions()
    rates = ca.substitute(graph.resting_rates, slots, stated)
    return ca.depends_on(ca.vertcat(rates, stated[: len(graph.states)]), slots[list(given), 0])


class Block:
    """One problem within an Opti. Expressions are in the problem's own units, times and sense.

    `states` and `controls` map each name to a row of values at `times`, the collocation points,
    and `decisions` each name to a variable. `scale` is the size of `objective`; IPOPT does best on
    objectives near 1,000.
    """

    def __init__(
        self,
        opti: ca.Opti,
        problem: Problem,
        symbols: dict[int, ca.MX],
        options: Options,
        start: Any,
    ) -> None:
        self.problem, self._symbols, graph = problem, symbols, problem.graph
        whole, options = lowered(problem, options)
        _require_fixed(whole, symbols)
        if whole.horizon_range and isinstance(options.periods, tuple):
            raise ProblemError("periods: with a free horizon, give a count, not times.")
        core, initial = _first_guess(problem, whole, start)
        scales = scales_for(core, initial.path(core), initial, 1.0)
        self.scale = initial.size or 1.0

        edges = required_edges(whole, options) * (core.horizon / whole.horizon)
        times, self._fractions = points_in(edges, RADAU).ravel(), edges / core.horizon
        stretch = ca.MX(1)
        if whole.horizon_range:
            stretch = _variable(opti, np.ones(1), *np.divide(whole.horizon_range, core.horizon))
        clock = stretch * ca.DM(times).T
        self.times = problem.start_time + clock
        self.horizon = problem.start_time + stretch * core.horizon
        self._spans = stretch * ca.DM(np.outer(np.diff(edges), WEIGHTS).ravel())

        x0, p = self._constants(opti, core, scales)
        floor = np.tile(state_floors(core, initial), len(times))
        scaled = _variable(opti, (initial.states(times) / scales.states).ravel(), floor, np.inf)
        x = ca.diag(scales.states) @ ca.reshape(scaled, len(core.states), len(times))
        # A control that enters linearly would ring within a cell.
        index = mesh_on(core, options, edges, shape_of(graph).affine).variables()
        index = index.reshape(len(times), len(problem.controls))
        u = self._controls(opti, index, initial.controls(times), scales.controls)
        self._points = [clock, x, u, ca.DM(core.inputs_at(times).T), p]
        self.states = dict(zip(problem.states, ca.vertsplit(x), strict=True))
        self.controls = dict(zip(problem.controls, ca.vertsplit(u), strict=False))

        rises = ca.horzcat(x0, x) @ _differences(len(edges) - 1)
        gains = stretch * self._along(graph.rates) @ ca.diag(np.repeat(np.diff(edges), 3))
        opti.subject_to(ca.vec(ca.diag(1 / scales.states) @ (rises - gains)) == 0)
        self.objective = self._along(graph.running) @ self._spans + self._along(graph.terminal)[-1]
        self._constrain(opti, rows_of(core), edges, scales.constraints)

    def sample(self, expression: str) -> ca.MX:
        """Any expression in the problem's names, as a row of values at `times`."""
        return self._along(self.problem.graph.lower(expression))

    def integral(self, expression: str) -> ca.MX:
        """Any expression in the problem's names, integrated over the horizon."""
        return self.sample(expression) @ self._spans

    def replay(self, result: Any) -> Solution:
        """Simulate the policy and values in the result of `opti.solve()`, with error control."""
        problem, horizon = self.problem, float(result.value(self.horizon))
        names, edges = problem.graph.slot_names, self._fractions * (horizon - problem.start_time)
        values = {names[slot]: float(result.value(value)) for slot, value in self._symbols.items()}
        controls: dict[str, Any] = {
            name: float(np.clip(result.value(value), *problem.decisions[name]))
            for name, value in self.decisions.items()
        }
        for name, row in self.controls.items():
            controls[name] = Curve.through(edges, RADAU, np.reshape(result.value(row), (-1, 3, 1)))
        return simulate(problem.with_values(**{"horizon": horizon} | values), controls)

    def _constants(self, opti: ca.Opti, core: Core, scales: Scales) -> tuple[ca.MX, ca.MX]:
        """The initial states and `p`, as they follow from the decisions and the caller's values."""
        graph, n, values = core.graph, len(core.states), ca.MX(ca.DM(core.values[:-1]))
        self.decisions: dict[str, ca.MX] = {}
        if graph.decisions:
            bounds = np.divide(core.decision_bounds, scales.decisions)
            chosen = _variable(opti, core.decisions / scales.decisions, *bounds) * scales.decisions
            values[graph.decision_slots] = chosen
            self.decisions = dict(zip(graph.decisions, ca.vertsplit(chosen), strict=True))
        for slot, symbol in self._symbols.items():
            values[slot] = symbol
        derive = deriving(graph, core.derivation.overridden.union(self._symbols))
        return derive(*ca.vertsplit(values, [0, n, values.numel()]))

    def _constrain(self, opti: ca.Opti, rows: Rows, edges: np.ndarray, scales: np.ndarray) -> None:
        firsts, stops = (3 * at for at in rows.edges_in(edges))
        for i, constraint in enumerate(self.problem.graph.constraints):
            left, right = self._along(constraint.left), self._along(constraint.right)
            own = rows.constraint == i
            lasts = (stops[own] - 1).tolist()
            if constraint.kind == "integral":
                stretches = map(slice, firsts[own].tolist(), stops[own].tolist())
                left = ca.horzcat(*(left[:, part] @ self._spans[part] for part in stretches))
            elif constraint.kind == "terminal":
                left = left[:, lasts]
            right = right[:, lasts] if lasts else right
            excess = ca.vec(constraint.direction * (left - right) / scales[i])
            opti.subject_to(excess == 0 if constraint.equality else excess <= 0)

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


def _first_guess(problem: Problem, core: Core, start: Any) -> tuple[Core, InitialGuess]:
    """The guess, and the core with its horizon and its decisions."""
    solution = start if isinstance(start, Solution) else None
    if core.horizon_range:
        guess = first_horizon(*core.horizon_range)
        if solution:
            guess = np.clip(solution.horizon - problem.start_time, *core.horizon_range)
        core = core.with_horizon(guess)
    if start is not None:
        start = schedule_of(
            problem.with_values(horizon=problem.start_time + core.horizon), start, 1e-4
        )
    initial = initial_guess(core, start)
    return core.with_decisions(initial.decisions), initial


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

"""Integrate a model under given controls: by the compiled pair, or implicitly if it is stiff."""

from typing import NamedTuple

import numpy as np

from hcvopt.codegen.array_kernels import array_kernel
from hcvopt.codegen.entries import address, entry, entry_address, workspace
from hcvopt.codegen.programs import simulation_model
from hcvopt.errors import SolveError
from hcvopt.model.core import Core
from hcvopt.model.graph import Graph, per_graph
from hcvopt.solvers.trajectories.curve import SIMPSON, Curve, merged, points_in, subdivided
from hcvopt.solvers.trajectories.timeline import timeline
from hcvopt_kernels.layout import SIMULATION, Status, workspace_rows
from hcvopt_kernels.refinement.integrating import Integrator
from hcvopt_kernels.refinement.piecewise import parabolas

MAX_STEPS = 2_000_000
# Steps limited by stability are given up only with so many ahead, as one implicit step, which is
# driven from Python, takes as long as a hundred of them.
_STIFF_AHEAD = 30_000
_NO_TIMES = np.empty(0)
# How many plans a problem keeps, and of how many edges, so that they take little memory.
_MOST_KEPT, _LONGEST_KEPT = 16, 2_000
_parabolas = array_kernel(parabolas, "the integrator")


class SegmentPlan(NamedTuple):
    """The segments that an integration follows, as hcvopt.codegen.programs describes them."""

    segments: np.ndarray
    scheduled: bool
    times: np.ndarray  # where to report


class Runs(NamedTuple):
    """The outcome for each scenario."""

    endings: np.ndarray  # (scenarios, states + 5) as hcvopt_kernels.simulation.tsit5 describes them
    reports: np.ndarray  # (scenarios, times, states + 1) with the running cost last
    trails: np.ndarray  # (scenarios, steps, states + 2) states, running cost and time; then NaN
    implicit: np.ndarray

    def of_rows(self, rows: np.ndarray) -> "Runs":
        return Runs(*(part[rows] for part in self))

    def replace_rows(self, rows: np.ndarray, others: "Runs") -> None:
        for whole, part in zip(self, others, strict=True):
            whole[rows] = part

    @property
    def negative(self) -> np.ndarray:
        return self.endings[:, -5]

    @property
    def objective(self) -> np.ndarray:
        return self.endings[:, -4]

    @property
    def status(self) -> np.ndarray:
        return self.endings[:, -3]

    @property
    def steps(self) -> np.ndarray:
        return self.endings[:, -1]


def is_level(schedule: Curve) -> bool:
    return schedule.coefficients.shape[:2] == (1, 1)


def plan_segments(
    core: Core, schedule: Curve | None = None, times: np.ndarray = _NO_TIMES, pieces: int = 1
) -> SegmentPlan:
    """Segments that end at every knot and time to report. With no schedule, levels are used."""
    line = timeline(core).edges
    if schedule is not None or core.tables or len(line) + len(times) > _LONGEST_KEPT:
        return _planned(core, line, schedule, times, pieces)
    # For a small model, planning takes longer than integrating.
    kept = core.cache.setdefault("plans", {})
    key = pieces, *(part.tobytes() for part in (line, times, *core.bounds))
    if (plan := kept.get(key)) is None:
        if len(kept) >= _MOST_KEPT:
            kept.clear()
        plan = kept[key] = _planned(core, line, None, times, pieces)
    return plan


def _planned(
    core: Core, line: np.ndarray, schedule: Curve | None, times: np.ndarray, pieces: int
) -> SegmentPlan:
    edges = merged(line, times, _NO_TIMES if schedule is None else schedule.edges)
    edges = subdivided(edges, pieces) if pieces > 1 else edges
    m, count = len(core.controls), len(edges) - 1
    segments = np.zeros((count, 3 + 5 * (m + len(core.tables))))
    segments[:, 0], segments[:, 1] = edges[:-1], edges[1:]
    signals = segments[:, 3:].reshape(count, -1, 5)
    signals[:, :m, 3], signals[:, :m, 4] = core.bounds
    if schedule is not None:
        _parabolas(schedule, edges, signals)
    if core.tables:
        inputs = Curve.through(edges, SIMPSON, core.inputs_at(points_in(edges, SIMPSON)))
        _parabolas(inputs, edges, signals[:, m:])
        signals[:, m:, 3:] = -np.inf, np.inf
    if len(times):
        nearest = np.rint(np.interp(times, edges, np.arange(len(edges)))).astype(int)
        first = nearest > 0
        first[1:] &= nearest[1:] > nearest[:-1]
        segments[nearest[first] - 1, 2] = 1.0
        if len(again := nearest[~first]):
            # These are reported by an empty copy of the segment that they end.
            marks = segments[np.maximum(again - 1, 0)]
            marks[:, 1], marks[:, 2] = edges[again], 1.0
            segments = np.insert(segments, again, marks, axis=0)
    return SegmentPlan(segments, schedule is not None, times)


def scenario_rows(core: Core, levels: np.ndarray) -> np.ndarray:
    """The problem's own values, once for each row of control levels."""
    values = core.values
    rows = np.empty((len(levels), len(values) + levels.shape[1]))
    rows[:, : len(values) - 1], rows[:, len(values) - 1 : -1] = values[:-1], levels
    rows[:, -1] = values[-1]
    return rows


@per_graph
def _compiled(graph: Graph, width: int, scheduled: bool) -> tuple[np.ndarray, int]:
    """The model for the kernel, and the size of its workspace."""
    model = simulation_model(graph, width, scheduled)
    return model, width * workspace_rows(model[0])


def integrator_for(
    graph: Graph, scheduled: bool, tol: float, stiff_ahead: int = _STIFF_AHEAD
) -> Integrator:
    """For a kernel on arrays to call."""
    (model, space), settings = _compiled(graph, 1, scheduled), np.zeros(1, SIMULATION)
    settings[["max_steps", "tol", "stiff_ahead"]] = MAX_STEPS, tol, stiff_ahead
    return Integrator(entry_address("simulate", 1), address(model), settings.view(np.int64), space)


def integrate(
    core: Core,
    plan: SegmentPlan,
    rows: np.ndarray,
    tol: float,
    width: int = 1,
    trail: int = 0,
    stiff_ahead: int = _STIFF_AHEAD,
) -> Runs:
    """Integrate each row of values with this local tolerance, keeping its first `trail` steps.

    Only a `width` of 1 can keep them.
    """
    (runs,) = explicit_runs(core, plan, rows, tol, width, trail, stiff_ahead)
    return with_stiff_rows(core, plan, rows, tol, runs)


def explicit_runs(
    core: Core,
    plan: SegmentPlan,
    rows: np.ndarray,
    tol: float,
    width: int,
    trail: int = 0,
    stiff_ahead: int = _STIFF_AHEAD,
    twin: bool = False,
) -> list[Runs]:
    """By the kernel alone. A twin is a second run, which takes each step in two halves."""
    count, n, copies = len(rows), len(core.states), 1 + twin
    model, space = _compiled(core.graph, width, plan.scheduled)
    columns, endings = np.ascontiguousarray(rows.T), np.empty((copies, n + 5, count))
    reports = np.empty((copies, count, len(plan.times), n + 1))
    trails = np.empty((count, trail, n + 2))
    segments, limit = plan.segments, MAX_STEPS + 4 * len(plan.segments)
    record = address(segments), *segments.shape, len(plan.times), address(trails), trail
    settings = np.array([(*record, limit, twin, tol, stiff_ahead)], SIMULATION)
    given = address(model), address(settings), workspace(space), address(columns), count
    entry("simulate", width)(*given, address(reports), address(endings))
    stiff = endings[:, -3] == Status.STIFF
    if trail:
        # Most of the room is never used, and is left untouched unless an implicit run may need it.
        steps = endings[0, -1].astype(int).tolist()
        trails = trails if stiff.any() else trails[:, : max(steps)]
        for own, taken in zip(trails, steps, strict=True):
            own[taken:] = np.nan
    return [Runs(endings[i].T, reports[i], trails, stiff[i]) for i in range(copies)]


def with_stiff_rows(
    core: Core, plan: SegmentPlan, rows: np.ndarray, tol: float, runs: Runs
) -> Runs:
    """The same runs, once those that the kernel gave up as stiff are integrated implicitly."""
    if np.count_nonzero(runs.implicit):
        from hcvopt.solvers.simulation.implicit import integrate_implicitly

        for i in np.flatnonzero(runs.implicit):
            outputs = runs.reports[i], runs.trails[i]
            runs.endings[i] = integrate_implicitly(core, plan.segments, rows[i], tol, *outputs)
    return runs


def integrate_once(
    core: Core, schedule: Curve, tol: float, times: np.ndarray, pieces: int = 1
) -> Runs:
    """One integration. A failure's `last_iterate` is the Runs."""
    level = is_level(schedule)
    plan = plan_segments(core, None if level else schedule, times, pieces)
    rows = scenario_rows(core, schedule.coefficients[0, :1] * level)
    run = integrate(core, plan, rows, max(tol, 1e-15))
    if run.status[0]:
        error = breakdown(core, plan, rows[0], run.endings[0])
        error.last_iterate = run
        raise error
    return run


def every_step(core: Core, schedule: Curve, tol: float, least: int) -> Curve:
    """The states after each of the integrator's steps, of which it takes at least so many."""
    level = is_level(schedule)
    times = np.linspace(0, core.horizon, least + 1)
    plan = plan_segments(core, None if level else schedule, times)
    rows = scenario_rows(core, schedule.coefficients[0, :1] * level)
    steps = int(integrate(core, plan, rows, tol).steps[0])
    (trail,) = integrate(core, plan, rows, tol, trail=steps).trails
    trail = trail[np.isfinite(trail[:, -1])]
    return Curve.linear(np.append(0.0, trail[:, -1]), np.vstack([core.x0, trail[:, :-2]]))


def breakdown(core: Core, plan: SegmentPlan, row: np.ndarray, ending: np.ndarray) -> SolveError:
    """Why an integration stopped short, naming the state and the time."""
    from hcvopt.solvers.simulation.implicit import Rates

    n, time = len(core.states), ending[-2]
    names = [f"the state '{name}'" for name in core.states] + ["the objective"]
    rates = Rates(core, row)
    rates.segment[:] = plan.segments[np.searchsorted(plan.segments[:-1, 1], time, "right")]
    state, start = np.append(ending[:n], 0.0), np.append(row[:n], 0.0)
    with np.errstate(all="ignore"):
        rate = rates(time, state)
        growth = np.abs(state) / (np.abs(start).max() or 1.0)
        blown = growth.max() > 1e6
        # Look a little ahead, to where the rates cease to be numbers.
        for step in (0.0, *row[-1] * np.logspace(-14, -5, 10)):
            ahead = rates(time + step, state + step * np.nan_to_num(rate))
            if not blown and not np.isfinite(ahead).all():
                return SolveError(
                    f"The rate of {names[np.isfinite(ahead).argmin()]} turns NaN or infinite "
                    f"at {core.when(time)}.",
                    "Look there for a division by zero, or a root or logarithm of a negative.",
                    "not finite",
                )
    if blown:
        return SolveError(
            f"The state '{core.states[growth.argmax()]}' blows up at {core.when(time)}.",
            "Check the signs in its equation, or shorten the horizon.",
            "not finite",
        )
    if time >= row[-1]:
        cause = f"The objective is NaN or infinite at {core.when(time)}."
        return SolveError(cause, "Check objective.terminal at the final state.", "not finite")
    fastest = names[(np.abs(rate) / (np.abs(state) + 1e-300))[:n].argmax()]
    return SolveError(
        f"The integration stalls at {core.when(time)}, where {fastest} changes fastest.",
        "A rate may be singular there, or switch back and forth: smooth it, say with tanh.",
        "unresolved",
    )

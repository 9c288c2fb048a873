"""Solution: what every solver returns."""

import warnings
from collections.abc import Sequence
from functools import cached_property, lru_cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from hcvopt.errors import ModelWarning, ProblemError, SolveError
from hcvopt.model.arrays import Array
from hcvopt.model.core import Core
from hcvopt.model.description import time_label
from hcvopt.model.files import PERIOD_HEADER
from hcvopt.model.indices import stem_of
from hcvopt.model.problem import Problem
from hcvopt.solvers.results.detail import ROWS, Detail, at_rows
from hcvopt.solvers.results.remarks import infinite_slope
from hcvopt.solvers.results.strata import cell_names, long_table, require_index
from hcvopt.solvers.results.totals import integrals, regular_edges, smooth_between
from hcvopt.solvers.selection.choice import find_optimum
from hcvopt.solvers.selection.gradient_limits import gradient_of
from hcvopt.solvers.simulation.error_control import simulate_within
from hcvopt.solvers.simulation.lowering import core_of, lowered, times_within
from hcvopt.solvers.trajectories.curve import Curve, merged
from hcvopt.solvers.trajectories.optimum import BarePath, Optimum, Source, Start
from hcvopt.solvers.trajectories.options import Options
from hcvopt.solvers.trajectories.path import Path
from hcvopt.solvers.trajectories.rows import owners_of, row_labels
from hcvopt.solvers.trajectories.sampling import evaluate

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from hcvopt.io.output import PathLike


class Solution:
    """A policy and what follows from it. Tables are made when they are first asked for.

    `error_estimate` is the relative error of `objective`. `method` says what ran and `reason`
    why. `converged` is false only for the `last_iterate` of a SolveError.
    """

    _rough_states: Curve | None = None

    def __init__(
        self,
        problem: Problem,
        objective: float,
        error_estimate: float,
        method: str,
        iterations: int,
        options: Options,
        detail: Detail | Source,
        converged: bool = True,
        reason: str = "",
    ) -> None:
        self.problem = problem
        self.objective = objective
        self.error_estimate = error_estimate
        self.method = method
        self.iterations = iterations
        self.converged = converged
        self.reason = reason
        self._options = options
        self._source = detail

    @classmethod
    def of(cls, problem: Problem, options: Options, found: Optimum) -> "Solution":
        solution = cls(problem, *found[:4], options, found.source, found.converged, found.reason)
        solution._rough_states = found.outline
        return solution

    @property
    def _outline(self) -> Curve:
        """The states, as far as it takes to tell whether one turns negative."""
        return self._rough_states or self._path("states").states

    @cached_property
    def _core(self) -> Core:
        """With the decisions at their levels."""
        core = lowered(self.problem, self._options)[0] if self._is_solved else core_of(self.problem)
        return core.with_decisions(self._detail.decisions) if self.problem.decisions else core

    @cached_property
    def _detail(self) -> Detail:
        return self._source if isinstance(self._source, Detail) else Detail.of(self._source.path)

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that were given to `solve`, or the tolerance given to `simulate`."""
        return self._options.settings() if self._is_solved else {"tol": self._options.tol}

    @property
    def _is_solved(self) -> bool:
        return self.method in ("sweep", "collocation")

    @property
    def horizon(self) -> float:
        """The final time, which the solver chose if it was free."""
        fixed = self.problem.horizon
        return self.problem.start_time + self._duration if isinstance(fixed, tuple) else fixed

    @property
    def _duration(self) -> float:
        return float(self._detail.controls.edges[-1])

    @cached_property
    def decisions(self) -> "pd.Series":
        """The level of each decision."""
        import pandas as pd

        levels = self._detail.decisions.clip(*self._core.decision_bounds)
        return pd.Series(levels + 0.0, list(self.problem.decisions), name="decision")

    @cached_property
    def schedule(self) -> "pd.DataFrame | None":
        """Each control's level in each period, by its start. None without periods.

        For a simulation, whose controls may vary within a period, it is their mean.
        """
        if self._core.periods is None:
            return None
        edges = self._period_edges()
        levels = self._controls_at((edges[:-1] + edges[1:]) / 2)
        if not self._is_solved:
            mesh, widths = self._detail.controls.edges, np.diff(edges)[:, None]
            means = integrals(self._controls_at, mesh, edges, self._options.tol) / widths
            levels = np.where(np.isclose(means, levels, 1e-12, 0), levels, means)
        return self._by_period(levels, self.problem.controls, edges)

    @cached_property
    def states(self) -> "pd.DataFrame":
        return self._table(self._detail.states, self.problem.states)

    @cached_property
    def controls(self) -> "pd.DataFrame":
        low, high = self._core.bounds
        values = np.minimum(np.maximum(self._at_rows(self._detail.controls), low), high)
        return self._table(values, self.problem.controls)

    @cached_property
    def costates(self) -> "pd.DataFrame | None":
        """d objective / d state, whether it is minimised or maximised. None for a simulation."""
        if (path := self._detail.path) is None:
            return None
        values = self.problem.graph.sign * self._at_rows(path.costates) + 0.0
        return self._table(values, self.problem.states)

    @cached_property
    def _gradient(self) -> np.ndarray:
        source = self._source
        source = BarePath(self._path("gradient")) if isinstance(source, Detail) else source
        return gradient_of(self._core, lowered(self.problem, self._options)[1], source)

    @cached_property
    def gradient(self) -> "pd.Series":
        """d optimal objective / d each initial state and parameter."""
        import pandas as pd

        names = [*self.problem.states, *self.problem.parameters]
        gradient = pd.Series(self._gradient[: len(names)] + 0.0, names, name="gradient")
        for name in gradient.index[~np.isfinite(gradient)]:
            warnings.warn(infinite_slope(name).text(), ModelWarning, stacklevel=3)
        return gradient

    @cached_property
    def shadow_prices(self) -> "pd.Series":
        """d optimal objective / d the right side of each constraint."""
        import pandas as pd

        graph, path = self.problem.graph, self._path("shadow_prices")
        places = owners_of(self._core, path.horizon)
        signs = [-graph.sign * graph.constraints[place].direction for place in places]
        labels = row_labels(self._core, path.horizon)
        return pd.Series(path.all_prices() * signs + 0.0, labels, name="shadow price")

    @cached_property
    def arcs(self) -> "pd.DataFrame":
        """Each control's stretches of one kind: lower, upper, interior or singular."""
        import pandas as pd

        from hcvopt.solvers.optimality.arcs import arcs_of

        arcs = arcs_of(self._core, self._path("arcs"), self._options.periods is not None)
        table = pd.DataFrame(arcs, columns=["control", "kind", "start", "end"])
        table[["start", "end"]] += self.problem.start_time
        return table

    @cached_property
    def loss(self) -> float:
        """What holding controls constant over periods gives up, relative to the free optimum."""
        if self._options.periods is None:
            return 0.0
        options = Options(tol=self._options.tol)
        try:
            best = find_optimum(self._core, options).objective
        except SolveError as error:
            attach_solution(error, self.problem, options)
            raise
        return self.problem.graph.sign * (self.objective - best) / (abs(best) or 1.0)

    def sample(self, expression: str, times: Any = None) -> "pd.Series | pd.DataFrame":
        """Any expression along this solution. With indices, it has a column for each cell."""
        axes, dates = self._array(expression).axes, None
        if times is not None:
            dates, times = times_within(self.problem, times, self.horizon)
        names = cell_names(self.problem, expression, axes)
        table = self._table(self._values_at([expression], times), names, dates)
        return table if axes else table[expression]

    def totals(self, formula: str, every: float | None = None) -> "pd.Series | pd.DataFrame":
        """A formula's integral over each period, or each `every` units of time, by their starts.

        With neither, there is one: over the whole horizon. Indices give a column for each cell.
        """
        axes = self._array(formula).axes
        edges = self._period_edges() if every is None else regular_edges(every, self._duration)
        found = self._integrals(formula, edges)
        table = self._by_period(found, cell_names(self.problem, formula, axes), edges)
        return table if axes else table[formula]

    def tidy(self, *formulas: str, times: Any = None) -> "pd.DataFrame":
        """A long table of these formulas, or else of the states and controls.

        Its columns are time, name, one for each index, and value. An index that a formula
        lacks is left empty.
        """
        names = formulas or [
            *dict.fromkeys(map(stem_of, (*self.problem.states, *self.problem.controls)))
        ]
        arrays, dates = [self._array(name) for name in names], None
        if times is not None:
            dates, times = times_within(self.problem, times, self.horizon)
        stops = np.cumsum([array.cells.numel() for array in arrays])
        parts = np.hsplit(self._values_at(names, times), stops[:-1])
        tables = [self._table(part, range(part.shape[1]), dates) for part in parts]
        return long_table(self.problem, zip(names, (a.axes for a in arrays), tables, strict=True))

    def plot(
        self, axes: Any = None, *, baseline: bool = True, by: str | None = None, show: Any = None
    ) -> "Figure":
        """States and controls against time, beside no intervention, with their caps and targets.

        `show` lists the names or formulas to draw instead, each with a line for each of its cells.
        Otherwise states are summed over their strata. `by` names the one index to split by.
        """
        from hcvopt.io.plots import draw_panels
        from hcvopt.solvers.results.panels import chosen_panels, usual_panels

        problem = self.problem
        require_index(problem, by)
        idle = self._idle() if baseline and (problem.controls or problem.decisions) else None
        if show is None:
            panels = usual_panels(self, idle, by, axes)
        else:
            panels = chosen_panels(self, idle, by, show)
        return draw_panels(panels, time_label(problem), axes=axes)

    def save(self, path: "PathLike", overwrite: bool = False) -> None:
        """Write this solution and its problem to one file."""
        from hcvopt.solvers.results.storage import FACTS, Record, save

        gradient = self._gradient if self._is_solved and self.converged else None
        facts = {name: getattr(self, name) for name in FACTS}
        save(Record(self.problem, self.settings, facts, self._detail, gradient), path, overwrite)

    @staticmethod
    def load(path: "PathLike") -> "Solution":
        """Read a file that `save` wrote."""
        from hcvopt.solvers.results.storage import load

        problem, settings, facts, detail, gradient = load(path)
        solution = Solution(problem, options=Options(**settings), detail=detail, **facts)
        if gradient is not None:
            solution._gradient = gradient
        return solution

    def _as_start(self) -> Start:
        if not isinstance(self._source, Detail):
            return self._source
        return self._source.controls if self._source.path is None else BarePath(self._source.path)

    def _idle(self) -> "Solution | None":
        """With the controls at rest. None if that fails, as some models blow up uncontrolled."""
        core, options = core_of(self.problem).with_horizon(self._duration), Options()
        times = np.linspace(0, core.horizon, ROWS + 1)
        rest = Curve.constant(times[[0, -1]], core.rest)
        try:
            run = simulate_within(core, rest, times, options.tol)
        except SolveError:
            return None
        detail = Detail(times, run.states, rest, None, core.decisions, None)
        return Solution(self.problem, *run[:2], "tsit5", 0, options, detail)

    def _integrals(self, formula: str, edges: np.ndarray) -> np.ndarray:
        """(stretches, cells), between times that count from the start."""
        core, tol = self._core.with_horizon(self._duration), self._options.tol
        mesh = smooth_between(core, self._detail, self._array(formula).cells, tol)
        return integrals(partial(self._values_at, [formula]), mesh, edges, tol)

    def _path(self, wanted: str) -> Path:
        if self._detail.path is None:
            raise ProblemError(f"{wanted}: a simulation has none. hcvopt.solve finds an optimum.")
        return self._detail.path

    def _controls_at(self, times: np.ndarray) -> np.ndarray:
        return self._detail.controls(times).clip(*self._core.bounds)

    def _at_rows(self, curve: Curve) -> np.ndarray:
        """A file's solution is read without Numba, which takes long to import."""
        times = self._detail.times
        return curve(times) if isinstance(self._source, Detail) else at_rows(curve, times)

    def _table(self, values: np.ndarray, names: Any, dates: Any = None) -> "pd.DataFrame":
        import pandas as pd

        index = self._index.view() if dates is None else pd.Index(dates, name="time", copy=True)
        return pd.DataFrame(values, index, _columns(*names).repeat(1), copy=True)

    @cached_property
    def _index(self) -> "pd.Index":
        import pandas as pd

        times, dates = self._detail.times, self._detail.dates
        dates = self.problem.start_time + times if dates is None else dates.copy()
        return pd.Index(dates, name="time", copy=False)

    def _by_period(self, values: np.ndarray, names: Any, edges: np.ndarray) -> "pd.DataFrame":
        starts = self.problem.start_time + edges[:-1]
        return self._table(values, names, starts).rename_axis(PERIOD_HEADER)

    def _period_edges(self) -> np.ndarray:
        ends, periods = np.array([0.0, self._duration]), self._core.periods
        if isinstance(periods, tuple):
            return merged(ends, np.array(periods))
        return np.append(np.arange(periods or 1) * ends[1] / (periods or 1), ends[1])

    def _array(self, formula: str) -> Array:
        if not isinstance(formula, str):
            raise ProblemError(f"expression: expected text, not {type(formula).__name__}.")
        return self.problem.graph.array(formula)

    def _values_at(self, formulas: Sequence[str], times: np.ndarray | None) -> np.ndarray:
        at, states, controls, path = self._detail[:4]
        if times is not None and path is not None:
            at, states = times, path.states(times)
        elif times is not None:
            run = simulate_within(self._core, controls, times, self._options.tol)
            at, states = times, run.states
        return evaluate(self._core, formulas, at, states, self._controls_at(at))

    def __getstate__(self) -> dict[str, Any]:
        solved = {"_gradient": self._gradient} if self._is_solved and self.converged else {}
        state = self.__dict__ | solved | {"_source": self._detail}
        return {key: value for key, value in state.items() if key not in ("_core", "_index")}

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        return (
            f"<Solution by {self.method}: objective {self.objective:.9g}, "
            f"relative error {self.error_estimate:.1e}{state}>"
        )

    def _repr_html_(self) -> str:
        from hcvopt.solvers.results.narrative import as_html

        return as_html(self)


@lru_cache(maxsize=256)
def _columns(*names: str) -> "pd.Index":
    """An index of text takes longer to make than a small model takes to solve.

    `repeat(1)` is its quickest copy.
    """
    import pandas as pd

    return pd.Index(names)


def attach_solution(error: SolveError, problem: Problem, options: Options) -> None:
    """Turn the Optimum that a failed solve left as its `last_iterate` into a Solution."""
    if isinstance(error.last_iterate, Optimum):
        error.last_iterate = Solution.of(problem, options, error.last_iterate)

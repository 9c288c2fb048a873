"""Solution: what every solver returns."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from hcvopt.errors import ProblemError, SolveError
from hcvopt.model.description import label, time_label
from hcvopt.model.problem import Problem, control_bounds
from hcvopt.solvers.trajectories.curve import ENDS, Curve, merged
from hcvopt.solvers.trajectories.options import Options, increasing_times
from hcvopt.solvers.trajectories.path import Path

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from hcvopt.io.output import PathLike

ROWS = 200


class Detail(NamedTuple):
    """The trajectories of a Solution. A simulation has no `path`."""

    times: np.ndarray
    states: np.ndarray
    controls: Curve
    path: Path | None = None

    @classmethod
    def of(cls, path: Path) -> "Detail":
        """Rows at even times, wherever the mesh is much finer, and on both sides of a jump."""
        edges, horizon = path.controls.edges, path.horizon
        ends = path.controls.within(ENDS)
        steps = np.abs(ends[1:, 0] - ends[:-1, 1])
        jumps = edges[1:-1][(steps > 1e-3 * np.abs(ends).max(axis=(0, 1))).any(axis=1)]
        narrow = np.diff(edges) < horizon / (3 * ROWS)
        even = np.arange(ROWS + 1) * horizon / ROWS
        even[-1] = horizon
        times = merged(even, edges[:-1][narrow], jumps, jumps - 1e-9 * horizon)
        # Rounding must not put a jump's own row on its earlier side.
        times[np.searchsorted(times, jumps * (1 + 1e-13), "right") - 1] = jumps
        return cls(times, path.states(times), path.controls, path)


class Source(Protocol):
    """What a solver leaves behind, to derive more from when it is asked for."""

    def detail(self) -> Detail: ...

    def gradient(self) -> np.ndarray | None:
        """None if it must come from the detail."""


class Solution:
    """A policy and what follows from it. Tables are made when they are first asked for.

    `error_estimate` is the relative error of `objective`. `method` says what ran and `reason`
    why. `converged` is false only for the `last_iterate` of a SolveError.
    """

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

    @cached_property
    def _detail(self) -> Detail:
        return self._source if isinstance(self._source, Detail) else self._source.detail()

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
        return float(self._detail.controls.edges[-1]) if isinstance(fixed, tuple) else fixed

    @cached_property
    def states(self) -> "pd.DataFrame":
        return self._table(self._detail.states, self.problem.states)

    @cached_property
    def controls(self) -> "pd.DataFrame":
        return self._table(self._controls_at(self._detail.times), self.problem.controls)

    @cached_property
    def costates(self) -> "pd.DataFrame | None":
        """d objective / d state, whether it is minimised or maximised. None for a simulation."""
        if (path := self._detail.path) is None:
            return None
        values = self.problem.graph.sign * path.costates(self._detail.times) + 0.0
        return self._table(values, self.problem.states)

    @cached_property
    def _gradient(self) -> np.ndarray:
        from hcvopt.solvers.optimality.gradient import gradient_along

        quick = None if isinstance(self._source, Detail) else self._source.gradient()
        return gradient_along(self.problem, self._path("gradient")) if quick is None else quick

    @cached_property
    def gradient(self) -> "pd.Series":
        """d optimal objective / d each initial state and parameter."""
        import pandas as pd

        names = [*self.problem.states, *self.problem.parameters]
        return pd.Series(self._gradient + 0.0, names, name="gradient")

    @cached_property
    def shadow_prices(self) -> "pd.Series":
        """d optimal objective / d the right side of each constraint."""
        import pandas as pd

        graph, path = self.problem.graph, self._path("shadow_prices")
        totals = np.diff(path.pressures.edges) @ path.pressures.means()
        signs = [-graph.sign * constraint.direction for constraint in graph.constraints]
        labels = [constraint.label for constraint in graph.constraints]
        return pd.Series(np.append(path.prices, totals) * signs + 0.0, labels, name="shadow price")

    @cached_property
    def arcs(self) -> "pd.DataFrame":
        """Each control's stretches of one kind: lower, upper, interior or singular."""
        import pandas as pd

        from hcvopt.solvers.optimality.arcs import arcs_of

        arcs = arcs_of(self.problem, self._path("arcs"), self._options.periods is not None)
        return pd.DataFrame(arcs, columns=["control", "kind", "start", "end"])

    @cached_property
    def loss(self) -> float:
        """What holding controls constant over periods gives up, relative to the free optimum."""
        from hcvopt.solvers.entry.solve import solve

        if self._options.periods is None:
            return 0.0
        best = solve(self.problem, tol=self._options.tol).objective
        return self.problem.graph.sign * (self.objective - best) / (abs(best) or 1.0)

    def sample(self, expression: str, times: Any = None) -> "pd.Series":
        """Any expression in the problem's names along this solution."""
        from hcvopt.solvers.entry.simulate import simulate
        from hcvopt.solvers.trajectories.sampling import evaluate

        if not isinstance(expression, str):
            raise ProblemError(f"expression: expected text, not {type(expression).__name__}.")
        at, states, _, path = self._detail
        if times is not None:
            at = increasing_times(times, "times", self.horizon)
            if path is None:
                rerun = simulate(self.problem, self, times=at, tol=self._options.tol)
            states = rerun._detail.states if path is None else path.states(at)
        values = evaluate(self.problem, [expression], at, states, self._controls_at(at))
        return self._table(values, [expression], at)[expression]

    def plot(self, axes: Any = None, *, baseline: bool = True) -> "Figure":
        """States and controls against time, beside the states without intervention."""
        from hcvopt.io.plots import plot_trajectories
        from hcvopt.solvers.entry.simulate import simulate

        problem, idle = self.problem, None
        if baseline and problem.controls:
            try:
                idle = simulate(problem.with_values(horizon=self.horizon), tol=1e-6).states
            except SolveError:
                idle = None  # Some models blow up unless they are controlled.
        labels = {name: label(problem, name) for name in (*problem.states, *problem.controls)}
        return plot_trajectories(
            self.states,
            self.controls,
            idle,
            labels=labels,
            time_label=time_label(problem),
            axes=axes,
        )

    def save(self, path: "PathLike", overwrite: bool = False) -> None:
        """Write this solution and its problem to one file."""
        from hcvopt.solvers.results.storage import save

        save(self, path, overwrite)

    @staticmethod
    def load(path: "PathLike") -> "Solution":
        """Read a file that `save` wrote."""
        from hcvopt.solvers.results.storage import load

        return load(path)

    def _path(self, wanted: str) -> Path:
        if self._detail.path is None:
            raise ProblemError(f"{wanted}: a simulation has none. hcvopt.solve finds an optimum.")
        return self._detail.path

    def _controls_at(self, times: np.ndarray) -> np.ndarray:
        return self._detail.controls(times).clip(*control_bounds(self.problem))

    def _table(self, values: np.ndarray, names: Any, times: Any = None) -> "pd.DataFrame":
        import pandas as pd

        index = pd.Index(self._detail.times if times is None else times, name="time", copy=True)
        return pd.DataFrame(values, index, list(names), copy=True)

    def __getstate__(self) -> dict[str, Any]:
        solved = {"_gradient": self._gradient} if self._is_solved and self.converged else {}
        return self.__dict__ | solved | {"_source": self._detail}

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        return (
            f"<Solution by {self.method}: objective {self.objective:.9g}, "
            f"relative error {self.error_estimate:.1e}{state}>"
        )

    def _repr_html_(self) -> str:
        from hcvopt.io.html import summary

        facts = {
            "objective": self.objective,
            "relative error": f"{self.error_estimate:.1e}",
            "converged": "yes" if self.converged else "no",
            "method": f"{self.method}. {self.reason}".strip(". "),
        }
        tables = {"States": self.states.iloc[[0, -1]]}
        if self._is_solved:
            tables["Arcs"] = self.arcs
            if self.problem.graph.constraints:
                tables["Constraints"] = self.shadow_prices.to_frame()
        return summary(f"Solution of {self.problem.name or 'a problem'}", facts, tables)

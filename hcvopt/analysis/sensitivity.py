"""Global sensitivity: sample the uncertain values, run the batch, and take PRCCs."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np
import pandas as pd

from hcvopt.analysis import plots
from hcvopt.analysis.arguments import by_cell
from hcvopt.analysis.disease_free import given_states
from hcvopt.analysis.frozen import varied
from hcvopt.analysis.hypercube import checked_samples, latin_hypercube, ranges_around
from hcvopt.analysis.prcc import prcc_columns
from hcvopt.analysis.reproduction_number import r0, r0_batch
from hcvopt.errors import ProblemError, SolveError
from hcvopt.io import html
from hcvopt.model import sections
from hcvopt.model.description import time_label
from hcvopt.model.graph import SYMBOLIC_LOCK
from hcvopt.model.problem import Problem, control_bounds, derivation_of
from hcvopt.solvers.batch.batch import simulate_batch, solve_batch
from hcvopt.solvers.entry.schedule import policy_of
from hcvopt.solvers.entry.simulate import with_fixed_horizon
from hcvopt.solvers.simulation.lowering import core_of, require_problem, times_within
from hcvopt.solvers.trajectories.sampling import evaluate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TIMES = 50
# Tighter than a batch's default, because ranks are decided by small differences.
_TOL = 1e-8


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """The result of `sensitivity`.

    `samples` has the inputs and `values` the output, with a column for each time. `prcc` is the
    table of `hcvopt.prcc` at the last time, and `over_time` has it for every (time, input). R0
    and the objectives have no times: their `over_time` is None.
    """

    output: str
    samples: pd.DataFrame
    values: pd.DataFrame
    prcc: pd.DataFrame
    over_time: pd.DataFrame | None
    time_label: str = "time"

    def plot_tornado(self, axes: Any = None) -> "Figure":
        """The PRCCs at the last time, with their intervals."""
        when = "" if self.over_time is None else f" at t = {self.values.columns[-1]:g}"
        label = f"PRCC with {self.output}{when}"
        return plots.plot_tornado(self.prcc["prcc"], label, axes, self.prcc)

    def plot_over_time(self, axes: Any = None) -> "Figure":
        """The PRCCs of the inputs that matter most at some time."""
        if self.over_time is None:
            raise ProblemError(f"{self.output} does not change with time. Use plot_tornado().")
        table = self.over_time["prcc"].unstack("input")
        strongest = table.abs().max().nlargest(plots.MAX_LINES).index
        return plots.plot_lines(table[strongest], self.time_label, f"PRCC with {self.output}", axes)

    def _repr_html_(self) -> str:
        facts = {"samples": len(self.samples)}
        return html.summary(f"Sensitivity of {self.output}", facts, {"PRCC": self.prcc})


def sensitivity(
    problem: Problem,
    output: str,
    ranges: Any = None,
    *,
    spread: float = 0.25,
    samples: int = 1000,
    seed: int = 0,
    times: Any = None,
    controls: Any = None,
    disease_free: Any = None,
    time: float | None = None,
    threads: int | None = None,
    executor: Executor | None = None,
) -> Sensitivity:
    """PRCCs of an output over a Latin hypercube of `ranges`, as `latin_hypercube` takes them.

    The output is a state or an expression, followed over `times`; "R0"; "objective", under the
    given `controls`; or "optimum", the optimal objective, solved anew for each sample. Without
    `ranges`, each parameter that the output can depend on varies by `spread` of its value.
    `disease_free` and `time` are for R0, as in `r0`.
    """
    require_problem(problem)
    output = sections.text(output, "output")
    scalar = output in ("R0", "objective", "optimum")
    if scalar and times is not None:
        raise ProblemError(f"times: {output} does not change with time.")
    if output != "R0" and (disease_free is not None or time is not None):
        raise ProblemError("disease_free and time are for R0. To follow an output, give times.")
    if output == "optimum" and controls is not None:
        raise ProblemError("controls: the optimum chooses its own. Did you mean 'objective'?")
    if output in ("objective", "optimum") and not problem.objective:
        raise ProblemError("objective: missing, so there is none to study.")
    if ranges is None:
        ranges = ranges_around(problem, spread, _influences(problem, output, disease_free))
    inputs = checked_samples(problem, latin_hypercube(ranges, samples, seed))
    cells = by_cell(problem, inputs)
    batch: dict[str, Any] = {"threads": threads, "executor": executor}
    if output == "R0":
        # A batch would only say NaN, where this says why.
        r0(problem, controls, disease_free=disease_free, time=time)
        numbers = r0_batch(problem, inputs, controls, disease_free, time)
        values = pd.DataFrame({output: numbers}, inputs.index)
    elif output == "optimum":
        values = _objectives(solve_batch(problem, cells, **batch), output)
    elif output == "objective":
        values = _objectives(simulate_batch(problem, cells, controls, tol=_TOL, **batch), output)
    else:
        values = _trajectories(problem, output, cells, controls, times, batch)
    table = prcc_columns(inputs, _without_noise(values), 0.95)
    last = table.loc[values.shape[1] - 1]
    table.index = pd.MultiIndex.from_product([values.columns, last.index])
    return Sensitivity(output, inputs, values, last, None if scalar else table, time_label(problem))


def _influences(problem: Problem, output: str, disease_free: Any) -> list[str]:
    """The parameters behind the dynamics and the output. Those that have formulas just follow."""
    graph = problem.graph
    with SYMBOLIC_LOCK:
        if output == "optimum":
            parts = [graph.running, graph.terminal, *(c.left - c.right for c in graph.constraints)]
        elif output == "objective":
            parts = [graph.running, graph.terminal]
        elif output == "R0":
            parts = list(map(graph.lower, given_states(problem, disease_free).values()))
        else:
            parts = [graph.lower(output, "output")]
        if output == "optimum":
            parts += graph.moving_bounds.values()
        slots, derived = ca.vertcat(graph.x, graph.p), derivation_of(problem)
        whole = ca.substitute(
            ca.vertcat(graph.x, graph.rates, *parts), slots, derived.expressions()
        )
        used = {symbol.element_hash() for symbol in ca.symvar(whole)}
        symbols = zip(graph.parameters, graph.p.elements(), strict=False)
        return [name for name, symbol in symbols if symbol.element_hash() in used]


def _trajectories(
    problem: Problem,
    expression: str,
    inputs: pd.DataFrame,
    controls: Any,
    times: Any,
    batch: dict[str, Any],
) -> pd.DataFrame:
    """The expression as (sample, time), and NaN for the samples that failed."""
    problem.graph.lower(expression, "output")
    if "horizon" in inputs:
        raise ProblemError("ranges.horizon: cannot vary for an output that is followed over time.")
    problem = with_fixed_horizon(problem, controls)
    start, end = problem.start_time, float(np.max(problem.horizon))
    times = np.linspace(start, end, _TIMES + 1)[1:] if times is None else times
    times, elapsed = times_within(problem, times, end)
    results = simulate_batch(problem, inputs, controls, tol=_TOL, times=times, **batch)
    _require_some(results)
    shape = (len(inputs), len(times))
    if expression in problem.states:
        values = results[expression].to_numpy().reshape(shape)
    else:
        x = results[list(problem.states)].to_numpy().reshape(*shape, -1)
        schedule, decisions = policy_of(problem, controls, _TOL)
        levels = schedule(elapsed).clip(*control_bounds(problem))
        u = _sampled(list(problem.controls), levels, inputs)
        rows = varied(problem, np.append(levels[0], decisions), inputs, settled=True)[0]
        p = rows[:, None, len(problem.states) : -1]
        values = evaluate(core_of(problem), [expression], elapsed, x, u, p)[..., 0]
    values = np.where(results["converged"].to_numpy().reshape(shape), values, np.nan)
    return pd.DataFrame(values, inputs.index, pd.Index(times, name="time"))


def _sampled(names: list[str], usual: np.ndarray, inputs: pd.DataFrame) -> np.ndarray:
    """The usual values of these names as (sample, time, name), but for those that are sampled."""
    values = np.tile(usual, (len(inputs), 1, 1))
    for name in inputs.columns.intersection(names):
        values[..., names.index(name)] = inputs[[name]].to_numpy()
    return values


def _without_noise(values: pd.DataFrame) -> np.ndarray:
    """The values, made constant where only rounding varies, as in a conserved total."""
    flat = (values.max() - values.min() <= 1e-12 * values.abs().max()).to_numpy()
    return np.where(flat, 0 * values, values)


def _objectives(results: pd.DataFrame, name: str) -> pd.DataFrame:
    _require_some(results)
    return results["objective"].where(results["converged"]).to_frame(name)


def _require_some(results: pd.DataFrame) -> None:
    if not results["converged"].any():
        status = results["status"].iloc[0]
        raise SolveError(f"Every sample failed ({status}).", "Run one alone to see why.", status)

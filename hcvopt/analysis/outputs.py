"""What a sensitivity analysis follows, and its value for each row of inputs."""

import warnings
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd

from hcvopt.analysis.arguments import by_cell
from hcvopt.analysis.courses import TOL, courses, require_some
from hcvopt.analysis.disease_free import given_states
from hcvopt.analysis.economics import (
    evaluate_strategies,
    named_policy,
    require_economics,
    willingness_to_pay,
)
from hcvopt.analysis.icer import threshold
from hcvopt.analysis.reproduction_number import r0, r0_batch
from hcvopt.errors import ModelWarning, ProblemError
from hcvopt.io.quantities import headed
from hcvopt.model import sections
from hcvopt.model.economics import discounted, total_cost, units_of
from hcvopt.model.graph import SYMBOLIC_LOCK
from hcvopt.model.problem import Problem, derivation_of
from hcvopt.model.wording import unit_of
from hcvopt.solvers.batch.batch import simulate_batch, solve_batch
from hcvopt.solvers.entry.simulate import with_fixed_horizon
from hcvopt.solvers.simulation.lowering import require_problem, times_within

_TIMES = 50
_ECONOMIC = {"icer": "ICER", "net_benefit": "net benefit"}


@dataclass
class Output:
    """The arguments of `sensitivity` that say what to follow, checked."""

    problem: Problem
    name: str
    controls: Any = None
    times: Any = None
    disease_free: Any = None
    time: float | None = None
    comparator: Any = None
    wtp: float | None = None

    def __post_init__(self) -> None:
        require_problem(self.problem)
        name = self.name = sections.text(self.name, "output")
        self.kind = name if name in ("R0", "objective", "optimum") else "formula"
        spelt = name.lower().replace(" ", "_")
        if spelt in _ECONOMIC and name not in self.problem.graph.names:
            self.kind, self.name = spelt, _ECONOMIC[spelt]
        if self.kind != "formula" and self.times is not None:
            raise ProblemError(f"times: {name} does not change with time.")
        if self.kind != "R0" and (self.disease_free is not None or self.time is not None):
            raise ProblemError("disease_free and time are for R0. To follow an output, give times.")
        if self.kind == "optimum" and self.controls is not None:
            raise ProblemError("controls: the optimum chooses its own. Did you mean 'objective'?")
        if self.kind in ("objective", "optimum") and not self.problem.objective:
            raise ProblemError("objective: missing, so there is none to study.")
        if self.kind in _ECONOMIC:
            self._check_comparison()
        elif self.comparator is not None or self.wtp is not None:
            raise ProblemError("comparator and wtp are for the outputs 'icer' and 'net_benefit'.")

    def _check_comparison(self) -> None:
        require_economics(self.problem)
        if self.controls is None:
            raise ProblemError(
                f"controls: the {self.name} is that of one strategy against another. Give its "
                "name, 'optimal', its levels or a Solution."
            )
        self.controls, self.comparator = (
            named_policy(self.problem, given) if isinstance(given, str) else given
            for given in (self.controls, self.comparator)
        )
        wtp = willingness_to_pay(self.problem) if self.wtp is None else self.wtp
        self.wtp = None if wtp is None else threshold(wtp, "wtp")
        if self.kind == "net_benefit" and wtp is None:
            raise ProblemError("wtp: a net benefit needs one. Give it here or under [economics].")

    @property
    def label(self) -> str:
        """The name and its unit."""
        units = units_of(self.problem)
        own = {"icer": units.ratio, "net_benefit": units.cost, "R0": ""}
        named = "objective" if self.kind == "optimum" else self.name
        return headed(self.name, own.get(self.kind, unit_of(self.problem, named)))

    def influences(self) -> list[str]:
        """The parameters behind the dynamics and the output. Those with formulas just follow."""
        graph, derived = self.problem.graph, derivation_of(self.problem)
        with SYMBOLIC_LOCK:
            parts = ca.vertcat(graph.x, graph.rates, *self._formulas())
            whole = ca.substitute(parts, ca.vertcat(graph.x, graph.p), derived.expressions())
            used = {symbol.element_hash() for symbol in ca.symvar(whole)}
            symbols = zip(graph.parameters, graph.p.elements(), strict=False)
            return [name for name, symbol in symbols if symbol.element_hash() in used]

    def _formulas(self) -> list[ca.SX]:
        problem, graph = self.problem, self.problem.graph
        if self.kind == "optimum":
            gaps = [constraint.left - constraint.right for constraint in graph.constraints]
            return [graph.running, graph.terminal, *gaps, *graph.moving_bounds.values()]
        if self.kind == "objective":
            return [graph.running, graph.terminal]
        if self.kind == "R0":
            return list(map(graph.lower, given_states(problem, self.disease_free).values()))
        if self.kind in _ECONOMIC:
            rates = {"cost": total_cost(problem), "effect": problem.economics["effect"]}
            return [graph.lower(discounted(problem, *rate)) for rate in rates.items()]
        return [graph.lower(self.name, "output")]

    def values(self, inputs: pd.DataFrame, batch: dict[str, Any]) -> pd.DataFrame:
        """A row for each of the inputs, NaN if it failed. A formula has a column for each time."""
        problem, controls, cells = self.problem, self.controls, by_cell(self.problem, inputs)
        if self.kind == "formula":
            return self._over_time(cells, batch)
        if self.kind in _ECONOMIC:
            found = self._compared(cells, batch)
        elif self.kind == "R0":
            # A batch would only say NaN, where this says why.
            r0(problem, controls, disease_free=self.disease_free, time=self.time)
            found = r0_batch(problem, inputs, controls, self.disease_free, self.time)
        else:
            if self.kind == "optimum":
                results = solve_batch(problem, cells, **batch)
            else:
                results = simulate_batch(problem, cells, controls, tol=TOL, **batch)
            require_some(results)
            found = results["objective"].where(results["converged"]).to_numpy()
        return pd.DataFrame({self.name: found}, inputs.index)

    def _over_time(self, inputs: pd.DataFrame, batch: dict[str, Any]) -> pd.DataFrame:
        self.problem.graph.lower(self.name, "output")
        if "horizon" in inputs:
            raise ProblemError(
                "ranges.horizon: cannot vary for an output that is followed over time."
            )
        problem = with_fixed_horizon(self.problem, self.controls)
        start, end = problem.start_time, float(np.max(problem.horizon))
        wanted = np.linspace(start, end, _TIMES + 1)[1:] if self.times is None else self.times
        times = times_within(problem, wanted, end)[0]
        values = courses(problem, [self.name], inputs, self.controls, times, batch)[..., 0]
        return pd.DataFrame(values, inputs.index, pd.Index(times, name="time"))

    def _compared(self, inputs: pd.DataFrame, batch: dict[str, Any]) -> np.ndarray:
        problem = with_fixed_horizon(self.problem, self.controls)
        pair = {"controls": self.controls, "comparator": self.comparator}
        table = evaluate_strategies(problem, pair, inputs, **batch).set_index(["strategy", "draw"])
        gains = (table.loc["controls"] - table.loc["comparator"]).reindex(range(len(inputs)))
        cost, effect = gains["cost"], gains["effect"]
        if self.kind == "net_benefit":
            return (self.wtp * effect - cost).to_numpy()
        if not (effect.min() > 0 or effect.max() < 0):
            warnings.warn(
                "The gain in effect is 0 or changes sign, so the ICERs cannot be ranked. Follow "
                "'net_benefit' instead.",
                ModelWarning,
                stacklevel=4,
            )
        return (cost / effect.where(effect != 0)).to_numpy()

"""The regions of a budget split: their problems, priced or capped, solved in batches."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import pandas as pd

from hcvopt.errors import ProblemError, SolveError, suggestion
from hcvopt.model.expression import canonical
from hcvopt.model.graph import SYMBOLIC_LOCK
from hcvopt.model.problem import Problem, derivation_of, shared_cache, value_vector
from hcvopt.solvers.batch.batch import solve_batch


def named_regions(regions: Any) -> dict[Any, Problem]:
    if isinstance(regions, Sequence) and not isinstance(regions, str):
        regions = dict(enumerate(regions))
    if not isinstance(regions, Mapping) or not regions:
        raise ProblemError(
            "regions: expected Problems in a list or by name, such as "
            "{'north': problem.with_values(I=40), 'south': problem}."
        )
    for name, problem in regions.items():
        if not isinstance(problem, Problem):
            raise ProblemError(
                f"Region {name!r}: expected a Problem, not {type(problem).__name__}."
            )
    if len({problem.graph.sign for problem in regions.values()}) > 1:
        raise ProblemError("regions: some minimise and some maximise, so they have no joint aim.")
    return dict(regions)


class Family(NamedTuple):
    """Regions that differ only in their values, and so share a batch."""

    capped: Problem
    priced: Problem
    members: list[int]
    columns: list[str]
    values: np.ndarray  # (members, columns), the budget last


class Regions:
    """Each method returns every region's cost to minimise, and its derivative in the argument."""

    def __init__(self, problems: Mapping[Any, Problem], budget: str, **settings: Any) -> None:
        self.names, self._settings = list(problems), settings
        alike: dict[Any, list[int]] = {}
        listed = list(problems.values())
        for i, problem in enumerate(listed):
            free = problem.horizon if isinstance(problem.horizon, tuple) else None
            bounds = *problem.controls.values(), *problem.decisions.values()
            key = derivation_of(problem), bounds, repr(problem.inputs), problem.periods, free
            alike.setdefault(key, []).append(i)
        self._families = []
        for members in alike.values():
            try:
                self._families.append(_family(listed, members, budget))
            except ProblemError as error:
                raise ProblemError(f"Region {self.names[members[0]]!r}: {error}") from None

    def priced(self, price: float) -> tuple[np.ndarray, np.ndarray]:
        """With no cap, but paying this for each unit spent. The derivative is what is spent."""
        return self._solve("priced", np.full(len(self.names), price))

    def capped(self, budgets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._solve("capped", budgets)

    def _solve(self, form: str, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        costs, slopes = np.empty((2, len(self.names)))
        for family in self._families:
            problem, members, columns = getattr(family, form), family.members, family.columns
            rows = np.column_stack([family.values[:, :-1], levels[members]])
            table = pd.DataFrame(rows, columns=columns)
            found = solve_batch(problem, table, gradient=True, **self._settings)
            costs[members] = problem.graph.sign * found["objective"].to_numpy()
            slopes[members] = problem.graph.sign * found[f"d_{columns[-1]}"].to_numpy()
            for row in np.flatnonzero(np.isnan(costs[members])):
                status, what = found["status"].iloc[row], "price" if form == "priced" else "budget"
                raise SolveError(
                    f"Region {self.names[members[row]]!r} has the status '{status}' at a {what} "
                    f"of {rows[row, -1]:.6g}.",
                    "Solve it alone to see why.",
                    status,
                )
        return costs, slopes


def _family(problems: list[Problem], members: list[int], budget: str) -> Family:
    first = problems[members[0]]
    spelt = {canonical(name): name for name in first.parameters}
    if canonical(budget) not in spelt:
        hint = suggestion(budget, first.parameters) or " Name the budget with parameter=."
        raise ProblemError(f"there is no parameter '{budget}'.{hint}")
    budget, kept, derived = spelt[canonical(budget)], shared_cache(first), derivation_of(first)
    if (key := ("priced", budget, derived)) not in kept:
        kept[key] = _priced(first, budget)
    priced = kept[key].with_values(horizon=first.horizon)

    names = [*first.states, *first.parameters]
    values = np.array([_settable(problems[i], len(names)) for i in members])
    # The priced problem was made from whichever copy came first, whose values may differ.
    varies = (values != _settable(priced, len(names))).any(axis=0)
    varies |= (values != values[0]).any(axis=0)
    varies[[*derived.formulas.slots, names.index(budget)]] = False
    slots = [*np.flatnonzero(varies).tolist(), names.index(budget)]
    columns = [[*names, "horizon"][slot] for slot in slots]
    return Family(first, priced, members, columns, values[:, slots])


def _settable(problem: Problem, count: int) -> np.ndarray:
    """So many initial states and parameters, then the horizon."""
    return np.append(value_vector(problem)[:count], np.max(problem.horizon))


def _priced(problem: Problem, budget: str) -> Problem:
    """The problem with its spending moved into the objective. `budget` now holds the price."""
    graph, integrals = problem.graph, list(problem.constraints.get("integral", ()))
    with SYMBOLIC_LOCK:
        symbol = graph.names[canonical(budget)]
        caps = [
            i
            for i, constraint in enumerate(graph.of_kind("integral"))
            if constraint.relation == "<="
            and not constraint.per_period
            and ca.is_equal(constraint.right, symbol)
        ]
        sides = [*graph.formulas.values(), *graph.initials.values()]
        sides += [c.left for c in graph.constraints]
        sides += [c.right for i, c in enumerate(graph.constraints) if i not in caps[:1]]
        elsewhere = ca.depends_on(
            ca.vertcat(graph.rates, graph.running, graph.terminal, *sides), symbol
        )
    if not caps or elsewhere:
        raise ProblemError(
            f"'{budget}' must be the whole right side of one integral constraint, as in "
            f'integral = ["500*u*I <= {budget}"], and appear nowhere else. For other forms, '
            "optimise over each region's ValueFunction."
        )
    cap = graph.constraints[caps[0]]
    integrals.remove(cap.text)
    sign = "+" if graph.sign > 0 else "-"
    running = f"({problem.objective.get('running', 0)}) {sign} {budget}*({cap.left_text})"
    return problem.replace(
        objective={**problem.objective, "running": running},
        constraints={**problem.constraints, "integral": integrals},
    )

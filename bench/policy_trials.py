"""The trial that each random policy question is put through."""

from typing import NamedTuple

import numpy as np

import hcvopt
from bench.policy_models import policy_model
from bench.random_models import TOL
from hcvopt import Problem, Solution

# A replay is wrong beyond so many times what the solver promises.
_MARGIN = 3
# As the manual promises, relative to the larger of the constraint's two sides at its peak.
_PROMISES = {"path": 10 * TOL, "integral": TOL, "terminal": TOL}
_SAMPLES = 4001


class PolicyTrial(NamedTuple):
    solved: bool  # by the sweep
    agree: bool
    alone: bool  # whether collocation agreed from its own start
    wrong: bool
    reason: str


def policy_trial(seed: int) -> PolicyTrial:
    problem, constant = policy_model(seed)
    verdict = hcvopt.crosscheck(problem, TOL)
    found = [s for s in (verdict.sweep, verdict.collocation) if s is not None and s.converged]
    faults = [f"{s.method}: {fault}" for s in found for fault in _faults(problem, s, constant)]
    solved = bool(found) and found[0] is verdict.sweep
    alone = verdict.agree and "started from" not in verdict.reason
    return PolicyTrial(
        solved, verdict.agree, alone, bool(faults), " ".join(faults) or verdict.reason
    )


def _faults(problem: Problem, solution: Solution, constant: dict[str, float]) -> list[str]:
    """What carrying the policy out shows to be wrong with it."""
    run, faults = hcvopt.simulate(problem, solution, tol=TOL / 1000), []
    feasible = hcvopt.simulate(problem, constant, tol=TOL / 1000).objective
    # An optimum of nothing is measured against what the constant policy costs.
    size = max(abs(solution.objective), TOL * abs(feasible))
    if (miss := abs(run.objective - solution.objective) / size) > _MARGIN * TOL:
        faults.append(f"the objective replays {miss:.1e} off.")
    if solution.objective > feasible + TOL * size:
        faults.append("the constant policy is better.")
    for constraint in problem.graph.constraints:
        left = run.sample(constraint.left_text, np.linspace(0, problem.horizon, _SAMPLES))
        reached = {"path": left.max(), "terminal": left.iloc[-1]}.get(constraint.kind)
        if reached is None:
            reached = run.totals(constraint.left_text, every=problem.horizon).sum()
        limit = problem.parameters["limit"]
        size = max(limit, left.max()) if constraint.kind == "terminal" else limit
        excess = (reached - limit) / size
        if excess > _MARGIN * _PROMISES[constraint.kind]:
            faults.append(f"'{constraint.label}' is missed by {excess:.1e}.")
    return faults

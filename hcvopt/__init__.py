"""Optimal control of epidemic models. Each public name is imported when it is first used."""

from importlib import import_module
from typing import Any

from hcvopt.moved import forward_imports as _forward_imports

_HOMES = {
    "ModelWarning": "errors",
    "ProblemError": "errors",
    "SolveError": "errors",
    "Problem": "model.problem",
    "load": "model.registry",
    "read_table": "model.files",
    "register": "model.registry",
    "read_sbml": "sbml.reader",
    "explain": "documents.explain",
    "plot_flows": "documents.diagram",
    "report": "documents.report",
    "Solution": "solvers.results.solution",
    "crosscheck": "solvers.entry.crosscheck",
    "multistart": "solvers.entry.multistart",
    "simulate": "solvers.entry.simulate",
    "simulate_batch": "solvers.batch.batch",
    "solve": "solvers.entry.solve",
    "solve_batch": "solvers.batch.batch",
    "r0": "analysis.reproduction_number",
    "next_generation": "analysis.reproduction_number",
    "effective_number": "analysis.effective",
    "equilibria": "analysis.equilibria",
    "bifurcation": "analysis.equilibria",
    "prcc": "analysis.prcc",
    "icer": "analysis.icer",
    "acceptability": "analysis.acceptability",
    "latin_hypercube": "analysis.hypercube",
    "sensitivity": "analysis.sensitivity",
    "tornado": "analysis.tornado",
    "evaluate_strategies": "analysis.economics",
    "plot_bifurcation": "analysis.plots",
    "plot_plane": "analysis.plots",
    "ValueFunction": "policy.value",
    "ScheduleObjective": "policy.schedule",
    "casadi_functions": "policy.functions",
    "add_to_opti": "policy.opti",
    "allocate": "policy.allocation",
    "trade_off": "policy.tradeoff",
    "budget_frontier": "policy.frontier",
    "robust_policy": "policy.robust",
    "compare_controls": "policy.subsets",
    "fit": "evidence.estimation",
    "evppi": "evidence.evppi",
    "value_of_information": "evidence.waiting",
    "reproduce": "papers.catalogue",
}
__all__ = sorted(_HOMES)
_forward_imports()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hcvopt' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"hcvopt.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__

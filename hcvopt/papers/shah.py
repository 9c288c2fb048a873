"""Shah, Yeolekar and Shukla (2018)."""

import numpy as np
import pandas as pd

from hcvopt.analysis.equilibria import equilibria
from hcvopt.analysis.reproduction_number import r0
from hcvopt.model.problem import Problem
from hcvopt.model.registry import load
from hcvopt.papers import checks
from hcvopt.papers.claims import Reproduction
from hcvopt.solvers.entry.simulate import simulate
from hcvopt.solvers.entry.solve import solve
from hcvopt.solvers.results.solution import Solution

_AT_X0 = {"S": "B/mu"}
_A1, _A2 = "(alpha + eta + u1 + mu + mu_d)", "(delta + u2 + mu + mu_d)"
_R0 = f"B*beta*({_A2}*beta1 + alpha*beta2)/({_A1}*{_A2}*mu*N)"
_ADMITTED = f"((eta + u1)*{_A2} + (delta + u2)*alpha)"
# The printed u_d is read as mu_d.
_ENDEMIC = {
    "S": f"{_A1}*{_A2}*C/(alpha*force)",
    "A": f"{_A2}*C/alpha",
    "H": f"C/(alpha*(gamma + mu_d))*{_ADMITTED}",
    "R": f"C*nu/(alpha*(mu + epsilon)*(nu + mu_d))*{_ADMITTED}",
}
_COSTATES = {
    "Costate of A": (
        "A",
        "-(2*W1*A + l1*beta*beta1*S/N - alpha*(l1 - l2) - (eta + u1)*(l1 - l2) - (mu + mu_d))",
    ),
    "Costate of C": (
        "C",
        "-(2*W2*C + l1*beta*beta2*S/N - alpha*(mu + mu_d)*l1 - (delta + u2)*(l2 - l3))",
    ),
    "Costate of H": ("H", "-(2*W3*H - (gamma + mu_d)*l3)"),
}
# A curve counts as settled, or a control as negligible, below this share of its peak.
_SMALL = 0.05


def study(result: Reproduction) -> None:
    problem = load("shah")
    best = solve(problem)
    _thresholds(result, problem)
    _conditions(result, best)
    _susceptibles(result, problem)
    _treatment(result, best)


def _thresholds(result: Reproduction, problem: Problem) -> None:
    ceiling, formula = checks.formulas(problem, "B/mu", _R0)
    x0 = dict.fromkeys(problem.states, 0.0) | {"S": ceiling}
    at_x0 = problem.with_values(**x0)
    (drift,) = checks.formulas(at_x0, problem.dynamics["S"])
    result.claim("3", "dS/dt at the disease-free point (B/mu, 0, 0, 0, 0)", 0, drift, drift == 0)
    total = simulate(at_x0).states.sum(axis=1).max()
    claim = "Largest population, from that point"
    result.claim("3", claim, f"at most {ceiling:g}", total, total <= ceiling)
    number = r0(problem, disease_free=_AT_X0)
    result.compare("3", "R0 formula, at S = B/mu", formula, number)
    growth = np.linalg.eigvals(checks.jacobian(problem, list(x0.values()))).real.max()
    result.claim("4.1", "Leading eigenvalue there when R0 < 1", "negative", growth, growth < 0)
    result.claim("6", "R0 for Table 1", "below 1", number, number < 1, assumed=True)

    points = equilibria(problem)
    result.add("equilibria", points.drop(columns="eigenvalues"))
    endemic = points.iloc[-1]
    at_rest = problem.with_values(**endemic[list(problem.states)])
    *others, recovered = checks.formulas(at_rest, *_ENDEMIC.values())
    result.compare("4.2", "Endemic S, A and H, given C", others, list(endemic[["S", "A", "H"]]))
    result.compare("4.2", "Endemic R, given C", recovered, endemic["R"])
    stability = endemic["stability"]
    claim = "The endemic point when R0 < 1"
    result.claim("4.2", claim, "stable", stability, stability == "stable", assumed=True)


def _conditions(result: Reproduction, best: Solution) -> None:
    symbols = {"S": "lS", "A": "l1", "C": "l2", "H": "l3", "R": "lR"}
    checks.check_costates(result, "5", best.problem, symbols, _COSTATES)
    assert best.costates is not None
    omitted = best.costates.iloc[0][["S", "R"]]
    result.claim("5", "Costates of S and R at the start", "left out", omitted, not omitted.any())
    concave = solve(load("shah-concave"))
    checks.add_optimum(result, "optimum", best)
    checks.add_optimum(result, "optimum-as-printed", concave)
    for cost, solution in (("the printed cost, - W5 u2^2", concave), ("+ W5 u2^2", best)):
        law, optimal = [
            list(checks.time_average(u)) for u in (_printed_law(solution), solution.controls)
        ]
        result.compare("5", f"Control law: mean u1 and u2 with {cost}", law, optimal, within=1e-3)


def _printed_law(solution: Solution) -> pd.DataFrame:
    x, costate, p = solution.states, solution.costates, solution.problem.parameters
    assert costate is not None
    law = {
        "u1": x["A"] * (costate["A"] - costate["H"]) / (2 * p["W4"]),
        "u2": x["C"] * (costate["C"] - costate["H"]) / (2 * p["W5"]),
    }
    return pd.DataFrame(law).clip(0, 1)


def _susceptibles(result: Reproduction, problem: Problem) -> None:
    cases = [
        problem.with_values(**problem.scenarios[name]) for name in ("R0-below-1", "R0-above-1")
    ]
    runs = {f"R0 = {r0(case, disease_free=_AT_X0):.2f}": simulate(case).states for case in cases}
    result.add_cases("figure-2", problem, runs)
    below, above = (run["S"] for run in runs.values())
    ends = [round(below.iloc[i], 1) for i in (0, -1)]
    result.claim(
        "Fig. 2", "S first and last, R0 < 1", "rises", ends, ends[1] > ends[0], assumed=True
    )
    result.compare("Fig. 2", "Week of the peak of S, R0 > 1", 10, above.idxmax(), 0.2, assumed=True)


def _treatment(result: Reproduction, best: Solution) -> None:
    problem = best.problem
    names = {"W4 < W5": "W4-below-W5", "W4 = W5": "W4-equals-W5", "W4 > W5": "W4-above-W5"}
    optima = {
        case: solve(problem.with_values(**problem.scenarios[name])) for case, name in names.items()
    }
    runs = {case: optimum.states[["A", "C", "H"]] for case, optimum in optima.items()}
    idle = simulate(problem).states[["A", "C", "H"]]
    result.add_cases("figure-3", problem, runs | {"no control": idle})
    result.add_cases("figure-4", problem, {case: found.controls for case, found in optima.items()})
    objectives = pd.Series({case: found.objective for case, found in optima.items()})
    result.add("weights", objectives.rename_axis("case").to_frame("objective"))

    acute = [round(checks.time_average(run)["A"], 2) for run in (idle, best.states)]
    claim = "Mean A without and with control"
    result.claim("Fig. 3", claim, "falls", acute, acute[1] < acute[0], assumed=True)
    weeks = pd.Series({case: checks.falls_to(run["C"], _SMALL) for case, run in runs.items()})
    for case, said in (("W4 < W5", 4.5), ("W4 > W5", 3)):
        result.compare("Fig. 3", f"Week in which C settles, {case}", said, weeks[case], 0.2, True)
    for first, second in (("W4 > W5", "W4 < W5"), ("W4 = W5", "W4 > W5")):
        pair = [weeks[first], weeks[second]]
        claim = f"C settles with {first}, against {second}"
        result.claim("Fig. 3", claim, "sooner", pair, pair[0] < pair[1], assumed=True)
    for name, peak, end in (("u1", 4 / 7, 2), ("u2", 0, 1)):
        control = best.controls[name]
        top, gone = control.round(6).idxmax(), checks.falls_to(control, _SMALL)
        result.claim(
            "Fig. 4", f"Week of the peak of {name}", f"by {peak:.1g}", top, top <= peak, True
        )
        result.claim(
            "Fig. 4", f"Week from which {name} is negligible", f"by {end}", gone, gone <= end, True
        )

"""Tresna, Anggriani and Supriatna (2022). Their model (1)-(5) is the strategy "full"."""

from functools import partial

import numpy as np
import pandas as pd

from hcvopt.analysis.equilibria import equilibria
from hcvopt.analysis.reproduction_number import next_generation
from hcvopt.analysis.sensitivity import sensitivity
from hcvopt.model.problem import Problem
from hcvopt.model.registry import load
from hcvopt.papers import checks
from hcvopt.papers.claims import Reproduction
from hcvopt.solvers.entry.simulate import simulate
from hcvopt.solvers.entry.solve import solve

_R0 = "gamma*Lambda*alpha*lambda1/((lambda1 + lambda2)*(eta + mu)*(zeta + r + mu_H))"
_DISEASE_FREE = (
    "Lambda/mu",
    "0",
    "0",
    "lambda1/(eta + mu)",
    "((lambda1 + lambda2)*eta + mu*lambda2)/(mu*(mu + eta))",
)
_ENDEMIC = (
    f"Lambda/mu/({_R0})",
    f"({_R0} - 1)*(eta + mu)*(lambda1 + lambda2)/(alpha*gamma*lambda1)",
)
# Equation (7). Equation (10) is right only if gamma*rho + c = eta, so that stands for it.
_EQUATION_7 = "(mu_H + r)*(lambda1*eta + lambda2*(eta + mu))/(lambda1*alpha*(1 - gamma)*mu)"
_CONTACT = "alpha*gamma*U/(U + E)"
_COSTATES = {
    "Costate of S": ("S", f"b1*({_CONTACT}*I + mu) - b2*{_CONTACT}*I"),
    "Costate of I, with the next line joined to it": (
        "I",
        f"-A + b1*{_CONTACT}*S - b2*({_CONTACT}*S - mu_H - r - zeta*u) - b3*(r + zeta*u)",
    ),
    "Costate of R, first line": ("R", "-b3*(r + zeta*u)"),
    "Costate of R, second line": ("R", "b3*mu"),
    "Costate of U": ("U", "-B + b1*alpha*gamma*E/(U + E)^2*S*I - b4*(mu - eta*v) - b5*eta*v"),
    "Costate of E": ("E", "b5*mu"),
}


def study(result: Reproduction) -> None:
    problem = load("tresna")
    _thresholds(result, problem)
    _education(result, problem)
    _control(result, problem)
    _sensitivity(result, problem)


def _thresholds(result: Reproduction, problem: Problem) -> None:
    printed = partial(checks.formulas, problem)
    found, points = next_generation(problem, "full"), equilibria(problem, "full")
    endemic = points.iloc[-1]
    result.add("equilibria", points.drop(columns="eigenvalues"))
    result.compare("(6)", "Disease-free point", printed(*_DISEASE_FREE), list(found.disease_free))
    result.compare(
        "(7)-(11)", "Endemic S, with rho and c to fit (10)", printed(_EQUATION_7), endemic["S"]
    )
    result.compare("3.2", "R0", printed(_R0), found.r0)
    result.compare("Theorem 2", "Endemic S and I", printed(*_ENDEMIC), list(endemic[["S", "I"]]))
    rates = np.linspace(0.0002, 0.012, 25)
    checks.check_threshold(result, ("Theorem 1", "Theorem 2"), problem, "alpha", rates, "full")
    cases = {"model (1)-(5)": "full", "no treatment or education": "none"}
    runs = {label: simulate(problem, strategy).states for label, strategy in cases.items()}
    result.add_cases("figure-2", problem, runs)


def _education(result: Reproduction, problem: Problem) -> None:
    runs = {
        f"eta = {values['eta']:g}": simulate(problem.with_values(**values), "full").states
        for values in problem.scenarios.values()
    }
    for figure, names in (("figure-3", ["I", "U"]), ("figure-4", ["S", "E"])):
        result.add_cases(figure, problem, {label: run[names] for label, run in runs.items()})
    means = pd.DataFrame(map(checks.time_average, runs.values()))
    for name in "IU":
        lower = (means[name].diff().dropna() < 0).all()
        claim = f"Mean {name} at three education rates"
        result.claim(
            "Fig. 3", claim, "falls", list(means[name].round(1)), lower, assumed=name == "I"
        )
    ratios = (means.iloc[-1] / means.iloc[0])[["S", "E"]].round(2)
    claim = "Mean S and E, highest rate over lowest"
    result.claim("Fig. 4", claim, "near 1", ratios, (ratios < 1.25).all(), assumed=True)


def _control(result: Reproduction, problem: Problem) -> None:
    symbols = {state: f"b{i}" for i, state in enumerate(problem.states, 1)}
    checks.check_costates(result, "3.4", problem, symbols, _COSTATES)
    best, idle = solve(problem), simulate(problem).states
    x, costate, p = best.states, best.costates, problem.parameters
    assert costate is not None
    law = {
        "u": (costate["I"] - costate["R"]) * p["zeta"] * x["I"] / (2 * p["C"]),
        "v": (costate["U"] - costate["E"]) * p["eta"] * x["U"] / (2 * p["D"]),
    }
    printed, optimal = [
        list(checks.time_average(u)) for u in (pd.DataFrame(law).clip(0, 1), best.controls)
    ]
    result.compare("3.4", "Control law: mean u and v", printed, optimal, within=1e-3)
    checks.add_optimum(result, "optimum", best)
    result.add_cases("figure-5", problem, {"optimal": best.controls})
    change = (checks.time_average(x) - checks.time_average(idle)).round(2)
    for figure, names, sign in ((6, ["I", "U"], -1), (7, ["S", "E"], 1)):
        cases = {"optimal control": x[names], "no control": idle[names]}
        result.add_cases(f"figure-{figure}", problem, cases)
        said, holds = "higher" if sign > 0 else "lower", (sign * change[names] > 0).all()
        claim = "Control changes the means by"
        result.claim(f"Fig. {figure}", claim, said, change[names], holds, assumed=True)


def _sensitivity(result: Reproduction, problem: Problem) -> None:
    printed = {
        "I": ("8a", {"r": -1, "mu_H": -1, "zeta": -1}, ["r"]),
        "U": ("8b", {"lambda1": 1, "eta": -1}, ["lambda1", "eta"]),
    }
    for state, (figure, signs, leaders) in printed.items():
        found = sensitivity(problem, state, samples=5000, controls="full")
        assert found.over_time is not None
        result.add(f"figure-{figure}", found.over_time, found.plot_over_time)
        result.add(f"prcc-{state}", found.prcc, found.plot_tornado)
        last, where = found.prcc["prcc"], f"Fig. {figure}"
        said = {name: "+" if sign > 0 else "-" for name, sign in signs.items()}
        holds = np.sign(last[list(signs)]).to_dict() == signs
        result.claim(where, f"Signs of PRCC on {state}", said, last[list(signs)].round(2), holds)
        ranked = last.sort_values(key=abs, ascending=False)
        holds = set(ranked.index[: len(leaders)]) == set(leaders)
        result.claim(
            where, f"Dominant on {state}", leaders, ranked[:3].round(2), holds, assumed=True
        )
        if state == "I":
            course = found.over_time["prcc"].unstack()[["mu_H", "zeta"]].abs()
            fall = (course.max() - course.iloc[-1]).round(2)
            claim = "PRCC weakens from its peak by"
            result.claim(where, claim, "some", fall, (fall > 0).all(), assumed=True)

"""Seeded random policy questions, each made feasible by a constant policy that is known."""

from typing import Any, NamedTuple

import numpy as np

import hcvopt
from hcvopt import Problem

QUESTIONS = (
    "seasonal",
    "linear-budget",
    "bed-cap",
    "linear-cap",
    "yearly-spending",
    "target",
    "overflow",
    "rationed",
)
_CONTROLS = {"a": [0.0, 0.7], "b": [0.0, 1.0]}


class Setting(NamedTuple):
    """A disease: its sections of a problem, and the formulas that questions are made from."""

    sections: dict[str, Any]
    effort: str
    year: float
    rationed: str  # `given`, as the lesser of supply and demand


def _draw(random: np.random.Generator, **ranges: tuple[float, float]) -> dict[str, float]:
    return {name: float(np.exp(random.uniform(*np.log(ends)))) for name, ends in ranges.items()}


def _acute(random: np.random.Generator, people: float) -> Setting:
    """An outbreak, in days, with distancing `a` and vaccination `b`."""
    values = _draw(
        random,
        beta=(0.2, 0.45),
        sigma=(0.17, 0.33),
        gamma=(0.1, 0.15),
        severe=(0.02, 0.1),
        stay=(0.05, 0.17),
        wane=(5e-4, 3e-3),
        wa=(0.005, 0.06),
        wb=(0.003, 0.03),
        top=(0.002, 0.01),
    )
    infected = people * 10 ** random.uniform(-5, -2)
    sections = {
        "horizon": random.uniform(120, 400),
        "states": {"S": people - infected, "E": 0.0, "I": infected, "H": 0.0, "R": 0.0},
        "parameters": {"N": people} | values,
        "definitions": {
            "contact": "beta",
            "cases": "contact*(1 - a)*S*I/N",
            "given": "top*b*S",
            "sick": "H",
            "harm": "10*H + 0.2*I",
            "spend": "N*wa*a + wb*given/top",
        },
        "dynamics": {
            "S": "wane*R - cases - given",
            "E": "cases - sigma*E",
            "I": "sigma*E - gamma*I",
            "H": "severe*gamma*I - stay*H",
            "R": "(1 - severe)*gamma*I + stay*H + given - wane*R",
        },
    }
    return Setting(sections, "N*(wa*a^2 + wb*b^2)", 365.0, "min(top*N*b, 0.01*S)")


def _chronic(random: np.random.Generator, people: float) -> Setting:
    """A lasting infection, in years, with screening `a` and treatment `b`."""
    values = _draw(
        random,
        beta=(0.06, 0.3),
        mu=(0.04, 0.12),
        scar=(0.01, 0.04),
        die=(0.04, 0.12),
        course=(2, 4),
        svr=(0.65, 0.97),
        wa=(0.03, 0.4),
        wb=(0.5, 10),
    )
    ill = people * random.uniform(0.1, 0.6)
    sections = {
        "horizon": float(random.integers(10, 31)),
        "states": {"S": people - ill, "U": 0.7 * ill, "D": 0.24 * ill, "T": 0.0, "L": 0.06 * ill},
        "parameters": {"N": people} | values,
        "definitions": {
            "contact": "beta",
            "cases": "contact*S*(U + D + L)/(S + U + D + T + L)",
            "given": "0.5*b*D",
            "sick": "U + D + L",
            "harm": "exp(-0.03*t)*(0.3*(U + D) + 4*L)",
            "spend": "wa*a*(S + U) + wb*given",
        },
        "dynamics": {
            "S": "mu*N - cases + svr*course*T - mu*S",
            "U": "cases - (a + scar + mu)*U",
            "D": "a*U - given + (1 - svr)*course*T - (scar + mu)*D",
            "T": "given - (course + mu)*T",
            "L": "scar*(U + D) - (die + mu)*L",
        },
    }
    return Setting(sections, "N*(wa*a^2 + 0.1*wb*b^2)", 1.0, "min(0.04*N*b, 2*D)")


def policy_model(seed: int) -> tuple[Problem, dict[str, float]]:
    """The problem, and a constant policy that meets its constraint."""
    random, question = np.random.default_rng(seed), QUESTIONS[seed % len(QUESTIONS)]
    disease = (_acute, _chronic)[seed // len(QUESTIONS) % 2]
    sections, effort, year, rationed = disease(random, 10 ** random.uniform(0, 8))
    policy = {"a": random.uniform(0.2, 0.5), "b": random.uniform(0.3, 0.7)}
    if question == "seasonal":
        sections["definitions"]["contact"] = f"beta*(1 + 0.3*cos(2*pi*t/{year:g}))"
    if question == "rationed":
        sections["definitions"]["given"] = rationed
    sections["controls"] = _CONTROLS
    free = Problem(**sections, objective={"running": "spend"})
    run = hcvopt.simulate(free, policy, tol=1e-9)
    times = np.linspace(0, free.horizon, 2001)
    sick, spend = (run.sample(name, times).to_numpy() for name in ("sick", "spend"))
    running, kind, limited, limit = {
        "linear-budget": ("harm", "integral", "spend", run.objective),
        "bed-cap": (effort, "path", "sick", sick.max()),
        "linear-cap": ("spend", "path", "sick", sick.max()),
        "yearly-spending": ("harm", "path", "spend", spend.max()),
        "target": (f"0.05*harm + {effort}", "terminal", "sick", sick[-1]),
        "overflow": (f"300*max(sick - limit, 0) + {effort}", "", "", sick.max()),
    }.get(question, (f"harm + {effort}", "", "", 0.0))
    if limit:
        sections["parameters"]["limit"] = 1.02 * float(limit)
    if kind:
        sections["constraints"] = {kind: [f"{limited} <= limit"]}
    if question == "yearly-spending":
        sections["periods"] = round(free.horizon / (1 if year == 1 else 30))
    return Problem(**sections, objective={"running": running}), policy

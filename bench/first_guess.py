"""What an expert would hand any solver: the equations, a simulated guess, and scales from it."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from hcvopt import Problem
from hcvopt.model.problem import control_bounds, value_vector


class FirstGuess(NamedTuple):
    """A simulation under mid-range controls."""

    controls: np.ndarray
    states: np.ndarray  # (states, times)
    scale: np.ndarray  # the size of each state
    cost: float  # the size of the objective


def equations(problem: Problem) -> ca.Function:
    """(t, x, u, p) -> (rates, running cost, terminal cost), the costs to be minimised."""
    graph = problem.graph
    outputs = [graph.rates, graph.sign * graph.running, graph.sign * graph.terminal]
    return ca.Function("equations", [graph.t, graph.x, graph.u, graph.p], outputs, {"cse": True})


def first_guess(problem: Problem, fractions: np.ndarray) -> FirstGuess:
    """With the states at these fractions of the horizon, the last of which is 1."""
    values, n = value_vector(problem), len(problem.states)
    controls = np.mean(control_bounds(problem), axis=0)
    t, x = ca.SX.sym("t"), ca.SX.sym("x", n)
    rates, running, terminal = equations(problem)(t, x, controls, values[n:-1])
    system = {"t": t, "x": x, "ode": rates, "quad": running}
    run = ca.integrator("first", "cvodes", system, 0, fractions * values[-1])(x0=values[:n])
    states = run["xf"].full()
    ending = ca.Function("ending", [t, x], [terminal])(values[-1], states[:, -1])
    scale = np.maximum(np.abs(states).max(axis=1), np.abs(values[:n]))
    cost = abs(float(run["qf"][-1] + ending))
    return FirstGuess(controls, states, np.where(scale > 0, scale, 1.0), cost or 1.0)


def excesses(problem: Problem, first: FirstGuess, kind: str) -> ca.Function:
    """(t, x, u, p) -> how far each constraint of a kind is exceeded, over its right side's size.

    For integrals it also takes the horizon, and gives what integrates to that excess.
    """
    graph, horizon = problem.graph, ca.SX.sym("horizon")
    symbols, rows = [graph.t, graph.x, graph.u, graph.p], [ca.SX(0, 1)]
    usual = 0, first.scale, first.controls, value_vector(problem)[len(first.scale) : -1]
    for limit in graph.of_kind(kind):
        size = abs(float(ca.Function("right", symbols, [limit.right])(*usual))) or 1.0
        allowed = limit.right / horizon if kind == "integral" else limit.right
        rows.append(limit.direction * (limit.left - allowed) / size)
    return ca.Function(kind, symbols + [horizon] * (kind == "integral"), [ca.vertcat(*rows)])

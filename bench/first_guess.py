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

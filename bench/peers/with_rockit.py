"""rockit, compiled once into a CasADi Function of the values."""

from typing import Any

import casadi as ca
import numpy as np
import rockit
from rockit.sampling_method import FunctionGrid

from bench.first_guess import equations, excesses, first_guess
from bench.tuning import IPOPT, Setting
from hcvopt import Problem
from hcvopt.model.problem import control_bounds, value_vector


class RockitIpopt:
    """Multiple shooting with RK4, expanded to SX, scaled, and started from a simulation.

    Controls are linear within a cell, which needs a far coarser mesh than the default of one level.
    """

    def solver(self, setting: Setting) -> tuple[str, dict[str, Any]]:
        return "ipopt", {"ipopt": IPOPT | {"tol": setting.tolerance}}

    def __init__(self, problem: Problem, setting: Setting) -> None:
        values, n = value_vector(problem), len(problem.states)
        first, (low, high) = first_guess(problem, setting.edges[1:]), control_bounds(problem)
        ocp = rockit.Ocp(T=values[-1])
        given = ocp.parameter(len(values))
        z, u, scale = ocp.state(n), ocp.control(len(low), order=1), ca.DM(first.scale)
        rates, running, _ = equations(problem)(0, scale * z, u, given[n:-1])
        # A cost that is a state keeps each stage apart, as Fatrop needs.
        cost = ocp.state()
        ocp.set_der(z, rates / scale)
        ocp.set_der(cost, running / first.cost)
        ocp.add_objective(ocp.at_tf(cost))
        ocp.subject_to(ocp.at_t0(z) == given[:n] / scale)
        ocp.subject_to(ocp.at_t0(cost) == 0)
        ocp.subject_to(ca.DM(low) <= (u <= ca.DM(high)))
        if problem.constraints:
            limits = excesses(problem, first, "path")(0, scale * z, u, given[n:-1])
            ocp.subject_to(limits <= 0, grid="integrator", include_first=False)
        if setting.nonnegative:
            ocp.subject_to(z >= 0, include_first=False)
        ocp.set_value(given, values)
        ocp.set_initial(z, np.column_stack([values[:n], first.states]) / first.scale[:, None])
        ocp.set_initial(u, ca.DM(first.controls))
        grid = FunctionGrid(lambda cells: setting.edges.tolist())
        ocp.method(rockit.MultipleShooting(N=setting.cells, M=2, intg="rk", grid=grid))
        name, options = self.solver(setting)
        ocp.solver(
            name,
            options
            | {"expand": True, "print_time": False, "detect_simple_bounds": name == "ipopt"},
        )
        self._function = ocp.to_function("solve", [given], [ocp.value(ocp.objective)])
        self._unit = problem.graph.sign * first.cost

    def __call__(self, values: np.ndarray) -> float:
        return self._unit * float(self._function(values))


class RockitFatrop(RockitIpopt):
    def solver(self, setting: Setting) -> tuple[str, dict[str, Any]]:
        fatrop = {"tol": setting.tolerance, "print_level": 0, "max_iter": IPOPT["max_iter"]}
        return "fatrop", {"structure_detection": "auto", "fatrop": fatrop}

"""Find a rival solver's best settings, with the hindsight of knowing the answers."""

import math
import time
from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from bench.cases import TOL, worst_error
from hcvopt import Problem
from hcvopt.model.problem import value_vector

# Without MUMPS's own scaling, a program that is scaled already solves up to six times faster.
IPOPT = {
    "mu_strategy": "adaptive",
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_pivot_order": 6,
    "min_refinement_steps": 0,
    "max_iter": 100,
    "print_level": 0,
    "sb": "yes",
}
_TOLERANCES = 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10
_MAX_CELLS = 1300
# The least growth of a mesh, and a power of the cell width than which no error falls faster.
# Where a constraint starts to bind within a cell, errors fall slowly, and trials are dear.
_SMOOTH, _CONSTRAINED = (1.1, 6), (1.25, 3)


class Setting(NamedTuple):
    cells: int
    graded: bool = False  # cells that widen from the start, where these problems change fastest
    tolerance: float = _TOLERANCES[-1]  # the solver's own criterion for stopping
    nonnegative: bool = True  # bounds on the states: they slow some solves and rescue others

    @property
    def edges(self) -> np.ndarray:
        """As fractions of the horizon."""
        return np.linspace(0, 1, self.cells + 1) ** (1 + self.graded)

    def __str__(self) -> str:
        mesh = f"{self.cells} {'graded' if self.graded else 'equal'} cells"
        return f"{mesh}, {self.tolerance:.0e}" + ", x ≥ 0" * self.nonnegative


class _Trial(NamedTuple):
    setting: Setting
    error: float  # the first above TOL, or else the last
    seconds: float  # of the quickest solve


# From initial states, parameters and horizon to the optimal objective, or NaN.
Solver = Callable[[np.ndarray], float]
Rival = Callable[[Problem, Setting], Solver]


def best_setting(rival: Rival, problems: Sequence[Problem]) -> Setting | None:
    """The smallest mesh that reaches TOL on every problem. On it, the fastest way."""
    mesh = _smallest(rival, problems)
    return mesh and fastest_on(mesh, rival, problems)


def fastest_on(mesh: Setting, rival: Rival, problems: Sequence[Problem]) -> Setting:
    """The loosest tolerance that reaches TOL, with or without bounds on the states."""

    @cache
    def trial(tolerance: float, nonnegative: bool) -> _Trial:
        return _try(rival, mesh._replace(tolerance=tolerance, nonnegative=nonnegative), problems)

    at = bisect_left(_TOLERANCES[:-1], True, key=lambda t: trial(t, True).error <= TOL)
    bounded = trial(_TOLERANCES[at], True)
    trials = (trial(tolerance, False) for tolerance in _TOLERANCES[max(at - 1, 0) : at + 2])
    free = next((each for each in trials if each.error <= TOL), bounded)
    ignores_bounds = free.error == bounded.error
    return (free if ignores_bounds or free.seconds <= bounded.seconds else bounded).setting


def _smallest(rival: Rival, problems: Sequence[Problem]) -> Setting | None:
    """Equal and graded meshes grow in a race. Periods leave nothing to grade."""
    periods = problems[0].periods
    meshes = [Setting(periods)] if periods else [Setting(1), Setting(1, graded=True)]
    least, order = _CONSTRAINED if problems[0].constraints else _SMOOTH
    while (mesh := min(meshes)).cells <= _MAX_CELLS:
        if (error := _try(rival, mesh, problems).error) <= TOL:
            return mesh
        growth = min(max((error / TOL) ** (1 / order), least), 2)
        meshes[mesh.graded] = mesh._replace(cells=math.ceil(mesh.cells * growth))
    return None


def _try(rival: Rival, setting: Setting, problems: Sequence[Problem]) -> _Trial:
    solver, seconds = rival(problems[0], setting), []
    for problem in problems:
        start = time.perf_counter()
        objective = solver(value_vector(problem))
        seconds.append(time.perf_counter() - start)
        if (error := worst_error(objective, [problem])) > TOL:
            break
    return _Trial(setting, error, min(seconds))

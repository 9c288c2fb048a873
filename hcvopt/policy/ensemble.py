"""Minimise the mean cost of many scenarios under one policy, which share the SIMD lanes."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from hcvopt.codegen.entries import LANES
from hcvopt.errors import SolveError
from hcvopt.model.problem import Problem
from hcvopt.solvers.curve import Curve, merged, subdivided
from hcvopt.solvers.discretisation import Discretisation
from hcvopt.solvers.hamiltonian import shape_of
from hcvopt.solvers.mesh import Mesh, mesh_on, required_edges
from hcvopt.solvers.options import Options
from hcvopt.solvers.scenarios import alike_in_time
from hcvopt.solvers.workers import in_order

_FIRST_STEPS, _MAX_STEPS, _MAX_ROUNDS = 16, 16_384, 30
# Scenarios to a task: a fixed count, so that sums do not depend on the threads.
_CHUNK = 16 * LANES
_ADVICE = "Loosen tol, or hold the controls constant over periods."


class Mean(NamedTuple):
    cost: float
    excesses: np.ndarray
    gradient: np.ndarray  # of the cost and the priced excesses


class Ensemble:
    """`rows` of values with `weights` that sum to 1. Constraints hold in the mean."""

    def __init__(
        self,
        problem: Problem,
        rows: np.ndarray,
        weights: np.ndarray,
        options: Options,
        threads: int,
    ) -> None:
        self.problem, self.rows, self.weights = problem, rows, weights
        self.options, self.threads = options, threads
        constraints = problem.graph.of_kind("integral", "terminal")
        self._floors = np.array([-np.inf if c.equality else 0.0 for c in constraints])
        self._prices = np.zeros(len(constraints))

    def optimum(self, start: Curve, size: float) -> tuple[Curve, float, float]:
        """The policy, its mean cost and the error of that. `size` is the objective's."""
        mesh, costs, tol = self._first_mesh(), [np.nan, np.nan], self.options.tol
        while len(mesh.held) <= _MAX_STEPS:
            level = Discretisation(self.problem, mesh)
            variables = level.variables_of(start)
            first = self._mean(level, variables, self._prices)
            # A policy fitted to the errors of too coarse a mesh would mislead the finer ones.
            finer = Discretisation(self.problem, mesh := mesh.split(2))
            check = self._mean(finer, finer.variables_of(start), self._prices)
            if not abs(first.cost - check.cost) <= 1e-3 * size:
                continue
            variables, cost = self._constrained(level, variables, size)
            start, costs = level.controls_of(variables, self.rows[0, -1]), [*costs, cost]
            # The change before the last guards against two meshes that agree by accident.
            error = np.max(np.abs(np.diff(costs[-3:])) / [8, 2])
            if error <= tol * size:
                return start, cost, float(error)
        if not np.isfinite(check.cost):
            cause = "Some scenario is not finite under the first policy, or is too stiff."
            raise SolveError(cause, "simulate_batch shows which.", "not finite")
        raise SolveError(
            f"The policy is not resolved by {_MAX_STEPS:,} steps.", _ADVICE, "unresolved"
        )

    def _first_mesh(self) -> Mesh:
        groups = alike_in_time(self.problem, self.rows, False)
        edges = merged(*(required_edges(alike, self.options) for alike, _ in groups))
        pieces = np.ceil(np.diff(edges) / edges[-1] * _FIRST_STEPS - 1e-9).astype(int).clip(1)
        held = shape_of(self.problem.graph).affine
        return mesh_on(self.problem, self.options, subdivided(edges, pieces), held)

    def _mean(self, level: Discretisation, variables: np.ndarray, prices: np.ndarray) -> Mean:
        work = partial(self._part, level, np.append(variables, prices))
        parts = in_order(work, range(0, len(self.rows), _CHUNK), self.threads, None)
        total = np.sum(parts, axis=0)
        return Mean(float(total[0]), total[1 : 1 + len(prices)], total[1 + len(prices) :])

    def _part(self, level: Discretisation, policy: np.ndarray, first: int) -> np.ndarray:
        rows, weights = self.rows[first : first + _CHUNK], self.weights[first : first + _CHUNK]
        found = level.evaluate(self.problem, policy, rows, LANES)
        with np.errstate(all="ignore"):
            return np.hstack([np.einsum("i,i...", weights, part) for part in found[:3]])

    def _constrained(
        self, level: Discretisation, variables: np.ndarray, size: float
    ) -> tuple[np.ndarray, float]:
        """The optimum on one mesh, by an augmented Lagrangian if there are constraints."""
        ranges, firmness, worst = self._ranges(level, variables), 10.0, np.inf
        for _ in range(_MAX_ROUNDS):
            penalties = firmness * size / ranges**2
            variables = self._descend(level, variables, penalties, size)
            cost, excesses, _ = self._mean(level, variables, self._prices)
            unmet = np.maximum(excesses, (self._floors - self._prices) / penalties)
            self._prices = self._prices + penalties * unmet
            violation = np.abs(unmet / ranges).max(initial=0)
            priced = np.abs(self._prices * unmet).sum() / size
            if max(violation, priced) <= 0.1 * self.options.tol:
                return variables, cost
            if violation > 0.1 * worst:
                firmness *= 10
            if firmness > 1e10:
                break
            worst = violation
        label = self.problem.graph.constraints[np.abs(unmet / ranges).argmax()].label
        raise SolveError(f"No one policy was found that meets '{label}'.", "", "infeasible")

    def _ranges(self, level: Discretisation, variables: np.ndarray) -> np.ndarray:
        """How far the controls can move each constraint, to first order."""
        reach, units = _reach(level, variables), 2.0**200 * np.eye(len(self._prices))
        moves = [np.abs(self._mean(level, variables, unit).gradient) @ reach for unit in units]
        return np.where(np.array(moves) > 1e30, np.array(moves) / 2.0**200, 1.0)

    def _descend(
        self, level: Discretisation, variables: np.ndarray, penalties: np.ndarray, size: float
    ) -> np.ndarray:
        low, high, shares = level.limits.T
        # In these units the problem looks the same to L-BFGS on every mesh.
        units = _reach(level, variables) / np.sqrt(shares)
        ceiling = np.inf

        def merit(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal ceiling
            trial = (scaled * units).clip(low, high)
            cost, excesses, gradient = self._mean(level, trial, self._prices)
            if len(excesses):
                unmet = np.maximum(excesses, (self._floors - self._prices) / penalties)
                cost += (self._prices + penalties * unmet / 2) @ unmet
                gradient = self._mean(level, trial, self._prices + penalties * unmet).gradient
            if not np.isfinite(cost + gradient.sum()):
                return ceiling, np.zeros_like(scaled)  # SciPy backs away from a finite wall only.
            ceiling = min(ceiling, cost / size + 1)
            return cost / size, gradient * units / size

        tol, bounds = self.options.tol, Bounds(low / units, high / units)
        options = {"ftol": 1e-6 * tol, "gtol": 0.0, "maxiter": 2000}
        found = minimize(
            merit, variables / units, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        # SciPy's own verdict confuses a stalled search with one that has reached rounding errors.
        step = (found.x - found.jac).clip(bounds.lb, bounds.ub) - found.x
        stiffness = 1 + np.sum(penalties * self._ranges(level, variables) ** 2) / size
        if not -found.jac @ step <= tol * stiffness or not np.isfinite(found.fun):
            raise SolveError("The search for one policy stalls.", _ADVICE, "not converged")
        return (found.x * units).clip(low, high)


def _reach(level: Discretisation, variables: np.ndarray) -> np.ndarray:
    """Each variable's range, or where that is far wider, the size that its control has reached."""
    low, high, _ = level.limits.T
    peaks = np.empty(level.size)
    peaks[level.index] = np.abs(variables[level.index]).max(axis=(0, 1))
    peaks[peaks == 0] = 1.0
    return np.where((high > low) & (high - low < 1e3 * peaks), high - low, peaks)

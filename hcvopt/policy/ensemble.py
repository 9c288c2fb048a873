"""Minimise the mean cost of many scenarios under one policy, which share the SIMD lanes.

The passes, the halving of the mesh and the augmented Lagrangian are the sweep's. It has a policy in
each lane, whereas here all lanes have one, so the descent is on their mean.
"""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from hcvopt.codegen.entries import LANES
from hcvopt.codegen.rk4 import augmented_terms
from hcvopt.errors import SolveError
from hcvopt.solvers.batch.scenarios import alike_in_time
from hcvopt.solvers.batch.workers import in_order
from hcvopt.solvers.optimality.hamiltonian import Along, shape_of, value_of
from hcvopt.solvers.refinement.scaling import units_within
from hcvopt.solvers.results.solution import Solution
from hcvopt.solvers.simulation.lowering import lowered
from hcvopt.solvers.sweep.discretisation import OVERWHELMING_PRICE, Discretisation
from hcvopt.solvers.sweep.mesh_sequence import graded, halvings
from hcvopt.solvers.trajectories.curve import Curve, merged, points_in
from hcvopt.solvers.trajectories.mesh import Mesh, mesh_on, required_edges
from hcvopt_kernels.first_order.halving import SETTLED, second_order_error
from hcvopt_kernels.first_order.multipliers import (
    FIRMER,
    FIRMEST,
    MAX_ROUNDS,
    next_round,
    set_penalties,
    update_multipliers,
)

MAX_STEPS = 16_384
# A flip must gain more than rounding, as a share of the cost.
_ROUNDING = 1e-13
# The constraints hold to this share of `tol`, and a descent ends on a gain of this share.
_FEASIBLE, _LAST_GAIN, _MAX_DESCENT = 0.1, 1e-6, 2000
# A gradient under an overwhelming price is that of its constraint if it is as large as this.
_OVERWHELMED = 1e30
# Scenarios to a task: a fixed count, so that sums do not depend on the threads.
_CHUNK = 16 * LANES
ADVICE = "Loosen tol, or hold the controls constant over periods."


class _RunawayError(Exception):
    """One policy seems to beat the scenarios' own optima by far, so the mesh is too coarse."""


class Candidate(NamedTuple):
    """A policy for all scenarios, its mean cost, and the error of that."""

    controls: Curve
    decisions: np.ndarray
    cost: float
    error: float


class Mean(NamedTuple):
    cost: float
    excesses: np.ndarray
    gradient: np.ndarray  # of the cost and the priced excesses


class Ensemble:
    """`rows` of values, `weights` that sum to 1, and the optimum at their mean to start from."""

    def __init__(
        self, nominal: Solution, rows: np.ndarray, weights: np.ndarray, threads: int
    ) -> None:
        self.core, self.options = lowered(nominal.problem, nominal._options)
        self.threads = threads
        self.rows, self.weights, self._start = rows, weights, nominal._path("policy")
        count = len(self.core.graph.of_kind("integral", "terminal"))
        self._terms = np.zeros(2 * count)
        self._prices, self._penalties = self._terms[:count], self._terms[count:]
        along = Along(self.core, self._start, (0.5,))
        curvature = along.parts().curvature
        self._concave = (curvature <= 0).all(axis=(0, 1)) & (curvature < 0).any(axis=(0, 1))
        self._concave &= np.isfinite(along.high - along.low)

    def optima(self, size: float) -> Iterator[Candidate]:
        """The optimum on ever finer meshes. `size` is that of the objective."""
        policy = self._start.controls
        costs: list[float] = []
        for level, finer in pairwise(halvings(self.core, self._first_mesh(), 2 * MAX_STEPS)):
            cost, check = (
                self._mean(each, each.variables_of(policy), self._prices).cost
                for each in (level, finer)
            )
            # A policy fitted to the errors of too coarse a mesh would mislead the finer ones.
            if not abs(cost - check) <= SETTLED * size:
                continue
            try:
                variables, cost = self._optimum(level, level.variables_of(policy), size)
            except _RunawayError:
                continue
            policy, costs = level.controls_of(variables, self.rows[0, -1]), [*costs, cost]
            if len(costs) > 2:
                error = second_order_error(*np.abs(np.diff(costs[-3:])))
                yield Candidate(policy, np.empty(0), cost, float(error))

    def _optimum(
        self, level: Discretisation, variables: np.ndarray, size: float
    ) -> tuple[np.ndarray, float]:
        variables, cost = self._constrained(level, variables, size)
        while (flipped := self._flipped(level, variables, size)) is not None:
            variables, after = self._constrained(level, flipped, size)
            cost, gain = after, cost - after
            if gain <= 0:
                break
        return variables, cost

    def _first_mesh(self) -> Mesh:
        groups = alike_in_time(self.core, self.rows, False)
        edges = merged(*(required_edges(alike, self.options) for alike, _ in groups))
        held = shape_of(self.core.graph).affine | self._concave
        return mesh_on(self.core, self.options, graded(edges), held)

    def _mean(self, level: Discretisation, variables: np.ndarray, prices: np.ndarray) -> Mean:
        work = partial(self._part, level, np.append(variables, prices))
        parts = in_order(work, range(0, len(self.rows), _CHUNK), self.threads, None)
        total = np.sum(parts, axis=0)
        return Mean(float(total[0]), total[1 : 1 + len(prices)], total[1 + len(prices) :])

    def _part(self, level: Discretisation, policy: np.ndarray, first: int) -> np.ndarray:
        rows, weights = self.rows[first : first + _CHUNK], self.weights[first : first + _CHUNK]
        found = level.evaluate(self.core, policy, rows, LANES)
        with np.errstate(all="ignore"):
            return np.hstack([np.einsum("i,i...", weights, part) for part in found[:3]])

    def _constrained(
        self, level: Discretisation, variables: np.ndarray, size: float
    ) -> tuple[np.ndarray, float]:
        """The optimum on one mesh, by an augmented Lagrangian if there are constraints."""
        ranges, firmness, before = self._ranges(level, variables), FIRMER, 0.0
        count, tol = len(ranges), _FEASIBLE * self.options.tol
        for _ in range(MAX_ROUNDS):
            set_penalties(count, self._terms, ranges, size, firmness)
            variables = self._descend(level, variables, size)
            cost, excesses, _ = self._mean(level, variables, self._prices)
            counted, _ = self._augmented(excesses)
            violation, price = update_multipliers(count, self._terms, ranges, counted, True)
            firmness, unmet = next_round(firmness, before, violation, price, tol, size)
            if not unmet:
                return variables, cost
            if firmness >= FIRMEST:
                break
            before = violation
        label = self.core.graph.constraints[np.abs(counted / ranges).argmax()].label
        cause = f"No one policy was found that meets '{label}' in the mean."
        raise SolveError(cause, "Relax it, or leave out the hardest scenarios.", "not converged")

    def _augmented(self, excesses: np.ndarray) -> tuple[np.ndarray, float]:
        counted, charge = augmented_terms(self.core.graph)(excesses, self._terms)
        return counted.full().ravel(), float(charge)

    def _flipped(
        self, level: Discretisation, variables: np.ndarray, size: float
    ) -> np.ndarray | None:
        """A better policy with concave controls at their other bound, which no descent finds."""
        if not self._concave.any():
            return None
        low, high, _ = level.limits
        others = np.where(variables - low < high - variables, high, low)
        gains = self._gains(level, variables, others)

        def merit(trial: np.ndarray) -> float:
            cost, excesses, _ = self._mean(level, trial, self._prices)
            return cost + self._prices @ excesses

        best, goal = np.argsort(-gains)[: (gains > 0).sum()], merit(variables) - _ROUNDING * size
        while len(best):
            trial = variables.copy()
            trial[best] = others[best]
            if merit(trial) < goal:
                return trial
            best = best[: len(best) // 2]
        return None

    def _gains(
        self, level: Discretisation, variables: np.ndarray, others: np.ndarray
    ) -> np.ndarray:
        """How far the mean Hamiltonian's integral falls if one concave variable takes its other."""
        core, graph, n = self.core, self.core.graph, len(self.core.states)
        index, gains = level.index[:, 1], np.zeros(level.size)
        times = points_in(level.mesh.edges, (0.5,))
        policy, prices = (
            np.append(variables, self._prices),
            self._prices[: len(graph.of_kind("integral"))],
        )
        for first in range(0, len(self.rows), LANES):
            rows, weights = self.rows[first : first + LANES], self.weights[first : first + LANES]
            found = level.evaluate(core, policy, rows, LANES, keep=True)
            x, costates = (
                (a[:, 1:, :n] + a[:, :-1, :n]) / 2 for a in (found.nodes, found.costates)
            )
            rest = (
                core.inputs_at(times[:, 0]),
                rows[:, None, n:-1],
                costates,
                prices,
                np.empty(0),
            )
            (now,) = value_of(graph)(times, x, variables[index], *rest)
            for j in np.flatnonzero(self._concave):
                controls = variables[index]
                controls[:, j] = others[index[:, j]]
                falls = weights @ (now - value_of(graph)(times, x, controls, *rest)[0])[..., 0]
                gains += np.bincount(index[:, j], falls * level.mesh.widths, level.size)
        return gains

    def _ranges(self, level: Discretisation, variables: np.ndarray) -> np.ndarray:
        """How far the controls can move each constraint, to first order."""
        reach, units = _reach(level, variables), OVERWHELMING_PRICE * np.eye(len(self._prices))
        moves = [np.abs(self._mean(level, variables, unit).gradient) @ reach for unit in units]
        return np.where(np.array(moves) > _OVERWHELMED, np.array(moves) / OVERWHELMING_PRICE, 1.0)

    def _descend(self, level: Discretisation, variables: np.ndarray, size: float) -> np.ndarray:
        (low, high, shares), penalties = level.limits, self._penalties
        # In these units the problem looks the same to L-BFGS on every mesh.
        units = _reach(level, variables) / np.sqrt(shares)
        ceiling = np.inf

        def merit(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal ceiling
            trial = (scaled * units).clip(low, high)
            cost, excesses, gradient = self._mean(level, trial, self._prices)
            if len(excesses):
                counted, charge = self._augmented(excesses)
                cost += charge
                gradient = self._mean(level, trial, self._prices + penalties * counted).gradient
            elif -np.inf < cost < -2 * size:
                raise _RunawayError
            if not np.isfinite(cost + gradient.sum()):
                return ceiling, np.zeros_like(scaled)  # SciPy backs away from a finite wall only.
            ceiling = min(ceiling, cost / size + 1)
            return cost / size, gradient * units / size

        tol, bounds = self.options.tol, Bounds(low / units, high / units)
        options = {"ftol": _LAST_GAIN * tol, "gtol": 0.0, "maxiter": _MAX_DESCENT}
        found = minimize(
            merit, variables / units, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        # SciPy's own verdict confuses a stalled search with one that has reached rounding errors.
        step = (found.x - found.jac).clip(bounds.lb, bounds.ub) - found.x
        stiffness = 1 + np.sum(penalties * self._ranges(level, variables) ** 2) / size
        if not -found.jac @ step <= tol * stiffness or not np.isfinite(found.fun):
            raise SolveError("The search for one policy stalls.", ADVICE, "not converged")
        return (found.x * units).clip(low, high)


def _reach(level: Discretisation, variables: np.ndarray) -> np.ndarray:
    """Each variable's range, or where that is far wider, the size that its control has reached."""
    low, high, _ = level.limits
    peaks = np.empty(level.size)
    peaks[level.index] = np.abs(variables[level.index]).max(axis=(0, 1))
    peaks[peaks == 0] = 1.0
    return units_within(low, high, peaks)

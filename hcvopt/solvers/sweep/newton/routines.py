"""What the interior-point method does at one point, as formulas that are then compiled.

The points are all alike. Each has its own copy of the decisions and the controls, and the
recursion keeps equal those that are one variable. An integral constraint adds a state that
accumulates it. Every bound and constraint is then a row `c <= 0` or `c == 0` at a point, with a
weight in the barrier, and counts only where that weight is positive.
"""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from hcvopt.model.derivation import Derivation
from hcvopt.model.graph import Graph
from hcvopt.solvers.trajectories.radau import SLOPES
from hcvopt_kernels.newton.layout import (
    POINTS,
    SUMS,
    TALLIES,
    Data,
    Direction,
    Outcome,
    Point,
    Settings,
)

# So many slacks share one logarithm. More could underflow.
_FACTORS = 8
# Each multiplier takes its whole step, or keeps this share if that would change its sign.
_KEPT = 0.01


class Values(NamedTuple):
    """What holds for the whole mesh. A variable stands for `offsets + scales * variable`."""

    parameters: Any  # the initial states and `p`
    offsets: Any
    scales: Any
    bounds: Any  # (lower, then upper) x (constants and controls), scaled, with 0 for none
    bounded: Any  # 1 where there is such a bound
    sizes: Any  # of the constraints
    cost: Any  # the objective's size
    compartments: Any  # 1 for each state that is never negative


def _symbols(*sizes: int) -> list[ca.SX]:
    return [ca.SX.sym("s", size) for size in sizes]


def _only(where: ca.SX, value: ca.SX) -> ca.SX:
    """Unlike a product, this is zero even where the value is NaN. It keeps the sparsity."""
    return ca.project(ca.if_else(where, value, 0), value.sparsity()) if value.nnz() else value


class Formulas:
    def __init__(self, graph: Graph, derived: Derivation, free: bool) -> None:
        n, rows = len(graph.states) + len(graph.of_kind("integral")), len(graph.constraints)
        others, clock = len(graph.decisions) + free + len(graph.controls), 2 + len(graph.inputs)
        self.settings = Settings(*_symbols(*[1] * len(Settings._fields)))
        self.values = Values(
            ca.vertcat(*_symbols(graph.x.numel() + graph.p.numel())),
            *_symbols(n + others, n + others, 2 * others, 2 * others, rows, 1, len(graph.states)),
        )
        self.data = Data(*_symbols(clock, clock * free, 1, 1, 1, rows))
        sizes = n + others, n, n, 2 * others + rows, 2 * others + rows, len(graph.states), 1
        self.point, self.move = Point(*_symbols(*sizes)), Point(*_symbols(*sizes))
        self.tallies = ca.SX.sym("s", TALLIES)
        self.bound_count = 2 * others
        self.first_path = 2 * others + len(graph.of_kind("integral", "terminal"))
        self.equalities = [False] * 2 * others + [c.equality for c in graph.constraints]
        self.weights = ca.vertcat(self.data.share * self.values.bounded, self.data.weights)
        self.on = ca.vertcat(self.values.bounded, self.data.weights > 0)
        # A large multiplier has far to move, and makes a miss dear. So its change is relative.
        large = ca.fmax(self.point.multipliers[2 * others :, 0], 1)
        self.damping = ca.vertcat(ca.SX(2 * others, 1), self.settings.damping / large)
        self._state(graph, derived, free)

    def _state(self, graph: Graph, derived: Derivation, free: bool) -> None:
        """The scaled rates, costs and rows, in the point's variables."""
        values, data, integrals = self.values, self.data, graph.of_kind("integral")
        n, variables = len(graph.states), self.point.variables
        ends = np.cumsum([0, n, len(integrals), len(graph.decisions), free, len(graph.controls)])
        x, sums, decisions, growth, u = ca.vertsplit(
            values.offsets + values.scales * variables, ends.tolist()
        )
        slots = ca.SX(values.parameters)
        slots[graph.decision_slots] = decisions
        slots = ca.substitute(derived.chosen, ca.vertcat(graph.x, graph.p), slots)
        clock = data.clock + data.stretch * growth if free else data.clock
        time, width, *inputs = clock.elements()
        lefts = [*sums.elements(), *(c.left for c in graph.constraints[len(integrals) :])]
        pairs = zip(graph.constraints, lefts, strict=True)
        excesses = ca.vertcat(ca.SX(0, 1), *(c.direction * (left - c.right) for c, left in pairs))
        rates = ca.vertcat(graph.rates, *(c.left for c in integrals))
        rates, running, terminal, excesses = ca.substitute(
            [rates, graph.running, graph.terminal, excesses],
            [graph.t, graph.x, graph.u, graph.w, graph.p],
            [time, x, u, ca.vertcat(ca.SX(0, 1), *inputs), slots[n:, 0]],
        )
        self.origin = ca.vertcat(slots[:n], ca.SX(len(integrals), 1)) / values.scales[: ends[2], 0]
        self.constants = variables[int(ends[2]) : int(ends[4]), 0]
        self.rates = width * rates * (1 / values.scales[: ends[2], 0])
        self.running = width * data.weight * running * (graph.sign / values.cost)
        self.terminal = terminal * (graph.sign / values.cost)
        low, high = ca.vertsplit(values.bounds, [0, self.bound_count // 2, self.bound_count])
        others = variables[int(ends[2]) :, 0]
        self.rows = ca.vertcat(low - others, others - high, excesses / values.sizes)

    def _each_row(self, inequality: ca.SX, equality: Any) -> ca.SX:
        """A column that takes each row's entry from one of these, and is zero where it is off."""
        column = ca.SX(inequality)
        for row in np.flatnonzero(self.equalities).tolist():
            column[row] = equality[row] if isinstance(equality, ca.SX) else equality
        return ca.densify(_only(self.on, column))

    def _multiplier_step(self) -> tuple[ca.SX, ca.SX]:
        """A multiplier changes by the first, plus the second times its row's change."""
        y, s, aim = self.point.multipliers, self.point.slacks, self.settings.barrier * self.weights
        inverse = 1 / (s + self.damping * y)
        stiffness = ca.repmat(1 / self.settings.damping, y.shape)
        return (
            self._each_row((y * self.rows + aim) * inverse, self.rows * stiffness),
            self._each_row(y * inverse, stiffness),
        )

    def _derivatives(self) -> tuple[ca.SX, ca.SX]:
        """The cost's gradient and the rows' Jacobian."""
        v = self.point.variables
        gradient = ca.gradient(self.running, v)
        gradient += _only(self.data.final, ca.gradient(self.terminal, v))
        jacobian = ca.jacobian(self.rows, v)
        rows = [_only(self.on[i], jacobian[i, :]) for i in range(self.rows.numel())]
        return gradient, ca.vertcat(ca.SX(0, v.numel()), *rows)

    def _end_slopes(self) -> tuple[ca.SX, ca.SX]:
        """The slopes in the states of the terminal cost, and of each row but the path's."""
        n, rows = self.values.compartments.numel(), self._derivatives()[1]
        rows[self.first_path :, :] = ca.SX(rows.size1() - self.first_path, rows.size2())
        by_terminal = ca.gradient(self.terminal, self.point.variables[:n])
        return _only(self.data.final, by_terminal), rows[:, :n]

    def beginning(self) -> tuple[list[ca.SX], ca.SX]:
        """The first cell's points, and the initial states with their slopes by the constants.

        Below the slopes is the curvature that they give the cost.
        """
        later = [
            Point(*_symbols(*(part.numel() for part in self.point))) for _ in range(POINTS - 1)
        ]
        points = [self.point, *later]
        costates = -ca.horzcat(*(point.costates for point in points)) @ SLOPES[:, 0]
        slopes = ca.jacobian(self.origin, self.constants)
        bends = ca.jacobian(slopes.T @ costates, self.constants)
        found = ca.vertcat(self.origin, ca.vec(ca.vertcat(slopes, bends)))
        return [ca.vertcat(*point) for point in points], found

    def quadratic_model(self) -> tuple[ca.SX, ca.SX, ca.SX]:
        """The gradient, the rates' Jacobian and the Hessian, with the rows eliminated."""
        point, v = self.point, self.point.variables
        (gradient, rows), (drift, stiffness) = self._derivatives(), self._multiplier_step()
        hessian = ca.hessian(self.running + ca.dot(point.costates, self.rates), v)[0]
        hessian += _only(self.data.final, ca.hessian(self.terminal, v)[0])
        for i in range(self.bound_count, self.rows.numel()):
            hessian += _only(self.on[i], ca.hessian(point.multipliers[i] * self.rows[i], v)[0])
        hessian += rows.T @ ca.diag(stiffness) @ rows
        for i in range(self.rates.numel(), v.numel()):
            hessian[i, i] += self.settings.shift * self.data.share
        gradient += rows.T @ (point.multipliers + drift)
        return gradient, ca.jacobian(self.rates, v), ca.tril2symm(ca.tril(hessian))

    def completed_step(self) -> list[ca.SX]:
        """The rows' part of the step, and the tallies."""
        point, move, y, s = self.point, self.move, self.point.multipliers, self.point.slacks
        (gradient, rows), (drift, stiffness) = self._derivatives(), self._multiplier_step()
        change = rows @ move.variables
        dy = drift + stiffness * change
        ds = self._each_row(self.damping * dy - change - self.rows - s, 0)
        residuals = self._each_row(self.rows + s, self.rows)
        found = Direction(
            ca.dot(gradient, move.variables) - self.settings.barrier * ca.dot(self.weights, ds / s),
            ca.norm_1(ca.vertcat(move.costates * point.defects, (y + dy) * residuals)),
            ca.sum1(self._each_row(ca.fmax(-y - dy, 0), 0)),
            self.data.share * ca.sumsqr(move.variables[self.rates.numel() :, 0]),
            _largest(-ds / s),
            _largest(ca.fabs(move.variables)),
        )
        return [ca.vertcat(dy, ds), self._tallied(found)]

    def trial(self) -> list[ca.SX]:
        """The iterate along the step, with rates in place of defects, and the tallies."""
        point, move, settings = self.point, self.move, self.settings
        variables = point.variables + settings.length * move.variables
        n = self.values.compartments.numel()
        variables[:n] = self._kept_positive(point.variables[:n], variables[:n])
        rates, running, terminal, rows, by_terminal, by_rows = ca.substitute(
            [self.rates, self.running, self.terminal, self.rows, *self._end_slopes()],
            [point.variables],
            [variables],
        )
        # A slack that is less than its row allows only worsens both the barrier and the residual.
        slacks = self._each_row(ca.fmax(point.slacks + settings.length * move.slacks, -rows), 1)
        slacks += 1 - self.on
        central = settings.barrier * self.weights / slacks
        free = point.multipliers + move.multipliers
        free = ca.if_else(free > 0, free, _KEPT * point.multipliers)
        free = ca.fmin(ca.fmax(free, central / settings.spread), central * settings.spread)
        multipliers = self._each_row(free, point.multipliers + settings.length * move.multipliers)
        costates = point.costates + settings.length * (move.costates - point.costates)
        residuals = ca.fabs(self._each_row(rows + slacks, rows))
        found = Outcome(
            ca.sum1(residuals),
            running + _only(self.data.final, terminal),
            self._logarithms(slacks),
            ca.dot(ca.fabs(multipliers), self._each_row(slacks, 0) + residuals),
            _largest(self._each_row(rows, ca.fabs(rows))),
            _largest(ca.fabs(variables)),
        )
        drops = by_terminal + by_rows.T @ multipliers
        trial = Point(variables, rates, costates, multipliers, slacks, drops, running)
        return [ca.vertcat(*trial), self._tallied(found)]

    def _kept_positive(self, old: ca.SX, new: ca.SX) -> ca.SX:
        """Below half its size a compartment follows a hyperbola, which meets the line smoothly.

        A negative epidemic grows as a positive one does, and the iterates seldom return from it.
        """
        kept = self.values.compartments * self.settings.positive * (old > 0) * (new < old / 2)
        return ca.if_else(kept, old * old / (4 * (old - new)), new)

    def _logarithms(self, slacks: ca.SX) -> ca.SX:
        total, each = ca.SX(0), slacks.elements()
        for first in range(0, self.bound_count, _FACTORS):
            product = np.prod(each[first : min(first + _FACTORS, self.bound_count)])
            total += self.data.share * ca.log(product)
        for row in range(self.bound_count, len(each)):
            if not self.equalities[row]:
                total += self.weights[row] * ca.log(each[row])
        return total

    def _tallied(self, found: Direction | Outcome) -> ca.SX:
        new, old = ca.vertcat(*found), self.tallies
        return ca.vertcat(old[:SUMS] + new[:SUMS], ca.fmax(old[SUMS:], new[SUMS:]))


def _largest(column: ca.SX) -> ca.SX:
    return ca.mmax(ca.vertcat(0, column))

"""A problem on one mesh as a dense program: RK4 steps from the unknowns to the rows.

The unknowns are the decisions, then the controls' values in order of time. The rows are the cost,
those of the integral and terminal constraints, then the path constraints at points of each cell.
"""

from enum import IntEnum
from typing import NamedTuple

import casadi as ca
import numpy as np

from hcvopt.codegen.circuit import Circuit, Listing
from hcvopt.model.core import Core
from hcvopt.model.graph import SYMBOLIC_LOCK, Graph, per_graph
from hcvopt.solvers.sweep.reduced.shooting import Shooting
from hcvopt.solvers.sweep.tableau import LEAD, POINT, WEIGHT
from hcvopt.solvers.trajectories.curve import SIMPSON, Curve, points_in, quadrature
from hcvopt.solvers.trajectories.mesh import Mesh
from hcvopt.solvers.trajectories.rows import rows_of

_UNREAD = -1


class Part(IntEnum):
    """What a stage evaluates, and what it reads into rows."""

    START = 0  # the initial states
    STEP = 1  # the rates; the running cost, each integrand, both sides of each path constraint
    DATE = 2  # the terminal cost, and both sides of each terminal constraint
    LIMIT = 3  # the right side of each integral constraint
    END = 4  # both sides of each path constraint, as a step's last stage is only near its end


class Stages(NamedTuple):
    """Some stages of one part, each with the cell whose controls it sees."""

    part: Part
    cell: np.ndarray
    point: np.ndarray
    lead: np.ndarray
    weight: np.ndarray
    rows: np.ndarray  # (stages, readings)


class Linearisation(NamedTuple):
    unknowns: np.ndarray
    prices: np.ndarray
    jacobian: np.ndarray
    hessian: np.ndarray


def _sides(graph: Graph, kind: str) -> list[ca.SX]:
    return [s for c in graph.of_kind(kind) for s in (c.direction * c.left, -c.direction * c.right)]


def _listings(core: Core) -> list[Listing]:
    graph, n = core.graph, len(core.states)
    values, chosen = ca.vertcat(graph.x, graph.p), core.derivation.chosen
    decisions, numbers = ca.SX.sym("d", len(graph.decisions)), ca.SX.sym("v", values.numel())
    given = ca.SX(numbers)
    given[graph.decision_slots] = decisions
    start, constants = ca.vertsplit(ca.substitute(chosen, values, given), [0, n, values.numel()])
    integrals, none = _sides(graph, "integral"), ca.SX(0, 1)
    parts = {
        Part.START: (start, []),
        Part.STEP: (
            graph.rates,
            [graph.sign * graph.running, *integrals[::2], *_sides(graph, "path")],
        ),
        Part.DATE: (none, [graph.sign * graph.terminal, *_sides(graph, "terminal")]),
        Part.LIMIT: (none, integrals[1::2]),
        Part.END: (none, _sides(graph, "path")),
    }
    inputs, listings = ca.vertcat(graph.x, graph.u, decisions, graph.t, graph.w), []
    for rates, readings in parts.values():
        outputs = ca.substitute([rates, ca.vertcat(none, *readings)], [graph.p], [constants])
        listings.append(Listing.of(inputs, numbers, *outputs))
    return listings


def circuit_of(core: Core) -> Circuit:
    """The model at its present values. The last one made is kept."""
    graph, values = core.graph, core.values[:-1]
    with SYMBOLIC_LOCK:
        if (key := ("listings", core.derivation)) not in graph.derived:
            graph.derived[key] = _listings(core)
        kept = graph.derived.get("circuit")
        if kept is None or kept[0] != (made_from := (key, values.tobytes())):
            choices = len(graph.controls) + len(graph.decisions)
            shape = len(graph.states), choices, 1 + len(graph.inputs)
            made_from = key, values.tobytes()
            kept = graph.derived["circuit"] = made_from, Circuit(graph.derived[key], values, shape)
    return kept[1]


@per_graph
def _continuous(graph: Graph) -> np.ndarray:
    """Which path constraints cannot jump from one cell to the next."""
    signals = ca.vertcat(graph.t, graph.u, graph.w)
    free = [not ca.depends_on(c.left - c.right, signals) for c in graph.of_kind("path")]
    return np.array(free, bool)


def _constrained_points(graph: Graph, mesh: Mesh) -> np.ndarray:
    """Where each path constraint has a row, (cells, 3, paths).

    RK4 knows the states only roughly in the middle of a cell, so only free controls need one there.
    """
    found = np.ones((len(mesh.held), 3, len(graph.of_kind("path"))), bool)
    found[mesh.held.all(axis=1), 1] = False
    # Only a decision can move the initial state.
    found[bool(graph.decisions) :, 0, _continuous(graph)] = False
    return found


class Transcription:
    """`columns` (cells, 3, controls) and `path_rows` (cells, 3, paths) number each point's.

    A point without a row has -1. A path row is its constraint times the point's `spans`.
    """

    def __init__(self, core: Core, mesh: Mesh) -> None:
        self.core, self.mesh, self.dated = core, mesh, rows_of(core)
        graph = core.graph
        self.decisions = len(graph.decisions)
        self.columns = self.decisions + _in_order_of_time(mesh.variables())
        size = max(self.decisions, self.columns.max(initial=-1) + 1)
        self.bounds = np.empty((2, size))
        self.bounds[:, : self.decisions] = core.decision_bounds
        self.bounds[:, self.columns] = np.array(core.bounds)[:, None, None]

        paths, points = graph.of_kind("path"), _constrained_points(graph, mesh)
        self.path_rows = np.full(points.shape, _UNREAD)
        self.path_rows[points] = 1 + len(self.dated.constraint) + np.arange(points.sum())
        self.spans = mesh.widths[:, None] * quadrature(SIMPSON)
        kinds = [graph.constraints[i] for i in self.dated.constraint]
        kinds += [paths[i] for i in np.nonzero(points)[2]]
        self.equality = np.array([constraint.equality for constraint in kinds], bool)
        self.shooting = Shooting(circuit_of(core), *self._plan(), (1 + len(kinds), size))
        self.latest: Linearisation | None = None

    def linearise(self, unknowns: np.ndarray, prices: np.ndarray) -> Linearisation:
        """Take and keep the derivatives at these unknowns, where the rows were last found."""
        self.latest = Linearisation(unknowns.copy(), prices, *self.shooting.derivatives(prices))
        return self.latest

    def unknowns_of(self, controls: Curve, decisions: np.ndarray) -> np.ndarray:
        """The unknowns nearest a policy."""
        edges, columns = self.mesh.edges, self.columns.ravel()
        values = controls(points_in(edges, SIMPSON) * (controls.edges[-1] / edges[-1]))
        spans = np.broadcast_to(self.spans[..., None], values.shape).ravel()
        totals = np.bincount(columns, values.ravel() * spans)[self.decisions :]
        means = totals / np.bincount(columns, spans)[self.decisions :]
        return np.append(decisions, means).clip(*self.bounds)

    def _plan(self) -> tuple[np.ndarray, np.ndarray]:
        """Every stage in order: a cell's steps come before what is read at its end."""
        zero = np.zeros(1, int)
        start = Stages(Part.START, zero, zero, zero, np.ones(1), np.empty((1, 0), int))
        groups = [start, self._steps(), *self._readings()]
        cell, point, lead, weight = (np.concatenate([g[k] for g in groups]) for k in range(1, 5))
        choices = self.columns.shape[2] + self.decisions
        plan = np.full((len(cell), 1 + choices + max(g.rows.shape[1] for g in groups)), _UNREAD)
        plan[:, 0] = np.repeat([g.part for g in groups], [len(g.cell) for g in groups])
        plan[:, 1 : 1 + choices - self.decisions] = self.columns[cell, point]
        plan[:, 1 + choices - self.decisions : 1 + choices] = np.arange(self.decisions)
        for group in groups:
            own = np.flatnonzero(plan[:, 0] == group.part)
            plan[own, 1 + choices : 1 + choices + group.rows.shape[1]] = group.rows
        times = points_in(self.mesh.edges, SIMPSON)[cell, point]
        clock = np.column_stack([lead, weight, times, self.core.inputs_at(times)])
        order = np.argsort(cell, kind="stable")
        return plan[order], clock[order]

    def _steps(self) -> Stages:
        widths, integrals = self.mesh.widths, len(self.core.graph.of_kind("integral"))
        cell, point = np.repeat(np.arange(len(widths)), 4), np.tile(POINT, len(widths))
        sums = np.full((len(widths), 1 + integrals), _UNREAD)
        sums[:, 0] = 0
        spans = zip(self.dated.constraint, *self.dated.edges_in(self.mesh.edges), strict=True)
        for row, (constraint, first, last) in enumerate(spans, 1):
            if constraint < integrals:
                sums[first:last, 1 + constraint] = row
        paths = np.where(point[:, None] < 2, self.path_rows[cell, point], _UNREAD)
        rows = np.hstack([sums[cell], np.repeat(paths, 2, axis=1)])
        lead, weight = (np.outer(widths, shares).ravel() for shares in (LEAD, WEIGHT))
        return Stages(Part.STEP, cell, point, lead, weight, rows)

    def _readings(self) -> list[Stages]:
        graph, cells = self.core.graph, len(self.mesh.held)
        integrals = len(graph.of_kind("integral"))
        at_ends = np.full((cells, len(graph.of_kind("integral", "terminal"))), _UNREAD)
        last = self.dated.edges_in(self.mesh.edges)[1]
        at_ends[last - 1, self.dated.constraint] = 1 + np.arange(len(last))
        cost = np.append(np.full(cells - 1, _UNREAD), 0)
        tables = {
            Part.DATE: np.column_stack([cost, np.repeat(at_ends[:, integrals:], 2, axis=1)]),
            Part.LIMIT: at_ends[:, :integrals],
            Part.END: np.repeat(self.path_rows[:, 2], 2, axis=1),
        }
        groups = []
        for part, rows in tables.items():
            cell = np.flatnonzero((rows != _UNREAD).any(axis=1))
            ones = np.ones(len(cell), int)
            weight = self.spans[cell, 2] if part == Part.END else ones
            groups.append(Stages(part, cell, 2 * ones, 0 * ones, weight, rows[cell]))
        return groups


def _in_order_of_time(variables: np.ndarray) -> np.ndarray:
    firsts = np.unique(variables, return_index=True)[1]
    return np.argsort(np.argsort(firsts))[variables]

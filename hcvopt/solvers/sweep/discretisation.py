"""A Mesh as the RK4 kernels see it, and the calls into those kernels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hcvopt.codegen.entries import address, entry, entry_address, workspace
from hcvopt.codegen.rk4 import sweep_model
from hcvopt.model.core import Core
from hcvopt.solvers.optimality.hamiltonian import (
    first_levels,
    shape_of,
)
from hcvopt.solvers.optimality.probes import probes_of
from hcvopt.solvers.sweep.tableau import LEAD, POINT, WEIGHT
from hcvopt.solvers.trajectories.curve import SIMPSON, Curve, points_in
from hcvopt.solvers.trajectories.forcing import forcing
from hcvopt.solvers.trajectories.mesh import Mesh
from hcvopt.solvers.trajectories.path import Path
from hcvopt.solvers.trajectories.rows import has_plain_rows
from hcvopt_kernels.layout import MESH, RESULT_SIZE, SWEEP, workspace_rows

# Points that resolve where a parabola is clipped, and the mean of 4s(1 - s) over each one's share.
_FINELY = tuple(((np.arange(16) + 0.5) / 16).tolist())
_BULGE, _LEAST_FREE = 4 * np.array(_FINELY) * (1 - np.array(_FINELY)) / len(_FINELY), 0.1
# A price so high leaves no trace of the objective in a gradient, only of its constraint.
OVERWHELMING_PRICE = 2.0**200


def obstacle_to_passes(core: Core) -> str:
    """What the RK4 passes, and so the sweep of first order, cannot take in this problem."""
    if core.graph.constraints and core.graph.of_kind("path"):
        return "path constraints"
    if core.graph.decisions or (core.graph.constraints and not has_plain_rows(core.graph)):
        return "decisions, dates or budgets by period"
    return "a free horizon" if core.horizon_range else ""


class Evaluation(NamedTuple):
    """One pass each way, for each scenario. Everything is for minimising."""

    cost: np.ndarray
    excesses: np.ndarray  # (scenarios, constraints)
    gradient: np.ndarray  # (scenarios, variables) of the cost and the priced excesses
    nodes: np.ndarray  # (scenarios, cells + 1, states + sums), if they were kept
    costates: np.ndarray  # (scenarios, cells + 1, states)


class Discretisation:
    """A problem on one mesh. It stretches with the horizon, and serves any other values."""

    def __init__(self, core: Core, mesh: Mesh, joined: np.ndarray | bool = False) -> None:
        self.mesh, self.index = mesh, mesh.variables(joined)
        self.fractions = mesh.edges / mesh.edges[-1]
        self.steps, self.size = len(mesh.held), int(self.index.max(initial=-1)) + 1
        times, widths = points_in(mesh.edges, SIMPSON)[:, POINT], np.diff(self.fractions)[:, None]
        clock = np.stack([times / mesh.edges[-1], widths * LEAD, widths * WEIGHT], axis=-1)
        clock = np.concatenate([clock, core.inputs_at(times)], axis=-1)
        stages, first = self.index[:, POINT], np.append(self.index[0, 0], self.size)
        shares = np.broadcast_to(clock[..., 2:3], stages.shape)
        lows, highs = (np.repeat(np.asarray(ends, float), np.diff(first)) for ends in core.bounds)
        self.limits = lows, highs, np.bincount(stages.ravel(), shares.ravel(), self.size)
        self._arrays = [np.ascontiguousarray(a) for a in (clock, self.index, first, *self.limits)]
        self.record = np.array([(self.steps, self.size, *map(address, self._arrays))], MESH)

    def variables_of(self, controls: Curve) -> np.ndarray:
        """The variables nearest these controls, stretched to this mesh's horizon."""
        values = controls(points_in(self.fractions * controls.edges[-1], SIMPSON))[:, POINT]
        weighted = values * self._arrays[0][..., 2:3]
        totals = np.bincount(self.index[:, POINT].ravel(), weighted.ravel(), self.size)
        return self.clipped(totals / self.limits[2])

    def clipped(self, variables: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(variables, self.limits[0]), self.limits[1])

    def controls_of(self, variables: np.ndarray, horizon: float) -> Curve:
        return Curve.through(self._edges(horizon), SIMPSON, variables[self.index])

    def _edges(self, horizon: float) -> np.ndarray:
        return self.mesh.edges if horizon == self.mesh.edges[-1] else self.fractions * horizon

    def evaluate(
        self,
        core: Core,
        policy: np.ndarray,
        scenarios: np.ndarray,
        width: int = 1,
        keep: bool = False,
    ) -> Evaluation:
        """Rows of values under one policy: the variables, then the constraints' multipliers."""
        model = sweep_model(core.graph, width, False)
        count, n, nodes = len(scenarios), len(core.states), (self.steps + 1) * keep
        outcomes = np.empty((count, 2 + model["constraints"][0]))
        gradient = np.empty((count, self.size))
        kept = np.empty((count, nodes, n + model["sums"][0])), np.empty((count, nodes, n))
        space = workspace(width * workspace_rows(model[0], self.steps, self.size))
        inputs = address(model), address(self.record), space, address(scenarios), count
        outputs = address(outcomes), address(gradient), 0, *map(address, kept)
        entry("evaluate", width)(*inputs, address(policy), *outputs)
        return Evaluation(outcomes[:, 0], outcomes[:, 2:], gradient, *kept)

    def path(self, core: Core, variables: np.ndarray, prices: np.ndarray) -> Path:
        model, values = sweep_model(core.graph, 1, False), core.values
        steps, n, m = self.steps, len(core.states), len(core.controls)
        policy, block = (
            np.concatenate([variables, prices]),
            np.empty(1 + steps * (1 + 8 * n + 3 * m)),
        )
        space = workspace(workspace_rows(model[0], steps, self.size))
        inputs = address(model), address(self.record), space, address(values), address(policy)
        entry("trace", 1)(*inputs, address(block))
        edges, accrued, last = (
            self._edges(values[-1]),
            block[1 : 1 + steps],
            1 + steps * (1 + 8 * n),
        )
        cubics = block[1 + steps : last].reshape(2, steps, 4, n)
        states, costates = Curve(edges, cubics[0]), Curve(edges, cubics[1])
        controls = Curve(edges, block[last:].reshape(steps, 3, m))
        nothing = Curve(edges, np.empty((steps, 1, 0)))
        if core.graph.constraints:
            controls = _with_clipped_means(controls, *core.bounds)
        return Path(states, controls, costates, prices, nothing, float(block[0]), accrued)


def _with_clipped_means(controls: Curve, low: np.ndarray, high: np.ndarray) -> Curve:
    """A parabola overshoots where it meets a bound. Give back what clipping takes from its mean.

    The objective's slope is nil there, but that of a constraint is not.
    """
    within = controls.within(_FINELY)
    lost = (within - within.clip(low, high)).mean(axis=1)
    # The middle value has two thirds of the weight, and only the part that is not clipped helps.
    free = (_BULGE @ ((within >= low) & (within <= high))).clip(_LEAST_FREE)
    bulge = np.array([0.0, 4.0, -4.0])[:, None] * (lost / free)[:, None]
    return Curve(controls.edges, controls.coefficients + bulge)


class Sweeper:
    """The sweep over meshes that each halve the last. See hcvopt_kernels.first_order.sweep."""

    def __init__(
        self,
        core: Core,
        levels: Sequence[Discretisation],
        *,
        tol: float,
        target: float,
        max_passes: int,
        memory: int,
        haste: float = 0.0,
        relaxation: float = 0.0,
        least_step: float = 0.0,
        scan: bool = False,
        onward: bool = False,
    ) -> None:
        self.graph, self.levels, self.stride = core.graph, levels, levels[-1].size
        self.columns = RESULT_SIZE + len(self.graph.of_kind("integral", "terminal"))
        starts = first_levels(core)
        probes, descents = probes_of(core) if scan else (np.empty(0), 0)
        self._arrays = starts, probes, np.concatenate([level.record for level in levels])
        lists = address(starts), len(starts), address(probes), len(probes), descents, 0
        shape = shape_of(self.graph)
        traits = shape.curved, shape.nonquadratic.any(), forcing(self.graph).feedback_kink
        rules = *traits, onward, memory, max_passes, self.stride, tol, target
        self._settings = np.array(
            [(0, len(levels), 0, 0, *lists, *rules, haste, relaxation, least_step)], SWEEP
        )
        self._calls: dict[tuple[int, bool], tuple] = {}

    def _prepare(self, width: int, sensitive: bool) -> tuple:
        kernel = entry("sweep", width)  # First, as others compile beside it.
        model, top = sweep_model(self.graph, width, sensitive), self.levels[-1]
        rows = workspace_rows(model[0], top.steps, top.size, self._settings["memory"][0])
        own = self._settings.copy()
        if own["probe_count"] and (own["curved"] or own["bent"]):
            own["prober"] = entry_address("probes", width)
        pointers = address(model), address(own), address(self._arrays[-1])
        call = self._calls[width, sensitive] = kernel, width * rows, *pointers, own.view(np.int64)
        return call

    def run(
        self,
        scenarios: np.ndarray,
        results: np.ndarray,
        policies: np.ndarray | None = None,
        gradients: np.ndarray | None = None,
        width: int = 1,
        warm: tuple[int, np.ndarray] | None = None,
        only: int | None = None,
    ) -> None:
        """Fill the outputs. `warm` is a level and a policy; `only` is one level, no coarser."""
        key = width, gradients is not None
        kernel, doubles, model, settings, meshes, own = self._calls.get(key) or self._prepare(*key)
        if warm is not None:
            span = (warm[0], len(self.levels)) if only is None else (only, only + 1)
            own = own.copy()
            own[:4] = *span, address(warm[1]), warm[0]  # first_level, levels, warm, warm_level
            settings = address(own)
        count = len(scenarios) if scenarios.ndim > 1 else 1
        outputs = address(results), address(policies), address(gradients)
        kernel(model, settings, workspace(doubles), meshes, address(scenarios), count, *outputs)

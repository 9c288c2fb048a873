"""The sweep's fast route: fixed meshes, each half the last, in a single call of the kernel."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from hcvopt.model.core import Core
from hcvopt.model.graph import Graph, per_graph
from hcvopt.solvers.optimality.gradient import needs_path
from hcvopt.solvers.optimality.hamiltonian import shape_of
from hcvopt.solvers.sweep.discretisation import Discretisation, Sweeper, obstacle_to_passes
from hcvopt.solvers.trajectories.curve import Curve, subdivided
from hcvopt.solvers.trajectories.forcing import forcing
from hcvopt.solvers.trajectories.mesh import Mesh, mesh_on, required_edges
from hcvopt.solvers.trajectories.optimum import Optimum, Start
from hcvopt.solvers.trajectories.options import Options
from hcvopt.solvers.trajectories.path import Path
from hcvopt.solvers.trajectories.timeline import timeline
from hcvopt_kernels.layout import ERROR, LEVEL, NEGATIVE, OBJECTIVE, PASSES, RESULT_SIZE, STATUS

# The coarsest mesh. Its first steps are short, as a model seldom starts in balance.
FIRST_EDGES = np.arange(17).clip(max=7).cumsum() / 91
LAST_STEPS, DISPLAY_STEPS = 1024, 256
MEMORY, MAX_PASSES = 4, 60
# The optimality gap to reach on each mesh, as a share of the tolerance or of the mesh's error.
GAP_SHARE, PRICED_GAP_SHARE, HASTE = 0.1, 0.003, 0.04
# Gradients and trajectories are first order in the policy's error, and the objective only second.
# A trajectory gains the last of that by a step that takes no pass.
FINE_GAP_SHARE, ONWARD_GAP_SHARE = 1e-5, 1e-3
# A step that is cut to this share has run into a kink, along which a descent would only creep.
JAMMED = 5e-3
_FEWEST_LEVELS, _MAX_KEPT = 5, 64
_NONE_NEGATIVE = Curve.constant(np.array([0.0, 1.0]), np.empty(0))


class MeshSequence:
    """The meshes for one problem and its options."""

    def __init__(self, core: Core, options: Options) -> None:
        edges, knots = graded(required_edges(core, options)), timeline(core).knots
        mesh = mesh_on(core, options, edges, np.array(False))
        most = max(LAST_STEPS, len(mesh.held) * 2 ** (_FEWEST_LEVELS - 1))
        self.levels = list(halvings(core, mesh, most, knots))
        constrained, kinked = bool(core.graph.constraints), forcing(core.graph).feedback_kink
        smooth, passes = not (constrained or kinked), MAX_PASSES * (1 + 4 * constrained)

        def sweeper(share: float, **rules: Any) -> Sweeper:
            rules |= {"tol": options.tol, "target": max(share * options.tol, 1e-16)}
            scan = options.periods is None
            return Sweeper(core, self.levels, max_passes=passes, memory=MEMORY, scan=scan, **rules)

        # Multipliers, like gradients, are first order in the policy's error.
        share, haste = (PRICED_GAP_SHARE, 0.0) if constrained else (GAP_SHARE, HASTE)
        self.plain = sweeper(share, haste=haste, least_step=JAMMED * kinked, onward=smooth)
        self.fine = sweeper(FINE_GAP_SHARE)
        self.display = sweeper(ONWARD_GAP_SHARE, onward=True) if smooth else self.fine

    def level_with(self, steps: int) -> int:
        """The first level with so many steps, or the last."""
        enough = (i for i, level in enumerate(self.levels) if level.steps >= steps)
        return next(enough, len(self.levels) - 1)


def halvings(
    core: Core, mesh: Mesh, most: int, knots: np.ndarray | None = None
) -> Iterator[Discretisation]:
    """Meshes of at most so many steps. Given `knots`, controls jump only there."""
    while len(mesh.held) <= most:
        yield Discretisation(core, mesh, knots is not None and ~np.isin(mesh.edges[1:-1], knots))
        mesh = mesh.split(2)


def graded(required: np.ndarray) -> np.ndarray:
    """The required edges, and enough more that no cell is longer than the coarsest mesh's."""
    wanted, counts = FIRST_EDGES * required[-1], np.arange(len(FIRST_EDGES))
    progress = np.interp(required, wanted, counts)
    pieces = np.ceil(np.diff(progress) - 1e-9).astype(int).clip(1)
    edges = np.interp(subdivided(progress, pieces), counts, wanted)
    edges[np.append(0, np.cumsum(pieces))] = required
    return edges


def suits_sequence(core: Core, options: Options) -> bool:
    """Halving cannot see a switch that is misplaced within a step, so controls must be smooth.

    Over periods they do not switch, but the kernel cannot look for a lower minimum there.
    """
    if options.mesh or options.relaxation or options.max_iterations or options.verbose:
        return False
    return not obstacle_to_passes(core) and _is_smooth(core.graph, options.periods is not None)


@per_graph
def _is_smooth(graph: Graph, held: bool) -> bool:
    return not (shape_of(graph).curved if held else shape_of(graph).affine.any())


def sequence_for(core: Core, options: Options) -> MeshSequence:
    kept = core.cache.setdefault("sequences", {})
    key: tuple = options.tol, options.periods
    force = forcing(core.graph)
    if force.present or core.tables or isinstance(options.periods, tuple):
        key += (timeline(core).edges.tobytes(),)
    if (found := kept.get(key)) is None:
        if len(kept) > _MAX_KEPT:
            kept.clear()
        found = kept[key] = MeshSequence(core, options)
    return found


class LevelOptimum:
    """The optimum on one level. Its path and its gradient are derived when asked for."""

    def __init__(
        self, core: Core, sequence: MeshSequence, result: np.ndarray, policy: np.ndarray
    ) -> None:
        self.core, self.sequence, self.result, self._policy = core, sequence, result, policy

    @property
    def level(self) -> Discretisation:
        return self.sequence.levels[int(self.result[LEVEL])]

    def variables(self) -> np.ndarray:
        level = self.level
        return level.clipped(self._policy[: level.size])

    def optimum(self, reason: str = "") -> Optimum:
        result = self.result.tolist()
        objective = self.core.graph.sign * result[OBJECTIVE]
        iterations = int(result[PASSES])
        outline = self._outline() if result[NEGATIVE] else _NONE_NEGATIVE
        return Optimum(objective, result[ERROR], "sweep", iterations, self, True, reason, outline)

    def _outline(self) -> Curve:
        core, level = self.core, self.level
        policy = np.append(self.variables(), self.result[RESULT_SIZE:])
        nodes = level.evaluate(core, policy, core.values[None], keep=True).nodes
        return Curve.linear(level.fractions * core.horizon, nodes[0, :, : len(core.states)])

    def trimmed(self) -> "LevelOptimum":
        """A copy that holds no more memory than its own policy needs."""
        return LevelOptimum(self.core, self.sequence, self.result.copy(), self.variables())

    def warm(self, level: int) -> tuple[int, np.ndarray]:
        """This policy as a start for a level. The kernel itself carries it to finer ones."""
        levels, own = self.sequence.levels, int(self.result[LEVEL])
        variables = self.variables()
        if level < own:
            stride, fine = 2 ** (own - level), levels[own].index
            points = fine.reshape(levels[level].steps, 3 * stride, -1)[:, [0, 3 * stride // 2, -1]]
            values, variables = variables[points], np.empty(levels[level].size)
            variables[levels[level].index] = values
        return min(level, own), np.concatenate([variables, self.result[RESULT_SIZE:]])

    def _polished(self, level: int, gradient: np.ndarray | None = None) -> "LevelOptimum":
        """The optimum on just that level, from this one."""
        result, policy = np.empty_like(self.result), np.empty(self.sequence.levels[level].size)
        values, warm = self.core.values, self.warm(level)
        sweeper = self.sequence.display if gradient is None else self.sequence.fine
        sweeper.run(values, result, policy, gradient, warm=warm, only=level)
        return LevelOptimum(self.core, self.sequence, result, policy)

    @cached_property
    def path(self) -> Path:
        own = int(self.result[LEVEL])
        finer = self._polished(max(own, self.sequence.level_with(DISPLAY_STEPS)))
        change = abs(finer.result[OBJECTIVE] - self.result[OBJECTIVE])
        best = finer if change <= 10 * self.result[ERROR] * abs(self.result[OBJECTIVE]) else self
        return best.level.path(self.core, best.variables(), best.result[RESULT_SIZE:])

    def gradient(self) -> np.ndarray | None:
        """From the next mesh. None where no pass can see all that a parameter moves."""
        if needs_path(self.core.graph):
            return None
        found = np.empty(len(self.core.values) - 1)
        self._polished(min(int(self.result[LEVEL]) + 1, len(self.sequence.levels) - 1), found)
        return self.core.graph.sign * self.core.derivation.pull_back(self.core.values[:-1], found)


def solve_on_sequence(core: Core, options: Options, start: Start) -> LevelOptimum | None:
    """The optimum, or None if fixed meshes do not reach it."""
    sequence, warm = sequence_for(core, options), None
    if isinstance(start, LevelOptimum) and start.sequence is sequence:
        # The estimate of the error needs three levels.
        warm = start.warm(max(int(start.result[LEVEL]) - 2, 0))
    elif start is not None:
        controls = start if isinstance(start, Curve) else start.path.controls
        level = min(sequence.level_with(32), len(sequence.levels) - 3)
        prices = np.zeros(sequence.plain.columns - RESULT_SIZE)
        warm = level, np.append(sequence.levels[level].variables_of(controls), prices)
    result, policy = np.empty(sequence.plain.columns), np.empty(sequence.plain.stride)
    sequence.plain.run(core.values, result, policy, warm=warm)
    return None if result[STATUS] else LevelOptimum(core, sequence, result, policy)

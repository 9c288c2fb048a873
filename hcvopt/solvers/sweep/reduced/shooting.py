"""The rows of a run as functions of its unknowns, with exact derivatives, by the kernels."""

from collections.abc import Callable
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from hcvopt.codegen.circuit import Circuit
from hcvopt.codegen.entries import LANES, address, entry, workspace
from hcvopt_kernels.reduced.layout import PARTIALS, RUN

# The Hessian's outer products are multiplied out once they fill so many doubles, still in cache.
_PANEL = 2**15
_DOUBLE, _CACHE_LINE = 8, 64


def _aligned_zeros(*shape: int) -> np.ndarray:
    size = int(np.prod(shape))
    raw = np.zeros(size + _CACHE_LINE // _DOUBLE)
    skip = -address(raw) % _CACHE_LINE // _DOUBLE
    return raw[skip : skip + size].reshape(shape)


class Shooting:
    """`plan` and `clock` are as in hcvopt_kernels.reduced.layout. `shape` is the Jacobian's.

    Derivatives are taken where `rows` was last called. They cost least if the unknowns are
    numbered in order of time, as an unknown's tangent is not followed before it acts.
    """

    def __init__(
        self, circuit: Circuit, plan: np.ndarray, clock: np.ndarray, shape: tuple[int, int]
    ) -> None:
        self.circuit, self.plan, self.clock, self.shape = circuit, plan, clock, shape
        self.values = np.empty((len(plan), circuit.nodes))
        self._partials = np.empty((len(plan), circuit.functions, PARTIALS))
        arrays = plan, clock, self.values, self._partials
        self._run = np.array([(*plan.shape, *map(address, arrays))], RUN)
        self._blocks = -(-shape[1] // LANES)

    def _kernel(self, name: str, width: int) -> Callable[..., None]:
        space = workspace(LANES * (3 * self.circuit.states + self.circuit.nodes))
        return partial(entry(name, width), address(self.circuit.record), address(self._run), space)

    def rows(self, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row, and the sum of the magnitudes of its terms."""
        rows, sizes = np.zeros((2, self.shape[0]))
        self._kernel("forward", 1)(address(unknowns), address(rows), address(sizes))
        return rows, sizes

    def gradient(self, prices: np.ndarray, pulls: np.ndarray | None = None) -> np.ndarray:
        """Of the rows times their prices. `pulls` gets what each stage adds to the costates."""
        gradient = np.zeros(self.shape[1])
        self._kernel("backward", 1)(address(prices), address(gradient), address(pulls))
        return gradient

    def derivatives(self, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Jacobian of the rows, and the Hessian of the rows times their prices."""
        self.gradient(prices)
        (count, size), wide = self.shape, self._blocks * LANES
        jacobian, half = _aligned_zeros(count, wide), _aligned_zeros(wide, wide)
        lefts, rights = _aligned_zeros(2, max(run[2] for run in self._stretches) + 1, wide)
        states = _aligned_zeros(self._blocks, self.circuit.states, LANES)
        starts = np.array([address(table) for table in (states, jacobian, half, lefts, rights)])
        strides = np.array([states.strides[0], *[_DOUBLE * LANES] * 4])
        places = [[*(starts + k * strides).tolist(), k, self._blocks] for k in range(self._blocks)]
        tangents = self._kernel("tangents", LANES)
        for first, last, filled, alive in self._stretches:
            for place in places[:alive]:
                tangents(*place, first, last)
            used = alive * LANES
            half[:used, :used] += lefts[:filled, :used].T @ rights[:filled, :used]
        return jacobian[:, :size], (half + half.T)[:size, :size]

    @cached_property
    def _stretches(self) -> list[list[int]]:
        """Runs of whole steps: first and last stage, outer products, and blocks that have acted."""
        plan, circuit = self.plan, self.circuit
        ends = np.append(0, np.flatnonzero(self.clock[:, 0] == 0) + 1)
        filled = np.append(0, np.cumsum(np.array(circuit.pivot_counts)[plan[:, 0]]))[ends]
        latest = np.maximum.accumulate(plan[:, 1 : 1 + circuit.choices].max(axis=1))
        alive = latest[ends[1:] - 1] // LANES + 1
        panel = filled[:-1] * self._blocks * LANES // _PANEL
        cuts = [0, *np.flatnonzero(np.diff(alive) | np.diff(panel)) + 1, len(alive)]
        runs = [(ends[a], ends[b], filled[b] - filled[a], alive[a]) for a, b in pairwise(cuts)]
        return np.array(runs).tolist()

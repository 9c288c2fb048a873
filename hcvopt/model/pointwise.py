"""Evaluate CasADi expressions at many points, from arrays to arrays."""

import math
import threading
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import casadi as ca
import numpy as np

# Building CasADi expressions changes shared reference counts, so threads take turns.
SYMBOLIC_LOCK = threading.RLock()

_BLOCKS = (1, 4, 16, 64, 256)
# With more outputs than this, seeking their common parts costs more than it ever saves.
_MOST_SHARED = 20_000


class Pointwise:
    """A function of column vectors, applied along the leading axes of its arguments.

    Each argument has the shape (..., size) and they broadcast. CasADi's own conversions cost more
    than the arithmetic, so the numbers pass through its buffers in blocks.
    """

    def __init__(self, inputs: Sequence[ca.SX], outputs: Sequence[ca.SX]) -> None:
        packed = ca.densify(ca.vertcat(ca.SX(0, 1), *map(ca.vec, outputs)))
        options = {"cse": packed.numel() <= _MOST_SHARED}
        self._function = ca.Function("f", [ca.vertcat(*inputs)], [packed], options)
        self._inputs, self._outputs = _slices(inputs), _slices(outputs)
        self._blocks: dict[int, tuple[Any, ...]] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: np.ndarray) -> list[np.ndarray]:
        shapes = {argument.shape[:-1] for argument in arguments} - {()}
        shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
        results = self._evaluate(arguments, shape, math.prod(shape))
        return [results[..., place] for place in self._outputs]

    def _evaluate(self, arguments: Sequence[np.ndarray], shape: tuple[int, ...], count: int) -> Any:
        block = next((size for size in _BLOCKS if count <= 3 * size), _BLOCKS[-1])
        padded = -(-count // block) * block
        given = np.zeros((padded, self._inputs[-1].stop))
        found = np.empty((padded, self._outputs[-1].stop))
        unflattened = given[:count].reshape(*shape, given.shape[1])
        for place, argument in zip(self._inputs, arguments, strict=True):
            if place.start < place.stop:
                unflattened[..., place] = argument
        if found.size:
            _, buffer, run = self._blocks.get(block) or self._map(block)
            with self._lock:
                for first in range(0, count, block):
                    buffer.set_arg(0, given[first : first + block].data)
                    buffer.set_res(0, found[first : first + block].data)
                    run()
        return found[:count].reshape(*shape, found.shape[1])

    def _map(self, block: int) -> tuple[Any, ...]:
        with SYMBOLIC_LOCK:
            mapped = self._function.map(block)
            return self._blocks.setdefault(block, (mapped, *mapped.buffer()))


def _slices(parts: Sequence[ca.SX]) -> list[slice]:
    return [slice(*ends) for ends in pairwise([0, *accumulate(part.numel() for part in parts)])]

"""A Pointwise whose instructions are carried out for many points at once. No model is compiled."""

import ctypes
from collections.abc import Sequence
from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from hcvopt.codegen.entries import address
from hcvopt.codegen.instructions import interpreter, table_of
from hcvopt.model.pointwise import SYMBOLIC_LOCK, Pointwise
from hcvopt_kernels.arrays import TABLE_LANES
from hcvopt_kernels.refinement.instance import Formulas

# Reading an instruction takes as long as CasADi needs to run it at thousands of points.
_MOST_INSTRUCTIONS = 20_000
_RUN = cache(ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 5))


class Vectorised(Pointwise):
    def __init__(self, inputs: Sequence[ca.SX], outputs: Sequence[ca.SX]) -> None:
        super().__init__(inputs, outputs)
        self._long = self._function.n_instructions() > _MOST_INSTRUCTIONS
        self._formulas: Formulas | None = None

    @property
    def formulas(self) -> Formulas:
        """For a kernel to evaluate. A `cached_property` would take a second lock."""
        if self._formulas is None:
            with SYMBOLIC_LOCK:
                registers = self._function.sz_w() * TABLE_LANES
                sizes = self._inputs[-1].stop, self._outputs[-1].stop, registers
                self._formulas = Formulas(interpreter(), table_of(self._function), *sizes)
        return self._formulas

    def _evaluate(self, arguments: Sequence[np.ndarray], shape: tuple[int, ...], count: int) -> Any:
        if not count or self._long:
            return super()._evaluate(arguments, shape, count)
        run, code, inputs, outputs, registers = self.formulas
        padded = -(-count // TABLE_LANES) * TABLE_LANES
        size = (inputs + outputs) * padded
        memory = np.empty(size + registers)
        rows = memory[:size].reshape(-1, padded)
        rows[:inputs, count:] = 1.0  # Leftovers in memory could be slow to compute with.
        points = rows[:, :count].T.reshape(*shape, len(rows))
        for place, argument in zip(self._inputs, arguments, strict=True):
            if place.start < place.stop:
                points[..., place] = argument
        at = address(memory)
        _RUN(run)(address(code), len(code), at, padded // TABLE_LANES, at + 8 * size)
        return points[..., inputs:]

"""A Pointwise whose instructions are carried out for many points at once. No model is compiled."""

import ctypes
from collections.abc import Sequence
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from hcvopt.codegen.cache import compiled
from hcvopt.codegen.entries import address
from hcvopt.codegen.tape import OPERATIONS
from hcvopt.model.pointwise import SYMBOLIC_LOCK, Pointwise
from hcvopt_kernels.arrays import TABLE_LANES as LANES
from hcvopt_kernels.instance import Formulas

_UNARY = (
    "input output const assign neg sq twice inv not sign fabs sqrt exp log log1p expm1 floor ceil "
    "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf"
)
_BINARY = (
    "add sub mul div pow constpow fmin fmax lt le eq ne and or if_else_zero copysign "
    "atan2 fmod hypot remainder"
)
# How many operands each takes. An instruction's code is its place here.
_OPERANDS = dict.fromkeys(_UNARY.split(), 1) | dict.fromkeys(_BINARY.split(), 2)
_CODES = {name: code for code, name in enumerate(_OPERANDS)}
# Reading an instruction takes as long as CasADi needs to run it at thousands of points.
_MOST_INSTRUCTIONS = 20_000
_RUN = cache(ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 5))


class Vectorised(Pointwise):
    @cached_property
    def _length(self) -> int:
        return int(self._function.n_instructions())

    @cached_property
    def formulas(self) -> Formulas:
        """For a kernel to evaluate."""
        sizes = self._inputs[-1].stop, self._outputs[-1].stop, self._function.sz_w() * LANES
        with SYMBOLIC_LOCK:
            return Formulas(_interpreter(), _code_of(self._function), *sizes)

    def _evaluate(self, arguments: Sequence[np.ndarray], shape: tuple[int, ...], count: int) -> Any:
        if not count or self._length > _MOST_INSTRUCTIONS:
            return super()._evaluate(arguments, shape, count)
        interpreter, code, inputs, outputs, registers = self.formulas
        padded = -(-count // LANES) * LANES
        size = (inputs + outputs) * padded
        memory = np.empty(size + registers)
        rows = memory[:size].reshape(-1, padded)
        rows[:inputs, count:] = 1.0  # Leftovers in memory could be slow to compute with.
        points = rows[:, :count].T.reshape(*shape, len(rows))
        for place, argument in zip(self._inputs, arguments, strict=True):
            if place.start < place.stop:
                points[..., place] = argument
        at = address(memory)
        _RUN(interpreter)(address(code), len(code), at, padded // LANES, at + 8 * size)
        return points[..., inputs:]


def _code_of(function: ca.Function) -> np.ndarray:
    """Rows of a code, a target and two operands."""
    code = []
    for k in range(function.n_instructions()):
        name = OPERATIONS[function.instruction_id(k)]
        reads, target = function.instruction_input(k), function.instruction_output(k)[-1]
        if name == "const":
            reads = [np.float64(function.instruction_constant(k)).view(np.int64)]
        elif name == "input":
            reads = reads[1:]
        elif name == "output":
            target += function.nnz_in(0)
        code.append((_CODES[name], target, reads[0], reads[-1]))
    return np.array(code, np.int64).reshape(-1, 4)


@cache
def _interpreter() -> int:
    def build(name: str) -> Any:
        from hcvopt.codegen.interpreter import compile_interpreter

        return compile_interpreter(name, _OPERANDS, LANES)

    source, emitter = (Path(__file__).with_name(name) for name in ("interpreter.py", "emit.py"))
    content = repr((_OPERANDS, LANES, source.read_bytes()))
    return compiled("the error estimate", emitter, content, build)

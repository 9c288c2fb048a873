"""A Pointwise whose instructions are carried out for many points at once. No model is compiled."""

import ctypes
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from hcvopt.codegen.cache import compiled
from hcvopt.codegen.entries import LANES, address
from hcvopt.codegen.tape import OPERATIONS
from hcvopt.model.pointwise import Pointwise

_UNARY = (
    "input output const assign neg sq twice inv not sign fabs sqrt exp log log1p expm1 floor ceil "
    "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf"
)
_BINARY = "add sub mul div pow constpow fmin fmax lt le eq ne and or if_else_zero copysign atan2"
# How many operands each takes. An instruction's code is its place here.
_OPERANDS = dict.fromkeys(_UNARY.split(), 1) | dict.fromkeys(_BINARY.split(), 2)
_CODES = {name: code for code, name in enumerate(_OPERANDS)}
# Reading an instruction takes as long as CasADi needs to run it at thousands of points.
_MOST_INSTRUCTIONS = 20_000


class Vectorised(Pointwise):
    def __init__(self, inputs: Sequence[ca.SX], outputs: Sequence[ca.SX]) -> None:
        super().__init__(inputs, outputs)
        self._code = _code_of(self._function)
        self._registers = self._function.sz_w() * LANES

    def _evaluate(self, arguments: Sequence[np.ndarray], shape: tuple[int, ...], count: int) -> Any:
        if self._code is None or not count:
            return super()._evaluate(arguments, shape, count)
        inputs, padded = self._inputs[-1].stop, -(-count // LANES) * LANES
        size = (inputs + self._outputs[-1].stop) * padded
        memory = np.empty(size + self._registers)
        rows = memory[:size].reshape(-1, padded)
        rows[:inputs, count:] = 1.0  # Leftovers in memory could be slow to compute with.
        points = rows[:, :count].T.reshape(*shape, len(rows))
        for place, argument in zip(self._inputs, arguments, strict=True):
            if place.start < place.stop:
                points[..., place] = argument
        at = address(memory)
        _interpreter()(address(self._code), len(self._code), at, padded // LANES, at + 8 * size)
        return points[..., inputs:]


def _code_of(function: ca.Function) -> np.ndarray | None:
    """Rows of a code, a target and two operands. None if CasADi had better run the function."""
    if not 0 < function.n_instructions() <= _MOST_INSTRUCTIONS:
        return None
    code = []
    for k in range(function.n_instructions()):
        name = OPERATIONS[function.instruction_id(k)]
        if name not in _CODES:
            return None
        reads, target = function.instruction_input(k), function.instruction_output(k)[-1]
        if name == "const":
            reads = [np.float64(function.instruction_constant(k)).view(np.int64)]
        elif name == "input":
            reads = reads[1:]
        elif name == "output":
            target += function.nnz_in(0)
        code.append((_CODES[name], target, reads[0], reads[-1]))
    return np.array(code, np.int64)


@cache
def _interpreter() -> Callable[..., None]:
    def build(name: str) -> Any:
        from hcvopt.codegen.interpreter import compile_interpreter

        return compile_interpreter(name, _OPERANDS, LANES)

    source, emitter = (Path(__file__).with_name(name) for name in ("interpreter.py", "emit.py"))
    content = repr((_OPERANDS, LANES, source.read_bytes()))
    return ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 5)(
        compiled("the error estimate", emitter, content, build)
    )

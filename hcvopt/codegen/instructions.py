"""CasADi's instructions as a table, and the one kernel that runs any such table in lanes."""

from functools import cache
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from hcvopt.codegen.cache import compiled
from hcvopt.codegen.tape import OPERATIONS
from hcvopt_kernels.arrays import TABLE_LANES

_UNARY = (
    "input output const assign neg sq twice inv not sign fabs sqrt exp log log1p expm1 floor ceil "
    "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf"
)
_BINARY = (
    "add sub mul div pow constpow fmin fmax lt le eq ne and or if_else_zero copysign "
    "atan2 fmod hypot remainder"
)
# How many operands each takes. Its code is its place here, and kernels know the first three.
_OPERANDS = dict.fromkeys(_UNARY.split(), 1) | dict.fromkeys(_BINARY.split(), 2)
_CODES = {name: code for code, name in enumerate(_OPERANDS)}


def table_of(function: ca.Function) -> np.ndarray:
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
def interpreter() -> int:
    """Its address. See hcvopt.codegen.interpreter."""

    def build(name: str) -> Any:
        from hcvopt.codegen.interpreter import compile_interpreter

        return compile_interpreter(name, _OPERANDS, TABLE_LANES)

    source, emitter = (Path(__file__).with_name(name) for name in ("interpreter.py", "emit.py"))
    content = repr((_OPERANDS, TABLE_LANES, source.read_bytes()))
    return compiled("the solver", emitter, content, build)

"""A problem's expressions as plain Python, such as a user would type for another tool."""

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca

_PYTHON = {
    ca.OP_ADD: "{} + {}",
    ca.OP_SUB: "{} - {}",
    ca.OP_MUL: "{} * {}",
    ca.OP_DIV: "{} / {}",
    ca.OP_NEG: "-{}",
    ca.OP_SQ: "{0} * {0}",
    ca.OP_TWICE: "2.0 * {}",
    ca.OP_INV: "1.0 / {}",
}


def formulas(inputs: Sequence[ca.SX], outputs: ca.SX) -> Callable[..., list[Any]]:
    """A function of sequences of floats, arrays or any tool's symbols. Arithmetic only."""
    function = ca.Function("f", inputs, [ca.densify(outputs)], {"cse": True})
    lines = [f"def formulas({', '.join(f'a{i}' for i in range(len(inputs)))}):"]
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        reads, writes = function.instruction_input(k), function.instruction_output(k)
        if operation == ca.OP_OUTPUT:
            lines.append(f"y{writes[1]} = w{reads[0]}")
        elif operation == ca.OP_INPUT:
            lines.append(f"w{writes[0]} = a{reads[0]}[{reads[1]}]")
        elif operation == ca.OP_CONST:
            lines.append(f"w{writes[0]} = {function.instruction_constant(k)!r}")
        else:
            lines.append(f"w{writes[0]} = " + _PYTHON[operation].format(*(f"w{r}" for r in reads)))
    lines.append(f"return [{', '.join(f'y{i}' for i in range(outputs.numel()))}]")
    names: dict[str, Any] = {}
    exec("\n    ".join(lines), names)
    return names["formulas"]

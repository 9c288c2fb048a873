"""Flatten CasADi expressions to a tape of numbered operations, free of the user's names."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import casadi as ca

OPERATIONS = {getattr(ca, name): name[3:].lower() for name in dir(ca) if name.startswith("OP_")}


class Routine(NamedTuple):
    """A function of pointers: first the constants, then these inputs, then these outputs.

    The first input is `shared`: plain numbers that hold for every lane. An output may be the
    same memory as an input if each of its entries depends on that input's same entry alone.
    """

    inputs: Sequence[ca.SX]
    outputs: Sequence[ca.SX]


class Tape(NamedTuple):
    """One routine. An instruction is an operation and its operands, which are earlier positions.

    The exceptions: ("const", value), ("load" | "shared", pointer, entry) and
    ("store", pointer, entry, position).
    """

    pointers: int
    instructions: tuple[tuple[Any, ...], ...]


def record(values: ca.SX, routines: Mapping[str, Routine]) -> tuple[dict[str, Tape], int]:
    """A tape for each routine and for `prepare`, and the number of constants.

    Whatever depends on `values` alone is hoisted: `prepare` computes it once for a scenario and
    appends it to the values, to make the constants.
    """
    hoister = _Hoister(values.numel())
    tapes = {name: hoister.split(values, routine) for name, routine in routines.items()}
    return {"prepare": Tape(1, tuple(hoister.prepare))} | tapes, hoister.size


class _Hoister:
    def __init__(self, value_count: int) -> None:
        self.size = value_count
        self.prepare: list[tuple[Any, ...]] = []
        self.positions: dict[tuple[Any, ...], int] = {}
        self.slots: dict[int, int] = {}

    def fixed(self, *instruction: Any) -> int:
        """The position of an instruction in `prepare`, which holds each only once."""
        if instruction not in self.positions:
            self.positions[instruction] = len(self.prepare)
            self.prepare.append(instruction)
        return self.positions[instruction]

    def fetch(self, position: int) -> tuple[Any, ...]:
        """The instruction by which another routine gets a value from `prepare`."""
        if self.prepare[position][0] in ("const", "load"):
            return self.prepare[position]
        if position not in self.slots:
            self.slots[position] = self.size
            self.prepare.append(("store", 0, self.size, position))
            self.size += 1
        return "load", 0, self.slots[position]

    def split(self, values: ca.SX, routine: Routine) -> Tape:
        outputs = [ca.densify(output) for output in routine.outputs]
        function = ca.Function("f", [values, *routine.inputs], outputs, {"cse": True})
        tape: list[tuple[Any, ...]] = []
        # What each of CasADi's registers holds: whether it is fixed, and its position.
        held: dict[int, tuple[bool, int]] = {}

        def append(*instruction: Any) -> tuple[bool, int]:
            tape.append(instruction)
            return False, len(tape) - 1

        def local(operand: tuple[bool, int]) -> int:
            return append(*self.fetch(operand[1]))[1] if operand[0] else operand[1]

        for k in range(function.n_instructions()):
            name = OPERATIONS[function.instruction_id(k)]
            reads, writes = function.instruction_input(k), function.instruction_output(k)
            if name == "output":
                append("store", function.n_in() + writes[0], writes[1], local(held[reads[0]]))
            elif name == "const":
                held[writes[0]] = True, self.fixed("const", function.instruction_constant(k))
            elif name == "input" and reads[0] == 0:
                held[writes[0]] = True, self.fixed("load", *reads)
            elif name == "input":
                held[writes[0]] = append("shared" if reads[0] == 1 else "load", *reads)
            else:
                operands = [held[register] for register in reads]
                if all(is_fixed for is_fixed, _ in operands):
                    held[writes[0]] = True, self.fixed(name, *(at for _, at in operands))
                    continue
                if name == "div" and operands[1][0]:
                    name, operands[1] = "mul", (True, self.fixed("inv", operands[1][1]))
                held[writes[0]] = append(name, *map(local, operands))
        return Tape(function.n_in() + function.n_out(), tuple(tape))

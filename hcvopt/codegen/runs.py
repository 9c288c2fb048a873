"""Sort a long tape into runs of one operation, so that loops over a table can carry it out.

The cells of a stratified model all do the same things, so the runs are long.
"""

from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from hcvopt.codegen.tape import Tape

_SOURCES = ("const", "load", "shared")


class Runs(NamedTuple):
    """A kind is an operation with its pointer, if it has one, or else its number of operands.

    A step lists the register that it writes, then those that it reads. In place of a register, a
    load or a store has its entry, and a constant its place among the `numbers`.
    """

    kinds: list[tuple[str, int]]
    runs: np.ndarray  # (runs, 3) the kind, the first step, and the step after the last
    steps: np.ndarray  # (steps, 3)
    numbers: np.ndarray
    registers: int


def _reads(instruction: tuple[Any, ...]) -> tuple[int, ...]:
    if instruction[0] in _SOURCES:
        return ()
    return instruction[3:] if instruction[0] == "store" else instruction[1:]


def _kind(instruction: tuple[Any, ...]) -> tuple[str, int]:
    addressed = instruction[0] in ("load", "shared", "store")
    return instruction[0], instruction[1] if addressed else len(_reads(instruction))


def runs_of(tape: Tape) -> Runs:
    """Each step comes as early as it can. So all loads precede all stores, which may alias them."""
    instructions = tape.instructions
    reads, kinds = list(map(_reads, instructions)), list(map(_kind, instructions))
    depths: list[int] = []
    for read in reads:
        depths.append(1 + max((depths[i] for i in read), default=0))
    order = sorted(range(len(instructions)), key=lambda i: (depths[i], kinds[i]))
    register, count = _allocated(order, reads, [kind[0] != "store" for kind in kinds])

    steps: list[tuple[int, int, int]] = []
    numbers: list[float] = []
    for i in order:
        operation, *fields = instructions[i]
        sources = [register[operand] for operand in reads[i]]
        if operation == "const":
            sources = [len(numbers)]
            numbers.append(fields[0])
        elif operation in _SOURCES:
            sources = [fields[1]]
        steps.append((fields[1] if operation == "store" else register[i], sources[0], sources[-1]))
    distinct = sorted(set(kinds))
    lengths = [(distinct.index(k), len(list(run))) for k, run in groupby(kinds[i] for i in order)]
    codes, sizes = np.array(lengths).T
    runs = np.column_stack([codes, np.cumsum(sizes) - sizes, np.cumsum(sizes)])
    return Runs(
        distinct, runs.astype(np.int32), np.array(steps, np.int32), np.array(numbers), count
    )


def _allocated(
    order: list[int], reads: list[tuple[int, ...]], writes: list[bool]
) -> tuple[dict[int, int], int]:
    """A register for each value, used again after its last reader, and how many there are."""
    last_reader = {operand: i for i in order for operand in reads[i]}
    register: dict[int, int] = {}
    free: list[int] = []
    count = 0
    for i in order:
        free += {register[operand] for operand in reads[i] if last_reader[operand] == i}
        if writes[i]:
            register[i] = free.pop() if free else count
            count = max(count, register[i] + 1)
    return register, count

"""Machine code that runs any table of instructions in lanes. See hcvopt.codegen.instructions."""

from collections.abc import Mapping
from typing import Any

from numba import cfunc, types
from numba.core import cgutils
from numba.core.cgutils import ir
from numba.extending import intrinsic

from hcvopt.codegen.emit import Emitter
from hcvopt.codegen.tape import Tape
from hcvopt_kernels.lanes import OPTIONS, broadcast

_INDEX = ir.IntType(64)


def compile_interpreter(name: str, operations: Mapping[str, int], width: int) -> Any:
    """A cfunc of a table (length, 4), its length, rows (entries, blocks), `blocks` and registers.

    The rows hold the inputs and get the outputs. A constant's operand is its own bits.
    """

    @intrinsic
    def run(typing: Any, table: Any, length: Any, rows: Any, blocks: Any, registers: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            function = _Interpreter(builder.module, f"{name}_loop", operations, width).function
            builder.call(function, [builder.inttoptr(v, function.args[0].type) for v in values])
            return context.get_dummy_value()

        return types.none(table, length, rows, blocks, registers), emit

    def entry(table: int, length: int, rows: int, blocks: int, registers: int) -> None:
        run(table, length, rows, blocks, registers)

    entry.__qualname__ = name
    return cfunc(types.none(*[types.int64] * 5), **OPTIONS)(entry)


class _Interpreter(Emitter):
    def __init__(
        self, module: ir.Module, name: str, operations: Mapping[str, int], width: int
    ) -> None:
        self.operations = operations
        super().__init__(module, name, Tape(5, ()), width)

    def body(self, tape: Tape) -> None:
        builder, (table, length, rows, blocks, _) = self.builder, self.function.args
        table = builder.bitcast(table, ir.ArrayType(_INDEX, 4).as_pointer())
        length, self.blocks = (builder.ptrtoint(count, _INDEX) for count in (length, blocks))
        with (
            cgutils.for_range(builder, self.blocks) as block,
            cgutils.for_range(builder, length) as step,
        ):
            instruction = builder.load(builder.gep(table, [step.index]))
            code, *places = cgutils.unpack_tuple(builder, instruction)
            own, done = builder.gep(rows, [block.index]), self.function.append_basic_block()
            choice = builder.switch(code, done)
            for code, operation in enumerate(self.operations):
                case = self.function.append_basic_block()
                choice.add_case(_INDEX(code), case)
                builder.position_at_end(case)
                self.step(operation, own, *places)
                builder.branch(done)
            builder.position_at_end(done)

    def step(self, operation: str, rows: Any, target: Any, *sources: Any) -> None:
        builder, home = self.builder, self.function.args[-1]

        def read(array: Any, entry: Any) -> Any:
            return builder.load(builder.gep(array, [entry]), align=8)

        if operation == "const":
            value = broadcast(builder, builder.bitcast(sources[0], ir.DoubleType()), self.width)
        elif operation == "input":
            value = read(rows, builder.mul(sources[0], self.blocks))
        elif operation == "output":
            value, home, target = read(home, sources[0]), rows, builder.mul(target, self.blocks)
        else:
            count = self.operations[operation]
            value = self.apply(operation, *(read(home, source) for source in sources[:count]))
        builder.store(value, builder.gep(home, [target]), align=8)

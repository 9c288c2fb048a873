"""Compile tapes with Numba.

A tape enters Numba as an intrinsic, one LLVM vector instruction to an operation. That spares
type inference, whose cost on long straight-line source grows faster than the model. So does
LLVM's own, in the end, and a very long tape becomes a table with a few loops over it.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numba import cfunc, types
from numba.core import cgutils
from numba.core.cgutils import ir
from numba.extending import intrinsic

from hcvopt.codegen.runs import runs_of
from hcvopt.codegen.tape import Tape
from hcvopt_kernels.lanes import OPTIONS, broadcast, llvm_math, vector

_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(64)
_FAST = ("contract", "nsz")
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARISONS = {"lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_INTRINSICS = {"sqrt": "sqrt", "fabs": "fabs", "copysign": "copysign"}
_INTRINSICS |= {"fmin": "minnum", "fmax": "maxnum"}
# Straight code runs faster, but beyond so many instructions it takes many seconds to compile.
LONGEST_STRAIGHT = 20_000


def compile_tapes(name: str, tapes: Sequence[Tape], width: int) -> Any:
    """A cfunc that writes the address of each tape's function into an array."""

    @intrinsic
    def publish(typing: Any, table: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            for i, tape in enumerate(tapes):
                emitter = Emitter if len(tape.instructions) <= LONGEST_STRAIGHT else _LoopEmitter
                function = emitter(builder.module, f"{name}_{i}", tape, width).function
                entry = builder.gep(values[0], [_INDEX(i)])
                builder.store(builder.ptrtoint(function, _INDEX), entry)
            return context.get_dummy_value()

        return types.none(table), emit

    def addresses(table: Any) -> None:
        publish(table)

    addresses.__qualname__ = name
    return cfunc(types.none(types.CPointer(types.int64)), **OPTIONS)(addresses)


class Emitter:
    def __init__(self, module: ir.Module, name: str, tape: Tape, width: int) -> None:
        self.width, self.lanes = width, vector(_DOUBLE, width)
        signature = ir.FunctionType(ir.VoidType(), [self.lanes.as_pointer()] * tape.pointers)
        self.function = ir.Function(module, signature, name)
        self.function.linkage = "internal"
        self.builder = ir.IRBuilder(self.function.append_basic_block())
        self.values: list[Any] = []
        self.body(tape)
        self.builder.ret_void()

    def body(self, tape: Tape) -> None:
        for instruction in tape.instructions:
            self.values.append(self.instruction(*instruction))

    def number(self, value: float) -> ir.Constant:
        return ir.Constant(self.lanes, value)

    def instruction(self, operation: str, *operands: Any) -> Any:
        builder = self.builder
        if operation == "const":
            return self.number(operands[0])
        if operation not in ("load", "shared", "store"):
            return self.apply(operation, *(self.values[position] for position in operands))
        pointer, entry = self.function.args[operands[0]], [_INDEX(operands[1])]
        if operation == "shared":
            plain = builder.bitcast(pointer, _DOUBLE.as_pointer())
            return broadcast(builder, builder.load(builder.gep(plain, entry)), self.width)
        if operation == "load":
            return builder.load(builder.gep(pointer, entry), align=8)
        return builder.store(self.values[operands[2]], builder.gep(pointer, entry), align=8)

    def apply(self, operation: str, a: Any, b: Any = None) -> Any:
        builder, apply, zero, one = self.builder, self.apply, self.number(0), self.number(1)
        operands = [a] if b is None else [a, b]
        if operation in _ARITHMETIC:
            return getattr(builder, _ARITHMETIC[operation])(a, b, flags=_FAST)
        if operation in _COMPARISONS:
            return builder.select(builder.fcmp_ordered(_COMPARISONS[operation], a, b), one, zero)
        if operation in _INTRINSICS:
            return llvm_math(builder, _INTRINSICS[operation], *operands)
        if operation == "exp" and self.width > 1:
            return self.exponential(a)
        if operation == "log" and self.width > 1:
            return self.logarithm(a)
        if operation in ("sin", "cos") and self.width > 1:
            return self.wave(operation, a)
        composed: dict[str, Callable[[], Any]] = {
            "assign": lambda: a,
            "neg": lambda: builder.fneg(a),
            "sq": lambda: apply("mul", a, a),
            "twice": lambda: apply("add", a, a),
            "inv": lambda: apply("div", one, a),
            "not": lambda: apply("eq", a, zero),
            "and": lambda: apply("mul", apply("ne", a, zero), apply("ne", b, zero)),
            "or": lambda: apply("fmax", apply("ne", a, zero), apply("ne", b, zero)),
            "sign": lambda: apply("sub", apply("lt", zero, a), apply("lt", a, zero)),
            "if_else_zero": lambda: builder.select(builder.fcmp_ordered("==", a, zero), zero, b),
            "constpow": lambda: apply("pow", a, b),
        }
        return composed[operation]() if operation in composed else self.libm(operation, operands)

    def library_function(self, name: str, arguments: int) -> Any:
        signature = ir.FunctionType(_DOUBLE, [_DOUBLE] * arguments)
        return cgutils.get_or_insert_function(self.builder.module, signature, name)

    def libm(self, name: str, operands: list[Any]) -> Any:
        """Call the C library's function of this name, lane by lane."""
        builder, function = self.builder, self.library_function(name, len(operands))
        if self.width == 1:
            return builder.call(function, operands)
        result = self.number(0)
        for lane in map(_INDEX, range(self.width)):
            value = builder.call(function, [builder.extract_element(v, lane) for v in operands])
            result = builder.insert_element(result, value, lane)
        return result

    def wave(self, name: str, x: Any) -> Any:
        """One call where all lanes agree, as they do on the season in a sweep."""
        builder, bits = self.builder, ir.IntType(self.width)
        first = builder.extract_element(x, _INDEX(0))
        differ = builder.fcmp_unordered("!=", x, broadcast(builder, first, self.width))
        arms = []
        alike = builder.icmp_unsigned("==", builder.bitcast(differ, bits), bits(0))
        with builder.if_else(alike) as (once, each):
            with once:
                value = builder.call(self.library_function(name, 1), [first])
                arms.append((broadcast(builder, value, self.width), builder.block))
            with each:
                arms.append((self.libm(name, [x]), builder.block))
        result = builder.phi(self.lanes)
        for arm in arms:
            result.add_incoming(*arm)
        return result

    def logarithm(self, x: Any) -> Any:
        """log in all lanes at once, to an ulp or two: every barrier calls it."""
        builder, apply, number = self.builder, self.apply, self.number
        whole = vector(_INDEX, self.width)
        # The mantissa is to lie between the square roots of a half and of two.
        large = apply("mul", x, number(2.0**54))
        tiny = builder.fcmp_ordered("<", x, number(2.0**-1000))
        bits = builder.bitcast(builder.select(tiny, large, x), whole)
        root = ir.Constant(whole, int(np.sqrt(0.5).view(np.int64)))
        power = builder.ashr(builder.sub(bits, root), ir.Constant(whole, 52))
        mantissa = builder.sub(bits, builder.shl(power, ir.Constant(whole, 52)))
        rest = apply("sub", builder.bitcast(mantissa, self.lanes), number(1))
        ratio = apply("div", rest, apply("add", rest, number(2)))
        square, series = apply("sq", ratio), number(2 / 21)
        for odd in range(19, 0, -2):
            series = apply("add", apply("mul", series, square), number(2 / odd))
        twos = builder.sitofp(builder.trunc(power, vector(ir.IntType(32), self.width)), self.lanes)
        twos = apply("sub", twos, builder.select(tiny, number(54), number(0)))
        result = apply("add", apply("mul", twos, number(math.log(2))), apply("mul", ratio, series))
        for symbol, limit, value in ("<", 0, math.nan), ("==", 0, -math.inf):
            result = builder.select(
                builder.fcmp_ordered(symbol, x, number(limit)), number(value), result
            )
        return builder.select(builder.fcmp_ordered("<", x, number(math.inf)), result, x)

    def exponential(self, x: Any) -> Any:
        """exp in all lanes at once, to an ulp or two: every discounted cost calls it."""
        builder, apply, number = self.builder, self.apply, self.number
        whole = vector(_INDEX, self.width)
        for symbol, limit in (">", number(710)), ("<", number(-746)):
            x = builder.select(builder.fcmp_ordered(symbol, x, limit), limit, x)
        # Adding this leaves a number rounded to an integer in the low bits.
        shift = number(1.5 * 2**52 + 1023)
        twos = builder.fsub(builder.fadd(builder.fmul(x, number(1 / math.log(2))), shift), shift)
        for part_of_log_two in 0.6931471803691238, 1.9082149292705877e-10:
            x = apply("sub", x, apply("mul", twos, number(part_of_log_two)))
        result = number(1 / math.factorial(13))
        for power in reversed(range(13)):
            result = apply("add", apply("mul", result, x), number(1 / math.factorial(power)))
        # Scale in two halves, as 2^twos alone can leave the range that the result is in.
        half = builder.fadd(builder.fmul(twos, number(0.5)), shift)
        rest = builder.fadd(builder.fsub(twos, builder.fsub(half, shift)), shift)
        for biased in half, rest:
            bits = builder.shl(builder.bitcast(biased, whole), ir.Constant(whole, 52))
            result = builder.fmul(result, builder.bitcast(bits, self.lanes))
        return result


class _LoopEmitter(Emitter):
    """One loop for each kind of operation. The registers may be too many for a thread's stack."""

    def body(self, tape: Tape) -> None:
        builder, plan = self.builder, runs_of(tape)
        runs, steps, self.numbers = map(self.table, (plan.runs, plan.steps, plan.numbers))
        size = _INDEX(8 * self.width * plan.registers)
        memory = self.libc("malloc", cgutils.voidptr_t, size)
        self.registers = builder.bitcast(memory, self.lanes.as_pointer())
        with cgutils.for_range(builder, _INDEX(len(plan.runs))) as run:
            kind, first, last = self.triple(runs, run.index)
            done = self.function.append_basic_block()
            choice = builder.switch(kind, done)
            for code, (operation, detail) in enumerate(plan.kinds):
                block = self.function.append_basic_block()
                choice.add_case(_INDEX(code), block)
                builder.position_at_end(block)
                with cgutils.for_range(builder, last, start=first) as step:
                    self.step(operation, detail, *self.triple(steps, step.index))
                builder.branch(done)
            builder.position_at_end(done)
        self.libc("free", ir.VoidType(), memory)

    def step(self, operation: str, detail: int, target: Any, *sources: Any) -> None:
        builder, home = self.builder, self.registers

        def read(array: Any, entry: Any) -> Any:
            return builder.load(builder.gep(array, [entry]), align=8)

        if operation in ("const", "shared"):
            array = self.numbers if operation == "const" else self.function.args[detail]
            number = read(builder.bitcast(array, _DOUBLE.as_pointer()), sources[0])
            value = broadcast(builder, number, self.width)
        elif operation == "load":
            value = read(self.function.args[detail], sources[0])
        elif operation == "store":
            value, home = read(home, sources[0]), self.function.args[detail]
        else:
            value = self.apply(operation, *(read(home, source) for source in sources[:detail]))
        builder.store(value, builder.gep(home, [target]), align=8)

    def table(self, array: np.ndarray) -> Any:
        module, data = self.function.module, cgutils.make_bytearray(array.tobytes())
        constant = cgutils.global_constant(module, module.get_unique_name("table"), data)
        constant.align = 8
        return self.builder.bitcast(constant, ir.IntType(32).as_pointer())

    def triple(self, table: Any, row: Any) -> list[Any]:
        builder = self.builder
        start = builder.gep(table, [builder.mul(row, _INDEX(3))])
        entries = (builder.load(builder.gep(start, [_INDEX(k)])) for k in range(3))
        return [builder.zext(entry, _INDEX) for entry in entries]

    def libc(self, name: str, result: ir.Type, argument: Any) -> Any:
        signature = ir.FunctionType(result, [argument.type])
        function = cgutils.get_or_insert_function(self.function.module, signature, name)
        return self.builder.call(function, [argument])

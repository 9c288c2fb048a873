"""SIMD lanes as Numba types, so that one kernel serves one scenario or many at once.

A `Lanes` value holds one number per scenario and is used like a float. Comparisons give a `Mask`,
which `where` consumes in place of an `if`. `Rows` points at an array of Lanes: it is indexed like
an array, and `rows + k` is the array from its k-th entry on. Each operation is one LLVM vector
instruction, so vectorisation is certain, and no lane can affect another.
"""

import operator
from collections.abc import Callable
from typing import Any

from numba import njit, types
from numba.core import cgutils
from numba.core.cgutils import ir
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    models,
    register_model,
    type_callable,
)

from hcvopt_kernels.compiler import EntryCompiler, PartCompiler
from hcvopt_kernels.elementwise import larger, smaller, where

OPTIONS = {"error_model": "numpy", "_nrt": False, "pipeline_class": EntryCompiler}
_PART = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "pipeline_class": PartCompiler}
kernel = njit(**OPTIONS | _PART)
inlined = njit(forceinline=True, **OPTIONS | _PART)

# Never `nnan` or `ninf`: the kernels rely on seeing both.
_FAST = ("contract", "reassoc", "nsz")
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


class _Wide(types.Type):
    scalar: Any = ()

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"{type(self).__name__}{width}")

    def unify(self, context: Any, other: Any) -> Any:
        return self if isinstance(other, self.scalar) else None


class Lanes(_Wide):
    scalar = (types.Float, types.Integer)


class Mask(_Wide):
    scalar = types.Boolean


class Rows(_Wide):
    pass


def vector(element: ir.Type, width: int) -> ir.Type:
    return element if width == 1 else ir.VectorType(element, width)


def _stored_as(kind: type, llvm_type: Callable[[int], ir.Type]) -> None:
    @register_model(kind)
    class Model(models.PrimitiveModel):
        def __init__(self, manager: Any, numba_type: _Wide) -> None:
            super().__init__(manager, numba_type, llvm_type(numba_type.width))


_stored_as(Lanes, lambda width: vector(ir.DoubleType(), width))
_stored_as(Mask, lambda width: vector(ir.IntType(1), width))
_stored_as(Rows, lambda width: vector(ir.DoubleType(), width).as_pointer())


def broadcast(builder: ir.IRBuilder, value: ir.Value, width: int) -> ir.Value:
    if width == 1:
        return value
    blank = ir.Constant(ir.VectorType(value.type, width), ir.Undefined)
    first = builder.insert_element(blank, value, _INT32(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(_INT32, width), None))


def llvm_math(builder: ir.IRBuilder, name: str, *values: ir.Value) -> ir.Value:
    """Call an LLVM intrinsic such as `sqrt` on doubles or vectors of them."""
    kind = values[0].type
    suffix = f"v{kind.count}f64" if isinstance(kind, ir.VectorType) else "f64"
    signature = ir.FunctionType(kind, [kind] * len(values))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, values)


@lower_cast(types.Number, Lanes)
@lower_cast(types.IntegerLiteral, Lanes)
def _number_to_lanes(context: Any, builder: Any, old: Any, new: Lanes, value: Any) -> Any:
    return broadcast(builder, context.cast(builder, value, old, types.float64), new.width)


@lower_cast(types.Boolean, Mask)
@lower_cast(types.BooleanLiteral, Mask)
def _boolean_to_mask(context: Any, builder: Any, old: Any, new: Mask, value: Any) -> Any:
    return broadcast(builder, context.cast(builder, value, old, types.boolean), new.width)


def _define(functions: list[Any], takes: list[type], gives: Any, emit: Callable[..., Any]) -> None:
    """Teach Numba one lane-wise operation. Scalar arguments are broadcast."""

    def result_type(*arguments: Any) -> Any:
        wide = [argument for argument in arguments if isinstance(argument, Lanes | Mask)]
        fits = (isinstance(a, (k, k.scalar)) for a, k in zip(arguments, takes, strict=True))  # type: ignore[attr-defined]
        if wide and all(fits):
            return gives if gives is types.boolean else gives(wide[0].width)
        return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        width = next(a.width for a in signature.args if isinstance(a, _Wide))
        typed = zip(values, signature.args, takes, strict=True)
        return emit(builder, *(context.cast(builder, v, old, new(width)) for v, old, new in typed))

    typers = {
        1: lambda a: result_type(a),
        2: lambda a, b: result_type(a, b),
        3: lambda a, b, c: result_type(a, b, c),
    }
    for function in functions:
        type_callable(function)(lambda context: typers[len(takes)])
        lower_builtin(function, takes[0], *[types.Any] * (len(takes) - 1))(lower)
        if len(takes) == 2:
            scalar = types.Number if takes[0] is Lanes else types.Boolean
            lower_builtin(function, scalar, takes[1])(lower)


def clipped(value: Any, low: Any, high: Any) -> Any:
    """Lane by lane, the value or the bound that it passes. A NaN survives."""


def anywhere(mask: Any) -> Any:
    """Whether the mask holds in some lane."""


def rough_power(base: Any, exponent: Any) -> Any:
    """A positive base to a small power, within a few per cent, from its bit pattern."""


def _any(builder: Any, mask: Any) -> Any:
    bits = ir.IntType(getattr(mask.type, "count", 1))
    return builder.icmp_unsigned("!=", builder.bitcast(mask, bits), bits(0))


def _clipped(builder: Any, value: Any, low: Any, high: Any) -> Any:
    return _choice("<")(builder, high, _choice(">")(builder, low, value))


def _rough_power(builder: Any, base: Any, exponent: Any) -> Any:
    whole = vector(_INT64, getattr(base.type, "count", 1))
    one = ir.Constant(base.type, float(0x3FF << 52))
    logarithm = builder.fsub(builder.sitofp(builder.bitcast(base, whole), base.type), one)
    bits = builder.fadd(builder.fmul(logarithm, exponent), one)
    return builder.bitcast(builder.fptosi(bits, whole), base.type)


def _arithmetic(instruction: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FAST)


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


def _choice(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, a, b), a, b)


_PAIR: list[type] = [Lanes, Lanes]
_define([operator.add, operator.iadd], _PAIR, Lanes, _arithmetic("fadd"))
_define([operator.sub, operator.isub], _PAIR, Lanes, _arithmetic("fsub"))
_define([operator.mul, operator.imul], _PAIR, Lanes, _arithmetic("fmul"))
_define([operator.truediv], _PAIR, Lanes, ir.IRBuilder.fdiv)
_define([operator.lt], _PAIR, Mask, _comparison("<"))
_define([operator.le], _PAIR, Mask, _comparison("<="))
_define([operator.gt], _PAIR, Mask, _comparison(">"))
_define([operator.ge], _PAIR, Mask, _comparison(">="))
_define([larger], _PAIR, Lanes, _choice(">"))
_define([smaller], _PAIR, Lanes, _choice("<"))
_define([clipped], [Lanes] * 3, Lanes, _clipped)
_define([rough_power], _PAIR, Lanes, _rough_power)
_define([operator.neg], [Lanes], Lanes, ir.IRBuilder.fneg)
_define([abs], [Lanes], Lanes, lambda builder, a: llvm_math(builder, "fabs", a))
_define([operator.and_, operator.iand], [Mask, Mask], Mask, ir.IRBuilder.and_)
_define([operator.or_, operator.ior], [Mask, Mask], Mask, ir.IRBuilder.or_)
_define([operator.invert], [Mask], Mask, ir.IRBuilder.not_)
_define([anywhere], [Mask], types.boolean, _any)
_define([where], [Mask, Lanes, Lanes], Lanes, ir.IRBuilder.select)


@type_callable(operator.getitem)
def _type_read(context: Any) -> Any:
    return lambda rows, index: Lanes(rows.width) if isinstance(rows, Rows) else None


@type_callable(operator.setitem)
def _type_write(context: Any) -> Any:
    return lambda rows, index, value: types.none if isinstance(rows, Rows) else None


@type_callable(operator.add)
def _type_offset(context: Any) -> Any:
    return lambda rows, index: rows if isinstance(rows, Rows) else None


@lower_builtin(operator.add, Rows, types.Integer)
def _offset(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.gep(values[0], [index], inbounds=True)


@lower_builtin(operator.getitem, Rows, types.Integer)
def _read(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_offset(context, builder, signature, values), align=8)


@lower_builtin(operator.setitem, Rows, types.Integer, types.Any)
def _write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    value = context.cast(builder, values[2], signature.args[2], Lanes(signature.args[0].width))
    builder.store(value, _offset(context, builder, signature, values), align=8)
    return context.get_dummy_value()


@intrinsic
def width_of(typing: Any, rows: Rows) -> Any:
    return types.intp(rows), lambda context, *_: context.get_constant(types.intp, rows.width)


@intrinsic
def zeros_like(typing: Any, rows: Rows) -> Any:
    """Zero in as many lanes as `rows` has."""
    return Lanes(rows.width)(rows), lambda *_: vector(ir.DoubleType(), rows.width)(None)


@intrinsic
def blend(typing: Any, weights: types.UniTuple, rows: Rows, stride: types.Integer) -> Any:
    """The sum of `weights[j] * rows[j * stride]`, written out, as no loop is unrolled."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        total, at = None, values[1]
        for weight in cgutils.unpack_tuple(builder, values[0]):
            row = builder.load(at, align=8)
            term = builder.fmul(broadcast(builder, weight, rows.width), row, flags=_FAST)
            total = term if total is None else builder.fadd(total, term, flags=_FAST)
            at = builder.gep(at, [values[2]])
        return total

    return Lanes(rows.width)(weights, rows, types.intp), emit

"""The arrays of arrays.py as a Numba type.

Numba's own count references and have far more to compile, which a first solve would wait for.
"""

import operator
from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.cgutils import ir
from numba.core.typing.templates import (
    AbstractTemplate,
    AttributeTemplate,
    infer_getattr,
    infer_global,
)
from numba.extending import (
    lower_builtin,
    lower_getattr,
    models,
    register_model,
    type_callable,
)

from hcvopt_kernels import arrays

INDEX, BYTES = cgutils.intp_t, cgutils.voidptr_t
_CACHE_LINE = 64


class Array(types.Type):
    """An address, a shape, and strides in bytes."""

    def __init__(self, dtype: Any, ndim: int) -> None:
        self.dtype, self.ndim = dtype, ndim
        self.itemsize = 1 if dtype == types.boolean else 8
        super().__init__(f"Array({dtype}, {ndim})")


@register_model(Array)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Array) -> None:
        super().__init__(manager, kind, ir.LiteralStructType([BYTES] + [INDEX] * 2 * kind.ndim))


def packed(builder: Any, start: Any, shape: list[Any], strides: list[Any]) -> Any:
    return cgutils.make_anonymous_struct(builder, [start, *shape, *strides])


def unpacked(builder: Any, array: Any) -> tuple[Any, list[Any], list[Any]]:
    start, *rest = cgutils.unpack_tuple(builder, array)
    return start, rest[: len(rest) // 2], rest[len(rest) // 2 :]


def c_call(builder: Any, name: str, result: ir.Type, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _indices(index: Any) -> tuple[Any, ...]:
    return tuple(index) if isinstance(index, types.BaseTuple) else (index,)


def _indexed_type(array: Any, index: Any) -> Any:
    if not isinstance(array, Array) or len(_indices(index)) > array.ndim:
        return None
    ndim = array.ndim - sum(isinstance(each, types.Integer) for each in _indices(index))
    return Array(array.dtype, ndim) if ndim else array.dtype


def _indexed(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, ...]:
    """Where an element or a view starts, and the view's shape and strides."""
    start, shape, strides = unpacked(builder, values[0])
    kinds, whole = _indices(signature.args[1]), isinstance(signature.args[1], types.BaseTuple)
    indices = cgutils.unpack_tuple(builder, values[1]) if whole else [values[1]]
    for axis in reversed(range(len(kinds))):
        index, size = indices[axis], shape[axis]
        if isinstance(kinds[axis], types.Integer):
            index = context.cast(builder, index, kinds[axis], types.intp)
            behind = builder.icmp_signed("<", index, INDEX(0))
            index = builder.select(behind, builder.add(index, size), index)
            _, stride = shape.pop(axis), strides.pop(axis)
        else:
            index, stop, _ = cgutils.unpack_tuple(builder, index)
            stop = builder.select(builder.icmp_signed("<", stop, size), stop, size)
            shape[axis], stride = builder.sub(stop, index), strides[axis]
        start = builder.gep(start, [builder.mul(index, stride)])
    return start, shape, strides


@type_callable(operator.getitem)
def _type_read(context: Any) -> Any:
    return lambda array, index: _indexed_type(array, index)


@type_callable(operator.setitem)
def _type_write(context: Any) -> Any:
    def typer(array: Any, index: Any, value: Any) -> Any:
        found = _indexed_type(array, index)
        return None if found is None or isinstance(found, Array) else types.none

    return typer


@lower_builtin(operator.getitem, Array, types.Any)
def _read(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    start, shape, strides = _indexed(context, builder, signature, values)
    if shape:
        return packed(builder, start, shape, strides)
    dtype = signature.args[0].dtype
    place = builder.bitcast(start, context.get_data_type(dtype).as_pointer())
    return context.unpack_value(builder, dtype, place)


@lower_builtin(operator.setitem, Array, types.Any, types.Any)
def _write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    start, dtype = _indexed(context, builder, signature, values)[0], signature.args[0].dtype
    place = builder.bitcast(start, context.get_data_type(dtype).as_pointer())
    value = context.cast(builder, values[2], signature.args[2], dtype)
    context.pack_value(builder, dtype, value, place)
    return context.get_dummy_value()


@type_callable(len)
def _type_length(context: Any) -> Any:
    return lambda array: types.intp if isinstance(array, Array) else None


@lower_builtin(len, Array)
def _length(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.extract_value(values[0], 1)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = Array

    def resolve_shape(self, array: Array) -> Any:
        return types.UniTuple(types.intp, array.ndim)


@lower_getattr(Array, "shape")
def _shape(context: Any, builder: Any, kind: Array, array: Any) -> Any:
    return cgutils.pack_array(builder, unpacked(builder, array)[1])


def allocations(builder: Any) -> Any:
    """The key to each thread's latest allocation, whose head points to the one before."""
    name, module = "hcvopt_allocations", builder.module
    if name not in module.globals:
        key = ir.GlobalVariable(module, ir.ArrayType(INDEX, 8), name)
        key.linkage, key.initializer = "linkonce_odr", key.value_type(None)
    return builder.bitcast(module.globals[name], BYTES)


def _allocated(context: Any, builder: Any, size: Any, cleared: bool) -> Any:
    key, size = allocations(builder), builder.add(size, INDEX(_CACHE_LINE + 8))
    block = c_call(builder, *(("calloc", BYTES, INDEX(1)) if cleared else ("malloc", BYTES)), size)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, block)):
        context.call_conv.return_exc(builder)
    earlier = c_call(builder, "PyThread_tss_get", BYTES, key)
    builder.store(earlier, builder.bitcast(block, BYTES.as_pointer()))
    c_call(builder, "PyThread_tss_set", cgutils.int32_t, key, block)
    beyond = builder.add(builder.ptrtoint(block, INDEX), INDEX(_CACHE_LINE + 7))
    return builder.inttoptr(builder.and_(beyond, INDEX(-_CACHE_LINE)), BYTES)


def _body(function: Callable[..., Any], result: Callable[..., Any]) -> Callable[..., Any]:
    """Give a function of arrays.py its type of result, and the code that this decorates."""

    def register(emit: Callable[..., Any]) -> None:
        @infer_global(function)
        class Typing(AbstractTemplate):
            def generic(self, kinds: Any, keywords: Any) -> Any:
                return result(*kinds)(*map(types.unliteral, kinds))

        lower_builtin(function, types.VarArg(types.Any))(emit)

    return register


def _zeros(context: Any, builder: Any, signature: Any, shape: Any) -> Any:
    strides = [INDEX(signature.return_type.itemsize)]
    for size in reversed(shape):
        strides.insert(0, builder.mul(strides[0], size))
    return packed(builder, _allocated(context, builder, strides[0], True), shape, strides[1:])


_body(arrays.zeros, lambda *shape: Array(types.float64, len(shape)))(_zeros)
_body(arrays.zero_indices, lambda *shape: Array(types.int64, len(shape)))(_zeros)
_body(arrays.zero_flags, lambda *shape: Array(types.boolean, len(shape)))(_zeros)


@_body(arrays.zero_table, lambda *shape: Array(types.float64, 3))
def _zero_table(context: Any, builder: Any, signature: Any, shape: Any) -> Any:
    cell, lanes = builder.mul(shape[1], INDEX(8)), 8 * arrays.TABLE_LANES
    column = builder.and_(builder.add(builder.mul(shape[0], cell), INDEX(lanes - 1)), INDEX(-lanes))
    start = _allocated(context, builder, builder.mul(column, shape[2]), True)
    return packed(builder, start, shape, [cell, INDEX(8), column])


@_body(arrays.reserve, lambda doubles: types.intp)
def _reserve(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    start = _allocated(context, builder, builder.mul(values[0], INDEX(8)), False)
    return builder.ptrtoint(start, INDEX)


@_body(arrays.address_of, lambda array: types.intp)
def _address_of(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.ptrtoint(builder.extract_value(values[0], 0), INDEX)


@_body(arrays.as_record, lambda array, dtype: dtype.dtype)
def _as_record(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    start = builder.extract_value(values[0], 0)
    return builder.bitcast(start, context.get_value_type(signature.return_type))


@_body(arrays.call_at, lambda *numbers: types.none)
def _call_at(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind = ir.FunctionType(ir.VoidType(), [INDEX] * (len(values) - 1))
    builder.call(builder.inttoptr(values[0], kind.as_pointer()), values[1:])
    return context.get_dummy_value()

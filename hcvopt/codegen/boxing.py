"""Compile a plain function of arrays to machine code that takes and gives Python's objects.

Numba's dispatcher would infer the arguments' types on each call, and compile again for each layout.
"""

from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Annotated, Any, get_args, get_origin

import numpy as np
from numba import cfunc, from_dtype, types
from numba.core import cgutils
from numba.core.cgutils import ir
from numba.extending import intrinsic

from hcvopt_kernels import arrays
from hcvopt_kernels.array_type import BYTES, INDEX, Array, allocations, c_call, packed, unpacked
from hcvopt_kernels.lanes import OPTIONS, kernel

_INT = cgutils.int32_t
# The head of CPython's Py_buffer: buf, obj, len, itemsize, readonly, ndim, format, shape, strides.
_BUFFER = ir.LiteralStructType(
    [BYTES, BYTES, INDEX, INDEX, _INT, _INT, BYTES, INDEX.as_pointer(), INDEX.as_pointer()]
)


def compile_for_python(function: Callable[..., Any], name: str) -> Any:
    """A cfunc from a tuple of the arguments to the result, or to null with an exception set.

    Its tuples have no names. Python's code for those could be interrupted, so it runs none.
    """
    (target,) = _compiled(function).overloads.values()
    returned, given = target.signature.return_type, target.signature.args
    message = f"The kernel {function.__name__} was given other types than it is annotated with."

    @intrinsic
    def call(typing: Any, source: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            reader = _Reader(context, builder, message)
            api, arguments = reader.api, reader.members(given, values[0])
            context.add_linking_libs([target.library])
            callee = context.declare_function(builder.module, target.fndesc)
            c_call(builder, "PyThread_tss_create", _INT, allocations(builder))
            thread = api.save_thread()
            status, found = context.call_conv.call_function(
                builder, callee, returned, given, arguments
            )
            api.restore_thread(thread)
            result = cgutils.alloca_once_value(builder, BYTES(None))
            with builder.if_else(status.is_error) as (failed, succeeded):
                with failed:
                    api.err_set_none("PyExc_MemoryError")
                with succeeded:
                    builder.store(_boxed(api, returned, found), result)
            _free_all(builder)
            return builder.load(result)

        return types.voidptr(source), emit

    def entry(source: Any) -> Any:
        return call(source)

    entry.__qualname__ = name
    return cfunc(types.voidptr(types.voidptr), **OPTIONS)(entry)


@cache
def _compiled(function: Any) -> Any:
    """With the plain functions that it calls, each for its own annotations."""
    names = dict(function.__globals__)
    for name in function.__code__.co_names:
        if isinstance(called := names.get(name), FunctionType) and name not in vars(arrays):
            names[name] = _compiled(called)
    found = kernel(FunctionType(function.__code__, names))
    given = [kind for name, kind in function.__annotations__.items() if name != "return"]
    found.compile(tuple(map(_numba_type, given)))
    found.disable_compile()
    return found


def _numba_type(kind: Any) -> Any:
    if get_origin(kind) is Annotated:
        _, element, dimensions = get_args(kind)
        return Array(_numba_type(element), dimensions)
    if issubclass(kind, tuple):
        members = [_numba_type(member) for member in kind.__annotations__.values()]
        return types.BaseTuple.from_types(members, kind)
    return from_dtype(np.dtype(kind))


def _free_all(builder: Any) -> None:
    key, check = allocations(builder), builder.append_basic_block()
    builder.branch(check)
    builder.position_at_end(check)
    block = c_call(builder, "PyThread_tss_get", BYTES, key)
    with builder.if_then(cgutils.is_not_null(builder, block)):
        earlier = builder.load(builder.bitcast(block, BYTES.as_pointer()))
        c_call(builder, "PyThread_tss_set", _INT, key, earlier)
        c_call(builder, "free", ir.VoidType(), block)
        builder.branch(check)


def _boxed(api: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, Array):
        return _copied(api, kind, value)
    if not isinstance(kind, types.BaseTuple):
        return api.from_native_value(kind, value)
    whole = api.tuple_new(len(kind))
    for i, member in enumerate(kind):
        api.tuple_setitem(whole, i, _boxed(api, member, api.builder.extract_value(value, i)))
    return whole


def _copied(api: Any, kind: Array, array: Any) -> Any:
    builder, (start, *sizes) = api.builder, unpacked(api.builder, array)
    shape, strides = (
        cgutils.alloca_once_value(builder, cgutils.pack_array(builder, s)) for s in sizes
    )
    element = _INT(np.dtype(str(kind.dtype)).num), _INT(kind.itemsize)
    places = (builder.bitcast(place, BYTES) for place in (shape, strides, start))
    view = c_call(builder, "numba_ndarray_new", BYTES, _INT(kind.ndim), *places, *element)
    copy = api.call_method(view, "copy")
    api.decref(view)
    return copy


class _Reader:
    """Emits the code that reads Python's objects, and returns at once from any that is wrong."""

    def __init__(self, context: Any, builder: Any, message: str) -> None:
        self.context, self.builder = context, builder
        self.api = context.get_python_api(builder)
        self.refusal = builder.append_basic_block()
        with builder.goto_block(self.refusal):
            self.api.err_set_string("PyExc_TypeError", message)
            context.call_conv.return_value(builder, BYTES(None))

    def require(self, value: Any, expected: int) -> None:
        onward = self.builder.append_basic_block()
        holds = self.builder.icmp_signed("==", value, value.type(expected))
        self.builder.cbranch(holds, onward, self.refusal)
        self.builder.position_at_end(onward)

    def members(self, kinds: Any, source: Any) -> list[Any]:
        self.require(self.api.tuple_size(source), len(kinds))
        return [self.read(kind, self.api.tuple_getitem(source, i)) for i, kind in enumerate(kinds)]

    def read(self, kind: Any, source: Any) -> Any:
        if isinstance(kind, types.BaseTuple):
            return self.context.make_tuple(self.builder, kind, self.members(kind, source))
        if isinstance(kind, Array):
            return self.array(kind, source)
        native = self.api.to_native_value(kind, source)
        self.require(native.is_error, False)
        return native.value

    def array(self, kind: Array, source: Any) -> Any:
        """The caller's tuple keeps the array alive, so its buffer is released at once."""
        api, builder = self.api, self.builder
        place = api.alloca_buffer()
        self.require(api.get_buffer(source, place), 0)
        view = builder.load(builder.bitcast(place, _BUFFER.as_pointer()))
        start, *_, ndim, letters, shape, strides = cgutils.unpack_tuple(builder, view)
        letter = builder.load(letters)
        api.release_buffer(place)
        self.require(ndim, kind.ndim)
        self.require(letter, ord(np.dtype(str(kind.dtype)).char))
        shape, strides = (
            [builder.load(cgutils.gep(builder, table, i)) for i in range(kind.ndim)]
            for table in (shape, strides)
        )
        return packed(builder, start, shape, strides)

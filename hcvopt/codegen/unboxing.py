"""Compile a plain function of arrays to machine code that takes a Python tuple of its arguments.

Numba's dispatcher would infer their types on each call, and compile again for each layout.
"""

from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Annotated, Any, get_args, get_origin

import numpy as np
from numba import cfunc, from_dtype, types
from numba.core import cgutils
from numba.extending import intrinsic

from hcvopt_kernels.lanes import OPTIONS, kernel


def compile_for_python(function: Callable[..., float | None], name: str) -> Any:
    """A cfunc of the tuple's address. It sets a TypeError if an argument is not as annotated."""
    target = _compiled(function)
    (signature,) = target.nopython_signatures
    whole = types.Tuple(signature.args)
    message = f"The kernel {function.__name__} was given other types than it is annotated with."

    @intrinsic
    def call(typing: Any, source: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            reader = _Reader(context, builder, message)
            arguments = reader.read(whole, builder.bitcast(values[0], reader.api.pyobj))
            callee = context.get_function(types.Dispatcher(target), signature)
            found = callee(builder, cgutils.unpack_tuple(builder, arguments))
            if signature.return_type == types.none:
                return context.get_constant(types.float64, 0.0)
            return context.cast(builder, found, signature.return_type, types.float64)

        return types.float64(source), emit

    def entry(source: Any) -> Any:
        return call(source)

    entry.__qualname__ = name
    return cfunc(types.float64(types.voidptr), **OPTIONS)(entry)


@cache
def _compiled(function: Any) -> Any:
    """With the plain functions that it calls, each for its own annotations."""
    names = dict(function.__globals__)
    for name in function.__code__.co_names:
        if isinstance(names.get(name), FunctionType):
            names[name] = _compiled(names[name])
    found = kernel(FunctionType(function.__code__, names))
    given = [kind for name, kind in function.__annotations__.items() if name != "return"]
    found.compile(tuple(map(_numba_type, given)))
    found.disable_compile()
    return found


def _numba_type(kind: Any) -> Any:
    if get_origin(kind) is Annotated:
        _, element, dimensions = get_args(kind)
        return types.Array(_numba_type(element), dimensions, "A")
    if issubclass(kind, tuple):
        members = [_numba_type(member) for member in kind.__annotations__.values()]
        return types.BaseTuple.from_types(members, kind)
    return from_dtype(np.dtype(kind))


class _Reader:
    """Emits the code that reads Python's objects, and returns at once from any that is wrong."""

    def __init__(self, context: Any, builder: Any, message: str) -> None:
        self.context, self.builder = context, builder
        self.api = context.get_python_api(builder)
        self.refusal = builder.append_basic_block()
        with builder.goto_block(self.refusal):
            self.api.err_set_string("PyExc_TypeError", message)
            context.call_conv.return_value(builder, context.get_constant(types.float64, 0.0))

    def require(self, value: Any, expected: int) -> None:
        onward = self.builder.append_basic_block()
        holds = self.builder.icmp_signed("==", value, value.type(expected))
        self.builder.cbranch(holds, onward, self.refusal)
        self.builder.position_at_end(onward)

    def read(self, kind: Any, source: Any) -> Any:
        api = self.api
        if isinstance(kind, types.BaseTuple):
            self.require(api.tuple_size(source), len(kind))
            members = [self.read(each, api.tuple_getitem(source, i)) for i, each in enumerate(kind)]
            return self.context.make_tuple(self.builder, kind, members)
        if isinstance(kind, types.Array):
            return self.array(kind, source)
        native = api.to_native_value(kind, source)
        self.require(native.is_error, False)
        return native.value

    def array(self, kind: Any, source: Any) -> Any:
        """The caller's tuple keeps the array alive, so its buffer is released at once."""
        api, builder = self.api, self.builder
        place = api.alloca_buffer()
        self.require(api.get_buffer(source, place), 0)
        view = builder.load(builder.bitcast(place, _BUFFER.as_pointer()))
        data, _, _, itemsize, _, ndim, letter, shape, strides = cgutils.unpack_tuple(builder, view)
        letter = builder.load(letter)
        api.release_buffer(place)
        self.require(ndim, kind.ndim)
        self.require(letter, ord(np.dtype(str(kind.dtype)).char))
        shape, strides = (
            [builder.load(cgutils.gep(builder, table, i)) for i in range(kind.ndim)]
            for table in (shape, strides)
        )
        array = self.context.make_array(kind)(self.context, builder)
        data = builder.bitcast(data, array.data.type)
        self.context.populate_array(
            array, data=data, shape=shape, strides=strides, itemsize=itemsize, meminfo=None
        )
        return array._getvalue()


# The head of CPython's Py_buffer: buf, obj, len, itemsize, readonly, ndim, format, shape, strides.
_BUFFER = cgutils.ir.LiteralStructType(
    [cgutils.voidptr_t] * 2
    + [cgutils.intp_t] * 2
    + [cgutils.int32_t] * 2
    + [cgutils.voidptr_t]
    + [cgutils.intp_t.as_pointer()] * 2
)

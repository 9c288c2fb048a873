"""Raw memory for kernels: pointers from addresses, calls into a model, and rows into lanes.

Callers own every array and pass its address, so kernels neither allocate nor count references.
"""

from typing import Any

from numba import from_dtype, types
from numba.core.cgutils import ir
from numba.extending import intrinsic

from hcvopt_kernels.lanes import kernel, width_of
from hcvopt_kernels.layout import MESH


def _pointer_to(element: Any) -> Any:
    target = types.CPointer(element)

    @intrinsic
    def pointer(typing: Any, source: Any, offset: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            convert = builder.inttoptr if isinstance(source, types.Integer) else builder.bitcast
            start = convert(values[0], context.get_value_type(target))
            return builder.gep(start, [values[1]], inbounds=True)

        return target(source, types.intp), emit

    return pointer


# `doubles(address, k)` is the array at that address, from its k-th entry on.
doubles = _pointer_to(types.float64)
integers = _pointer_to(types.int64)


@intrinsic
def mesh_at(typing: Any, address: Any, level: Any) -> Any:
    """One record of the MESH array at `address`."""
    record = from_dtype(MESH)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.gep(builder.inttoptr(values[0], context.get_value_type(record)), [values[1]])

    return record(types.intp, types.intp), emit


@intrinsic
def call(typing: Any, address: Any, pointers: Any) -> Any:
    """Call the model function at `address` with a tuple of pointers."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arguments = [builder.extract_value(values[1], i) for i in range(len(pointers))]
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), arguments)
        return context.get_dummy_value()

    return types.none(address, pointers), emit


@kernel
def lesser(a: Any, b: Any) -> Any:
    """Of two plain numbers. `min` would take Numba's whole compiler to build."""
    return b if b < a else a


@kernel
def copy(source: Any, target: Any, size: int) -> None:
    for i in range(size):
        target[i] = source[i]


@kernel
def load_lanes(table: int, first: int, count: int, size: int, rows: Any) -> None:
    """Fill lanes from a table (count, size), from row `first`. Spare lanes repeat its last row."""
    width, cells = width_of(rows), doubles(rows, 0)
    for lane in range(width):
        row = doubles(table, lesser(first + lane, count - 1) * size)
        for i in range(size):
            cells[i * width + lane] = row[i]


@kernel
def store_lanes(
    rows: Any, size: int, chosen: Any, table: int, first: int, count: int, stride: int
) -> None:
    """Write the lanes where `chosen[0]` is not zero to a table (count, stride), if there is one."""
    if table == 0:
        return
    width, cells, flags = width_of(rows), doubles(rows, 0), doubles(chosen, 0)
    for lane in range(lesser(width, count - first)):
        if flags[lane] != 0.0:
            row = doubles(table, (first + lane) * stride)
            for i in range(size):
                row[i] = cells[i * width + lane]


@kernel
def unload_lanes(rows: Any, blocks: int, size: int, table: int) -> None:
    """Write blocks of `size` rows to a table (blocks * width, size), a lane to each of its rows."""
    width = width_of(rows)
    for block in range(blocks):
        cells = doubles(rows + block * size, 0)
        for lane in range(width):
            row = doubles(table, (block * width + lane) * size)
            for i in range(size):
                row[i] = cells[i * width + lane]


@kernel
def load_columns(table: int, first: int, count: int, size: int, rows: Any) -> None:
    """As `load_lanes`, from a table (size, count)."""
    width, cells = width_of(rows), doubles(rows, 0)
    for i in range(size):
        column, filled = doubles(table, i * count + first), lesser(width, count - first)
        copy(column, doubles(cells, i * width), filled)
        for lane in range(filled, width):
            cells[i * width + lane] = column[filled - 1]


@kernel
def store_columns(rows: Any, size: int, table: int, first: int, count: int) -> None:
    """Write every lane to a table (size, count)."""
    width, cells = width_of(rows), doubles(rows, 0)
    for i in range(size):
        column = doubles(table, i * count + first)
        for lane in range(lesser(width, count - first)):
            column[lane] = cells[i * width + lane]

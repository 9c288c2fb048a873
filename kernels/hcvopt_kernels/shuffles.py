"""The few operations that move numbers between lanes, for kernels whose lanes hold one problem."""

from typing import Any

from numba import types
from numba.core.cgutils import ir
from numba.extending import intrinsic

from hcvopt_kernels.lanes import Lanes, Rows

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


@intrinsic
def total_of(typing: Any, lanes: Lanes) -> Any:
    """The sum over the lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (value,), half = values, lanes.width
        while half := half // 2:
            parts = (_shuffled(builder, value, value, range(at, at + half)) for at in (0, half))
            value = builder.fadd(*parts)
        return builder.extract_element(value, _INT32(0))

    return types.float64(lanes), emit


@intrinsic
def transpose(typing: Any, source: Rows, step: Any, count: Any, target: Rows, stride: Any) -> Any:
    """Set `target[i * stride]` to lane `i` of every `step`-th row. After `count` rows, zeros."""
    width = source.width

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source, step, count, target, stride = values

        def row(rows: Any, gap: Any, i: int) -> Any:
            return builder.gep(rows, [builder.mul(gap, _INT64(i))])

        rows = [builder.load(row(source, step, i), align=8) for i in range(width)]
        wanted = (builder.icmp_signed("<", _INT64(i), count) for i in range(width))
        rows = [builder.select(on, r, r.type(None)) for on, r in zip(wanted, rows, strict=True)]
        # Each round swaps one bit of the row's number with that bit of the lane's.
        for bit in (1 << k for k in range(width.bit_length() - 1)):
            rows = [
                _shuffled(
                    builder,
                    rows[i & ~bit],
                    rows[i | bit],
                    [(j & ~bit | i & bit) + width * bool(j & bit) for j in range(width)],
                )
                for i in range(width)
            ]
        for i, found in enumerate(rows):
            builder.store(found, row(target, stride, i), align=8)
        return context.get_dummy_value()

    return types.none(source, types.intp, types.intp, target, types.intp), emit


def _shuffled(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    chosen = ir.Constant(ir.VectorType(_INT32, len(lanes)), list(lanes))
    return builder.shuffle_vector(first, second, chosen)

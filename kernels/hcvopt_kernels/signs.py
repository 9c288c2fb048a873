"""Notice a state that turns negative, at no cost to the scenarios in which none does."""

from typing import Any

from hcvopt_kernels.lanes import kernel, larger, smaller, where, zeros_like
from hcvopt_kernels.layout import EMPTY_SHARE, NEGATIVE_SHARE


@kernel
def least_peak(starts: Any, count: int) -> Any:
    largest = zeros_like(starts)
    for i in range(count):
        largest = larger(starts[i], largest)
    return EMPTY_SHARE * largest


@kernel
def noted(mark: Any, state: int, start: Any, low: Any, peak: Any) -> Any:
    """The mark after a look at one more state. See NEGATIVE in hcvopt_kernels.layout."""
    below = (start >= 0.0) & (low < -NEGATIVE_SHARE * larger(peak, -low))
    mark = where(below & (abs(mark) <= 0.0), -1.0 - state, mark)
    return where(below & (start > 0.0) & (mark <= 0.0), 1.0 + state, mark)


@kernel
def negative_among(nodes: Any, count: int, size: int, states: int) -> Any:
    """The mark for nodes (count, size), of which the first entries are states."""
    mark, floor = zeros_like(nodes), least_peak(nodes, states)
    for i in range(states):
        low, peak = nodes[i], floor
        for node in range(count):
            low, peak = smaller(nodes[node * size + i], low), larger(nodes[node * size + i], peak)
        mark = noted(mark, i, nodes[i], low, peak)
    return mark

"""A step for stiff models: the linearly implicit Euler method, extrapolated to order 6.

Its order holds whatever matrix stands for the Jacobian, so the state's own serves each of its
tangents too, and one small factorisation does for all. P. Deuflhard, SIAM Review 27 (1985).
"""

from math import prod
from typing import Any

from hcvopt_kernels.elimination import factorise, substitute
from hcvopt_kernels.lanes import kernel
from hcvopt_kernels.memory import call, integers

ORDER = 6


def _weights(counts: range) -> tuple[float, ...]:
    """Of the results from 1, 2, ... substeps, which extrapolate those `counts` to no length."""
    weights = {n: prod(n / (n - other) for other in counts if other != n) for n in counts}
    return tuple(float(weights.get(n, 0)) for n in range(1, ORDER + 1))


BEST, NEXT_BEST = _weights(range(1, ORDER + 1)), _weights(range(2, ORDER + 1))


@kernel
def step(model: Any, shared: Any, y: Any, t: Any, h: Any) -> None:
    """As hcvopt_kernels.fits.observation.explicit_step. A matrix and the Jacobian follow `y`."""
    n, size, time = model.states, model.size, shared[2]
    point, rise, change = y + 2 * size, y + 3 * size, y + 4 * size
    errors, new = y + 8 * size, y + 9 * size
    matrix, jacobian, places = y + 10 * size, y + (10 * size + n * n), integers(model.places, 0)
    time[0] = t
    call(model.jacobian, (*shared, y, jacobian))
    for i in range(size):
        errors[i], new[i] = 0.0, y[i]
    for level in range(ORDER):
        length = h * (1 / (level + 1))
        for i in range(n * n):
            matrix[i] = 0.0
        for i in range(model.nonzeros):
            matrix[places[i]] = -length * jacobian[i]
        for i in range(n):
            matrix[i * n + i] += 1.0
        factorise(matrix, n)
        for i in range(size):
            point[i], rise[i] = y[i], 0.0
        for substep in range(level + 1):
            time[0] = t + (substep + 1) * length
            call(model.rates, (*shared, point, change))
            for block in range(0, size, n):
                substitute(matrix, n, change + block)
            for i in range(size):
                rise[i] += length * change[i]
                point[i] = y[i] + rise[i]
        for i in range(size):
            new[i] += BEST[level] * rise[i]
            errors[i] += (BEST[level] - NEXT_BEST[level]) * rise[i]

"""A curve's values at the rows of a table."""

from hcvopt_kernels.memory import doubles


def tabulate(
    edges: int, cells: int, coefficients: int, terms: int, columns: int, times: int, rows: int,
    table: int, jumps: int,
) -> None:  # fmt: skip
    """Fill a table (columns, rows) at rising times, to the same bits as a Curve gives.

    `jumps` (cells,) is null, or gets the largest leap into each cell, against its column's peak.
    """
    edge, time, cell = doubles(edges, 0), doubles(times, 0), 0
    for row in range(rows):
        while cell + 1 < cells and edge[cell + 1] <= time[row]:
            cell += 1
        fraction = min(max((time[row] - edge[cell]) / (edge[cell + 1] - edge[cell]), 0.0), 1.0)
        for column in range(columns):
            own = doubles(coefficients, cell * terms * columns + column)
            value = own[(terms - 1) * columns]
            for power in range(terms - 2, -1, -1):
                value = value * fraction + own[power * columns]
            doubles(table, column * rows)[row] = value
    for column in range(columns if jumps else 0):
        own, leaps, peak = doubles(coefficients, column), doubles(jumps, 0), 1e-300
        for second_look in range(2):
            end = own[0]
            for cell in range(cells):
                start = own[cell * terms * columns]
                if second_look:
                    leaps[cell] = max(leaps[cell], abs(start - end) / peak)
                end = 0.0
                for power in range(terms):
                    end += own[(cell * terms + power) * columns]
                peak = max(peak, abs(start), abs(end))

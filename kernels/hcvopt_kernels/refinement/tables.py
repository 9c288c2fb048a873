"""A curve's values at the rows of a table."""

from hcvopt_kernels.arrays import Cube, Matrix, Vector


def tabulate(edges: Vector, coefficients: Cube, times: Vector, table: Matrix) -> None:
    """Fill a table (rows, columns) at rising times, to the same bits as a Curve gives."""
    (cells, terms, columns), cell = coefficients.shape, 0
    for row in range(len(times)):
        while cell + 1 < cells and edges[cell + 1] <= times[row]:
            cell += 1
        fraction = min(max((times[row] - edges[cell]) / (edges[cell + 1] - edges[cell]), 0.0), 1.0)
        for column in range(columns):
            value = coefficients[cell, terms - 1, column]
            for power in range(terms - 2, -1, -1):
                value = value * fraction + coefficients[cell, power, column]
            table[row, column] = value


def mark_jumps(coefficients: Cube, least: float, jumps: Vector) -> float:
    """Set `jumps` to 1 for each cell into which a column jumps by so much of its peak.

    Return whether there are any.
    """
    (cells, terms, columns), found = coefficients.shape, 0.0
    for column in range(columns):
        peak = 0.0
        for second_look in range(2):
            end = coefficients[0, 0, column]
            for cell in range(cells):
                start = coefficients[cell, 0, column]
                if second_look and abs(start - end) > least * peak:
                    jumps[cell] = found = 1.0
                end = 0.0
                for power in range(terms):
                    end += coefficients[cell, power, column]
                peak = max(peak, abs(start), abs(end))
    return found

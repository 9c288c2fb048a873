"""The dense method on small programs with known optima."""

from math import inf, sqrt

import casadi as ca
import numpy as np
import pytest

from hcvopt.solvers.sweep.reduced.interior_point import InteriorPoint


class Program:
    def __init__(self, rows, low, high, equality=()):
        self.low, self.high = np.array([low, high], float)
        self.equality = np.array(equality, bool)
        z = ca.SX.sym("z", len(low))
        values = ca.vertcat(*rows(*z.elements()))
        y = ca.SX.sym("y", values.numel())
        outputs = values, ca.jacobian(values, z), ca.hessian(ca.dot(y, values), z)[0]
        self.function = ca.Function("f", [z, y], outputs)

    def rows(self, unknowns):
        self.at = unknowns
        return self.function(unknowns, 0)[0].full().ravel()

    def derivatives(self, prices):
        return tuple(part.full() for part in self.function(self.at, prices)[1:])


def solved(program, start):
    solver = InteriorPoint(program, np.array(start, float), None, 0.1)
    return solver.run(1e-11, np.array(1e-8), 200, lambda: None), solver


def test_hock_and_schittkowski_71():
    def rows(a, b, c, d):
        return a * d * (a + b + c) + c, 25 - a * b * c * d, a**2 + b**2 + c**2 + d**2 - 40

    status, solver = solved(Program(rows, [1] * 4, [5] * 4, [False, True]), [1, 5, 5, 1])
    assert status == "" and solver.rows[0] == pytest.approx(17.0140173, rel=1e-8)
    assert solver.snapped(1e-8)[0] == 1
    assert solver.prices == pytest.approx([0.55229366, 0.16146857], rel=1e-5)


def test_a_price_far_above_the_first_penalty_and_none_for_room():
    program = Program(lambda x: (-x, 1e-3 * (x - 2), x - 3), [-inf], [10], [False, False])
    status, solver = solved(program, [0])
    assert status == "" and solver.unknowns == pytest.approx([2])
    assert solver.binding_prices().tolist() == [pytest.approx(1e3, rel=1e-4), 0]


def test_leaves_a_saddle():
    program = Program(lambda x, y: (x**2 + y**4 - y**2,), [-inf] * 2, [inf] * 2)
    status, solver = solved(program, [1, 0])
    assert status == "" and np.abs(solver.unknowns) == pytest.approx([0, sqrt(0.5)], abs=1e-5)


@pytest.mark.parametrize(
    ("rows", "equality", "status"),
    [
        (lambda x: (x, x**2 + 0.01), [False], "infeasible"),
        (lambda x: (x, x + 1), [True], "infeasible"),
        (lambda x: (-(x**2),), [], "unbounded"),
        (lambda x: (ca.sqrt(-x),), [], "not finite"),
    ],
)
def test_failures(rows, equality, status):
    assert solved(Program(rows, [0], [inf], equality), [1])[0] == status

"""A long tape, carried out by loops over a table, gives what straight code gives."""

import ctypes

import casadi as ca
import numpy as np
import pytest

from hcvopt.codegen import emit
from hcvopt.codegen.programs import compiled_routines
from hcvopt.codegen.tape import Routine


@pytest.mark.parametrize("width", [1, 16])
def test_loops_compute_in_place(width, monkeypatch):
    monkeypatch.setattr(emit, "LONGEST_STRAIGHT", 0)
    p, t, x = ca.SX.sym("p", 2), ca.SX.sym("t"), ca.SX.sym("x", 30)
    mixed = ca.if_else(x > 0.5, ca.exp(-t * x), x**2.5) / ca.sum1(x * x) + ca.fmin(x, 0.3)
    y = ca.vertcat(ca.sin(p[0] * p[1]) * mixed[:-2] - 0.25, x[-2], 7)
    addresses, constants = compiled_routines(p, {"f": Routine([t, x], [y])}, width)

    random = np.random.default_rng(0)
    values, time, states = random.random((constants, width)), np.ones(1), random.random((30, width))
    wanted = ca.Function("f", [p, t, x], [y])(values[:2], 1, states).full()
    for name, arrays in ("prepare", [values]), ("f", [values, time, states, states]):
        function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(arrays))(addresses[name])
        function(*(array.ctypes.data for array in arrays))
    assert states == pytest.approx(wanted, rel=1e-13)

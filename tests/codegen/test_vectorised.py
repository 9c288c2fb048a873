"""The interpreter in lanes gives what CasADi's own does."""

import casadi as ca
import numpy as np
import pytest

from hcvopt.codegen import vectorised
from hcvopt.codegen.vectorised import Vectorised
from hcvopt.model.pointwise import Pointwise

UNARY = (
    "sign fabs sqrt exp log log1p expm1 floor ceil sin cos tan asin acos atan sinh cosh tanh erf"
)
BINARY = "power fmin fmax lt le eq ne logic_and logic_or copysign atan2 fmod hypot remainder"


@pytest.mark.parametrize("longest", [0, 20_000])
@pytest.mark.parametrize("shape", [(), (0,), (17,), (5, 7)])
def test_every_operation(shape, longest, monkeypatch):
    monkeypatch.setattr(vectorised, "_MOST_INSTRUCTIONS", longest)
    x, p, nothing = ca.SX.sym("x", 2), ca.SX.sym("p"), ca.SX(0, 1)
    a, b = x.elements()
    values = [getattr(ca, name)(a) for name in UNARY.split()]
    values += [getattr(ca, name)(a, b) for name in BINARY.split()]
    values += [ca.if_else(a > b, 1 / a, -(b**2.5)), ca.asinh(a) * ca.acosh(b) - ca.atanh(p), 3]
    outputs = [ca.vertcat(*values), nothing, ca.jacobian(ca.vertcat(*values), x)]
    given = np.random.default_rng(0).uniform(-2, 2, (*shape, 2)), np.empty(0), np.array([0.3])
    ours, theirs = (kind([x, nothing, p], outputs)(*given) for kind in (Vectorised, Pointwise))
    for found, wanted in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-14, strict=True)

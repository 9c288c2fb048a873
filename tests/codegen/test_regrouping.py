import casadi as ca
import numpy as np
import pytest

from hcvopt.codegen.regrouping import regrouped
from hcvopt.codegen.tape import Routine, record

x, p, u = ca.SX.sym("x", 3), ca.SX.sym("p", 3), ca.SX.sym("u")


def operations(rates):
    tape = record(p, {"f": Routine([u, x], [rates])})[0]["f"]
    return sum(step[0] not in ("load", "shared", "const", "store") for step in tape.instructions)


def test_fixed_factors_and_like_terms_are_gathered():
    rate = p[0] * (p[1] * x[0] + p[2] * x[1]) / p[1] * x[2] + p[0] * x[0] - p[1] * x[0]
    assert (operations(rate), operations(regrouped(rate, x, u, p))) == (9, 6)


def test_a_jump_in_time_stays_at_the_same_bit():
    t = ca.SX.sym("t")
    rate = x[0] * ((p[0] + t - p[1]) / p[2] >= 0)
    both = ca.Function("f", [t, x, p], [rate, regrouped(rate, x, u, p)])
    written, found = both(0.3 + np.arange(-50, 50)[None] * 1e-14, 1, [2025, 2025.3, 7])
    assert 0 < np.sum(written) < 100
    np.testing.assert_array_equal(found, written)


@pytest.mark.parametrize("seed", range(5))
def test_random_formulas_keep_their_values_and_derivatives(seed):
    random, pool = np.random.default_rng(seed), [*ca.vertsplit(ca.vertcat(x, p, u)), ca.SX(2)]
    rules = (
        *[lambda a, b: a + b, lambda a, b: a - b, lambda a, b: a * b] * 3,
        lambda a, b: a / (1 + b * b),
        lambda a, b: -a / p[0] + 2 * b,
        lambda a, b: ca.fmax(ca.sin(a), b),
        lambda a, b: ca.if_else(a > 0.5, b, 1),
    )
    for _ in range(60):
        a, b = (pool[i] for i in random.integers(len(pool), size=2))
        pool.append(rules[random.integers(len(rules))](a, b))
    rates, at = ca.vertcat(*pool), random.uniform(0.5, 1.5, 7)
    everything = ca.vertcat(x, p, u)
    written, found = (
        ca.Function("f", [everything], [ca.horzcat(each, ca.jacobian(each, everything))])(at)
        for each in (rates, regrouped(rates, x, u, p))
    )
    np.testing.assert_allclose(found, written, rtol=1e-10, atol=1e-12)

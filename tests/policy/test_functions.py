import casadi as ca
import pytest

import hcvopt
from tests.models import case, scalar

TRESNA = hcvopt.load("tresna")
PRICES = {"times": [0, 0.5, 0.8], "values": [1, 3, 2]}


def test_cvodes_integrates_the_exported_functions():
    model = hcvopt.casadi_functions(TRESNA)
    t, x = ca.SX.sym("t"), ca.SX.sym("x", 5)
    point = t, x, [1, 1], model.p
    equations = {"t": t, "x": x, "ode": model.dynamics(*point), "quad": model.running(*point)}
    end = ca.integrator("run", "cvodes", equations, 0, 100, {"reltol": 1e-11})(x0=model.x0)
    final = [11.698308, 9.335178, 100.833300, 119.795690, 80.047272]
    assert end["xf"].elements() == pytest.approx(final, rel=1e-6)
    assert float(end["qf"] + model.terminal(100, end["xf"], model.p)) == pytest.approx(9138.464972)


def test_constraints_are_exported_by_label():
    model = hcvopt.casadi_functions(case("lockdown-budget"))
    sides = model.constraints["integral: u <= budget"](t=0, x=model.x0, u=0.3, p=model.p)
    assert (float(sides["left"]), float(sides["right"])) == (0.3, 10)


@pytest.mark.parametrize(
    ("interpolation", "expected"), [("linear", [1, 2, 3, 2]), ("step", [1, 1, 3, 2])]
)
def test_tabulated_inputs_are_built_in(interpolation, expected):
    inputs = {"price": PRICES | {"interpolation": interpolation}}
    model = hcvopt.casadi_functions(scalar("u", "price*u^2 + x^2", inputs=inputs))
    assert [float(model.running(t, 0, 1, [])) for t in (0, 0.25, 0.5, 1)] == pytest.approx(expected)


def test_the_export_is_in_the_users_years_and_keeps_derived_values_in_step():
    problem = scalar(
        "u - rate*x", "(t - 2020)*x/initial(x)", x="2*seed", start_time=2020, horizon=2030,
        parameters={"days": 4, "rate": "1/days"}, decisions={"seed": (1, 9)},
    )  # fmt: skip
    model = hcvopt.casadi_functions(problem)
    assert model.names == ("days", "rate", "seed", "initial(x)") and len(model) == 6
    assert (*model.x0, *model.p) == (2, 4, 0.25, 1, 2)
    x0, p = model.derive(model.x0, [10, 0, 3, 0])
    assert (*x0.elements(), *p.elements()) == (6, 10, 0.1, 3, 6)
    assert float(model.running(2025, 3, 0, p)) == 2.5

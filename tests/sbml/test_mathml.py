import math

import pytest

import hcvopt
from tests.sbml.writing import function, parameter, rate, rule, starts, tag, variable
from tests.sbml.writing import math as mathml

x, y = 0.4, -2.5
VALUES = {
    "x - (y - 1) - -x": x - (y - 1) + x,
    "x/(y*2)/(x/3)": x / (y * 2) / (x / 3),
    "(-x)^2 + -x^2 + 2^-x + (x^y)^2 + x^(y^2)": 2**-x + (x**y) ** 2 + x ** (y**2),
    "-(x + y)*3": -(x + y) * 3,
    "plus() + times() + plus(x)": 1 + x,
    "ln(x) + log(2, x) + log10(x)": math.log(x) + math.log2(x) + math.log10(x),
    "sqrt(x) + root(3, x)": x**0.5 + x ** (1 / 3),
    "floor(y) + 10*ceil(y) + 100*ceil(x) + abs(y)": -3 - 20 + 100 + 2.5,
    "quotient(y, 2) + 10*rem(y, 2) + 100*rem(-y, 2)": -1 - 5 + 50,
    "factorial(5) + factorial(10*x)": 120 + 24,
    "min(x, y, 0) + max(x) + max(x, y)": y + 2 * x,
    "sec(x) + 2*csc(x) + 3*cot(x)": 1 / math.cos(x) + 2 / math.sin(x) + 3 / math.tan(x),
    "sech(x) + 2*csch(x) + 3*coth(x)": 1 / math.cosh(x) + 2 / math.sinh(x) + 3 / math.tanh(x),
    "arcsec(y) + 2*arccsc(y) + 3*arccot(y)": math.acos(-x) + 2 * math.asin(-x) + 3 * math.atan(-x),
    "arcsinh(1e9*y) + arccosh(-y) + arctanh(x)": math.asinh(1e9 * y)
    + math.acosh(-y)
    + math.atanh(x),
    "arcsech(x) + 2*arccsch(y) + 3*arccoth(y)": math.acosh(-y)
    - 2 * math.asinh(x)
    - 3 * math.atanh(x),
    "pi + exponentiale + avogadro/1e23": math.pi + math.e + 6.02214179,
    "(x > 0.4) + 2*(x >= 0.4) + 4*(x < 0.4) + 8*(x <= 0.4)": 10,
    "(x == 0.4) + 2*(x != 0.4) + 4*(x == y) + 8*(x != y)": 9,
    "lt(y, 0, x) + 2*lt(y, x, 0)": 1,
    "(x > 0 && y > 0) + 2*(x > 0 || y > 0) + 4*!(y > 0)": 6,
    "xor(x > 0, y < 0) + 2*xor(x > 0, y < 0, true) + 4*implies(y > 0, false)": 6,
    "piecewise(1, y > 0, 2, x > 0, 3, x > y, 4)": 2,
    "piecewise(1, y > 0 || x > 1, 2)": 2,
    "piecewise(1, y, 2) + piecewise(10, x - 0.4, 20)": 21,
    "piecewise(ln(y), y > 0, 7)": 7,
    "piecewise(0, x == 0.4, 1/(x - 0.4))": 0,
    "delay(x, 0)": x,
    "swapped(x, y) + twice(y)": y - x + 2 * y,
    '<cn type="rational">1<sep/>8</cn>': 0.125,
}


@pytest.mark.parametrize("formula", VALUES)
def test_a_formula_has_its_value(read, formula):
    problem = read(
        function("twice", "lambda(x, swapped(-x, x))"),
        function("swapped", "lambda(y, x, x - y)"),
        *(parameter("x", x), parameter("y", y), parameter("z"), starts("z", formula)),
    )
    assert problem.parameters["z"] == pytest.approx(VALUES[formula], rel=1e-13)


def test_e_notation_keeps_every_digit(read):
    problem = read(parameter("z"), starts("z", '<cn type="e-notation">1.47<sep/>-9</cn>'))
    assert problem.parameters["z"] == 1.47e-9


def test_a_long_sum_needs_no_recursion(read):
    terms = "<ci>x</ci>" * 9000
    problem = read(parameter("x", 2), parameter("z"), starts("z", f"<apply><plus/>{terms}</apply>"))
    assert problem.parameters["z"] == 18000


def test_a_long_table_of_pieces_takes_the_first_that_holds(read):
    pieces = ", ".join(f"{i}, x < {i}" for i in range(150))
    problem = read(parameter("x", 0), parameter("z"), starts("z", f"piecewise({pieces}, -1)"))
    found = [problem.with_values(x=x).parameters["z"] for x in range(-1, 150)]
    assert found == [*range(150), -1]


def test_a_weekly_pattern_is_integrated_exactly(read):
    problem = read(variable("x", 0), rate("x", "piecewise(1, rem(time, 7) < 0.01, 0)"), horizon=72)
    assert hcvopt.simulate(problem).states["x"].iloc[-1] == pytest.approx(0.11, rel=1e-9)


def test_piecewise_is_undefined_outside_its_pieces(read):
    problem = read(variable("x", 0), rate("x", "piecewise(3, time <= 1)"), horizon=1)
    assert hcvopt.simulate(problem).states["x"].iloc[-1] == pytest.approx(3)
    with pytest.raises(hcvopt.SolveError, match=r"NaN or infinite at t = 1\b"):
        hcvopt.simulate(problem.with_values(horizon=2))


def test_ids_may_be_our_own_words(read):
    names = "t", "pi", "lambda", "time", "exp", "horizon", "_x"
    ids = "".join(f"<ci>{name}</ci>" for name in names)
    clock = '<csymbol definitionURL="http://www.sbml.org/sbml/symbols/time">t</csymbol>'
    problem = read(
        *(parameter(name, 10**i) for i, name in enumerate(names)),
        *(variable("total"), rule("total", f"<apply><plus/>{ids}</apply>")),
        *(variable("x", 0), rate("x", f"<apply><times/><pi/>{clock}</apply>")),
    )
    found = hcvopt.simulate(problem, times=[2])
    assert [found.sample(name).item() for name in ("t", "pi", "total")] == [1, 10, 1111111]
    assert found.states["x"].item() == pytest.approx(2 * math.pi)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("delay(x, 1)", "rule for 'x': a delay is not supported"),
        ("late(x)", "function 'late': a delay is not supported"),
        ("missing(x)", "the function 'missing' is not defined"),
        ("loop(x)", "the function 'loop' calls itself"),
        ("leaky(1)", "'x' is not one of its arguments"),
        ("f0(x, x)", "'f0' takes 1 arguments, not 2"),
        ("f40(x)", "exceeds the limit of 50,000 operations"),
        ("q", "rule for 'x': 'q' is not defined"),
        ("<ci>x) + (1</ci>", "is not an id"),
        ("<apply><divide/><cn>1</cn></apply>", "divide cannot take 1 arguments"),
    ],
)
def test_a_formula_that_is_not_understood_is_refused(read, formula, message):
    doubling = [function(f"f{i + 1}", f"lambda(a, f{i}(a)/f{i}(a))") for i in range(40)]
    with pytest.raises(hcvopt.ProblemError, match=message):
        read(
            *(function("f0", "lambda(a, a)"), *doubling, function("leaky", "lambda(a, x)")),
            *(function("late", "lambda(a, delay(a, 2))"), function("loop", "lambda(a, loop(a))")),
            *(variable("x", 1), rate("x", formula)),
        )


def test_a_function_that_stands_in_for_a_random_draw_is_refused(read):
    mark = tag("annotation", '<distribution xmlns="http://sbml.org/annotations/distribution"/>')
    draw = tag("functionDefinition", mark, mathml("lambda(mean, mean)"), id="draw")
    with pytest.raises(hcvopt.ProblemError, match="function 'draw': an annotation"):
        read(draw, variable("x", 1), rate("x", "draw(1)"))

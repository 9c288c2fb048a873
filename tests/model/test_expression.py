import math
import random
import re

import casadi as ca
import pytest

from hcvopt import Problem, ProblemError
from hcvopt.model.parser import MAX_LENGTH, MAX_NESTING, constant, parse, parse_relation

VALUES = {"S": 2.0, "beta": 3.0, "u": 0.5, "β": 5.0, "μ": 7.0}
MODEL = Problem(
    horizon=1,
    states=VALUES,
    dynamics=dict.fromkeys(VALUES, "0"),
)


def value(text):
    graph = MODEL.graph
    function = ca.Function("f", [graph.x, graph.t], [graph.lower(text)])
    return float(function(list(VALUES.values()), 4))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-S^2", -4),
        ("S^-1", 0.5),
        ("2^3^2", 512),
        ("2**3**2", 512),
        ("12/S/3", 2),
        ("1 - S - beta", -4),
        ("S*-beta", -6),
        (".5e1 + 1.", 6),
        ("t*pi", 4 * math.pi),
        ("min(S, beta, 1) + max(S, beta)", 4),
        ("abs(-S) + step(0) + step(-u)", 3),
        ("ln(exp(S)) + log10(100) + sqrt(t)", 6),
        ("[S + {beta - 1}]*2", 8),
        ("S +\n beta", 5),
    ],
)
def test_formulas_follow_mathematics(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-15)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("β×S − 1", 9),
        ("β·S²", 20),
        ("S⁻¹ ÷ 2", 0.25),
        ("2×10⁻³", 0.002),
        ("1e−3", 0.001),
        ("½·β·S²", 10),
        ("1/⅓ + 2¼", 5.25),
        ("\u00b5*S", 14),
        ("𝛽 ∗\u00a0𝑆", 10),
    ],
)
def test_formulas_pasted_from_a_pdf(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-15)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2S", "column 2: an operator is missing. Did you mean '2*S'?"),
        ("beta(1-u)", "To multiply, write 'beta*(...)'"),
        ("(1-u)(1-u)", "an operator is missing"),
        ("beta S", "Did you mean 'beta*S'?"),
        ("βS", "Did you mean 'β*S'?"),
        ("S + bta", "column 5: 'bta' is not defined. Did you mean 'beta'?"),
        ("mu*S", "Did you mean 'μ'?"),
        ("π*S", "Did you mean 'pi'?"),
        ("∫S dt", "Give the integrand alone"),
        ("S(t)", "write 'S' without (t)"),
        ("e^S", "write exp(...)"),
        ("expp(S)", "Did you mean 'exp'?"),
        ("exp(S, u)", "takes one argument, not 2"),
        ("(S + 1", "a ')' is missing"),
        ("S + 1)", "closes no bracket"),
        ("0,5*S", "decimal point"),
        ("S > 1", "use step("),
        ("S +", "found the end"),
        ("", "found the end"),
        ("1e999", "too large"),
        ("1/0", "evaluates to"),
    ],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(ProblemError, match=re.escape(message)):
        value(text)


def test_the_marker_points_at_the_mistake():
    with pytest.raises(ProblemError) as caught:
        value("S + " * 30 + "wrong")
    *_, excerpt, marker = str(caught.value).splitlines()
    assert excerpt[marker.index("^") :] == "wrong"


@pytest.mark.parametrize(
    "text",
    [
        "open({path!r}, 'w')",
        "__import__('pathlib').Path({path!r}).touch()",
        "S.__class__",
        "[S for S in (1,)]",
        "S if u else beta",
        "lambda: 1",
        "S; 1",
        "eval(S)",
        "S[0]",
    ],
)
def test_python_is_refused_and_never_run(text, tmp_path):
    with pytest.raises(ProblemError):
        value(text.format(path=str(tmp_path / "ran")))
    assert not list(tmp_path.iterdir())


def test_limits():
    assert value("(" * (MAX_NESTING - 1) + "S" + ")" * (MAX_NESTING - 1)) == 2
    assert constant("+".join(["1"] * 20_000), "sum") == 20_000
    for text in ("(" * 10_000, "-" * 10_000, "2^" * 10_000, "exp(" * 10_000):
        with pytest.raises(ProblemError, match="nested deeper"):
            parse(text, "deep")
    with pytest.raises(ProblemError, match="longer than the limit"):
        parse("1" * (MAX_LENGTH + 1), "long")


def test_relations():
    assert [parse_relation(f"S {sign} 1", "c")[1] for sign in "≤<≥="] == ["<=", "<=", ">=", "=="]
    with pytest.raises(ProblemError, match="needs one of"):
        parse_relation("S", "c")
    with pytest.raises(ProblemError, match="of its own"):
        parse_relation("0 <= S <= 1", "c")


def test_random_arithmetic_matches_python():
    generator = random.Random(0)

    def grow(depth):
        if depth == 0:
            return f"{generator.uniform(1, 2):.3f}"
        shape = generator.choice(["{}+{}", "{}-{}", "{}*{}", "{}/{}", "-{}*{}", "({}+{})**2"])
        return shape.format(grow(depth - 1), grow(generator.randrange(depth)))

    for text in (grow(4) for _ in range(300)):
        assert constant(text, "x") == eval(text)


def test_fuzzed_text_raises_only_problem_error():
    generator = random.Random(1)
    pieces = [*"()[]{}+-*/^,.=<>²⁻−×½٣'\"\\ \n\0\ud800\u0301", *VALUES, "**", "1", "0", "9e307"]
    pieces += ["exp(", "min(", "log(", "step(", "sqrt(", "t", "pi", "e"]
    outcomes = set()
    for _ in range(6000):
        text = "".join(generator.choices(pieces, k=generator.randint(1, 7)))
        for read in (MODEL.graph.lower, constant, parse_relation):
            try:
                read(text, "fuzz")
                outcomes.add("read")
            except ProblemError as error:
                outcomes.add(str(error)[:4])
    assert outcomes == {"read", "fuzz"}

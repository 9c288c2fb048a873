"""The printed text itself is parsed again and compared with the engine's numbers."""

import re
import shutil
import subprocess
import sys

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import hcvopt
from hcvopt import Problem, ProblemError
from hcvopt.analysis.reproduction_number import next_generation
from hcvopt.model import registry
from tests.models import CASES

pytest.importorskip("sympy")

EVERY_FUNCTION = Problem(
    horizon=2,
    states={"x": 0.3, "y": 0.6},
    parameters={"a": 0.7, "b": 1.3},
    controls={"u": [0, 1], "v": [0.1, 2]},
    inputs={"w": {"times": [0, 1], "values": [1, 2]}},
    definitions={"q": "r/(x + y)/(1 + u*y)", "r": "x^a*w + log10(y)", "z": "-(q - y)"},
    dynamics={
        "x": "min(x, y, a)*abs(x - y) - max(x*v, 0.4)^2*step(t - 0.5) + z - (x - 1)^3",
        "y": "tanh(q)*asin(x/2) + acos(y/2)*atan(x)/cosh(y) - sqrt(x*y)*tan(u) + 2^x*sinh(v)*pi",
    },
    objective={"running": "exp(-b*t)*log(x + v) + 1e-7/y^1.5", "terminal": "sin(x*t)*cos(r)"},
)
PAPERS = [name for name in registry.names() if name != "elimination"]
PROBLEMS = {name: hcvopt.load(name) for name in PAPERS} | {"functions": EVERY_FUNCTION}
PROBLEMS |= {path.stem: hcvopt.load(path) for path in sorted(CASES.glob("*.toml"))}


def equations(problem):
    """Each printed right side by its left side. A later one replaces an earlier one."""
    text = re.sub(r"\n {5,}", " ", hcvopt.explain(problem))
    return dict(re.findall(r"^    (\S+) = (.*)$", text, re.M))


def compiled(problem, formulas, extra=()):
    """A function of t, x, u, w and the `extra` names that evaluates these printed formulas."""
    graph = problem.replace(parameters={**problem.parameters, **dict.fromkeys(extra, 0)}).graph
    values = ca.vertcat(*map(graph.lower, formulas))
    function = ca.Function("f", [graph.t, graph.x, graph.u, graph.w, graph.p], [values])
    own = list(problem.parameters.values())
    return lambda t, x, u, w, more=(): function(t, x, u, w, [*own, *more]).full().ravel()


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_optimality_system_matches_automatic_differentiation(name):
    problem = PROBLEMS[name]
    graph, printed = problem.graph, equations(problem)
    H = "Ham" if "Ham" in printed else "H"
    extra = [f"lambda_{x}" for x in problem.states]
    extra += [f"nu_{i + 1}" for i in range(len(graph.constraints))]
    costates, prices = ca.SX.sym("c", len(problem.states)), ca.SX.sym("n", len(graph.constraints))
    inside, final = graph.running + ca.dot(costates, graph.rates), graph.terminal
    for price, c in zip(prices.elements(), graph.constraints, strict=True):
        inside += price * {"integral": c.left, "path": c.left - c.right}.get(c.kind, 0)
        final += price * (c.left - c.right) * (c.kind == "terminal")
    derivatives = [-ca.gradient(inside, graph.x), ca.gradient(inside, graph.u)]
    truth = ca.Function(
        "f",
        [graph.t, graph.x, graph.u, graph.w, ca.vertcat(costates, prices), graph.p],
        [ca.vertcat(inside, *derivatives, ca.gradient(final, graph.x))],
    )
    end = "t_f" if "T" in graph.names else "T"
    formulas = [printed[H], *(printed[f"dlambda_{x}/dt"] for x in problem.states)]
    formulas += [printed[f"d{H}/d{u}"] for u in problem.controls]
    for x in problem.states:
        formula = printed[f"lambda_{x}({end})"]
        formulas.append(re.sub(rf"\b{end}\b", "t", re.sub(rf"(?<=\w)\({end}\)", "", formula)))
    function, generator = compiled(problem, formulas, extra), np.random.default_rng(0)
    for _ in range(5):
        sizes = 1, len(problem.states), len(problem.controls), len(problem.inputs), len(extra)
        point = [generator.uniform(0.1, 0.9, size) for size in sizes]
        expected = truth(*point, list(problem.parameters.values())).full().ravel()
        assert function(*point) == pytest.approx(expected, rel=1e-9, abs=1e-13)


@pytest.mark.parametrize("name", ["tresna", "shah", "moneim", "fractional-power"])
def test_the_printed_system_reproduces_the_compiled_adjoint_and_its_controls(name):
    problem = PROBLEMS[name]
    best, printed = hcvopt.solve(problem, "sweep", 1e-9), equations(problem)
    names, times = [f"lambda_{x}" for x in problem.states], best.states.index.to_numpy()
    rates = compiled(problem, [printed[f"d{name}/dt"] for name in names], names)
    laws = compiled(problem, [printed[u] for u in problem.controls], names)
    fine = np.linspace(0, best.horizon, 2001)
    x, u = (
        CubicSpline(fine, np.transpose([best.sample(name, fine) for name in group]))
        for group in (problem.states, problem.controls)
    )
    run = solve_ivp(
        lambda t, costates: rates(t, x(t), u(t), [], costates),
        times[[-1, 0]],
        np.zeros(len(names)),
        t_eval=times[::-1],
        rtol=1e-8,
        atol=1e-10,
    )
    costates = run.y.T[::-1]
    assert np.abs(costates - best.costates.to_numpy()).max() < 1e-4 * np.abs(costates).max()
    controls = np.array([laws(t, x(t), u(t), [], c) for t, c in zip(times, costates, strict=True)])
    assert np.abs(controls - best.controls.to_numpy()).mean() < 1e-3


def one_control(running, bounds=(0, 1), **more):
    objective = {"running": running} | more
    return Problem(
        horizon=1, states={"x": 1}, controls={"u": bounds}, dynamics={"x": "u"}, objective=objective
    )


@pytest.mark.parametrize(
    ("problem", "expected"),
    [
        (one_control("u^2/2", (-np.inf, np.inf)), "u = -lambda_x"),
        (one_control("-u^2", sense="max"), "u = min(1, max(0, lambda_x/2))"),
        (one_control("u^3/3"), "u = min(1, sqrt(max(0, -lambda_x)))"),
        (one_control("x*u^2"), "wherever 2*x is positive"),
        (one_control("x*u"), "switching function. u is 0 where it is positive, and 1 where"),
        (one_control("x*u", sense="max"), "u is 1 where it is positive, and 0 where"),
        (one_control("-u^2", (1, 3)), "sigma_u = lambda_x - 4"),
        (one_control("sqrt(u)", (0, 4)), "sigma_u = 1/2 + lambda_x"),
        (one_control("u^2", sense="max"), "not strictly concave"),
        (one_control("u^3", (-1, 1)), "at a bound or at a zero"),
        (one_control("abs(u - 0.5)"), "has a corner or a jump"),
        (one_control("u^2 + step(x - 2)"), "the costates jump"),
        (PROBLEMS["shah-concave"], "sigma_u2 = C*(lambda_H - lambda_C) - W5"),
        (PROBLEMS["lockdown-budget"], "It is never negative"),
        (PROBLEMS["brachistochrone"], "H(T) = 0"),
        (one_control("u^2", terminal="t*x").replace(horizon=[1, 2]), "H(T) = -x(T)"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_kind_of_law(problem, expected):
    assert expected in " ".join(hcvopt.explain(problem).split())


def epidemic(dynamics, new_infections, **values):
    return Problem(
        horizon=1,
        states=dict.fromkeys(dynamics, 1),
        parameters=values,
        dynamics=dynamics,
        epidemic={
            "infected": [x for x in dynamics if x[0] != "S"],
            "new_infections": new_infections,
        },
    )


HOST_AND_VECTOR = epidemic(
    {"S1": "1 - S1/2 - a*S1*W", "I": "a*S1*W - 2*I", "S2": "3 - S2 - b*S2*I", "W": "b*S2*I - W"},
    {"I": "a*S1*W", "W": "b*S2*I"},
    a=0.7,
    b=1.9,
)
RELAPSING = epidemic(
    {"S": "-a*S*I", "I": "a*S*I + b*L - 3*I", "L": "I - (b + 1)*L"}, {"I": "a*S*I"}, a=2, b=0.3
)


@pytest.mark.parametrize(
    "problem",
    [
        HOST_AND_VECTOR,
        RELAPSING,
        *(PROBLEMS[n] for n in PAPERS if "shah" not in n),
    ],
)
def test_r0_in_closed_form_matches_the_number(problem):
    levels = dict.fromkeys(problem.controls, 0.3)
    numbers, printed = next_generation(problem, levels), equations(problem)
    exits = {name: text for name, text in printed.items() if re.fullmatch(r"[kd]_\d+", name)}
    solved = [x for x in problem.states if x in printed]
    named = problem.replace(definitions={**problem.definitions, **exits})
    function = compiled(named, [printed["R0"], *(printed[x] for x in solved)])
    values = function(0, numbers.disease_free.to_numpy(), list(levels.values()), [])
    assert values == pytest.approx([numbers.r0, *numbers.disease_free[solved]], rel=1e-7)
    order = list(problem.epidemic["infected"])
    for name, matrix in (("F", numbers.F.loc[order, order]), ("V", numbers.V.loc[order, order])):
        size = range(1, len(matrix) + 1)
        entries = [printed.get(f"{name}_{i}{j}", "0") for i in size for j in size]
        if name in printed:
            entries = re.sub(r"[][]", "", printed[name]).split(",")
        values = compiled(named, entries)(
            0, numbers.disease_free.to_numpy(), [*levels.values()], []
        )
        assert values == pytest.approx(matrix.to_numpy().ravel(), rel=1e-9)


@pytest.mark.parametrize(("births", "vaccination"), [("0", "u"), ("0", "jabs"), ("mu", "0")])
def test_no_disease_free_state_is_derived_by_dividing_by_zero(births, vaccination):
    closed = Problem(
        horizon=1,
        states={"S": 0.99, "I": 0.01},
        parameters={"mu": 0},
        controls={"u": [0, 1]},
        definitions={"jabs": "u/2"},
        dynamics={"S": f"-2*S*I - ({births} + {vaccination})*S", "I": "2*S*I - (1 + mu + jabs)*I"},
        epidemic={"infected": ["I"], "new_infections": {"I": "2*S*I"}},
    )
    text = hcvopt.explain(closed)
    assert "S = 0" not in text
    assert "take S at that state" in text
    assert "R0 is 2." in text


def test_what_has_no_r0_or_no_closed_form_says_so():
    assert "No disease-free equilibrium exists" in hcvopt.explain(PROBLEMS["shah"])
    new = {"A": "S*(A + 2*B)", "B": "S*(B + 3*C)", "C": "S*(C + 5*A)"}
    ring = epidemic({"S": "1 - S"} | {x: f"{rate} - {x}" for x, rate in new.items()}, new)
    assert "no short closed form" in hcvopt.explain(ring)


def test_the_derivation_takes_no_name_that_is_the_users():
    names = ["H", "T", "t", "lambda_H", "J"]
    problem = Problem(
        horizon=1,
        states=dict.fromkeys(names, 1),
        dynamics=dict.fromkeys(names, "t"),
        objective={"running": "H"},
    )
    printed = equations(problem)
    assert printed["dpsi_H/dtime"] == "-1"
    assert printed["psi_T(t_f)"] == "0"


AWKWARD = Problem(
    name="a_b",
    description=r"50% of $5 & #1 {x} ~^ \input{missing} \end{document} <é> ß 感染 β² "
    + "\u0301\n\n",
    horizon=1,
    states={"_": 1, "β̂": 1, "感染": 1, "a_b_c_d_": 1, "k1": 1, "k_1": 1, "ο": 1},
    dynamics={
        "_": "k1^2",
        "β̂": "_^2",
        "感染": "β̂",
        "a_b_c_d_": "感染^k_1",
        "k1": "ο",
        "k_1": "0",
        "ο": "1",
    },
    objective={"running": "a_b_c_d_^2"},
)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs TeX")
@pytest.mark.parametrize(
    "problem",
    [
        AWKWARD,
        HOST_AND_VECTOR,
        *map(PROBLEMS.get, ["functions", "abdullahi", "sunday", "shah", "lockdown-budget"]),
    ],
)
def test_the_latex_compiles_and_fits_the_page(problem, tmp_path):
    (tmp_path / "a.tex").write_text(hcvopt.explain(problem, latex=True), "ascii")
    command = [
        "pdflatex",
        "-halt-on-error",
        "-interaction=nonstopmode",
        "-no-shell-escape",
        "a.tex",
    ]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout
    assert "Overfull" not in done.stdout


def test_latex_keeps_text_as_text_and_names_apart():
    latex = hcvopt.explain(AWKWARD, latex=True)
    assert r"50\% of \$5 \& \#1" in latex
    assert r"\input" not in latex
    assert "k_{1}" in latex
    assert r"\text{k\_1}" in latex


def test_pasted_subscripts_stay_subscripts():
    pasted = Problem(horizon=1, states={"βₑ": 1, "k₁₂": 1}, dynamics={"βₑ": "k₁₂", "k₁₂": "1"})
    latex = hcvopt.explain(pasted, latex=True)
    assert r"\beta_{e}" in latex
    assert "k_{12}" in latex


def test_huge_powers_and_formulas_do_not_hang():
    assert "dH/du" in hcvopt.explain(one_control("u^2 + x*(3*x)^999999999 + x/9^9^9"))
    doubling = {f"d{i}": f"d{i + 1}*sin(d{i + 1})" for i in range(40)} | {"d40": "u*x"}
    problem = one_control("u").replace(definitions=doubling, objective={"running": "d0"})
    with pytest.raises(ProblemError, match="limit"):
        hcvopt.explain(problem)


@pytest.mark.parametrize("running", ["x/0", "x^(0/0)", "u + log(0)", "sqrt(-1)*x"])
def test_an_undefined_formula_is_refused(running):
    with pytest.raises(ProblemError, match=r"objective\.running"):
        hcvopt.explain(one_control(running))


def test_without_sympy_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "sympy", None)
    with pytest.raises(ProblemError, match="pip install sympy"):
        hcvopt.explain(AWKWARD)

"""The papers' reference figures and findings."""

import warnings
from functools import cache

import numpy as np
import pytest
from pytest import approx

import hcvopt

PAPERS = ("tresna", "shah", "sunday", "abdullahi", "moneim")


@cache
def redone(paper):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*not monotone")
        return hcvopt.reproduce(paper)


def table(paper, name):
    return redone(paper).tables[name]


def claim(paper, start):
    claims = redone(paper).claims
    (row,) = claims[claims["claim"].str.startswith(start)].itertuples()
    return row


@pytest.mark.parametrize("name", [*PAPERS, "shah-concave", "sunday-vital"])
def test_every_value_and_equation_has_a_source_and_every_name_a_meaning_and_unit(name):
    problem = hcvopt.load(name)
    sections = ["states", "parameters", "controls", "definitions", "dynamics"]
    sections += ["strategies", "scenarios"]
    places = {f"{section}.{key}" for section in sections for key in getattr(problem, section)}
    assert places | {"horizon", "objective.running"} <= set(problem.sources)
    assert all("printed" in s for s in problem.sources.values() if s["status"] == "corrected")
    names = {*problem.states, *problem.parameters, *problem.controls}
    assert names <= set(problem.meanings) & set(problem.units)
    posed = name.startswith(("tresna", "shah"))
    assert (problem.sources["objective.running"]["status"] != "extension") == posed
    assert ("extension" not in problem.description) == posed
    assert problem.citation


@pytest.mark.parametrize(
    ("paper", "contradicted", "confirmed"),
    [
        ("tresna", ["(7)-(11)", "3.4", "3.4", "3.4"], 12),
        ("shah", ["3", "3", "4.1", "4.2", "5", "5", "5", "5", "5"], 3),
        ("sunday", ["(20)", "Fig. 4.3c"], 8),
        ("abdullahi", ["(1)", "Table 4", "Table 4", "Table 4", "Table 5"], 4),
        ("moneim", ["Lemma 2"], 11),
    ],
)
def test_verdicts(paper, contradicted, confirmed):
    claims = redone(paper).claims
    assert list(claims.loc[claims["verdict"] == "contradicted", "where"]) == contradicted
    assert (claims["verdict"] == "confirmed").sum() == confirmed


def test_tresna_thresholds_and_course():
    problem = hcvopt.load("tresna")
    assert [hcvopt.r0(problem, "full"), hcvopt.r0(problem)] == approx([16.530349, 36.467236], 1e-7)
    endemic = table("tresna", "equilibria").iloc[-1]
    expected = [13.443287, 9.302032, 172.604367, 173.913043, 159.420290]
    assert list(endemic[list("SIRUE")]) == approx(expected, abs=1e-6)
    assert endemic["stability"] == "stable"
    end = table("tresna", "figure-2").loc["model (1)-(5)", 100]
    assert list(end) == approx([11.698308, 9.335178, 100.833300, 119.795690, 80.047272], abs=2e-6)
    objectives = table("tresna", "optimum-objectives")["objective"]
    assert list(objectives[["none", "full"]]) == approx([9349.216052, 9138.464972], rel=1e-8)


def test_tresna_costate_slips():
    right = {state: claim("tresna", f"Costate of {state}").holds for state in "SIUE"}
    assert right == {"S": True, "I": True, "U": False, "E": False}
    assert not claim("tresna", "Costate of R, first").holds


@pytest.mark.parametrize(
    ("state", "expected"),
    [
        ("I", {"Lambda": 0.99, "r": -0.93, "zeta": -0.93, "mu_H": -0.73}),
        ("U", {"lambda1": 1.00, "mu": -0.97, "eta": -0.74}),
    ],
)
def test_tresna_prcc(state, expected):
    found = table("tresna", f"prcc-{state}")["prcc"]
    for name, value in expected.items():
        # Rounding, and three standard errors of the gap between two studies of 5,000 samples.
        assert found[name] == approx(value, abs=0.005 + 3 * (1 - value**2) * np.sqrt(2 / 5000))
    assert claim("tresna", f"Signs of PRCC on {state}").verdict == "confirmed"


def test_tresna_r_dominates_only_with_other_ranges():
    row = claim("tresna", "Dominant on I")
    assert (row.verdict, row.holds) == ("depends on omitted values", False)


def test_shah():
    problem = hcvopt.load("shah")
    assert hcvopt.r0(problem, disease_free={"S": "B/mu"}) == approx(0.779232, abs=1e-6)
    assert list(table("shah", "equilibria")["kind"]) == ["endemic"]
    assert table("shah", "optimum-objectives").loc["none"].item() == approx(521.061441, rel=1e-8)
    weights = table("shah", "weights")["objective"]
    assert list(weights[["W4 < W5", "W4 > W5"]]) == approx([379.3064, 397.6949], rel=2e-6)
    assert list(table("shah", "figure-2").index.unique("case")) == ["R0 = 0.78", "R0 = 1.56"]
    assert claim("shah", "Control law: mean u1 and u2 with + W5").holds


def test_sunday():
    assert hcvopt.r0(hcvopt.load("sunday")) == approx(0.305835, abs=1e-6)
    totals = table("sunday", "totals").loc["high-contact", 30]
    assert list(totals) == approx([0.876724, 0.000322429, 0.011686124, 0.111267], rel=5e-6)
    assert claim("sunday", "R0").holds and claim("sunday", "Endemic point").holds


def test_abdullahi_strategies():
    expected = {
        "none": (1.584979336e9, 9.179150014e4, "frontier", np.nan),
        "B": (1.734305142e9, 1.125834288e9, "frontier", 7.539),
        "A": (1.760842967e9, 2.177059259e9, "extendedly dominated", np.nan),
        "C": (1.781842757e9, 1.930383164e12, "dominated", np.nan),
        "D": (1.784267728e9, 2.698558128e9, "frontier", 31.48),
        "E": (1.801772327e9, 1.025781001e12, "frontier", 58446),
    }
    found = table("abdullahi", "icer")
    for name, (effect, cost, status, ratio) in expected.items():
        assert list(found.loc[name, ["effect", "cost"]]) == approx([effect, cost], rel=2e-9)
        assert found.loc[name, "status"] == status
        assert found.loc[name, "icer"] == approx(ratio, rel=2e-4, nan_ok=True)
    assert found.loc["E", "verdict"] == "not cost-effective"


def test_abdullahi_as_printed():
    printed = table("abdullahi", "printed-icer")
    assert list(printed.index[printed["status"] == "dominated"]) == ["A", "C"]
    assert list(printed.loc[list("BDE"), "icer"]) == approx([np.nan, 47.1, 7487], 1e-3, nan_ok=True)
    assert list(printed.loc[list("BD"), "ratio_to_row_above"].round()) == [-74, -33055]
    assert claim("abdullahi", "Fewest QALYs").computed == "at most 2.83e+09"


def test_abdullahi_optimum_has_the_best_net_benefit():
    ranked = table("abdullahi", "extension-icer").set_index("strategy")
    assert list(ranked.index[ranked["optimal"]]) == ["optimal"]
    assert ranked.loc["optimal", "net_benefit"] == approx(2.287482929e13, rel=2e-6)


@pytest.mark.parametrize(
    ("scenario", "numbers", "limit"),
    [
        ("dying-out", [0.8, 0.6], [1e6, 0, 0]),
        ("only-4a", [20, 10], [50000, 950000, 0]),
        ("coexistence", [10, 20], [50000, 633333.3, 316666.7]),
    ],
)
def test_moneim_studies(scenario, numbers, limit):
    problem = hcvopt.load("moneim")
    problem = problem.with_values(horizon=6000, **problem.scenarios[scenario])
    assert list(hcvopt.next_generation(problem).strains) == approx(numbers)
    assert list(hcvopt.simulate(problem).states.iloc[-1]) == approx(limit, abs=0.1)
    stable = hcvopt.equilibria(problem).query("stability == 'stable'")
    assert stable[["S", "I1", "I2"]].to_numpy() == approx(np.array([limit]), abs=0.1)


def test_moneim_p2_is_stable_whenever_its_strain_is_the_fitter_and_above_threshold():
    stability = table("moneim", "stability")["P2"]
    assert stability[2, 0.5] == "stable"
    assert all((word == "stable") == (one > max(1, two)) for (one, two), word in stability.items())


def test_an_unknown_paper():
    with pytest.raises(hcvopt.ProblemError, match="Did you mean 'tresna'"):
        hcvopt.reproduce("tresner")

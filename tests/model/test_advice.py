"""Advice is tested by following it."""

import re

import pytest

import hcvopt
from hcvopt import ModelWarning, Problem, ProblemError

FILE = """horizon = 1
[states]
x = 0
[parameters]
a = 2
b = 3
k = {}
[dynamics]
x = "k + 0*a*b"
"""


def load(tmp_path, text):
    (tmp_path / "model.toml").write_text(text, "utf-8")
    return hcvopt.load(tmp_path / "model.toml")


@pytest.mark.parametrize("quote", ['"', ""])
@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("3.5%", 0.035),
        ("a*(1 - 12 %)", 1.76),
        ("£12000", 12000),
        ("US$12,000.50", 12000.5),
        ("40 €", 40),
        ("£1.2 million", 1.2e6),
        ("0.085 per year", 0.085),
        ("5 per 1,000 per year", 0.005),
        ("3.5% a year", 0.035),
        ("12 weeks", 12),
        ("IF(a > 2, 10, 20)", 20),
        ("IF(a >= 2, 10, 20)", 10),
        ("if(a < b - 1, 10, IF(a <= 2, 20, 30))", 20),
        ("2*SUM(a, b, 1)", 12),
        ("=SUM(a; b)/AVERAGE(a, b)", 2),
        ("SUM(a)", 2),
        ("MIN(a, b) + POWER(a, 3) + LOG(100)", 12),
    ],
)
def test_advice_works_when_followed(tmp_path, typed, meant, quote):
    with pytest.raises(ProblemError, match=r"line 7: parameters\.k") as error:
        load(tmp_path, FILE.format(quote + typed + quote))
    advice = re.search(r'Write (?:k = (.*)|(".*")\.)$', str(error.value), re.M)
    mended = load(tmp_path, FILE.format(advice[1] or advice[2]))
    assert mended.parameters["k"] == pytest.approx(meant)


def test_advice_reaches_into_brackets(tmp_path):
    with pytest.raises(ProblemError, match=re.escape("Write u = [0, 0.05]")):
        load(tmp_path, FILE.format(1) + "[controls]\nu = [0, 5%]")
    with pytest.raises(ProblemError, match="without thousands separators"):
        load(tmp_path, FILE.format(1) + "[inputs]\nw = { times = [0, 1], values = [1,000] }")


def model(rate="-x", **sections):
    return Problem(**{"horizon": 1, "states": {"x": 1}, "dynamics": {"x": rate}} | sections)


@pytest.mark.parametrize("rate", ["min(x, 10,000)", "max(1,250,000*x, x)", "min(x, 0,5)"])
def test_a_comma_within_a_number_is_doubted(rate):
    for _ in range(2):  # The second finds its graph ready.
        with pytest.warns(ModelWarning, match=r"dynamics\.x, column .* thousands separators"):
            model(rate)
    with pytest.warns(ModelWarning, match="thousands separators"):
        model().graph.lower(rate)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rate", ["max(1,100*x)", "min(x, 10, 500*x)", "min(x,1,2*x)"])
def test_a_comma_between_arguments_is_not(rate):
    assert not model(rate).graph.doubts


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"horizon": [2025, 2055]}, "write start_time = 2025 and horizon = 2055"),
        ({"economics": {"discount": 3.5}}, "For 3.5%, write 0.035"),
        ({"economics": {"discount": "r"}, "parameters": {"r": 3}}, "For 3%, write 0.03"),
        ({"states": {"x": -1}, "epidemic": {"infected": "x"}}, "states.x: starts at -1"),
    ],
)
def test_likely_mistakes_are_warned_of(sections, message):
    with pytest.warns(ModelWarning, match=message):
        model(**sections)


def test_a_copy_is_doubted_too():
    with pytest.warns(ModelWarning, match="350% for each unit of time"):
        model().replace(economics={"discount": 3.5})

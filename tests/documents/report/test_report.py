import base64
import re
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import pytest

import hcvopt
from hcvopt import ProblemError
from hcvopt.cli import main
from hcvopt.io.quantities import number
from tests.models import CASES


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.blocks, self.text = set(), [], [], ""
        self.feed(path.read_text("utf-8"))
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += f" {data}"
        if self.lasttag == "pre" and data.strip():
            self.blocks.append(data)

    def number_after(self, words):
        found = re.search(rf"{re.escape(words)} (-?[\d.,]*\d)", self.text)
        return float(found[1].replace(",", ""))


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    paper, markup = hcvopt.load("tresna"), "</pre></title><script>alert(1)</script> & <i>"
    problem = paper.with_values(C=2).replace(
        name=f"../{markup}",
        description=markup,
        citation=markup,
        meanings={"S": markup, "B": markup},
        strategies={markup: {"u": 1}},
    )
    path = tmp_path_factory.mktemp("report") / "page.html"
    assert hcvopt.report(problem, path, periods=[50.0]) is True
    return problem, path, Page(path)


def test_the_page_gives_the_librarys_numbers(written):
    problem, _, page = written
    best = hcvopt.solve(problem, periods=2)
    idle, constant = hcvopt.simulate(problem).objective, hcvopt.solve(problem, periods=1).objective
    figures = " ".join(map(number, (best.objective, constant, idle)))
    assert f"best constant policy no intervention objective {figures}" in page.text
    gain = page.number_after("lowers the objective by")
    assert gain == pytest.approx(idle - best.objective, rel=5e-4)
    assert page.number_after("R0 is") == pytest.approx(hcvopt.r0(problem), rel=1e-3)
    elasticity = best.gradient["B"] / best.objective
    assert page.number_after("meaning B 1") == pytest.approx(elasticity, rel=5e-3)
    for part in ("C 2 changed", "D 5 assumed", "The weights are not printed", "casadi 3."):
        assert part in page.text


def test_the_page_stands_alone_and_text_stays_text(written):
    problem, _, page = written
    assert page.tags.isdisjoint({"script", "i", "link", "iframe"})
    assert problem.description in page.text
    images = [link for link in page.links if not link.startswith("#")]
    assert images
    for image in images:
        svg = ElementTree.fromstring(
            base64.b64decode(image.removeprefix("data:image/svg+xml;base64,"))
        )
        assert not any(node.tag.endswith("script") for node in svg.iter())


def test_the_recipe_on_the_page_repeats_it(written, tmp_path, monkeypatch):
    problem, _, page = written
    command, source = page.blocks
    monkeypatch.chdir(tmp_path)
    Path("problem.toml").write_text(source, "utf-8")
    assert hcvopt.load("problem.toml") == problem
    with pytest.raises(SystemExit, match=r"^0$"):
        main(command.split()[1:])
    (again,) = tmp_path.glob("*.html")
    assert Page(again).text == page.text


def test_a_page_is_not_overwritten_unasked(written):
    problem, path, _ = written
    with pytest.raises(ProblemError, match="already exists"):
        hcvopt.report(problem, path)


def test_a_failure_is_on_the_page_and_in_the_status(tmp_path):
    path = tmp_path / "page.html"
    problem = hcvopt.load(CASES / "capped-prevalence.toml").with_values(I=0.2)
    assert hcvopt.report(problem, path) is False
    assert "I <= 0.1" in Page(path).text.partition("Appendix")[0]
    assert "What to do" not in Page(path).text


def test_a_model_without_an_objective_or_an_r0_is_still_reported(tmp_path):
    problem = hcvopt.load("shah").replace(objective={})
    assert hcvopt.report(problem, tmp_path / "page.html") is True
    text = Page(tmp_path / "page.html").text
    for part in ("simulated, not optimised", "R0 cannot be given", "W1: no expression uses it"):
        assert part in text

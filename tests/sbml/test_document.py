import gzip
import sys

import pytest

import hcvopt
from hcvopt.sbml import document as limits
from tests.sbml import writing as w

GOOD = w.document(*w.DECAY, name="Décès")
PACKAGE = 'xmlns:{0}="http://www.sbml.org/sbml/level3/version1/{0}/version1" {0}:required="{1}"'
FAST = w.reaction("quick", "A ->", "k", fast=True)


def with_rate(mathml):
    return w.document(w.variable("x", 1), w.rate("x", mathml))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "not XML"),
        ("S = 990", "not XML"),
        ("<!DOCTYPE html><html></html>", "a web page"),
        ("<sedML/>", "not SBML: it starts with <sedML>"),
        (gzip.compress(GOOD.encode()), "an archive"),
        (GOOD[: len(GOOD) // 2], "cut off"),
        (GOOD.replace("</model>", "</mode>"), "not valid XML: mismatched tag"),
        (GOOD.replace('level="3"', 'level="1"'), "level '1' is not supported"),
        (GOOD.replace('value="0.5"', 'value="0,5"'), "line 3: not valid SBML"),
        (GOOD.replace("listOfReactions", "listOfReaction"), "not valid SBML"),
        (with_rate("<cn>1,5</cn>"), "'1,5' is not a number"),
        (with_rate('<cn type="integer">1.5</cn>'), "not a number of the type 'integer'"),
        (with_rate('<cn type="integer" base="16">10</cn>'), "a base other than 10"),
        (with_rate("<apply><gcd/><cn>1</cn></apply>"), "not valid SBML.*gcd"),
        (with_rate("<apply><abs/>" * 500 + "<cn>1</cn>" + "</apply>" * 500), "limit of 200 levels"),
        (with_rate("<apply><abs/>" * 150 + "<cn>1</cn>" + "</apply>" * 150), "limit of 90 levels"),
        (with_rate(f"<apply><plus/>{'<cn>1</cn>' * 20_000}</apply>"), "limit of 10,000 elements"),
        (w.document(*w.DECAY, w.tag("algebraicRule", w.math("A - 1"))), "the algebraic rule"),
        (w.document(*w.DECAY[:3], FAST, level=(3, 1)), "the fast reaction 'quick'"),
        (w.document(*w.DECAY, root=PACKAGE.format("comp", "true")), "required package 'comp'"),
        (w.document(*w.DECAY, root=PACKAGE.format("novel", "true")), "required package 'novel'"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) and value[:1].isalpha() else "file",
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, content, message):
    (tmp_path / "bad.xml").write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(hcvopt.ProblemError, match=f"bad.xml.*{message}"):
        hcvopt.read_sbml(tmp_path / "bad.xml")


def test_a_file_past_the_limit_is_refused(tmp_path):
    (tmp_path / "big.xml").write_text(GOOD + " " * limits.MAX_BYTES, "utf-8")
    with pytest.raises(hcvopt.ProblemError, match="larger than the limit of 20 MB"):
        hcvopt.read_sbml(tmp_path / "big.xml")


@pytest.mark.parametrize(
    "doctype", ['[<!ENTITY e SYSTEM "{}">]', 'SYSTEM "{}"', '[<!ENTITY e "text">]']
)
def test_an_entity_is_never_expanded(tmp_path, doctype):
    (tmp_path / "other.txt").write_text("text")
    declared = f"<!DOCTYPE sbml {doctype.format((tmp_path / 'other.txt').as_uri())}>\n<sbml"
    text = w.document(*w.DECAY, head=w.tag("notes", "&e;")).replace("<sbml", declared)
    (tmp_path / "model.xml").write_text(text)
    with pytest.raises(hcvopt.ProblemError, match=r"line 2: .*entities, which are never expanded"):
        hcvopt.read_sbml(tmp_path / "model.xml")


@pytest.mark.parametrize(
    "content",
    [
        GOOD.encode("utf-8-sig"),
        GOOD.replace("UTF-8", "UTF-16").encode("utf-16"),
        GOOD.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
        ("\n " + GOOD).replace("\n", "\r\n").encode(),
        GOOD.partition("\n")[2].encode(),
    ],
    ids=["mark", "utf-16", "latin-1", "windows", "undeclared"],
)
def test_a_file_is_read_however_it_was_saved(tmp_path, read, content):
    (tmp_path / "saved.xml").write_bytes(content)
    assert hcvopt.read_sbml(tmp_path / "saved.xml", 2) == read(*w.DECAY, name="Décès")


@pytest.mark.parametrize("package", ["layout", "novel"])
def test_a_package_that_is_not_required_is_passed_over(read, package):
    assert read(*w.DECAY, root=PACKAGE.format(package, "false")) == read(*w.DECAY)


def test_the_title_notes_and_citation_are_kept(read):
    notes = '<p xmlns="http://www.w3.org/1999/xhtml">A <b>small</b>\n model &amp; more</p>'
    annotation = """<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"
        xmlns:bqmodel="http://biomodels.net/model-qualifiers/"><rdf:Description rdf:about="#m">
        <bqmodel:isDescribedBy><rdf:Bag><rdf:li rdf:resource="urn:example:paper"/></rdf:Bag>
        </bqmodel:isDescribedBy></rdf:Description></rdf:RDF>"""
    head = w.tag("notes", notes) + w.tag("annotation", annotation)
    problem = read(*w.DECAY, head=head, metaid="m", name="Decay&#10;[states]&#x9b;&#x202e;")
    texts = problem.name, problem.description, problem.citation
    assert texts == ("Decay [states]", "A small model & more", "urn:example:paper")


def test_without_libsbml_the_error_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(hcvopt.ProblemError, match=r"pip install 'hcvopt\[sbml\]'"):
        hcvopt.read_sbml("model.xml")

import random
import re
import tomllib
import warnings
from importlib.resources import files

import pytest

import hcvopt
from hcvopt import ModelWarning, ProblemError
from hcvopt.model import registry
from hcvopt.model.files import MAX_BYTES, read_schedule
from hcvopt.model.toml import as_toml, parse_toml

CLEAN = """\
description = "Café"
horizon = 10

[states]
S = 9
I = 1

[parameters]
"β" = 0.002
gamma = 0.25

[controls]
u = [-inf, 1]

[dynamics]
S = "-β*(1 - u)*S*I"
I = "β*(1 - u)*S*I - gamma*I"

[constraints]
path = [
    "I <= 5",
    "S >= 0",
]
"""
PRICED = """\
horizon = 2
states = { x = 0 }
dynamics = { x = "price" }
inputs.price = { file = "prices.csv" }
"""


@pytest.fixture
def load(tmp_path):
    def saved(content):
        path = tmp_path / "model.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return hcvopt.load(path)

    return saved


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(load, encoding, newline):
    assert load(CLEAN.replace("\n", newline).encode(encoding)) == load(CLEAN)


def test_a_code_page_is_read_and_named(load):
    plain = CLEAN.replace("β", "beta")
    with pytest.warns(ModelWarning, match="cp1252, which gives 'Café'"):
        legacy = load(plain.encode("cp1252"))
    assert legacy == load(plain)


@pytest.mark.parametrize(
    ("clean", "pasted"),
    [
        ('"β" =', "β ="),
        ("0.002", "2×10⁻³"),
        ("0.25", "1/4"),
        ("0.25", ".25"),
        ("-inf", "−∞"),
        ("S = 9", "S\u00a0=\u00a09"),
        ('"Café"', "“Café”"),
        ("Café", "Cafe\u0301"),
        (CLEAN, f"```toml\n{CLEAN}```\n"),
    ],
)
def test_what_is_pasted(load, clean, pasted):
    assert load(CLEAN.replace(clean, pasted)) == load(CLEAN)


@pytest.mark.parametrize(
    ("clean", "wrong", "message"),
    [
        ("- gamma*I", "- gama*I", "line 17: dynamics.I, column 17: 'gama' is not defined. Did"),
        (
            "[parameters]",
            "[parameter]",
            "line 8: parameter: unknown key. Did you mean 'parameters'",
        ),
        ("I = 1", "I = 1\nS = 2", "line 7: states.S: this name is used twice, also on line 5"),
        ("I = 1", "I = 1\nR = 0", "line 7: states.R: this state has no equation"),
        ("0.25", "nan", "line 10: parameters.gamma: NaN"),
        ("0.25", "0,25", "line 10: parameters.gamma: write numbers with a decimal point"),
        ("0.25", "2*β", "line 10: parameters.gamma: expected a number, or else a formula"),
        ("[-inf, 1]", "[1, 0]", "line 13: controls.u: the bounds are reversed"),
        ('S = "-', 'dS/dt = "-', "name the state alone: S = ..."),
        ('gamma*I"', "gamma*I", "line 17: dynamics.I: a quotation mark is missing"),
        ("S >= 0", "2S >= 0", "line 22: constraints.path[2], column 2: an operator is missing"),
        ("horizon = 10\n\n[states]", "[states]\nhorizon = 10", "above the first [section]"),
        ("0.25", "[" * 5000, "nested deeper than the limit"),
    ],
)
def test_mistakes_name_file_line_and_key(load, tmp_path, clean, wrong, message):
    with pytest.raises(ProblemError, match=re.escape(message)) as caught:
        load(CLEAN.replace(clean, wrong))
    assert str(caught.value).startswith(str(tmp_path / "model.toml"))


def test_a_warning_names_its_line(load):
    with pytest.warns(ModelWarning, match=r"model.toml, line 11: parameters.mu: no expression"):
        load(CLEAN.replace("gamma = 0.25", "gamma = 0.25\nmu = 1"))


def test_files_that_cannot_be_read(load, tmp_path):
    with pytest.raises(ProblemError, match="larger than the limit"):
        load(b"#" * (MAX_BYTES + 1))
    with pytest.raises(ProblemError, match=r"no such file. Did you mean 'model.toml'"):
        hcvopt.load(tmp_path / "modle.toml")
    with pytest.raises(ProblemError, match="cannot be read"):
        hcvopt.load(tmp_path)
    with pytest.raises(ProblemError, match="Did you mean 'tresna'"):
        hcvopt.load("Tresna")


def test_an_input_comes_from_a_table_beside_the_file(load, tmp_path):
    (tmp_path / "prices.csv").write_text("Prices\n\nTime;Price\n0;1.200,5 €\n2;3,5 €\n", "utf-16")
    assert load(PRICED).inputs["price"]["values"] == (1200.5, 3.5)
    (tmp_path / "prices.csv").write_text("time,price\n0,1\n2,\n")
    with pytest.raises(ProblemError, match=r"line 4: inputs.price.file: .*row 3, column 'price'"):
        load(PRICED)


def test_a_schedule_keeps_controls_and_refuses_strays(tmp_path):
    problem, path = hcvopt.load("tresna"), tmp_path / "plan.csv"
    path.write_text("T,U,remark\n0,1,start\n50,0.5,ease\n")
    assert read_schedule(path, problem).to_dict() == {"u": {0: 1, 50: 0.5}}
    path.write_text("time,u,vv\n0,1,1\n")
    with pytest.raises(ProblemError, match=r"'vv' is not a control. Did you mean 'v'"):
        read_schedule(path, problem)


@pytest.mark.parametrize("name", registry.names())
def test_shipped_problems_are_strict_toml_and_can_be_written_back(name):
    text = files("hcvopt_problems").joinpath(f"{name}.toml").read_text("utf-8")
    assert parse_toml(text, name)[0] == tomllib.loads(text)
    with warnings.catch_warnings(action="error"):
        sections = hcvopt.load(name).to_dict()
    assert tomllib.loads(as_toml(sections)) == sections


def test_any_text_survives_being_written(load):
    problem = load(CLEAN).replace(
        description='“a” "b" \\ \n\x7f\x01 😀 # [c]', strategies={"a.b = 1": {"u": 1e-300}, "": {}}
    )
    assert load(as_toml(problem.to_dict())) == problem


def test_users_register_their_own_problems(load, tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    hcvopt.register("mine", load(CLEAN))
    assert hcvopt.load("mine").states == {"S": 9, "I": 1}
    for name, message in {"mine": "replace=True", "tresna": "shipped", "a/b": "cannot"}.items():
        with pytest.raises(ProblemError, match=message):
            hcvopt.register(name, load(CLEAN))
    monkeypatch.setenv("HCVOPT_PATH", str(tmp_path))
    assert {"mine", "model", "tresna"} <= set(registry.names())
    assert hcvopt.load("model") == load(CLEAN)


@pytest.mark.filterwarnings("ignore::hcvopt.ModelWarning")
def test_fuzzed_files_raise_only_problem_error(load, tmp_path):
    generator = random.Random(0)
    (tmp_path / "prices.csv").write_text("time,price\n0,1\n")
    pieces = [bytes([byte]) for byte in b"\"'[]{}=,.#\\\n\r\0\xff\xe9-e9 "]
    pieces += [text.encode() for text in ('"""', "[[", "“", "’", "inf", "1979-05-27", "\\u0000")]
    refused = 0
    for _ in range(1500):
        data = bytearray(generator.choice([CLEAN, PRICED]).encode())
        for _ in range(generator.randint(1, 3)):
            at = generator.randrange(len(data))
            data[at : at + generator.choice([0, 1, 9])] = generator.choice(pieces)
        try:
            load(bytes(data))
        except ProblemError as error:
            assert "model.toml" in str(error)
            refused += 1
    assert 1000 < refused < 1500

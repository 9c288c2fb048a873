import re

import pytest

import hcvopt
from hcvopt.cli import main

PLAN = hcvopt.Problem(
    start_time=2025,
    horizon=2035,
    periods=5,
    indices={"age": ["young", "65+"]},
    states={"S[age]": "N*(1 - cover)", "I[age]": 1},
    parameters={"N": 100, "days": 4, "gamma": "1/days"},
    decisions={"cover": [0, 1]},
    controls={"u": [0, 1]},
    flows={
        "infection": {"from": "S", "to": "I", "rate": "sum(I)/N"},
        "cure": {"from": "I", "rate": "gamma + u"},
    },
    objective={"running": "sum(I) + u^2", "terminal": "7*cover"},
    constraints={"per_period": "u <= 3*cover", "at": {2030: "I <= 2*initial(I)"}},
)


def test_explain_derives_each_cell_decision_and_date():
    text = " ".join(hcvopt.explain(PLAN).split())
    for line in (
        "dS[65+]/dt = -S[65+]*(I[young] + I[65+])/N",
        "gamma = 1/days",
        "integral(u, t = t_from..t_to) <= 3*cover",
        "I[65+](2030) <= 2*initial(I)[65+]",
        "Delta_lambda_I[65+](2030) = nu_3",
        "dL/dcover = 7 - N*lambda_S[young](2025) - N*lambda_S[65+](2025) - 3*sum(nu_1, periods)",
    ):
        assert line in text
    assert r"\int_{2025}^{T}" in hcvopt.explain(PLAN, latex=True)


def test_a_study_is_explained_in_its_own_words():
    text = " ".join(hcvopt.explain(hcvopt.load("elimination")).split())
    assert "sum(infection*(lambda_U - lambda_S))" in text
    assert "lambda_U[injecting" not in text


def test_the_diagram_has_a_box_for_each_compartment_and_names_each_flow():
    study = hcvopt.load("elimination")
    (panel,) = hcvopt.plot_flows(study).axes
    boxes = [text.get_text().split("[")[0] for text in panel.texts if text.get_bbox_patch()]
    assert boxes == ["S", "U", "D", "T"]
    assert set(study.flows) <= set(re.findall(r"\w+", " ".join(t.get_text() for t in panel.texts)))
    with pytest.raises(hcvopt.ProblemError, match="flows: missing"):
        hcvopt.plot_flows(hcvopt.load("tresna"))


def test_the_command_draws_and_never_overwrites(tmp_path):
    for status in (0, 2):
        with pytest.raises(SystemExit) as stop:
            main(["draw", "elimination", "--out", str(tmp_path / "flows.svg")])
        assert stop.value.code == status
    assert "<svg" in (tmp_path / "flows.svg").read_text("utf-8")

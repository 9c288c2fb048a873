"""hcvopt bench: what it reports, never how fast anything is."""

import json

import pytest

import hcvopt
from hcvopt.solvers.entry import solve
from tests.models import CASES

CAPPED = CASES / "capped-prevalence.toml"


def test_both_methods_are_timed_on_the_problem_as_set(run):
    found = json.loads(run("bench tresna --set C=2 --seconds 0 --json").out)
    expected = hcvopt.solve(hcvopt.load("tresna").with_values(C=2), tol=1e-9).objective
    assert found["failures"] == {}
    for timing in found["sweep"], found["collocation"]:
        assert timing["objective"] == pytest.approx(expected, rel=1e-6)
        assert timing["solves"] == 1
        assert min(timing["first_seconds"], timing["warm_seconds"]) > 0


def test_the_table_has_a_row_for_each_method_and_their_ratio(run):
    header, sweep, collocation, _, ratio = run("bench tresna --seconds 0").out.splitlines()
    assert "first solve" in header and "warm solve" in header
    assert sweep.split()[0] == "sweep" and collocation.split()[0] == "collocation"
    assert float(sweep.split()[1]) == pytest.approx(8864.160325, rel=1e-6)
    assert ratio.endswith("times as fast.")


def test_one_method_can_be_timed_alone(run):
    found = json.loads(run("bench tresna --method sweep --seconds 0.01 --json").out)
    assert found["sweep"]["solves"] >= 1 and found["collocation"] is None


def test_a_path_constraint_is_timed_by_both_methods(run):
    printed = run("bench --seconds 0", CAPPED)
    assert "collocation" in printed.out and "sweep" in printed.out


def test_a_problem_that_neither_method_solves_has_status_1(run, monkeypatch):
    def fail(*arguments):
        raise hcvopt.SolveError("No luck.", "", "not converged")

    monkeypatch.setattr(solve, "solve", fail)
    found = json.loads(run("bench tresna --json", status=1).out)
    assert found["failures"] == {"sweep": "No luck.", "collocation": "No luck."}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("tresna --seconds -1", "--seconds"),
        ("tresna --seconds nan", "--seconds"),
        ("tresna --seconds inf", "--seconds"),
        ("tresna --method swep", "sweep"),
        ("tresna --tol 0", "tol"),
        ("tresnaa", "tresna"),
    ],
)
def test_bad_input_is_refused(run, line, message):
    assert message in run(f"bench {line}", status=2).err

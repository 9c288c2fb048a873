"""Pickles written by release 0.1.0, with stored/write_pickles.py, still load and work."""

import gzip
import pickle
from importlib import import_module
from math import tanh

import pytest

import hcvopt
from hcvopt.moved import MOVED
from tests.models import STORED

PICKLES = pickle.loads(gzip.decompress((STORED / "pickles-0.1.0.gz").read_bytes()))


def released(name):
    return pickle.loads(PICKLES[name])


def test_a_solution_gives_its_tables_and_serves_as_a_start(tmp_path):
    old = released("solution")
    assert old.problem == released("problem")
    new = hcvopt.solve(old.problem, "collocation", start=old)
    assert old.objective == pytest.approx(new.objective, rel=2e-6)
    assert old.gradient.to_dict() == pytest.approx(new.gradient.to_dict(), rel=1e-3)
    assert old.shadow_prices.to_dict() == pytest.approx(new.shadow_prices.to_dict(), abs=1e-3)
    assert old.sample("x", [1.0]).item() == pytest.approx(old.states["x"].iloc[-1])
    assert list(old.arcs["control"].unique()) == ["u"]
    old.save(tmp_path / "old.npz")
    assert hcvopt.Solution.load(tmp_path / "old.npz").costates.equals(old.costates)


def test_a_simulation_can_be_sampled():
    assert released("simulation").sample("x", [0.5]).item() == pytest.approx(0.75)


def test_results_that_hold_solutions():
    check, batch = released("crosscheck"), released("batch")
    assert check.agree
    assert check.sweep.controls["u"].iloc[0] == pytest.approx(-tanh(1), rel=1e-4)
    assert batch["solution"][1].gradient["x"] == pytest.approx(4 * tanh(1), rel=1e-4)


def test_errors():
    failure = released("failure")
    assert (failure.status, failure.last_iterate.converged) == ("unresolved", False)
    assert failure.last_iterate.states["x"].iloc[0] == pytest.approx(1)
    assert isinstance(released("refusal"), hcvopt.ProblemError)


def test_analyses_and_policy_tools():
    assert released("next generation").r0 == pytest.approx(hcvopt.r0(hcvopt.load("tresna")))
    assert released("value function")([2.0])[0] == pytest.approx(4 * tanh(1), rel=2e-6)
    assert released("schedule objective")([0.0, 0.0])[0] == pytest.approx(1.0)


def test_public_functions_and_classes():
    for name, found in released("functions").items():
        assert found is getattr(hcvopt, name)


def test_every_former_module_leads_somewhere():
    for former, present in MOVED.items():
        import_module(present)
        assert not hasattr(import_module(former), "no_such_name")

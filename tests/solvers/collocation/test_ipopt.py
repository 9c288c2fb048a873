"""What IPOPT would do if left to itself."""

import os
import signal
import time

import casadi as ca
import pytest

import hcvopt
from hcvopt.solvers.collocation import ipopt
from tests.models import REGULATOR


def test_an_options_file_in_the_working_folder_is_ignored(tmp_path, monkeypatch, capfd):
    (tmp_path / "ipopt.opt").write_text("max_iter 0\nprint_level 5\noutput_file precious.txt\n")
    (tmp_path / "precious.txt").write_text("kept")
    monkeypatch.chdir(tmp_path)
    assert hcvopt.solve(REGULATOR, "collocation", mesh=23).converged
    assert capfd.readouterr().out == ""
    assert (tmp_path / "precious.txt").read_text() == "kept"


def solver(constraints):
    x = ca.MX.sym("x")
    settings = ipopt.ALWAYS | {"print_level": 0}
    return ipopt.solver_of({"x": x, "f": ca.cosh(x), "g": constraints(x)}, {}, settings)


def test_a_refusal_took_no_iterations():
    refusing = solver(lambda x: ca.log(x))
    outcome = ipopt.run(refusing, {"x0": -1, "lbg": 0, "ubg": 0}, float("inf"), [])
    assert (outcome.failure().status, outcome.iterations) == ("not finite", 0)


@pytest.mark.parametrize(("deadline", "interrupts"), [(0.0, []), (float("inf"), ["Ctrl-C"])])
def test_it_stops_at_its_next_iteration(deadline, interrupts):
    slow = solver(lambda x: x)
    assert ipopt.run(slow, {"x0": 20}, float("inf"), []).iterations > 10
    outcome = ipopt.run(slow, {"x0": 20}, deadline, interrupts)
    assert outcome.failure() and outcome.iterations == 0


def test_every_call_gets_the_one_deadline(monkeypatch):
    deadlines, run = [], ipopt.run
    monkeypatch.setattr(ipopt, "run", lambda *given: deadlines.append(given[2]) or run(*given))
    began = time.monotonic()
    hcvopt.solve(hcvopt.load("shah"), "collocation", 1e-9, time_limit=1000)
    assert len(deadlines) > 1 and len(set(deadlines)) == 1
    assert began <= deadlines[0] - 1000 <= time.monotonic()


@pytest.mark.skipif(os.name == "nt", reason="It sends a POSIX signal.")
def test_ctrl_c_waits_and_is_not_lost():
    before, seen = signal.signal(signal.SIGINT, signal.default_int_handler), []
    try:
        with pytest.raises(KeyboardInterrupt), ipopt.deferred_interrupts() as interrupts:
            signal.raise_signal(signal.SIGINT)
            seen.append(len(interrupts))
        assert seen == [1] and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)

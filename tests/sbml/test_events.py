import numpy as np
import pandas as pd
import pytest

import hcvopt
from tests.sbml import writing as w
from tests.sbml.writing import event, parameter, rate, rule, variable

# x is the integral of p.
BASE = variable("x", 0), variable("p", 1), variable("q", 5), rate("x", "p"), parameter("date", 3)


def course(problem, name="p", times=range(11)):
    return list(hcvopt.simulate(problem, times=times).sample(name))


@pytest.mark.parametrize(
    ("trigger", "initially", "expected"),
    [
        ("time >= 3", True, "11122222222"),
        ("time > 3", True, "11112222222"),
        ("time == date", True, "11122222222"),
        ("2*(time - 1)/4 >= date - 2", True, "11122222222"),
        ("date < time && time < 6", True, "11112222222"),
        ("6 < time && time < date", True, "11111111111"),
        ("(time >= 1 && time < 2) || time >= 5", True, "12222333333"),
        ("time >= 1 && date == 4", True, "11111111111"),
        ("time >= 0", True, "11111111111"),
        ("time > 0", True, "12222222222"),
        ("time >= date - 5", False, "22222222222"),
        ("time < 4", False, "22222222222"),
    ],
)
def test_an_event_fires_whenever_its_trigger_turns_true(read, trigger, initially, expected):
    problem = read(*BASE, event("e", trigger, initially=initially, p="p + 1"), horizon=10)
    assert course(problem) == list(map(int, expected))


def test_events_fire_by_date_and_read_the_values_before_them(read):
    problem = read(
        *(*BASE, variable("day"), rule("day", "time + 1")),
        event("swap", "day >= 7", p="q", q="p"),
        event("first", "time >= date", delay="0", p="10*day"),
        horizon=10,
    )
    assert course(problem, "q", [5, 6]) == [5, 40]
    assert course(problem, "x", [10]) == pytest.approx([3 + 3 * 40 + 4 * 5])
    assert course(problem.with_values(date=1), "x", [10]) == pytest.approx([1 + 5 * 20 + 4 * 5])
    with pytest.raises(hcvopt.ProblemError, match="swap_follows_first"):
        problem.with_values(date=8)


def test_a_batch_moves_dates_and_fails_rows_that_reorder_events(read):
    events = event("on", "time > date", p="0"), event("off", "time > 6", p="2")
    problem = read(*BASE, *events, horizon=10)
    table = hcvopt.simulate_batch(problem, pd.DataFrame({"date": [1, 4.5, 7]}))
    assert list(table["converged"]) == [True, True, False]
    assert list(table["x"][:2]) == pytest.approx([9, 12.5])


def test_a_daily_series_of_events_stays_within_the_limits_of_a_formula(read):
    days = range(1, 120)
    events = [event(f"day_{day}", f"time >= {day}", p=f"{day + 1}") for day in days]
    problem = read(*BASE, *events, horizon=120)
    assert course(problem, "x", [120]) == pytest.approx([np.arange(121).sum()])


def test_a_delay_that_is_a_parameter_must_stay_zero(read):
    problem = read(*BASE, parameter("lag", 0), event("e", "time >= 1", delay="lag", p="2"))
    assert problem.parameters["p_after_e"] == 2
    with pytest.raises(hcvopt.ProblemError, match="e_has_no_delay"):
        problem.with_values(lag=1)


@pytest.mark.parametrize(
    ("events", "message"),
    [
        ([event("e", "A < 1", p="0")], "whose trigger depends on species 'A' is not supported"),
        ([event("e", "time > q", q="q + 1")], "whose trigger depends on parameter 'q'"),
        ([event("e", "sin(time) > 0", p="0")], "must compare time with fixed dates"),
        ([event("e", "time > 1", p="x")], "whose assignment depends on parameter 'x'"),
        ([event("e", "time > 1", A="0")], "sets the species 'A' is not supported"),
        ([event("e", "time > 1", x="0")], "sets 'x', which has a rule"),
        ([event("e", "time > 1", k="0")], "which the model declares constant"),
        ([event("e", "time > 1", delay="2", p="0")], "with a delay is not supported"),
        ([event("d", "time > 3", p="0"), event("e", "time > date", p="2")], "Simultaneous events"),
    ],
)
def test_other_events_are_refused_by_name(read, events, message):
    with pytest.raises(hcvopt.ProblemError, match=f"event 'e': .*{message}"):
        read(*w.DECAY, *BASE, *events)

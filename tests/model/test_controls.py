import pytest

import hcvopt

DECAY = hcvopt.Problem(
    horizon=1,
    states={"x": "4*days"},
    parameters={"days": 2, "rate": "1/days", "loss": "2*rate", "price": 3, "b": 0.5},
    controls={"u": [0, 1]},
    definitions={"inflow": "b*u"},
    dynamics={"x": "inflow - loss*x"},
    objective={"running": "price*x"},
    strategies={"full": {"u": 1}},
    scenarios={"slow": {"days": 9}, "dear": {"price": 4}},
    meanings={"days": "length of stay"},
)


def test_what_is_derived_follows_a_new_control():
    problem = DECAY.with_controls(days=(1, 5))
    assert problem.controls == {"u": (0, 1), "days": (1, 5)}
    assert (problem.states, problem.parameters) == ({"x": 8}, {"price": 3, "b": 0.5})
    assert problem.strategies == {"original": {"days": 2}, "full": {"u": 1, "days": 2}}
    assert (list(problem.scenarios), problem.meanings) == (["dear"], DECAY.meanings)
    slower = DECAY.with_values(days=4, x=8)
    for own, held in ((DECAY, "original"), (slower, {"days": 4})):
        assert hcvopt.simulate(problem, held).objective == pytest.approx(
            hcvopt.simulate(own).objective
        )


def test_a_definition_can_become_a_control_and_a_control_get_other_bounds():
    problem = DECAY.with_controls(inflow=(0, 2), u=(0, 3))
    assert (problem.controls, problem.definitions) == ({"u": (0, 3), "inflow": (0, 2)}, {})


def test_no_strategy_claims_a_value_outside_the_bounds():
    assert DECAY.with_controls(days=(3, 5)).strategies == {}


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"dais": (0, 1)}, "Did you mean 'days'"),
        ({"x": (0, 1)}, "'x' is not a parameter"),
        ({"days": 3}, r"days: expected \[low, high\]"),
        ({"days": (3, 1)}, "reversed"),
    ],
)
def test_a_bad_request_is_explained(bounds, message):
    with pytest.raises(hcvopt.ProblemError, match=message):
        DECAY.with_controls(**bounds)


def test_a_parameter_with_indices_gives_a_control_for_each_cell():
    stated = hcvopt.Problem(
        horizon=1,
        indices={"age": ["young", "old"]},
        states={"x[age]": "days"},
        parameters={"days[age]": [2, 4], "rate[age]": "1/days", "open": "step(sum(days) - 1)"},
        dynamics={"x": "-open*rate*x"},
        objective={"running": "sum(x)"},
    )
    problem = stated.with_controls(days=(1, 5))
    assert problem.strategies == {"original": {"days[young]": 2, "days[old]": 4}}
    assert (problem.states, problem.parameters) == ({"x[young]": 2, "x[old]": 4}, {})
    found = hcvopt.simulate(problem, "original").objective
    assert found == pytest.approx(hcvopt.simulate(stated).objective)
    with pytest.raises(hcvopt.ProblemError, match="without indices"):
        stated.with_controls(**{"days[old]": (1, 5)})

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

"""A few of the models that `python -m bench.reliability` runs by the hundred."""

import pytest

from bench.random_models import TOL, random_model, trial


@pytest.mark.parametrize("seed", [*range(10), 114, 308, 318, 436])
def test_both_methods_find_the_same_true_optimum(seed):
    outcome = trial(random_model(seed))
    assert outcome.agree, outcome.reason
    assert outcome.error_to_estimate <= 10
    assert outcome.worse_than_constant <= TOL

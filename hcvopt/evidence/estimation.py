"""fit: the values of a model's unknowns that best explain some data."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from hcvopt.analysis.arguments import whole_number
from hcvopt.errors import ModelWarning
from hcvopt.evidence.likelihood import Likelihood
from hcvopt.evidence.noise import kinds_of
from hcvopt.evidence.remarks import remarks_on, require_possible
from hcvopt.evidence.result import Fit
from hcvopt.evidence.search import FINE, Search, search
from hcvopt.evidence.study import Study, observed, require_trials
from hcvopt.evidence.unknowns import unknowns_of
from hcvopt.model.problem import Problem
from hcvopt.solvers.entry.schedule import policy_of
from hcvopt.solvers.simulation.lowering import require_problem
from hcvopt.solvers.trajectories.curve import Curve

# What is reported comes from a finer integration than the search's, which it also checks.
_FINAL_TOL = 1e-10


def fit(
    problem: Problem,
    data: Any,
    estimate: Any,
    observe: Any = None,
    noise: Any = "normal",
    *,
    trials: Any = None,
    controls: Any = None,
    origin: Any = None,
    seed: int = 0,
    starts: int | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    progress: Callable[[str], None] | None = None,
) -> Fit:
    """Maximise the likelihood of the data, times any priors, from several starts.

    `data` is a path or a DataFrame, with a column `time` or an index of times. Dates count from
    the `origin`. `estimate` gives parameters and initial states a range or a SciPy distribution.
    `observe` gives each column a formula, by default its own name, in which total(x) is the
    integral since the row before. `noise` is one kind for all columns, or a dict by column, and
    `trials` names the column of sample sizes of each binomial one. `controls` are as `simulate`
    takes them. Without `starts`, the search goes on until enough starts agree.
    """
    require_problem(problem)
    seed = whole_number(seed, "seed", 0)
    starts = None if starts is None else whole_number(starts, "starts", 1)
    unknowns = unknowns_of(problem, estimate)
    reading = {"decimal": decimal, "sheet": sheet, "encoding": encoding}
    formulas, observations = observed(problem, data, observe, trials, origin, **reading)
    kinds = kinds_of(noise, list(formulas))
    require_trials(observations, kinds)
    policy: tuple[Curve | None, np.ndarray] = None, np.empty(0)
    if problem.controls or problem.decisions or controls is not None:
        policy = policy_of(problem, controls, FINE.tol)
    study = Study(problem, formulas, observations, unknowns, kinds, *policy)
    likelihood = study.likelihood()
    with np.errstate(all="ignore"):
        found = search(likelihood, seed, starts, progress)
        result = _judged(study, likelihood.around(found.optima.points[0]), found)
    for remark in result.remarks:
        warnings.warn(remark, ModelWarning, stacklevel=2)
    return result


def _judged(study: Study, likelihood: Likelihood, found: Search) -> Fit:
    best = found.optima.points[:1]
    predictions = likelihood.predict(best, _FINAL_TOL)
    (means,) = likelihood.means(predictions)
    require_possible(likelihood, means)
    misses = likelihood.expected(means) - study.observations.values
    log_likelihood = -float(likelihood.misfit(best, predictions, 0.0)[0])
    remarks = tuple(remarks_on(likelihood, found, predictions))
    return Fit(log_likelihood, float(misses @ misses), remarks, study, found, means)

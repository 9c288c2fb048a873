"""Study: the arguments of a fit, checked. It holds all that its likelihood is built from."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hcvopt.errors import ProblemError, suggestion
from hcvopt.evidence.data import Observations, observations_of, series_in
from hcvopt.evidence.formulas import readings_of
from hcvopt.evidence.likelihood import Likelihood
from hcvopt.evidence.noise import Binomial, Noise
from hcvopt.evidence.prediction import Predictor
from hcvopt.evidence.unknowns import Range
from hcvopt.io.headers import respelling
from hcvopt.io.series import Series, Wanted
from hcvopt.model import sections as check
from hcvopt.model.problem import Problem, derivation_of, slot_of, value_vector
from hcvopt.solvers.simulation.lowering import core_of
from hcvopt.solvers.trajectories.curve import Curve


class Study(NamedTuple):
    problem: Problem
    observe: dict[str, str]
    observations: Observations
    unknowns: dict[str, Range]
    kinds: dict[tuple[str, ...], type[Noise]]
    schedule: Curve | None
    decisions: np.ndarray

    @property
    def slots(self) -> list[int]:
        return [slot_of(self.problem, name)[0] for name in self.unknowns]

    def likelihood(self) -> Likelihood:
        problem, slots = self.problem, self.slots
        core = core_of(problem).with_decisions(self.decisions)
        stated = value_vector(problem).copy()
        stated[core.graph.decision_slots] = self.decisions
        core = core._replace(derivation=derivation_of(problem, slots))
        readings = readings_of(core.graph, tuple(self.observe.items()))
        predictor = Predictor(core, stated, self.schedule, readings, slots, self.observations.times)
        return Likelihood(predictor, self.observations, self.unknowns, self.kinds)


def observed(
    problem: Problem, data: Any, observe: Any, trials: Any, origin: Any, **reading: str | None
) -> tuple[dict[str, str], Observations]:
    """Each column's formula, and what was observed."""
    trials = _by_column({} if trials is None else trials, "trials", check.text)
    if observe is None:
        names = [*problem.states, *problem.definitions, *problem.flows, *trials.values()]
        series = series_in(data, Wanted(names, False, problem.time_unit), **reading)
        observe = _by_own_name(series, names, trials)
    else:
        observe = _by_column(observe, "observe", check.formula)
        wanted = Wanted(dict.fromkeys([*observe, *trials.values()]), True, problem.time_unit)
        series = series_in(data, wanted, **reading)
    if not observe:
        raise ProblemError("observe: give a formula for a column, such as {'cases': 'I'}.")
    for header in trials:
        if header not in observe:
            hint = suggestion(header, observe)
            raise ProblemError(f"trials: '{header}' is not a column that is observed.{hint}")
    return observe, observations_of(problem, series, list(observe), trials, origin)


def require_trials(observations: Observations, kinds: Mapping[tuple[str, ...], type]) -> None:
    """Sample sizes go with binomial noise, and with no other."""
    sized = set(observations.column[~np.isnan(observations.trials)].tolist())
    for headers, kind in kinds.items():
        for header in headers:
            if (observations.headers.index(header) in sized) == (kind is Binomial):
                continue
            if kind is not Binomial:
                raise ProblemError(f"trials: '{header}' does not have binomial noise.")
            raise ProblemError(
                f"noise: binomial counts need their column of sample sizes, as in "
                f"trials={{'{header}': 'tested'}} (--trials {header}=tested)."
            )


def _by_column(given: Any, place: str, checked: check.Check) -> dict[str, str]:
    if not isinstance(given, Mapping):
        raise ProblemError(f"{place}: expected a dict by column, not {type(given).__name__}.")
    return {str(header): checked(value, f"{place}.{header}") for header, value in given.items()}


def _by_own_name(series: Series, names: list[str], trials: Mapping[str, str]) -> dict[str, str]:
    for counted in trials.values():
        if counted not in series.columns:
            raise ProblemError(f"trials: there is no column '{counted}'.")
    headers = [header for header in series.columns if header not in trials.values()]
    for header in headers:
        if header not in names:
            raise ProblemError(
                f"data: the column '{header}' is not a state, a definition or a flow."
                f"{respelling(header, names)} Say what it observes, as in "
                f"observe={{'{header}': 'I'}} (--observe {header}=I)."
            )
    return {header: header for header in headers}

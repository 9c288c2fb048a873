"""Refine with a slack for each kink that is in the way, and hand back none of them."""

from functools import partial

import numpy as np

from hcvopt.errors import SolveError
from hcvopt.model.core import Core
from hcvopt.solvers.refinement.initial_guess import InitialGuess
from hcvopt.solvers.refinement.method import MethodClass
from hcvopt.solvers.selection.decisions import refine_deciding
from hcvopt.solvers.selection.kinks.method import Relay, WithSlacks
from hcvopt.solvers.selection.kinks.reach import met_by, within_reach
from hcvopt.solvers.selection.kinks.subgradients import Riding, with_subgradients
from hcvopt.solvers.selection.kinks.template import kinks_of
from hcvopt.solvers.trajectories.curve import Curve
from hcvopt.solvers.trajectories.mesh import Mesh, Stretch
from hcvopt.solvers.trajectories.optimum import Optimum
from hcvopt.solvers.trajectories.options import Allowance, Options
from hcvopt.solvers.trajectories.path import Path


def refine_over_kinks(
    method: MethodClass,
    core: Core,
    options: Options,
    start: Curve | None,
    allowance: Allowance,
    stretch: Stretch | None = None,
) -> Optimum:
    """As `refine_deciding`. Kinks within reach get slacks, and so does any that a failure meets."""
    if not kinks_of(core):
        return refine_deciding(method, core, options, start, allowance, stretch)
    given = options, start, allowance, stretch
    with np.errstate(all="ignore"):
        numbers = within_reach(core)
        while True:
            try:
                return _refined(method, core, numbers, *given)
            except _KinkMetError as met:
                numbers = numbers | met.numbers
            except SolveError as error:
                last = error.last_iterate
                if not (last and (more := _in_the_way(core, error, last.source.path) - numbers)):
                    raise
                numbers = numbers | more


def _refined(
    method: MethodClass,
    core: Core,
    numbers: set[int],
    options: Options,
    start: Curve | None,
    allowance: Allowance,
    stretch: Stretch | None,
) -> Optimum:
    """With a slack for each of these kinks."""
    exact = with_subgradients(core, numbers) if numbers else core
    inner = partial(WithSlacks, method) if numbers else method
    watched = partial(_Watched, inner, core, numbers, allowance)
    try:
        found = refine_deciding(watched, exact, options, start, allowance, stretch)
    except SolveError as error:
        if last := error.last_iterate:
            error.last_iterate = last._replace(source=Riding(core, exact, last.source))
        raise
    return found._replace(source=Riding(core, exact, found.source))


def _in_the_way(core: Core, error: SolveError, path: Path) -> set[int]:
    return set() if error.status.endswith("limit") else met_by(core, path)


class _KinkMetError(Exception):
    def __init__(self, numbers: set[int]) -> None:
        self.numbers = numbers


class _Watched(Relay):
    """Ends a refinement at its first failure on a kink with no slack, which no mesh would mend."""

    def __init__(
        self,
        method: MethodClass,
        original: Core,
        numbers: set[int],
        allowance: Allowance,
        core: Core,
        options: Options,
        initial: InitialGuess,
        stretch: Stretch | None,
    ) -> None:
        super().__init__(method(core, options, initial, stretch), core)
        self._original, self._numbers, self._allowance = original, numbers, allowance

    def solve(self, mesh: Mesh, guess: Path, size: float, allowance: Allowance) -> Path:
        self._method.options = self.options
        try:
            return self._method.solve(mesh, guess, size, allowance)
        except SolveError as error:
            # An optimum that is sharpened later has another allowance, and needs no rescue.
            met = _in_the_way(self._original, error, error.last_iterate) - self._numbers
            if met and allowance is self._allowance:
                raise _KinkMetError(met) from None
            raise

"""Refine with a slack for each kink that is in the way, and hand back none of them."""

from contextlib import nullcontext
from functools import partial

import numpy as np

from hcvopt.errors import SolveError
from hcvopt.model.core import Core
from hcvopt.solvers.refinement.method import Method, MethodClass
from hcvopt.solvers.selection.decisions import refine_deciding
from hcvopt.solvers.selection.kinks.method import Relay, WithSlacks
from hcvopt.solvers.selection.kinks.reach import met_by, within_reach
from hcvopt.solvers.selection.kinks.subgradients import Riding, with_subgradients
from hcvopt.solvers.selection.kinks.template import kinks_of
from hcvopt.solvers.sweep.mesh_sequence import suits_sequence
from hcvopt.solvers.trajectories.curve import Curve
from hcvopt.solvers.trajectories.mesh import Mesh, Stretch
from hcvopt.solvers.trajectories.optimum import Optimum
from hcvopt.solvers.trajectories.options import Allowance, Options
from hcvopt.solvers.trajectories.path import Path

# With a kink in reach, the formulas as written get so many iterations on a mesh. An optimum that
# only crosses it takes fewer, and one that rides it is never found.
_PATIENCE = 30


def refine_over_kinks(
    method: MethodClass,
    core: Core,
    options: Options,
    start: Curve | None,
    allowance: Allowance,
    stretch: Stretch | None = None,
) -> Optimum:
    """As `refine_deciding`. The formulas go first as they are, unless the fixed meshes failed."""
    if not kinks_of(core):
        return refine_deciding(method, core, options, start, allowance, stretch)
    with np.errstate(all="ignore"):
        search = _Search(method, core, options, start, allowance, stretch)
        tried = options.method != "collocation" and suits_sequence(core, options)
        return search.run(search.suspects if tried else set())


class _KinkMetError(Exception):
    def __init__(self, numbers: set[int]) -> None:
        self.numbers = numbers


class _Search:
    """For the kinks that need a slack, by their numbers in the template."""

    def __init__(
        self,
        method: MethodClass,
        core: Core,
        options: Options,
        start: Curve | None,
        allowance: Allowance,
        stretch: Stretch | None,
    ) -> None:
        self._method, self._core, self.allowance = method, core, allowance
        self._given = options, start, allowance, stretch
        self.suspects = within_reach(core)

    def run(self, numbers: set[int]) -> Optimum:
        while True:
            try:
                return self._refined(numbers)
            except _KinkMetError as met:
                numbers = numbers | met.numbers
            except SolveError as error:
                last = error.last_iterate
                if self.allowance.is_spent() or error.status == "unbounded" or not last:
                    raise
                if not (more := self.in_the_way(last.source.path) - numbers):
                    raise
                numbers = numbers | more

    def in_the_way(self, failed: Path) -> set[int]:
        return self.suspects | met_by(self._core, failed)

    def _refined(self, numbers: set[int]) -> Optimum:
        core = self._core
        exact = with_subgradients(core, numbers) if numbers else core
        method = partial(WithSlacks, self._method) if numbers else self._method
        try:
            found = refine_deciding(
                lambda *given: _Watched(method(*given), self, numbers), exact, *self._given
            )
        except SolveError as error:
            if last := error.last_iterate:
                error.last_iterate = last._replace(source=Riding(core, exact, last.source))
            raise
        return found._replace(source=Riding(core, exact, found.source))


class _Watched(Relay):
    """Ends a refinement at its first failure on a kink with no slack, which no mesh would mend."""

    def __init__(self, method: Method, search: _Search, numbers: set[int]) -> None:
        super().__init__(method, method.core)
        self._search, self._numbers = search, numbers

    def solve(self, mesh: Mesh, guess: Path, size: float, allowance: Allowance) -> Path:
        search, self._method.options = self._search, self.options
        if allowance is not search.allowance:  # An optimum is being sharpened, which may fail.
            return self._method.solve(mesh, guess, size, allowance)
        wary = search.suspects - self._numbers
        try:
            with allowance.limited_to(_PATIENCE) if wary else nullcontext():
                return self._method.solve(mesh, guess, size, allowance)
        except SolveError as error:
            if not (allowance.is_spent() or error.status == "unbounded") and (
                met := search.in_the_way(error.last_iterate) - self._numbers
            ):
                raise _KinkMetError(met) from None
            raise

"""A Method for the exact restatement, which has another solve the smooth one on each mesh."""

import numpy as np

from hcvopt.errors import SolveError
from hcvopt.model.core import Core
from hcvopt.solvers.refinement.initial_guess import InitialGuess
from hcvopt.solvers.refinement.method import Method, MethodClass
from hcvopt.solvers.refinement.scaling import compartments
from hcvopt.solvers.selection.kinks.conversion import Lowered, lifted, lowered
from hcvopt.solvers.selection.kinks.slacks import (
    Constants,
    felt_by_constraints,
    pairs_of,
    sizes_of,
    with_slacks,
)
from hcvopt.solvers.sweep.newton.method import NewtonSweep
from hcvopt.solvers.trajectories.mesh import Mesh, Stretch
from hcvopt.solvers.trajectories.options import Allowance, Options
from hcvopt.solvers.trajectories.path import Path

# A penalty's first weight, relative to the objective, pins a slack that nothing else prices. More
# would take more iterations along a path, but keeps a kink at a point on its guess's side.
_PATH_WEIGHT, _POINT_WEIGHT = 0.1, 30.0
# It grows by this factor after a failure, or while its slack is loose, up to the last weight.
_GROWTH, _LAST_WEIGHT = 30.0, 1e10
# The slacks are tight once their penalties are under this share of `tol`.
_TIGHT = 0.05
# Or, along the path, once they are within this share of `tol` of their kinks.
_CLOSE = 0.5
# No constraint feels a corner that is rounded by less than this share of `tol`.
_UNFELT = 0.05
# The next weight goes on from slacks that are no looser than this, relative to their kinks.
_NEARLY_TIGHT = 1e-2
# A branch that bears under this share of a kink's price is one that the optimum shuns.
_SHUNNED = 0.05
# Margins from such branches cost this share of `tol` in all, and none exceeds `tol` by this factor.
_MARGIN_COST, _WIDEST_MARGIN = 0.15, 10.0
# Putting controls on their bounds may use a margin up, on any mesh. So each solve with one works
# to this share of the last one's tolerance, down to one below which rounding stalls the barrier.
_FINER, _FINEST = 0.1, 1e-9
# Where a kink is met the error falls slowly, and Newton's sweep spends more on a round than on a
# few cells. So its meshes are cut as for this order, and so many more go where the error is.
_ORDER, _SPARE_CELLS = 4, 8


class Relay:
    """The part of a Method that another does for it."""

    def __init__(self, method: Method, core: Core) -> None:
        self._method, self.core, self.options = method, core, method.options
        self.name, self.order, self.max_cells = method.name, method.order, method.max_cells

    def first_edges(self) -> np.ndarray:
        return self._method.first_edges()

    def rounded(self, cells: int) -> int:
        return self._method.rounded(cells)


class WithSlacks(Relay):
    def __init__(
        self,
        method: MethodClass,
        core: Core,
        options: Options,
        initial: InitialGuess,
        stretch: Stretch | None,
    ) -> None:
        first = initial.path(core)
        sizes, points = sizes_of(core, initial, first), len(pairs_of(core.graph).dates)
        weights = np.where(np.arange(len(sizes)) < points, _POINT_WEIGHT, _PATH_WEIGHT)
        self._given = Constants(sizes, weights, np.zeros((len(sizes), 2)), 1.0, core.horizon)
        self._burdens: np.ndarray | None = None
        self._last: Path | None = None
        self._answer: Path | None = None
        self._share, self._points = 1.0, points
        guess = lifted(core, first, self._given, None)
        self._first = initial.states, guess
        # A loose slack could drain a compartment below zero, and profit by it.
        known = compartments(core, initial)
        initial = initial._replace(
            controls=guess.controls, decisions=guess.decisions, compartments=known
        )
        smooth = with_slacks(core, self._given, guess.decisions)
        super().__init__(method(smooth, options, initial, stretch), core)
        self._spare = 0
        if isinstance(self._method, NewtonSweep):
            self.order, self._spare = _ORDER, _SPARE_CELLS

    def rounded(self, cells: int) -> int:
        return super().rounded(cells + self._spare)

    def solve(self, mesh: Mesh, guess: Path, size: float, allowance: Allowance) -> Path:
        """A slack follows its kink at every point, also where the controls are held."""
        self._given = self._given._replace(cost=size, margins=self._margins(size))
        held = np.zeros((len(mesh.held), len(self._method.core.controls)), bool)
        held[:, : len(self.core.controls)] = mesh.held
        mesh = mesh._replace(held=held)
        guess = self._lifted(guess)
        while True:
            self._last = smooth = self._solve_smooth(mesh, guess, allowance)
            found = lowered(self.core, smooth, self._given)
            allowed = _TIGHT * self.options.tol * size + smooth.slack
            # A great weight magnifies the last digits of a slack that is as good as tight.
            close = found.looseness.sum() <= _CLOSE * self.options.tol
            if found.penalties[: self._points if close else None].sum() <= allowed:
                self._answer = self._accepted(found, allowed)
                return self._answer
            loose = found.penalties > allowed / len(found.penalties)
            if (self._given.weights[loose] >= _LAST_WEIGHT).all():
                cause = "No policy was found that meets the constraints across an abs, min or max."
                raise SolveError(cause, "Give a `start` that meets them.", "infeasible", found.path)
            self._raise_weights(loose)
            # A very loose slack may have ended the epidemic, which would stay so.
            if found.looseness.sum() < _NEARLY_TIGHT:
                guess, mesh = smooth, mesh._replace(edges=smooth.edges)

    def _lifted(self, guess: Path) -> Path:
        """The usual guesses, the first and the last answer, have their slacks already."""
        if self._last is None and guess.states is self._first[0]:
            return self._first[1]
        if self._last is not None and guess is self._answer:
            return self._last._replace(slack=guess.slack)
        return lifted(self.core, guess, self._given, self._last)

    def _accepted(self, found: Lowered, allowed: float) -> Path:
        """What the margins cost counts as an error.

        A rounded corner may cost the objective nothing and yet break a constraint. No mesh mends
        that, so each further solve sharpens the corners that a constraint feels.
        """
        felt = felt_by_constraints(self.core.graph, self.core.derivation)
        if felt.any():
            loose = found.rounding > _UNFELT * self.options.tol
            self._raise_weights(felt & loose & (found.concavity > allowed))
        self._burdens = found.burdens
        slack = found.path.slack + float(np.abs(found.burdens * self._given.margins).sum())
        return found.path._replace(slack=slack, convex_kinks=bool(found.concavity.sum() <= allowed))

    def _solve_smooth(self, mesh: Mesh, guess: Path, allowance: Allowance) -> Path:
        self._method.core = with_slacks(self.core, self._given, guess.decisions)
        finer = min(max(_FINER * self._share, _FINEST / self.options.tol), 1.0)
        self._share = finer if self._given.margins.any() else 1.0
        self._method.options = self.options._replace(tol=self._share * self.options.tol)
        try:
            return self._method.solve(mesh, guess, self._given.cost, allowance)
        except SolveError as error:
            error.last_iterate = lowered(self.core, error.last_iterate, self._given).path
            self._raise_weights(True)
            raise

    def _raise_weights(self, which: np.ndarray | bool) -> None:
        weights = np.minimum(self._given.weights * _GROWTH**which, _LAST_WEIGHT)
        self._given = self._given._replace(weights=weights)

    def _margins(self, size: float) -> np.ndarray:
        """How far to stay from each branch that the last optimum shunned.

        Beyond the beds a steep penalty magnifies the states' least error, so that a policy right
        on the kink replays badly. A hair short of it costs far less. But a constraint that feels
        the margin would be missed by it.
        """
        burdens, margins = self._burdens, np.zeros(self._given.margins.shape)
        if burdens is None:
            return margins
        shunned = (burdens > 0) & (burdens < _SHUNNED * burdens.sum(axis=1, keepdims=True))
        graph, derivation = self.core.graph, self.core.derivation
        shunned &= (pairs_of(graph).drifts & ~felt_by_constraints(graph, derivation))[:, None]
        widths = _MARGIN_COST * size / (shunned.sum() * burdens[shunned])
        margins[shunned] = self.options.tol * np.minimum(widths, _WIDEST_MARGIN)
        return margins

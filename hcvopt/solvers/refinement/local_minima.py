"""Leave a local minimum of the Hamiltonian, by restarting from its least value over the box."""

import numpy as np

from hcvopt.model.core import Core
from hcvopt.solvers.optimality.arcs import runs_of
from hcvopt.solvers.optimality.hamiltonian import Along, may_bend_down
from hcvopt.solvers.optimality.probes import best_probe, trials
from hcvopt.solvers.refinement.marking import Attempt
from hcvopt.solvers.trajectories.curve import GAUSS, GAUSS_WEIGHTS, Curve
from hcvopt.solvers.trajectories.path import Path

# Each restart is a whole solve, so only the most promising periods get one of their own.
_MOST_SINGLE_RESTARTS = 8
# A period is worth a restart if it promises this share of `tol`.
_WORTH_TRYING = 0.1
# A cell that would gain less than this share of the best one's is left as it is.
_NEGLIGIBLE = 1e-3
# One disappointment shrinks the share that is replaced by no more than this factor.
_MOST_SHRINKING = 0.3


def period_restarts(core: Core, origin: Attempt, tol: float) -> list[Path]:
    """Policies in which periods take the controls with the least integral of H: all, then each."""
    path, period = origin.path, origin.mesh.period
    assert period is not None
    if not may_bend_down(core.graph, path, origin.report.concave):
        return []
    along, period = Along(core, path, GAUSS), period - period[0]

    def totals(controls: np.ndarray) -> np.ndarray:
        return np.bincount(period, along.value(controls) @ GAUSS_WEIGHTS * origin.mesh.widths)

    best, current = along.controls, totals(along.controls)
    lowest = current - _WORTH_TRYING * tol * origin.size
    for trial in trials(core, along, respond=False):
        value = totals(trial)
        best = np.where((value < lowest)[period, None, None], trial, best)
        lowest = np.fmin(value, lowest)
    gaining = np.unique(period[(best != along.controls).any(axis=(1, 2))])
    gaining = gaining[np.argsort((lowest - current)[gaining])]
    choices = [gaining] * (len(gaining) > 1) + list(gaining[:_MOST_SINGLE_RESTARTS])
    levels = (np.where(np.isin(period, c)[:, None, None], best, along.controls) for c in choices)
    return [path._replace(controls=Curve.constant(path.edges, level[:, 0])) for level in levels]


class Restarts:
    """H holds the costates fixed, so a full restart overshoots a switch.

    Each stretch that would gain is replaced over about `share` of its length, and that share is
    learnt from how much of the promised gain comes true.
    """

    def __init__(self, core: Core) -> None:
        self.core, self.share = core, 1.0
        self._origin: Attempt | None = None
        self._promised, self._failures = 0.0, 0

    def is_due(self) -> bool:
        """Not just after two restarts in vain. A round without one lets the mesh get finer."""
        tired, self._failures = self._failures > 1, self._failures % 2
        return not tired

    def restart(self, origin: Attempt, edges: np.ndarray) -> Path:
        path = origin.path.on(edges)
        best, gains = best_probe(self.core, Along(self.core, path, (0.5,)))
        gain, coefficients = gains[:, 0], path.controls.coefficients.copy()
        moved = gain > _NEGLIGIBLE * gain.max()
        for first, stop in runs_of(moved):
            moved[first:stop] &= gain[first:stop] > (1 - self.share) * gain[first:stop].max()
        coefficients[moved] = 0.0
        coefficients[moved, 0] = best[moved, 0]
        self._origin = origin if moved.any() else None
        self._promised = gain * moved @ np.diff(edges)
        return path._replace(controls=Curve(edges, coefficients))

    def better(self, outcome: Attempt) -> Attempt:
        """Where a restart led, or where it began if that was better."""
        origin, self._origin = self._origin, None
        if origin is None:
            return outcome
        gained = origin.true_cost - outcome.true_cost
        # The best share, if the gain is quadratic in it.
        bend = (1 - gained / self._promised) * (2 - self.share) / self.share
        self.share = float(np.clip(1 / (1 + max(bend, 0)), _MOST_SHRINKING * self.share, 1))
        doubt = origin.errors.sum() * origin.size
        self._failures = 0 if gained > -doubt else self._failures + 1
        return outcome if gained > -doubt else origin

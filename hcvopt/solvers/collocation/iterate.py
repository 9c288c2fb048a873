"""Between a Path, in the problem's units, and IPOPT's scaled vectors."""

import numpy as np

from hcvopt.model.core import Core
from hcvopt.solvers.collocation.centring import centred
from hcvopt.solvers.collocation.ipopt import Outcome
from hcvopt.solvers.collocation.layout import Layout
from hcvopt.solvers.optimality.hamiltonian import Along, end_slopes
from hcvopt.solvers.refinement.scaling import Scales
from hcvopt.solvers.trajectories.curve import Curve, points_in
from hcvopt.solvers.trajectories.mesh import Mesh, Stretch
from hcvopt.solvers.trajectories.path import Path
from hcvopt.solvers.trajectories.radau import NODES, RADAU, WEIGHTS, clock_of, costates_from

# An interior-point method stops short of bounds. A scaled distance beyond this is real room.
_ROOM = 1e-3
# A decision moves to its bound only from this near, as the states do not follow it there.
_HAIR = 1e-8
# H has its minimum before a bound if Newton's step falls short of it by more than rounding.
_SHORT_OF_BOUND = 1.01


class Transcribed:
    """One problem on one mesh, with its scales."""

    def __init__(self, core: Core, mesh: Mesh, scales: Scales, stretch: Stretch | None) -> None:
        self.core, self.mesh, self.scales, self.stretch = core, mesh, scales, stretch
        self.layout = layout = Layout(core, mesh, stretch is not None)
        first_path = len(core.graph.of_kind("integral", "terminal"))
        self._row_scales = scales.constraints[layout.owners]
        self._path_scales = scales.constraints[first_path:]

    def data(self) -> np.ndarray:
        """The program's parameters: what all points share, then each point's own."""
        base, rate = clock_of(self.core, self.mesh.edges, self.stretch)
        rate = rate if self.stretch else np.zeros_like(base)
        weights = np.broadcast_to(WEIGHTS[:, None], (len(base), 3, 1))
        data = np.concatenate([base, rate, weights], axis=-1)
        return np.hstack([self.core.values[:-1], *self.scales, data.ravel()])

    def bounds(self, floors: np.ndarray, margin: float, band: float) -> dict[str, np.ndarray]:
        """`floors` under the states, a `margin` inside the controls, a `band` about equalities."""
        core, layout, scales = self.core, self.layout, self.scales
        x, g = np.empty((2, layout.shape[1])), np.zeros((2, layout.shape[0]))
        x[0, layout.states], x[1, layout.states] = floors, np.inf
        x[:, layout.states[0]] = core.x0 / scales.states
        x[:, layout.states[0, layout.decided]] = [[-np.inf], [np.inf]]
        low, high = core.bounds / scales.controls
        margins = margin * (high > low)
        x[0, layout.controls], x[1, layout.controls] = low + margins, high - margins
        x[:, layout.decisions] = core.decision_bounds / scales.decisions
        if self.stretch:
            x[:, layout.horizon[0]] = (self.stretch[:2] - self.mesh.edges[-1:]) / scales.horizon
        equal = np.array([constraint.equality for constraint in core.graph.constraints], bool)
        for side, limits in enumerate((np.where(equal, -band, -np.inf), equal * band)):
            g[side, layout.rows] = limits[layout.owners]
            g[side, layout.paths] = limits[len(equal) - layout.paths.shape[-1] :]
        return {"lbx": x[0], "ubx": x[1], "lbg": g[0], "ubg": g[1]}

    def start(self, guess: Path, warm: bool, empty: np.ndarray) -> dict[str, np.ndarray]:
        """The variables nearest a guess, and a `warm` one's multipliers, less `empty` states'."""
        core, mesh, layout, scales = self.core, self.mesh, self.layout, self.scales
        times = points_in(mesh.edges, RADAU) * (guess.horizon / mesh.edges[-1])
        spans, (low, high) = (mesh.widths[:, None] * WEIGHTS)[..., None], core.bounds
        controls = guess.controls(times).clip(low, high)
        x = np.zeros(layout.shape[1])
        x0 = core.with_decisions(guess.decisions).x0
        x[layout.states] = np.vstack([x0, guess.states(times.ravel())]) / scales.states
        x[layout.controls] = mesh.tied_means(controls / scales.controls, spans)
        x[layout.decisions] = guess.decisions / scales.decisions
        if not warm:
            return {"x0": x}
        along = Along(core, guess.on(mesh.edges), RADAU)
        lam_g, lam_x = np.zeros(layout.shape[0]), np.zeros_like(x)
        lam_g[layout.equations] = along.costates * WEIGHTS[:, None] * (scales.states * ~empty)
        lam_g[layout.rows] = guess.prices * self._row_scales
        lam_g[layout.paths] = along.path_prices * spans * self._path_scales
        lam_g[layout.starts] = -(guess.costates.coefficients[0, 0] * scales.states)[layout.decided]
        point, units = along.parts(), spans * scales.controls / scales.cost
        slopes, curvatures = (
            mesh.tied_totals(np.where(np.isfinite(part), part * units, 0.0))
            for part in (point.slope, point.curvature * scales.controls)
        )
        x[layout.controls], lam_x[layout.controls] = centred(
            x[layout.controls], slopes, curvatures, core.bounds / scales.controls
        )
        return {"x0": x, "lam_g0": lam_g / scales.cost, "lam_x0": lam_x}

    def path(self, found: Outcome, noise: np.ndarray, tol: float) -> Path:
        """States are judged as the audit judges them: to the root of `tol`, above their `noise`."""
        core, layout, scales, edges = self.core, self.layout, self.scales, self.mesh.edges
        if self.stretch:
            # IPOPT may pass a bound by a hair, and so open another period.
            move = (found.x[layout.horizon] * scales.horizon).clip(*self.stretch[:2] - edges[-1:])
            edges = edges + move * self.stretch.rates(edges)
        states = found.x[layout.states] * scales.states
        controls = found.x[layout.controls] * scales.controls
        # A constraint with room to spare has no price.
        multipliers = found.lam_g * scales.cost * (-found.g <= np.maximum(found.lam_g, _ROOM))
        spans = (np.diff(edges)[:, None] * WEIGHTS)[..., None]
        decisions, withheld = self._decisions(found)
        path = Path(
            Curve.through(
                edges, NODES, states[3 * np.arange(layout.cells)[:, None] + np.arange(4)]
            ),
            Curve.through(edges, RADAU, controls.clip(*core.bounds)),
            Curve.constant(edges, np.zeros(len(core.states))),
            multipliers[layout.rows] / self._row_scales,
            Curve.through(edges, RADAU, multipliers[layout.paths] / self._path_scales / spans),
            found.f * scales.cost,
            # What the barrier still withholds.
            slack=float((np.abs(found.lam_g * found.g).sum() + withheld) * scales.cost),
            decisions=decisions,
        )
        along, drops = Along(core, path, RADAU), np.zeros((layout.cells, len(core.states)))
        if layout.rows.size or not core.graph.terminal.is_constant():
            drops = end_slopes(core, along, path.prices)[0]
        costates = costates_from(edges, multipliers[layout.equations] / scales.states, drops)
        along.costates = costates.within(RADAU)
        unfelt = np.sqrt(tol) * np.maximum(np.abs(states).max(axis=0), noise)
        return self._snapped(path._replace(costates=costates), along, controls, found, unfelt)

    def _decisions(self, found: Outcome) -> tuple[np.ndarray, float]:
        """The decisions, on their bounds where they press on them, and what that may be worth."""
        if not self.layout.decisions.size:
            return np.empty(0), 0.0
        scales, (low, high) = self.scales.decisions, self.core.decision_bounds
        decisions, push = (
            found.x[self.layout.decisions] * scales,
            found.lam_x[self.layout.decisions],
        )
        bound = np.where(push > 0, high, low)
        distance = np.nan_to_num(np.abs(decisions - bound) / scales, posinf=0)
        near = np.isfinite(bound) & (distance < np.minimum(np.abs(push), _HAIR))
        return np.where(near, bound, decisions).clip(low, high), float(distance @ np.abs(push))

    def _snapped(
        self, path: Path, along: Along, controls: np.ndarray, found: Outcome, unfelt: np.ndarray
    ) -> Path:
        """Where a bound's multiplier outweighs the distance to it, put the control on the bound.

        Not if H has its minimum on the way there. Nor if that would move a state by more than is
        `unfelt`, as the states do not follow: one that the control alone feeds would be all error.
        """
        mesh, layout, (low, high) = self.mesh, self.layout, self.core.bounds
        point, spans = along.parts(controls), np.diff(path.edges)[:, None] * WEIGHTS
        push = found.lam_x[layout.controls]
        bound = np.where(push > 0, high, low)
        distance = np.abs(controls - bound) / self.scales.controls
        inside = np.abs(controls - bound) * point.curvature > _SHORT_OF_BOUND * np.abs(point.slope)
        near = (distance < np.minimum(np.abs(push), _ROOM)) & (mesh.held[:, None] | ~inside)
        moved = along.parts(np.where(near, bound, controls).clip(low, high))
        felt = (np.abs(moved.rates - point.rates) * spans[..., None] > unfelt).any(axis=-1)
        near &= mesh.tied_totals(felt[..., None]) == 0
        snapped = np.where(near, bound, controls).clip(low, high)
        before, after = along.value(np.array([controls, snapped]))
        change = ((after - before) * spans).sum(axis=1)
        slack = path.slack
        if mesh.period is not None:  # No gap in H is measured there, so the barrier's counts.
            once = np.unique(layout.ties, return_index=True)[1]
            withheld = np.nan_to_num(distance * np.abs(push)) * ~near
            slack += float(withheld.ravel()[once].sum() * self.scales.cost)
        return path._replace(
            controls=Curve.through(path.edges, RADAU, snapped),
            cost=path.cost + float(change.sum()),
            accrued=(point.cost[..., 0] * spans).sum(axis=1) + change,
            slack=slack,
        )

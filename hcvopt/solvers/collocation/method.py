"""Direct collocation on one mesh: scale the problem, call IPOPT, and read off a Path."""

import threading
from typing import Any

import numpy as np

from hcvopt.errors import SolveError
from hcvopt.model.core import Core
from hcvopt.solvers.collocation.transcription import NODES, RADAU, SLOPES, WEIGHTS, program
from hcvopt.solvers.optimality.hamiltonian import Along, at_horizon, shape_of
from hcvopt.solvers.refinement.initial_guess import InitialGuess
from hcvopt.solvers.refinement.scaling import Scales, scales_for, state_floors
from hcvopt.solvers.trajectories.curve import Curve, points_in
from hcvopt.solvers.trajectories.mesh import Mesh
from hcvopt.solvers.trajectories.options import Allowance, Options
from hcvopt.solvers.trajectories.path import Path

_MAX_ITERATIONS, _FEW_CELLS, _HAIR = 300, 80, 1e-8
_SETTINGS = {
    # By default IPOPT steps outside the bounds, where u^1.5 is NaN, and settles for less.
    "bound_relax_factor": 0.0,
    "acceptable_iter": 0,
    "nlp_scaling_method": "none",
    "constr_viol_tol": 1e-9,
    "diverging_iterates_tol": 1e15,
    "mu_min": 1e-14,
    "sb": "yes",
}
# The program is scaled already, and banded but for a few rows. Very short cells undo that.
_QUICK = {
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_pivot_order": 6,
    "min_refinement_steps": 0,
    "fast_step_computation": "yes",
    "constr_mult_init_max": 0.0,
}
_WARM = {
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-4,
    "warm_start_bound_frac": 1e-4,
    "warm_start_slack_bound_push": 1e-4,
    "warm_start_slack_bound_frac": 1e-4,
    "warm_start_mult_bound_push": 1e-5,
}
_FAILURES = {
    "Infeasible_Problem_Detected": ("IPOPT finds no feasible policy.", "infeasible"),
    "Not_Enough_Degrees_Of_Freedom": ("There are more equalities than controls.", "infeasible"),
    "Diverging_Iterates": ("IPOPT's iterates grow without bound.", "unbounded"),
    "Invalid_Number_Detected": ("IPOPT meets NaN or infinite values.", "not finite"),
}
# A solver holds the statistics of its last call, and MUMPS serves one thread at a time anyway.
_lock = threading.Lock()


class Collocation:
    """`span` bounds a free horizon, and cells after `anchor` stretch with it."""

    name, order, max_cells = "collocation", 5, 2_500

    def __init__(
        self,
        core: Core,
        options: Options,
        initial: InitialGuess,
        span: tuple[float, float] | None = None,
        anchor: float = 0.0,
    ) -> None:
        self.core, self.options, self.initial = core, options, initial
        self.span, self.anchor = span, anchor
        self.low, self.high = core.bounds
        self._floors, self._failed = state_floors(core, initial), 0

    @property
    def _cautious(self) -> bool:
        """Whether to keep off the bounds and hide concavity, as sqrt(u) at 0 defeats IPOPT."""
        return self._failed > 0 and shape_of(self.core.graph).curved

    def first_edges(self) -> np.ndarray:
        """Cells that follow the integrator's steps, but none much longer than even ones."""
        steps = self.initial.states.edges
        cells = self.rounded(int(np.clip(0.6 * len(steps), 20, 48)))
        progress = np.linspace(0, 0.6, len(steps)) + 0.4 * steps / steps[-1]
        return np.append(np.interp(np.arange(cells) / cells, progress, steps), steps[-1])

    def rounded(self, cells: int) -> int:
        """Up to a number with three significant bits, so that built solvers are met again."""
        unit = 2 ** max(int(cells).bit_length() - 3, 0)
        return -(-cells // unit) * unit

    def solve(self, mesh: Mesh, guess: Path, size: float, allowance: Allowance) -> Path:
        graph, tol, index = self.core.graph, self.options.tol, mesh.variables()
        warm, cells = not np.isnan(guess.cost), len(mesh.held)
        # IPOPT's tolerance is absolute, so the cost's scale sets the accuracy. Constraints, and
        # controls in which H is flat, need more. Too much stalls IPOPT along a path constraint.
        delicate = (warm and graph.constraints) or (mesh.period is None and mesh.held.any())
        care = 30 if graph.of_kind("path") else 1e3 if delicate else 1
        scales = scales_for(self.core, guess, self.initial, size / cells / care)
        settings = _SETTINGS | (_WARM if warm else {})
        settings |= {} if self._failed else _QUICK
        settings |= {"mu_strategy": "monotone" if self._failed % 2 else "adaptive"}
        # On a fine mesh, what is left of the error may well be IPOPT's own.
        plain = not (self._failed or care > 1 or graph.constraints or cells > _FEW_CELLS)
        # IPOPT would loosen the second where multipliers are large.
        accuracy = min(max(tol if plain else 0.1 * tol, 1e-11), 1e-6)
        settings |= {"tol": accuracy, "compl_inf_tol": accuracy}
        settings |= {"mu_oracle": "probing", "constr_viol_tol": 0.1 * accuracy} if plain else {}
        settings |= {"max_iter": allowance.iterations_left(_MAX_ITERATIONS)}
        settings |= {"max_wall_time": self.options.time_limit or 1e9}
        options = {f"ipopt.{key}": value for key, value in settings.items()}
        options |= {"ipopt.print_level": 5 * self.options.verbose, "print_time": False}
        options |= {"show_eval_warnings": False}
        kind = graph, bool(self.span), self._cautious
        solver = program(*kind, cells, index.tobytes(), tuple(options.items()))
        arguments = self._start(mesh, index, guess, scales, warm)
        arguments |= self._bounds(mesh, index, scales) | {"p": self._data(mesh, scales)}
        with _lock:
            found = solver(**arguments)
            stats = solver.stats()
        status = stats["return_status"]
        if status in ("User_Requested_Stop", "NonIpopt_Exception_Thrown"):
            raise KeyboardInterrupt
        allowance.iterations += stats["iter_count"]
        path = self._path(
            mesh, index, scales, {k: np.array(v.nonzeros()) for k, v in found.items()}
        )
        if status == "Solve_Succeeded":
            return path
        self._failed += 1
        try:
            allowance.iterations_left(1)
        except SolveError as error:
            error.last_iterate = path
            raise
        unknown = f"IPOPT stops: {status.replace('_', ' ').lower()}.", "not converged"
        cause, word = _FAILURES.get(status, unknown)
        raise SolveError(cause, "Give a `start`, or smooth any abs, min or max.", word, path)

    def _stretch(self, edges: np.ndarray) -> np.ndarray:
        """How far each edge moves when the horizon grows by one."""
        return np.maximum(edges - self.anchor, 0) / (edges[-1] - self.anchor)

    def _data(self, mesh: Mesh, scales: Scales) -> np.ndarray:
        def at(edges: np.ndarray) -> np.ndarray:
            times = points_in(edges, RADAU)[..., None]
            widths = np.broadcast_to(np.diff(edges)[:, None, None], times.shape)
            return np.concatenate([times, widths, self.core.inputs_at(times[..., 0])], axis=-1)

        base = at(mesh.edges)
        rate = np.zeros_like(base)
        if self.span:
            # Everything is linear in the horizon within its span, so a difference is exact.
            step = max(self.span, key=lambda end: abs(end - mesh.edges[-1])) - mesh.edges[-1]
            rate = (at(mesh.edges + step / 2 * self._stretch(mesh.edges)) - base) / (step / 2)
        weights = np.broadcast_to(WEIGHTS[:, None], (len(base), 3, 1))
        data = np.concatenate([base, rate, weights], axis=-1)
        return np.hstack([self.core.p, *scales, data.ravel()])

    def _per_variable(self, index: np.ndarray, values: np.ndarray) -> np.ndarray:
        """One value for each control, repeated for each of its variables."""
        return np.repeat(values, np.diff(np.append(index[0, 0], index.max(initial=-1) + 1)))

    def _bounds(self, mesh: Mesh, index: np.ndarray, scales: Scales) -> dict[str, Any]:
        graph, points = self.core.graph, 3 * len(mesh.held)
        n = len(graph.states)
        start = self.core.x0 / scales.states
        bounds = {}
        hair = _HAIR * scales.controls * (self.high > self.low) * self._cautious
        low, high = self.low + hair, self.high - hair
        for key, state, control, side in ("lbx", self._floors, low, 0), ("ubx", np.inf, high, 1):
            horizon = [(self.span[side] - mesh.edges[-1]) / scales.horizon] if self.span else []
            states = np.broadcast_to(state, (points, n)).ravel()
            controls = self._per_variable(index, control / scales.controls)
            bounds[key] = np.concatenate([start, states, controls, horizon])
        lowest = np.array([0.0 if c.equality else -np.inf for c in graph.constraints])
        ends = len(graph.of_kind("integral", "terminal"))
        lbg = np.concatenate([np.zeros(points * n), lowest[:ends], np.tile(lowest[ends:], points)])
        return bounds | {"lbg": lbg, "ubg": 0.0}

    def _start(
        self, mesh: Mesh, index: np.ndarray, guess: Path, scales: Scales, warm: bool
    ) -> dict[str, Any]:
        times = points_in(mesh.edges, RADAU) * (guess.horizon / mesh.edges[-1])
        spans = (mesh.widths[:, None] * WEIGHTS)[..., None]
        states = np.vstack([self.core.x0, *guess.states(times)])
        controls = guess.controls(times).clip(self.low, self.high)

        def totals(values: np.ndarray) -> np.ndarray:
            return np.bincount(index.ravel(), (values * spans).ravel())

        means = totals(controls / scales.controls) / totals(np.ones_like(controls))
        horizon = [0.0] * bool(self.span)
        start = {"x0": np.concatenate([(states / scales.states).ravel(), means, horizon])}
        if warm:
            along = Along(self.core, guess.on(mesh.edges), RADAU)
            ends = len(guess.prices)
            parts = (
                along.costates * WEIGHTS[:, None] * scales.states,
                guess.prices * scales.constraints[:ends],
                along.path_prices * spans * scales.constraints[ends:],
            )
            start["lam_g0"] = np.concatenate([part.ravel() for part in parts]) / scales.cost
            slope = np.nan_to_num(along.parts().slope)
            held_back = np.where(slope > 0, controls <= self.low, controls >= self.high)
            push = -totals(slope * held_back * scales.controls) / scales.cost
            start["lam_x0"] = np.concatenate([np.zeros(states.size), push, horizon])
        return start

    def _path(
        self, mesh: Mesh, index: np.ndarray, scales: Scales, found: dict[str, np.ndarray]
    ) -> Path:
        graph, cells = self.core.graph, len(mesh.held)
        n, ends = len(graph.states), len(graph.of_kind("integral", "terminal"))
        edges, split = mesh.edges, (3 * cells + 1) * n
        if self.span:
            edges = edges + found["x"][-1] * scales.horizon * self._stretch(edges)
        states = found["x"][:split].reshape(-1, n) * scales.states
        nodes = states[3 * np.arange(cells)[:, None] + np.arange(4)]

        controls, push = found["x"][split:][index] * scales.controls, found["lam_x"][split:][index]

        multipliers = found["lam_g"] * scales.cost
        # A constraint with room to spare has no price.
        spare = -found["g"] > np.maximum(found["lam_g"], 1e-3)
        equations, prices, paths = np.split(multipliers * ~spare, [split - n, split - n + ends])
        spans = (np.diff(edges)[:, None] * WEIGHTS)[..., None]
        path_prices = paths.reshape(cells, 3, len(paths) // (3 * cells)) / scales.constraints[ends:]
        path = Path(
            Curve.through(edges, NODES, nodes),
            Curve.through(edges, RADAU, controls.clip(self.low, self.high)),
            Curve.constant(edges, np.zeros(n)),
            prices / scales.constraints[:ends],
            Curve.through(edges, RADAU, path_prices / spans),
            float(found["f"][0] * scales.cost),
        )
        along = Along(self.core, path, RADAU)
        final = at_horizon(self.core, along, path.prices)[0]
        costates = _costates(edges, equations.reshape(cells, 3, n) / scales.states, final)
        path = path._replace(costates=costates)
        along = Along(self.core, path, RADAU)
        point = along.parts(controls)

        # An interior-point method stops short of a bound. Where its multiplier outweighs the
        # distance, the control is on the bound, unless H has its minimum on the way there.
        bound = np.where(push > 0, self.high, self.low)
        distance = np.abs(controls - bound) / scales.controls
        inside = np.abs(controls - bound) * point.curvature > 1.01 * np.abs(point.slope)
        near = (distance < np.minimum(np.abs(push), 1e-3)) & (mesh.held[:, None] | ~inside)
        snapped = np.where(near, bound, controls).clip(self.low, self.high)
        path = path._replace(controls=Curve.through(edges, RADAU, snapped))
        accrued = (point.cost * spans).sum(axis=(1, 2))
        snapping = ((along.value(snapped) - along.value(controls)) * spans[..., 0]).sum(axis=1)
        # What the barrier still withholds, from inequalities and from controls within periods.
        slack = np.abs(multipliers * found["g"]).sum()
        if mesh.period is not None:
            once = np.unique(index, return_index=True)[1]
            withheld = np.nan_to_num(distance * np.abs(push)) * ~near
            slack += withheld.ravel()[once].sum() * scales.cost
        cost = path.cost + float(snapping.sum())
        return path._replace(cost=cost, accrued=accrued + snapping, slack=float(slack))


def _costates(edges: np.ndarray, multipliers: np.ndarray, final: np.ndarray) -> Curve:
    """Cubics from the multipliers of the equations, (cells, 3, states).

    Stationarity in a cell's first state gives the costate there. Stationarity in the others gives
    its slope at each Radau point.
    """
    sums = SLOPES.T @ multipliers
    firsts, falls = -sums[:, 0], sums[:, 1:]
    falls[:, -1] -= np.vstack([firsts[1:], final])
    slopes = Curve.through(edges, RADAU, -falls / WEIGHTS[:, None]).coefficients
    return Curve(edges, np.concatenate([firsts[:, None], slopes / [[1], [2], [3]]], axis=1))

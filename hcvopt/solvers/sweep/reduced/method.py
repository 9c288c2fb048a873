"""The reduced-space sweep on any one mesh."""

import numpy as np

from hcvopt.errors import SolveError
from hcvopt.model.core import Core
from hcvopt.solvers.optimality.hamiltonian import shape_of, trial_levels
from hcvopt.solvers.refinement.initial_guess import InitialGuess
from hcvopt.solvers.sweep.reduced.blas import one_thread
from hcvopt.solvers.sweep.reduced.interior_point import InteriorPoint
from hcvopt.solvers.sweep.reduced.program import ScaledProgram
from hcvopt.solvers.sweep.reduced.recovery import path_of
from hcvopt.solvers.sweep.reduced.transcription import Transcription, circuit_of
from hcvopt.solvers.trajectories.curve import SIMPSON, Curve, points_in, subdivided
from hcvopt.solvers.trajectories.mesh import Mesh, Stretch, required_edges
from hcvopt.solvers.trajectories.options import Allowance, Options
from hcvopt.solvers.trajectories.path import Path
from hcvopt_kernels.reduced.layout import PARTIALS

# The barrier's first gap, against the objective: from a constant policy, from a start that was
# given and should not be forgotten, and from a coarser mesh's optimum.
_COLD_GAP, _GIVEN_GAP, _WARM_GAP = 0.4, 2e-4, 1e-6
# That last is at least this share of what the new mesh changes in the cost and the priced rows.
_WARM_SHARE = 0.005
# Iterations on one mesh. Borrowed derivatives serve in far fewer, or not at all.
_MAX_ITERATIONS, _MAX_SKETCHED = 500, 60
# As shares of `tol`: the barrier's last gap, and the violation of a row that counts as none.
_GAP_SHARE, _VIOLATION_SHARE = 1e-4, 0.1
# The first mesh has at least so many cells, and halving them changes no row by more than this.
_FIRST_CELLS, _FIRST_ERROR = 20, 0.02
# A first mesh with so many times the integrator's steps is stable wherever the model is.
_AMPLE = 4
# Over periods, cells add no unknowns. So many times as many cost less than another round.
_GENEROUS = 1.3
# What the stages' values may fill, in doubles, and how large the dense matrices may be.
_MAX_DOUBLES, _MAX_CELLS, _MAX_DENSE = 2**27, 20_000, 6_000
_FAILURES = {
    "infeasible": "The sweep cannot meet the constraints.",
    "unbounded": "The sweep's iterates grow without bound.",
    "not finite": "The sweep meets NaN or infinite values.",
    "not converged": "The sweep's Newton steps do not converge.",
}


class ReducedSweep:
    name, order = "sweep", 4

    def __init__(
        self, core: Core, options: Options, initial: InitialGuess, stretch: Stretch | None = None
    ) -> None:
        assert stretch is None, "the horizon must be fixed"
        self.core, self.options, self.initial = core, options, initial
        circuit, graph = circuit_of(core), core.graph
        doubles = 4 * (circuit.nodes + PARTIALS * circuit.functions)
        # These unknowns and rows multiply with the cells.
        held = shape_of(graph).affine & ~shape_of(graph).steering
        values = np.where(held, 1, 3).sum() * (options.periods is None)
        dense = max(int(values), len(graph.of_kind("path")))
        most = _MAX_DENSE // dense if dense else _MAX_CELLS
        self.max_cells = min(most, _MAX_DOUBLES // doubles)
        self._sketch: Transcription | None = None

    def rounded(self, cells: int) -> int:
        return cells if self.options.periods is None else int(_GENEROUS * cells)

    def first_edges(self) -> np.ndarray:
        """Cells are halved until RK4 is stable, under the guess and the extreme policies."""
        edges = required_edges(self.core, self.options)
        pieces = np.ceil(np.diff(edges) / edges[-1] * _FIRST_CELLS - 1e-9).astype(int)
        edges, initial = subdivided(edges, pieces.clip(1)), self.initial
        ample = np.inf if initial.stiff else _AMPLE * len(initial.states.edges)
        rows = self._trial_rows(edges)[0]
        while len(edges) < ample:
            coarser, (rows, sizes) = rows, self._trial_rows(subdivided(edges, 2))
            if (np.abs(rows - coarser) <= _FIRST_ERROR * sizes).all():
                break
            if 2 * (len(edges) - 1) > self.max_cells:
                raise _too_stiff(len(edges) - 1)
            edges = subdivided(edges, 2)
        return edges

    def _trial_rows(self, edges: np.ndarray) -> np.ndarray:
        """The cost, dated rows and final states, and their sizes, (2, policies, each)."""
        core, cells, found = self.core, len(edges) - 1, []
        mesh = Mesh(edges, np.ones((cells, len(core.controls)), bool))
        program = Transcription(core, mesh)
        levels = (Curve.constant(edges[[0, -1]], level) for level in trial_levels(core))
        for policy in (self.initial.controls, *levels):
            rows = program.shooting.rows(program.unknowns_of(policy, self.initial.decisions))
            states = program.shooting.values[-1, : len(core.states)]
            ends = states, np.abs(states) + self.initial.peaks
            found.append(np.hstack([np.array(rows)[:, : 1 + len(program.dated.end)], ends]))
        return np.stack(found, axis=1)

    @one_thread()
    def solve(self, mesh: Mesh, guess: Path, size: float, allowance: Allowance) -> Path:
        """Over periods, the derivatives of a coarser mesh are tried first, as they cost less."""
        exact, sketch = Transcription(self.core, mesh), self._sketch
        alike = sketch and sketch.shooting.shape == exact.shooting.shape
        if sketch and alike and sketch.core is self.core and not np.isnan(guess.cost):
            try:
                return self._optimum(exact, sketch, guess, size, allowance)
            except SolveError as error:
                if error.status != "not converged":
                    raise
        self._sketch = None
        path = self._optimum(exact, None, guess, size, allowance)
        self._sketch = None if mesh.period is None else exact
        return path

    def _optimum(
        self,
        exact: Transcription,
        sketch: Transcription | None,
        guess: Path,
        size: float,
        allowance: Allowance,
    ) -> Path:
        start, tol = exact.unknowns_of(guess.controls, guess.decisions), self.options.tol
        program = ScaledProgram(exact, start, size, sketch)
        size, units = program.sizes[0], program.sizes[0] / program.sizes
        gap, prices = _GIVEN_GAP if self.initial.given else _COLD_GAP, None
        if not np.isnan(guess.cost):
            along = guess.path_prices(points_in(exact.mesh.edges, SIMPSON))
            prices = np.append(guess.prices, along[exact.path_rows >= 0]) / units[1:]
            rows = program.rows(program.scaled(start))
            surprise = abs(rows[0] - guess.cost / size) + np.abs(prices * rows[1:]).sum()
            gap = float(np.fmin(max(_WARM_SHARE * surprise, _WARM_GAP), _GIVEN_GAP))
        solver = InteriorPoint(program, program.scaled(start), prices, gap)

        def iterated() -> None:
            allowance.iterations_left(1)
            objective = self.core.graph.sign * solver.rows[0] * size
            allowance.report(
                self.name, objective, (solver.violation / program.weights[1:]).max(initial=0)
            )
            allowance.iterations += 1

        def path() -> Path:
            unknowns = program.unscaled(solver.snapped(_VIOLATION_SHARE * tol))
            found = path_of(exact, unknowns, np.append(1.0, solver.binding_prices()) * units)
            return found._replace(slack=solver.slack * size)

        tolerances = _VIOLATION_SHARE * tol * program.weights
        most = _MAX_SKETCHED if sketch else _MAX_ITERATIONS
        try:
            status = solver.run(_GAP_SHARE * tol, tolerances[1:], most, iterated)
        except SolveError as error:
            error.last_iterate = path()
            raise
        if status:
            advice = 'Give a `start`, or try method="collocation".'
            raise SolveError(_FAILURES[status], advice, status, path())
        return path()


def _too_stiff(cells: int) -> SolveError:
    return SolveError(
        f"The problem is stiff: the sweep's explicit steps are unstable even on {cells:,} cells, "
        "and a model of this size may not have twice as many.",
        'Use method="collocation", or take the fastest exchanges as instant.',
        "stiff",
    )

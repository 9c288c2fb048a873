"""Direct collocation on one mesh: scale the problem, call IPOPT, and read off a Path."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from hcvopt.errors import SolveError
from hcvopt.model.core import Core
from hcvopt.model.graph import Graph, per_graph
from hcvopt.solvers.collocation import ipopt
from hcvopt.solvers.collocation.iterate import Transcribed
from hcvopt.solvers.collocation.layout import Layout
from hcvopt.solvers.collocation.transcription import program, transcribed
from hcvopt.solvers.optimality.hamiltonian import shape_of
from hcvopt.solvers.refinement.initial_guess import InitialGuess, first_edges
from hcvopt.solvers.refinement.method import RadauMethod
from hcvopt.solvers.refinement.scaling import AT_REST, scales_for, state_floors
from hcvopt.solvers.trajectories.mesh import Mesh, Stretch
from hcvopt.solvers.trajectories.options import Allowance, Options
from hcvopt.solvers.trajectories.path import Path

# A mesh that takes more iterations is better left for another mesh or another start.
_MAX_ITERATIONS = 300
# The first mesh takes the most iterations, so it stays small.
_MOST_FIRST_CELLS = 48
# Without constraints or switches a finer mesh takes two iterations, so the first is coarser still.
# It has so many cells for each step of the integrator, and at least so many.
_CELLS_PER_STEP, _FEWEST_CELLS = 0.3, 14
# Chebyshev's points crowd at both ends. Costates are busy at the horizon, where the guess is not.
_CROWDED = np.sin(np.linspace(0, np.pi / 2, 33)) ** 2
# A plain problem's first solve may miss its equations by so many times `tol`, as the audit sees it.
_FIRST_RESIDUAL = 10
# From a cold start, its floors are raised to this share of their depth, as iterates seldom return
# from a negative epidemic. An answer that they push by so many times `tol` is solved again.
_FENCE, _FELT_PUSH = 1e-4, 10
# IPOPT's tolerance is absolute, so the cost is scaled up by these factors for more accuracy.
# Prices and controls in which H is flat need the second, which would stall along a path constraint.
_PATH_BOOST, _DELICATE_BOOST = 30, 1e3
# On a finer mesh, or once it has left this share of `tol`, the error may well be IPOPT's own.
_FEW_CELLS, _MOST_SLACK = 80, 0.2
# IPOPT's tolerance is this share of `tol` in all but plain problems, and stays within these limits.
_ACCURACY_SHARE, _ACCURACIES = 0.1, (1e-11, 1e-6)
# A decision that moves so many times its scale is scaled anew, or IPOPT would not feel it.
_OUTGROWN = 30
# How far inside its bounds a control stays, relative to its scale, once IPOPT has failed at one.
_MARGIN = 1e-8
# Equalities that may repeat each other become bands of this share of IPOPT's tolerance. Each then
# has a slack of its own, which keeps their Jacobian's rank full.
_BAND_SHARE = 1e-3
# So many states are eliminated, if the rest and their dense sensitivities are no more than this.
_MANY_STATES, _MOST_KEPT, _MOST_SENSITIVITIES = 100, 2_000, 2**28
# After so many failures the states stay in the program, as an unstable model needs them free.
_MOST_CONDENSED_FAILURES = 2
# A count of cells keeps so many significant bits, so that built solvers are met again.
_CELL_BITS = 3
# IPOPT's level for a line at each iteration.
_PRINT_LEVEL = 5


def is_condensed(core: Core, options: Options) -> bool:
    """Whether the model has many states, and few unknowns."""
    return len(core.states) >= _MANY_STATES and (options.periods is not None or not core.controls)


@per_graph
def _felt_states(graph: Graph) -> np.ndarray:
    """Those that the objective or a constraint depends on, itself or through other states."""
    sides = (constraint.left - constraint.right for constraint in graph.constraints)
    outputs = ca.vertcat(graph.running, graph.terminal, *sides)
    rates, reads = map(np.array, ca.jacobian_sparsity(graph.rates, graph.x).get_triplet())
    felt, new = np.zeros(len(graph.states), bool), ca.jacobian_sparsity(outputs, graph.x).get_col()
    while len(new):
        felt[new] = True
        new = reads[felt[rates] & ~felt[reads]] if len(reads) else []
    return felt


def _crowded_edges(steps: np.ndarray, cells: int) -> np.ndarray:
    """Half of the cells follow the integrator's steps, and half Chebyshev's points."""
    guides = steps, _CROWDED * steps[-1]
    times = np.sort(np.concatenate(guides))
    progress = sum(np.interp(times, at, np.arange(len(at)) / (len(at) - 1)) for at in guides) / 2
    return np.append(np.interp(np.arange(cells) / cells, progress, times), steps[-1])


class Collocation(RadauMethod):
    name, max_cells = "collocation", 2_500

    def __init__(
        self, core: Core, options: Options, initial: InitialGuess, stretch: Stretch | None = None
    ) -> None:
        self.core, self.options, self.initial, self.stretch = core, options, initial, stretch
        # A floor's barrier would lend a costate to a state that nothing feels.
        self._floors = np.where(_felt_states(core.graph), state_floors(core, initial), -np.inf)
        self._failures = 0

    def first_edges(self) -> np.ndarray:
        graph, steps = self.core.graph, self.initial.states.edges
        if graph.constraints or shape_of(graph).affine.any():
            return first_edges(self.initial, self.rounded, _MOST_FIRST_CELLS)
        wanted = max(int(_CELLS_PER_STEP * len(steps)), _FEWEST_CELLS)
        return _crowded_edges(steps, self.rounded(min(wanted, _MOST_FIRST_CELLS)))

    def rounded(self, cells: int) -> int:
        unit = 2 ** max(int(cells).bit_length() - _CELL_BITS, 0)
        return -(-cells // unit) * unit

    def solve(self, mesh: Mesh, guess: Path, size: float, allowance: Allowance) -> Path:
        core, warm = self.core, not np.isnan(guess.cost)
        boost = self._cost_boost(mesh, warm)
        scales = scales_for(core, guess, self.initial, size / len(mesh.held) / boost)
        unsettled = warm and guess.slack > _MOST_SLACK * self.options.tol * size
        plain = not (self._failures or unsettled or boost > 1 or core.graph.constraints)
        plain &= len(mesh.held) <= _FEW_CELLS
        settings = self._settings(warm, plain)
        settings["max_iter"] = allowance.iterations_left(_MAX_ITERATIONS)
        # sqrt(u) at 0 defeats IPOPT, so after a failure keep off the bounds and hide concavity.
        cautious = self._failures > 0 and shape_of(core.graph).curved
        band = _BAND_SHARE * settings["compl_inf_tol"] * self._equalities_may_repeat(mesh)

        problem = Transcribed(core, mesh, scales, self.stretch)
        arguments = problem.start(guess, warm) | {"p": problem.data()}
        fenced = (core.x0 > 0) & (plain and not (warm or self.initial.stiff))
        floors = self._floors * np.where(fenced, _FENCE, 1)
        arguments |= problem.bounds(floors, _MARGIN * cautious, band)
        before = allowance.iterations
        with ipopt.deferred_interrupts() as interrupts:
            kind = core.graph, core.derivation, problem.layout, cautious
            if self._condenses(problem.layout):
                # Imported late, as SciPy's sparse matrices are slow to load.
                from hcvopt.solvers.collocation.condensed import Elimination, run_condensed

                whole = problem.layout, *transcribed(*kind), arguments["x0"], arguments.pop("p")
                near = self.initial.given and not (warm or self._failures)
                settings |= ipopt.DENSE | (ipopt.NEAR if near else {})
                limits = allowance.deadline, interrupts, self._reporter(problem, allowance)
                outcome = run_condensed(Elimination(*whole), arguments, settings, *limits)
            else:
                solver = program(*kind, tuple(settings.items()))
                outcome = ipopt.run(solver, arguments, allowance.deadline, interrupts)
        allowance.iterations = before + outcome.iterations
        path, error = (
            problem.path(outcome, AT_REST * self.initial.peaks, self.options.tol),
            outcome.failure(),
        )
        if error is None:
            outgrown = (
                np.abs(path.decisions - guess.decisions) > _OUTGROWN * scales.decisions
            ).any()
            pushes = -outcome.lam_x[problem.layout.states[1:]].mean(axis=0)[fenced]
            again = outgrown or (pushes > _FELT_PUSH * settings["compl_inf_tol"]).any()
            return self.solve(mesh, path, size, allowance) if again else path
        self._failures += 1
        try:
            allowance.iterations_left(1)
        except SolveError as limit:
            error = limit
        error.last_iterate = path
        raise error

    def _condenses(self, layout: Layout) -> bool:
        kept = layout.shape[1] - layout.states.size
        few = kept <= _MOST_KEPT and kept * layout.shape[1] <= _MOST_SENSITIVITIES
        trusted = self._failures < _MOST_CONDENSED_FAILURES
        return is_condensed(self.core, self.options) and few and trusted

    def _reporter(
        self, problem: Transcribed, allowance: Allowance
    ) -> Callable[[float, np.ndarray], None]:
        def iterated(cost: float, constraints: np.ndarray) -> None:
            objective = self.core.graph.sign * cost * problem.scales.cost
            allowance.report(self.name, objective, constraints.max())
            allowance.iterations += 1

        return iterated

    def _cost_boost(self, mesh: Mesh, warm: bool) -> float:
        graph = self.core.graph
        if graph.of_kind("path"):
            return _PATH_BOOST
        delicate = (warm and graph.constraints) or (mesh.period is None and mesh.held.any())
        return _DELICATE_BOOST if delicate else 1

    def _settings(self, warm: bool, plain: bool) -> dict[str, Any]:
        failures = self._failures
        accuracy = float(np.clip(self.options.tol * (plain or _ACCURACY_SHARE), *_ACCURACIES))
        settings = ipopt.ALWAYS | (ipopt.WARM if warm else {}) | ({} if failures else ipopt.QUICK)
        settings["mu_strategy"] = "monotone" if failures % 2 else "adaptive"
        # IPOPT would loosen the second where multipliers are large.
        settings |= {"tol": accuracy, "compl_inf_tol": accuracy}
        if plain:
            settings |= {"dual_inf_tol": accuracy, "constr_viol_tol": accuracy}
        if plain and not warm:
            rough = _FIRST_RESIDUAL * accuracy
            settings |= {"tol": rough, "constr_viol_tol": rough, "mu_oracle": "probing"}
        return settings | {"print_level": _PRINT_LEVEL * self.options.verbose}

    def _equalities_may_repeat(self, mesh: Mesh) -> bool:
        """A path equality does where controls are held. Of the others, only a failure tells."""
        paths = sum(constraint.equality for constraint in self.core.graph.of_kind("path"))
        return paths > 1 or (paths == 1 and bool(mesh.held.any())) or self._failures % 2 == 1

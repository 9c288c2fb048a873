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
from hcvopt.solvers.refinement.initial_guess import InitialGuess, first_edges, initial_guess
from hcvopt.solvers.refinement.method import RadauMethod
from hcvopt.solvers.refinement.scaling import AT_REST, scales_for, state_floors
from hcvopt.solvers.trajectories.mesh import Mesh, Stretch
from hcvopt.solvers.trajectories.options import Allowance, Options
from hcvopt.solvers.trajectories.path import Path

# A mesh that takes more iterations is better left for another mesh or another start.
_MAX_ITERATIONS = 300
# Iterations times cells, over all meshes, unless the user sets a limit. Hard solves take a fifth.
_MOST_WORK = 1_000_000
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
# It is scaled down to keep multipliers below this. Far above, MUMPS delays pivots until it crawls.
_LARGEST_MULTIPLIER = 1e6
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
        self._failures, self._work, self._empty = 0, 0, np.zeros(len(core.states), bool)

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
        core, warm, tol = self.core, not np.isnan(guess.cost), self.options.tol
        cells, boost = len(mesh.held), self._cost_boost(mesh, warm)
        scales = scales_for(core, guess, self.initial, size / cells / boost)
        unsettled = warm and guess.slack > _MOST_SLACK * tol * size
        plain = not (self._failures or unsettled or boost > 1 or core.graph.constraints)
        plain &= cells <= _FEW_CELLS
        settings = self._settings(warm, plain)
        settings["max_iter"] = allowance.iterations_left(self._affordable(mesh))
        accuracy = settings["compl_inf_tol"]

        problem = Transcribed(core, mesh, scales, self.stretch)
        arguments = problem.start(guess, warm, self._empty)
        if warm and (excess := np.abs(arguments["lam_g0"]).max() / _LARGEST_MULTIPLIER) > 1:
            scales = scales._replace(cost=scales.cost * excess)
            problem = Transcribed(core, mesh, scales, self.stretch)
            arguments = problem.start(guess, warm, self._empty)
        fenced = (core.x0 > 0) & (plain and not (warm or self.initial.stiff))
        floors = self._floors * np.where(fenced, _FENCE, 1)
        band = _BAND_SHARE * accuracy * self._equalities_may_repeat(mesh)
        arguments |= problem.bounds(floors, _MARGIN * self._is_cautious(), band)
        outcome = self._run(problem, arguments | {"p": problem.data()}, settings, allowance)

        path, error = problem.path(outcome, AT_REST * self.initial.peaks, tol), outcome.failure()
        if error is None:
            outgrown = np.abs(path.decisions - guess.decisions) > _OUTGROWN * scales.decisions
            pushes = -outcome.lam_x[problem.layout.states[1:]].mean(axis=0)[fenced]
            again = outgrown.any() or (pushes > _FELT_PUSH * accuracy).any()
            return self.solve(mesh, path, size, allowance) if again else path
        if error.status == "not finite" and self._finds_empty_states():
            return self.solve(mesh, guess, size, allowance)
        self._failures += 1
        if not self._affordable(mesh):
            cause = f"No convergence in {allowance.iterations} iterations, on up to {cells} cells."
            advice = "Loosen tol, try the other method, or give max_iterations to go on for longer."
            error = SolveError(cause, advice, "iteration limit")
        try:
            allowance.iterations_left(1)
        except SolveError as limit:
            error = limit
        error.last_iterate = path
        raise error

    def _run(
        self,
        problem: Transcribed,
        arguments: dict[str, np.ndarray],
        settings: dict[str, Any],
        allowance: Allowance,
    ) -> ipopt.Outcome:
        layout, before = problem.layout, allowance.iterations
        kind = self.core.graph, self.core.derivation, layout, self._is_cautious()
        # Two of these are imported late, as SciPy's sparse matrices are slow to load.
        with ipopt.deferred_interrupts() as interrupts:
            limits = allowance.deadline, interrupts
            if self._empty.any():
                from hcvopt.solvers.collocation.empty_states import run_without

                solver = program(*kind, tuple(settings.items()))
                outcome = run_without(self._empty, layout, solver, arguments, *limits)
            elif self._condenses(layout):
                from hcvopt.solvers.collocation.condensed import Elimination, run_condensed

                whole = Elimination(
                    layout, *transcribed(*kind), arguments["x0"], arguments.pop("p")
                )
                near = self.initial.given and not ("lam_g0" in arguments or self._failures)
                settings = settings | ipopt.DENSE | (ipopt.NEAR if near else {})
                reporter = self._reporter(problem, allowance)
                outcome = run_condensed(whole, arguments, settings, *limits, reporter)
            else:
                outcome = ipopt.run(program(*kind, tuple(settings.items())), arguments, *limits)
        allowance.iterations = before + outcome.iterations
        self._work += outcome.iterations * layout.cells
        return outcome

    def _affordable(self, mesh: Mesh) -> int:
        """How many iterations this mesh may take."""
        if self.options.mesh or self.options.max_iterations or self.options.time_limit:
            return _MAX_ITERATIONS
        return min(max(_MOST_WORK - self._work, 0) // len(mesh.held), _MAX_ITERATIONS)

    def _is_cautious(self) -> bool:
        """sqrt(u) at 0 defeats IPOPT, so after a failure keep off the bounds and hide concavity."""
        return self._failures > 0 and shape_of(self.core.graph).curved

    def _finds_empty_states(self) -> bool:
        """Whether there are states that no policy has moved from 0, and that are not yet held."""
        core, initial = self.core.with_decisions(self.initial.decisions), self.initial
        others = initial_guess(core, None) if initial.given else initial
        earlier, self._empty = self._empty, (initial.peaks == 0) & (others.peaks == 0)
        self._empty[core.derivation.decided_states] = False
        return bool((self._empty != earlier).any())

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

"""What the objective's errors are relative to: itself, unless it is nearly nothing."""

import numpy as np

from hcvopt.model.core import Core
from hcvopt.model.graph import Graph, per_graph
from hcvopt.model.pointwise import Pointwise
from hcvopt.solvers.optimality.hamiltonian import trial_levels
from hcvopt.solvers.refinement.initial_guess import InitialGuess
from hcvopt.solvers.trajectories.curve import ENDS, points_in
from hcvopt.solvers.trajectories.path import Path
from hcvopt.solvers.trajectories.sampling import arguments
from hcvopt_kernels.refinement.cell_errors import OF_GROSS_COST, OF_GUESS

# A guess has blown up if it costs so many times what a lapse of this share of the horizon does.
_BLOWN_UP, _LAPSE = 100, 0.05


def objective_size(core: Core, path: Path, gross_cost: float, initial: InitialGuess) -> float:
    size, floor = max(abs(path.cost), OF_GROSS_COST * gross_cost), OF_GUESS * initial.size
    if size < floor:
        # In an unstable model every guess may dwarf the optimum, and would excuse any error in it.
        floor = min(floor, OF_GUESS * _BLOWN_UP * _cost_of_lapses(core, path) or floor)
    return max(size, floor) or 1.0


def _cost_of_lapses(core: Core, path: Path) -> float:
    """The objective's size on the path, and one Euler step off it under each constant policy."""
    core, parts = core.with_decisions(path.decisions), _parts(core.graph)
    times, states = points_in(path.edges, ENDS), path.states.within(ENDS)
    levels = trial_levels(core)[:, None, None]
    rates, *on_path = parts(*arguments(core, times, states, levels))
    _, *off_path = parts(*arguments(core, times, states + _LAPSE * path.horizon * rates, levels))
    costs = np.nan_to_num(np.abs([on_path, off_path]), posinf=0)
    return float((path.horizon * costs[:, 0] + costs[:, 1]).max())


@per_graph
def _parts(graph: Graph) -> Pointwise:
    inputs = [graph.t, graph.x, graph.u, graph.w, graph.p]
    return Pointwise(inputs, [graph.rates, graph.running, graph.terminal])

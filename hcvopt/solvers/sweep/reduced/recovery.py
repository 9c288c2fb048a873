"""From the unknowns and prices of a Transcription back to trajectories."""

import numpy as np

from hcvopt.solvers.optimality.hamiltonian import Along
from hcvopt.solvers.sweep.reduced.transcription import Part, Transcription
from hcvopt.solvers.trajectories.curve import ENDS, SIMPSON, Curve
from hcvopt.solvers.trajectories.path import Path


def path_of(program: Transcription, unknowns: np.ndarray, prices: np.ndarray) -> Path:
    """`prices` has one for each row, 1 for the cost. States and costates are Hermite's cubics."""
    shooting, edges, n = program.shooting, program.mesh.edges, len(program.core.states)
    cost = shooting.rows(unknowns)[0][0]
    pulls = np.empty((len(shooting.plan), n))
    shooting.gradient(prices, pulls)
    # A cell begins at its first stage, and ends at the stage after its last.
    steps = np.flatnonzero(shooting.plan[:, 0] == Part.STEP).reshape(-1, 4)
    ends = np.column_stack([steps[:, 0], steps[:, -1] + 1])
    states, costates = shooting.values[ends, :n], np.cumsum(pulls[::-1], axis=0)[::-1][ends]
    dated = len(program.dated.constraint)
    path = Path(
        Curve.through(edges, ENDS, states),
        Curve.through(edges, SIMPSON, unknowns[program.columns]),
        Curve.through(edges, ENDS, costates),
        prices[1 : 1 + dated],
        Curve.through(edges, SIMPSON, np.append(prices, 0.0)[program.path_rows]),
        float(cost),
        _accrued(program, steps, prices),
        decisions=unknowns[: program.decisions],
    )
    point = Along(program.core, path, ENDS).parts()
    return path._replace(
        states=_cubics(path.states, point.rates),
        costates=_cubics(path.costates, -point.state_slope),
    )


def _cubics(lines: Curve, rates: np.ndarray) -> Curve:
    """With the ends of these lines, and there these rates (cells, 2, columns)."""
    first, last = np.moveaxis(rates * np.diff(lines.edges)[:, None, None], 1, 0)
    start, rise = np.moveaxis(lines.coefficients, 1, 0)
    terms = start, first, 3 * rise - 2 * first - last, first + last - 2 * rise
    return Curve(lines.edges, np.stack(terms, axis=1))


def _accrued(program: Transcription, steps: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """RK4's quadrature, in each cell, of the running cost and the priced integrands."""
    shooting, count = program.shooting, 1 + len(program.core.graph.of_kind("integral"))
    nodes = shooting.circuit.readings_of(Part.STEP)[:count]
    rows = shooting.plan[steps, 1 + shooting.circuit.choices :][..., :count]
    priced = (shooting.values[steps[..., None], nodes] * prices[rows]).sum(axis=2)
    return (priced * shooting.clock[steps, 1]).sum(axis=1)

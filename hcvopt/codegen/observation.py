"""The routines of a model that is observed. See hcvopt_kernels.fits.observation."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from hcvopt.codegen.entries import LANES, address
from hcvopt.codegen.limits import with_limits
from hcvopt.codegen.programs import compiled_routines, in_segment
from hcvopt.codegen.tape import Routine
from hcvopt.model.graph import Graph, per_graph
from hcvopt_kernels.fits.layout import OBSERVED

# For each direction, the entries of the graph's `p` that it moves.
Directions = tuple[tuple[int, ...], ...]


class Readings:
    """Formulas to observe. They may use the `totals`: symbols for the integrals of `integrands`."""

    def __init__(self, formulas: ca.SX, totals: ca.SX, integrands: ca.SX) -> None:
        self.formulas, self.totals, self.integrands = formulas, totals, integrands
        self.count, self.total_count = formulas.numel(), totals.numel()


class Observed(NamedTuple):
    at: int  # the address of the record
    arrays: tuple[np.ndarray, ...]  # the record and what it points to, kept alive
    rows: int  # of lanes in the workspace


@per_graph
def observed_model(
    graph: Graph, readings: Readings, directions: Directions, stiff: bool
) -> Observed:
    """Its values: the state and totals, their tangents, `p`, each direction's move, the horizon."""
    state = ca.vertcat(graph.x, readings.totals)
    rates, n = ca.vertcat(graph.rates, readings.integrands), state.numel()
    tangents = [ca.SX.sym("tangent", n) for _ in directions]
    moves = [ca.SX.sym("move", len(moved)) for moved in directions]

    def with_tangents(formulas: ca.SX) -> ca.SX:
        parts = [formulas]
        for moved, tangent, move in zip(directions, tangents, moves, strict=True):
            inputs = ca.vertcat(state, *(graph.p[i] for i in moved))
            parts.append(with_limits(ca.jtimes(formulas, inputs, ca.vertcat(tangent, move))))
        return ca.vertcat(*parts)

    outputs = {"rates": with_tangents(rates), "read": with_tangents(readings.formulas)}
    places = np.empty(0, np.int64)
    if stiff:
        jacobian = ca.jacobian(rates, state)
        places = np.ravel_multi_index(jacobian.sparsity().get_triplet(), (n, n))
        entries = ca.vertcat(*jacobian.nonzeros())
        # Any matrix will do, so the infinite slope of a root at 0 is left out.
        outputs["jacobian"] = ca.if_else(ca.fabs(entries) < ca.inf, entries, 0)

    time, horizon, whole = ca.SX.sym("t"), ca.SX.sym("T"), ca.vertcat(state, *tangents)
    segment, *signals = in_segment(graph, time, horizon, ca.SX(len(graph.controls), 1))
    within = ca.substitute([*outputs.values()], [graph.t, graph.u, graph.w], signals)
    routines = {
        name: Routine([segment, time, whole], [output])
        for name, output in zip(outputs, within, strict=True)
    }
    values = ca.vertcat(ca.SX.sym("start", whole.numel()), graph.p, *moves, horizon)
    fields, constants = compiled_routines(values, routines, LANES)
    fields |= {"places": address(places), "nonzeros": len(places), "states": n}
    fields |= {"totals": readings.total_count, "size": whole.numel(), "constants": constants}
    fields |= {"readings": outputs["read"].numel(), "values": values.numel()}
    fields["autonomous"] = not ca.depends_on(rates, ca.vertcat(graph.t, graph.u, graph.w))
    rows = 2 + fields["readings"] + constants + 10 * whole.numel() + stiff * n * n + len(places)
    record = np.array([tuple(fields.get(name, 0) for name in OBSERVED.names or ())], OBSERVED)
    return Observed(address(record), (record, places), rows)

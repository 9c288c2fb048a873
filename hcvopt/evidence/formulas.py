"""The formula that each column of data observes."""

import casadi as ca

from hcvopt.codegen.observation import Readings
from hcvopt.model.arrays import Value, as_array, as_value
from hcvopt.model.expression import MisuseError
from hcvopt.model.graph import Graph, per_graph


@per_graph
def readings_of(graph: Graph, observe: tuple[tuple[str, str], ...]) -> Readings:
    """`observe` pairs each header with its formula, in which each total(...) becomes a symbol."""
    integrands: list[ca.SX] = []

    def total(value: Value, text: str) -> Value:
        axes, cells = as_array(value)
        if totals and ca.depends_on(cells, ca.vertcat(*totals)):
            raise MisuseError("a total cannot hold another.")
        integrands.append(cells)
        totals.append(ca.SX.sym("total", cells.numel()))
        return as_value(axes, totals[-1])

    totals: list[ca.SX] = []
    formulas = [graph.lower(text, f"observe.{header}", total=total) for header, text in observe]
    return Readings(*(ca.vertcat(ca.SX(0, 1), *parts) for parts in (formulas, totals, integrands)))

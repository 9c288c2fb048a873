"""Fold CasADi expressions into a circuit: tables of weighted sums and functions.

Parameters enter as numbers. Every chain of sums and constant factors becomes one gate, and
whatever a zero switches off is dropped. hcvopt_kernels.reduced.layout describes the tables.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from hcvopt.codegen.entries import address
from hcvopt_kernels.reduced.layout import BY_AA, BY_AB, BY_BB, CIRCUIT, PARTIALS, Gate

_OPERATIONS = {getattr(ca, name): name[3:] for name in dir(ca) if name.startswith("OP_")}
# A sum of more terms than this, if it is read twice, is cheaper as a gate than written out.
_SHORT = 2
_STRAIGHT = frozenset(Gate(code) for code in range(Gate.FMIN, Gate.FABS + 1))
# Weights by node.
Sum = dict[int, float]


class Listing(NamedTuple):
    """One part of a model: operations on earlier positions, and the positions of its results.

    The exceptions: ("CONST", value), ("PARAMETER", index) and ("INPUT", node).
    """

    instructions: list[tuple[Any, ...]]
    rates: list[int]
    readings: list[int]
    uses: Counter[int]

    @classmethod
    def of(cls, inputs: ca.SX, parameters: ca.SX, rates: ca.SX, readings: ca.SX) -> "Listing":
        """`inputs` are the states, the choices and the signals."""
        outputs = [ca.densify(rates), ca.densify(readings)]
        function = ca.Function("f", [inputs, parameters], outputs)
        listing = cls([], [0] * rates.numel(), [0] * readings.numel(), Counter())
        held: dict[int, int] = {}
        instruction: tuple[Any, ...]
        for k in range(function.n_instructions()):
            name = _OPERATIONS[function.instruction_id(k)]
            reads, writes = function.instruction_input(k), function.instruction_output(k)
            if name == "INPUT":
                instruction = ("INPUT", "PARAMETER")[reads[0]], reads[1]
            elif name == "CONST":
                instruction = name, function.instruction_constant(k)
            else:
                instruction = name, *(held[register] for register in reads)
                listing.uses.update(instruction[1:])
            if name == "OUTPUT":
                (listing.rates, listing.readings)[writes[0]][writes[1]] = instruction[1]
            else:
                held[writes[0]] = len(listing.instructions)
                listing.instructions.append(instruction)
        return listing


class Circuit:
    """Listings at given parameters. `record` is what the kernels take."""

    def __init__(
        self, listings: Sequence[Listing], parameters: np.ndarray, shape: tuple[int, int, int]
    ) -> None:
        """`shape` counts the states, the choices and the signals."""
        self.states, self.choices, self.signals = shape
        self._one = sum(shape)
        self._tables: dict[str, list[Any]] = defaultdict(list)
        self.functions = 0
        # For each part, how many of its pivots are not choices.
        self.pivot_counts: list[int] = []
        for listing in listings:
            self._mark_part()
            self._add(_Folder(self._one, parameters.tolist()), listing)
        self._mark_part()
        tables = self._tables
        self.nodes = self._one + 1 + len(tables["gates"])
        tables["gates"].append((0, len(tables["sources"]), 0))
        tables["pivots"].append((0, len(tables["pairs"])))
        self.arrays = {
            name: np.array(table, float if name == "weights" else np.int64)
            for name, table in tables.items()
        }
        fields = (
            address(self.arrays[name]) if name in self.arrays else getattr(self, name)
            for name in CIRCUIT.names or ()
        )
        self.record = np.array([tuple(fields)], CIRCUIT)

    def readings_of(self, part: int) -> np.ndarray:
        """The nodes that a part reads into rows."""
        return self.arrays["readings"][slice(*self.arrays["parts"][part : part + 2, 2])]

    def _mark_part(self) -> None:
        names = "gates", "rates", "readings", "pivots"
        self._tables["parts"].append([len(self._tables[name]) for name in names])

    def _add(self, folder: "_Folder", listing: Listing) -> None:
        """Append the gates that the results need, numbered anew."""
        rates, readings = folder.fold(listing)
        tables, base, needed = self._tables, self._one + 1, {*rates, *readings}
        for node in reversed(range(base, base + len(folder.gates))):
            if node in needed:
                needed.update(folder.gates[node - base][1])
        place = {node: node for node in range(base)}
        varying = set(range(self.states + self.choices))
        bends = []
        for node in sorted(needed - place.keys()):
            gate, operands, weights = folder.gates[node - base]
            sources = [place[operand] for operand in operands]
            place[node] = base + len(tables["gates"])
            tables["gates"].append((gate, len(tables["sources"]), self.functions))
            tables["sources"] += sources
            tables["weights"] += weights
            if not varying.isdisjoint(sources):
                varying.add(place[node])
            if gate != Gate.SUM:
                found = _bends(gate, *sources)
                slot = PARTIALS * self.functions
                bends += [(a, b, slot + k) for a, b, k in found if a in varying and b in varying]
                self.functions += 1
        tables["rates"] += [place[node] for node in rates]
        tables["readings"] += [place[node] for node in readings]
        self._add_pivots(bends)

    def _add_pivots(self, bends: list[tuple[int, int, int]]) -> None:
        """Group the second derivatives by a shared node, such as a force of infection.

        Each group costs one outer product, or none if that node is a choice.
        """
        choices = range(self.states, self.states + self.choices)
        shared = Counter(node for a, b, _ in bends for node in {a, b})
        groups = defaultdict(list)
        for a, b, slot in bends:
            other, pivot = sorted((a, b), key=lambda node: (node in choices, shared[node], node))
            groups[pivot].append((other, slot))
        for pivot, pairs in groups.items():
            self._tables["pivots"].append((pivot, len(self._tables["pairs"])))
            self._tables["pairs"] += pairs
        self.pivot_counts.append(sum(pivot not in choices for pivot in groups))


def _bends(gate: Gate, a: int, b: int) -> list[tuple[int, int, int]]:
    """The second derivatives that a gate has: in which two nodes, and which partial it is."""
    twice_a, across, twice_b = (a, a, BY_AA), (a, b, BY_AB), (b, b, BY_BB)
    binary = {Gate.MUL: [across], Gate.DIV: [across, twice_b], Gate.POW: [twice_a, across, twice_b]}
    return binary.get(gate, [] if gate in _STRAIGHT else [twice_a])


class _Folder:
    """Carries each value of a listing as a Sum, and makes a gate only where it must."""

    def __init__(self, one: int, parameters: list[float]) -> None:
        self.one, self.parameters = one, parameters
        self.gates: list[tuple[Gate, tuple[int, ...], tuple[float, ...]]] = []
        self.known: dict[tuple[Any, ...], int] = {}

    def fold(self, listing: Listing) -> tuple[list[int], list[int]]:
        """The nodes of the rates and of the readings."""
        sums: list[Sum] = []
        for position, (name, *operands) in enumerate(listing.instructions):
            if name == "INPUT":
                value = {operands[0]: 1.0}
            elif name in ("CONST", "PARAMETER"):
                value = self.number(
                    operands[0] if name == "CONST" else self.parameters[operands[0]]
                )
            else:
                # A sum that is read only here may be changed in place.
                own = (sums[i] if listing.uses[i] == 1 else dict(sums[i]) for i in operands)
                value = self.apply(name, *own)
            shared = len(value) > _SHORT and listing.uses[position] > 1
            sums.append({self.node(value): 1.0} if shared else value)
        # Rates are gates of their own, as the kernels overwrite the states while they read them.
        rates = [self.sum_gate(sums[i]) for i in listing.rates]
        return rates, [self.node(sums[i]) for i in listing.readings]

    def number(self, value: float) -> Sum:
        return {self.one: value} if value else {}

    def constant(self, value: Sum) -> float | None:
        return value.get(self.one, 0.0) if len(value) == (self.one in value) else None

    def gate(self, gate: Gate, operands: tuple[int, ...], weights: tuple[float, ...]) -> int:
        key = gate, operands, weights
        if key not in self.known:
            self.known[key] = self.one + 1 + len(self.gates)
            self.gates.append(key)
        return self.known[key]

    def sum_gate(self, value: Sum) -> int:
        nodes = tuple(sorted(value))
        return self.gate(Gate.SUM, nodes, tuple(value[node] for node in nodes))

    def node(self, value: Sum) -> int:
        return next(iter(value)) if list(value.values()) == [1.0] else self.sum_gate(value)

    def factored(self, value: Sum) -> tuple[int, float]:
        return next(iter(value.items())) if len(value) == 1 else (self.sum_gate(value), 1.0)

    def apply(self, name: str, a: Sum, b: Sum | None = None) -> Sum:
        if b is None:
            return self.unary(name, a)
        if name in ("ADD", "SUB"):
            return _added(a, _scaled(b, -1.0) if name == "SUB" else b)
        first, second = self.constant(a), self.constant(b)
        if name == "MUL" and (first is not None or second is not None):
            return _scaled(a, second or 0.0) if first is None else _scaled(b, first)
        if name == "DIV" and second is not None:
            return _scaled(a, 1 / second) if second else _scaled(a or {self.one: 0.0}, math.inf)
        if first is not None and second is not None:
            return self.number(float(ca.DM.binary(getattr(ca, f"OP_{name}"), first, second)))
        if name in ("MUL", "DIV"):
            (left, up), (right, factor) = self.factored(a), self.factored(b)
            operands = (right, left) if name == "MUL" and right < left else (left, right)
            weight = up * factor if name == "MUL" else up / factor
            return {self.gate(Gate[name], operands, (0.0, 0.0)): weight}
        if name in ("AND", "OR"):
            truths = (self.apply("NE", operand, {}) for operand in (a, b))
            return self.apply("FMIN" if name == "AND" else "FMAX", *truths)
        if name == "POW" and second is not None:
            if second in (0.0, 1.0):
                return a if second else self.number(1.0)
            name = "CONSTPOW"
        return {self.gate(Gate[name], (self.node(a), self.node(b)), (0.0, 0.0)): 1.0}

    def unary(self, name: str, a: Sum) -> Sum:
        if factor := {"ASSIGN": 1.0, "NEG": -1.0, "TWICE": 2.0}.get(name):
            return _scaled(a, factor)
        if name == "SQ":
            return self.apply("MUL", a, a)
        if name == "INV":
            return self.apply("DIV", self.number(1.0), a)
        if name == "NOT":
            return self.apply("EQ", a, {})
        if (value := self.constant(a)) is not None:
            return self.number(float(ca.DM.unary(getattr(ca, f"OP_{name}"), value)))
        return {self.gate(Gate[name], (self.node(a), self.one), (0.0, 0.0)): 1.0}


def _scaled(value: Sum, factor: float) -> Sum:
    return {node: weight * factor for node, weight in value.items()} if factor else {}


def _added(a: Sum, b: Sum) -> Sum:
    """The longer of the two, with the other added to it."""
    longer, shorter = (a, b) if len(a) >= len(b) else (b, a)
    for node, weight in shorter.items():
        longer[node] = longer.get(node, 0.0) + weight
        if not longer[node]:
            del longer[node]
    return longer

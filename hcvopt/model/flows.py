"""Flows between compartments, lowered to what each adds to the rates of the states."""

import operator
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from hcvopt.errors import ProblemError, suggestion
from hcvopt.model.arrays import Array, Broadcasting, Value, as_value
from hcvopt.model.expression import MisuseError, canonical, is_name, misuse_at
from hcvopt.model.indices import Axes, split_name, spoken, stem_of

_SHIFT = re.compile(r"(.+?) ?([-+−]) ?([0-9]{1,6})")


class Compartment(NamedTuple):
    """A state, with or without indices, and the positions of its cells among all states."""

    name: str
    axes: Axes
    slots: np.ndarray


class Arrow(NamedTuple):
    """A flow from one compartment to another. None is the world outside."""

    flow: str
    source: str | None
    target: str | None
    axes: Axes
    arriving: np.ndarray | None  # the slot that each cell of its amount enters, or -1


class End(NamedTuple):
    """One end of a flow: a compartment, with a label or a shift for some of its indices."""

    state: Compartment
    labels: dict[str, str]
    shifts: dict[str, int]

    @property
    def axes(self) -> Axes:
        return tuple(axis for axis in self.state.axes if axis not in self.labels)


class Flows:
    """Takes the flows one by one, as the formula of one may use the amount of another."""

    def __init__(self, algebra: Broadcasting, states: Mapping[str, Compartment], x: ca.SX) -> None:
        self._algebra, self._indices, self._states, self._x = algebra, algebra.indices, states, x
        self.arrows: list[Arrow] = []
        self._changes: list[tuple[np.ndarray, ca.SX]] = []

    def add(self, name: str, flow: Mapping[str, Any], formula: Value) -> Value:
        """The amount that moves, with the indices that all the flow's sources share."""
        kind, amounts = "rate" if "rate" in flow else "amount", []
        for source, target in self._pairs(name, flow):
            end = source or target
            assert end is not None
            with misuse_at(f"flows.{name}.{kind}"):
                owner = f"its {'source' if source else 'target'} {end.state.name}"
                amount = self._algebra.at_labels(formula, end.labels)
                amount = self._algebra.spread(amount, end.axes, owner)
            with misuse_at(f"flows.{name}.to"):
                amount, arriving = self._move(amount, source, target, per_member=kind == "rate")
            amounts.append(Array(end.axes, amount))
            names = [each.state.name if each else None for each in (source, target)]
            self.arrows.append(Arrow(name, names[0], names[1], end.axes, arriving))
        return self._total(amounts)

    def rates(self, written: Sequence[tuple[np.ndarray, ca.SX]]) -> ca.SX:
        """The rate of each state: what is `written` for some slots, and what the flows add."""
        slots, parts = zip(*written, *self._changes, strict=True)
        size = sum(len(state.slots) for state in self._states.values())
        return self._algebra.scattered(parts, np.concatenate(slots), size)

    def for_cells(self, key: str, value: Value) -> tuple[np.ndarray, ca.SX]:
        """The slots that a key such as `S` or `S[high]` picks, and the value in each."""
        end = self.end(key)
        value = self._algebra.at_labels(value, end.labels)
        return self.slots(end), self._algebra.spread(value, end.axes, end.state.name)

    def end(self, text: str) -> End:
        """The cells of a state that `S` or `S[high]` picks."""
        stem, words = split_name(text.strip())
        end = self._end(self._state(stem), words)
        if end.shifts:
            raise MisuseError("only a flow can shift a label.")
        return end

    def slots(self, end: End) -> np.ndarray:
        return self._cells(end, end)[0] if end.labels else end.state.slots

    def require_equations(self, written: Sequence[np.ndarray], names: Sequence[str]) -> None:
        """Each state needs a flow, or else an equation for each of its cells."""
        joined = {name for arrow in self.arrows for name in (arrow.source, arrow.target)}
        lacking = np.ones(len(names), bool)
        for slots in written:
            lacking[slots] = False
        for name, _, slots in self._states.values() if lacking.any() else ():
            if name not in joined and (own := lacking[slots]).any():
                what = "this state" if own.all() else names[slots[own][0]]
                flow = ", and no flow" * bool(self.arrows)
                raise ProblemError(f"states.{name}: {what} has no equation under dynamics{flow}.")

    def _pairs(self, name: str, flow: Mapping[str, Any]) -> Iterator[tuple[End | None, End | None]]:
        with misuse_at(f"flows.{name}.from"):
            sources = [end for text in sources_of(flow) for end in self._sources(text)]
            slots = [slot for end in sources for slot in self.slots(end).tolist()]
            if len(set(slots)) < len(slots):
                raise MisuseError("a source is listed twice.")
        origins: list[End | None] = [*sources]
        for source in origins or [None]:
            with misuse_at(f"flows.{name}.to"):
                target = self._target(flow["to"], source) if "to" in flow else None
            yield source, target

    def _sources(self, text: str) -> list[End]:
        stem, words = split_name(text.strip())
        if any(self._shift(word)[1] for word in words):
            raise MisuseError('only `to` can shift a label, as in to = "*[age + 1]".')
        if stem != "*":
            return [self._end(self._state(stem), words)]
        wanted = set(map(self._indices.index_of, words))
        states = [state for state in self._states.values() if wanted.issubset(state.axes)]
        if not states:
            raise MisuseError(f"no state has {spoken(sorted(wanted))}.")
        return [self._end(state, words) for state in states]

    def _target(self, text: str, source: End | None) -> End:
        stem, words = split_name(text.strip())
        if stem == "*" and source:
            return self._end(source.state, words)
        target = self._end(self._state(stem), words)
        if target.shifts and not source:
            raise MisuseError("a flow without a source has no label to shift.")
        return target

    def _state(self, stem: str) -> Compartment:
        if canonical(stem) not in self._states:
            hint = suggestion(stem, [state.name for state in self._states.values()])
            hint = hint or " Give its initial value under states." * is_name(stem)
            raise MisuseError(f"'{stem[:60]}' is not a state.{hint}")
        return self._states[canonical(stem)]

    def _shift(self, word: str) -> tuple[str, int]:
        found = _SHIFT.fullmatch(word)
        if found and self._indices.is_axis(found[1]):
            return found[1], int(found[3]) * (1 if found[2] == "+" else -1)
        return word, 0

    def _end(self, state: Compartment, words: tuple[str, ...]) -> End:
        if words and not state.axes:
            raise MisuseError(f"{state.name} has no indices, so it takes no [{words[0]}].")
        shifted = [self._shift(word) for word in words]
        found = self._indices.match(state.axes, [word for word, _ in shifted], state.name)
        steps = dict(shifted)
        labels = {a: w.removesuffix("'") for a, w in found.items() if not self._indices.is_axis(w)}
        return End(state, labels, {a: steps[w] for a, w in found.items() if steps[w]})

    def _cells(self, end: End, origin: End) -> tuple[np.ndarray, np.ndarray]:
        """The slot at this end for each cell of the `origin`, and whether there is one."""
        indices, size = self._indices, self._indices.size(origin.axes)
        offset, exists = np.zeros(size, int), np.ones(size, bool)
        for axis in end.state.axes:
            if (label := end.labels.get(axis) or origin.labels.get(axis)) is not None:
                position = np.full(size, indices.position(axis, label))
            elif axis in origin.axes:
                position = indices.repeat((axis,), origin.axes)
            else:
                raise MisuseError(
                    f"{end.state.name} has the index {axis}, which the source {origin.state.name} "
                    f"lacks. Name a label, as in {end.state.name}[{indices.labels(axis)[0]}]."
                )
            count = len(indices.labels(axis))
            position = position + end.shifts.get(axis, 0)
            exists &= (position >= 0) & (position < count)
            offset = offset * count + position
        return end.state.slots[offset * exists], exists

    def _move(
        self, amount: ca.SX, source: End | None, target: End | None, *, per_member: bool
    ) -> tuple[ca.SX, np.ndarray | None]:
        """The amount that moves from each cell, and the slot where it arrives."""
        algebra, arriving = self._algebra, None
        leaving = self.slots(source) if source else None
        if leaving is not None and per_member:
            amount = algebra.mapped(operator.mul, amount, algebra.gathered(self._x, leaving))
        if target:
            slots, exists = self._cells(target, source or target)
            if leaving is not None and (slots == leaving)[exists].all() and exists.any():
                raise MisuseError(f"this leads from {target.state.name} back to the same cells.")
            if not exists.all():
                own = np.where(exists, np.arange(len(slots)), -1)
                amount = algebra.scattered([amount], own, len(slots))
            self._changes.append((arriving := np.where(exists, slots, -1), amount))
        if leaving is not None:
            self._changes.append((leaving, algebra.mapped(operator.neg, amount)))
        return amount, arriving

    def _total(self, amounts: list[Array]) -> Value:
        each, indices = [amount.axes for amount in amounts], self._indices
        shared = tuple(axis for axis in each[0] if all(axis in axes for axes in each))
        positions = np.concatenate([indices.repeat(shared, axes) for axes in each])
        parts = [amount.cells for amount in amounts]
        return as_value(shared, self._algebra.scattered(parts, positions, indices.size(shared)))


def sources_of(flow: Mapping[str, Any]) -> Sequence[str]:
    given = flow.get("from", ())
    return [given] if isinstance(given, str) else given


def check_flow(flow: Mapping[str, Any], place: str) -> None:
    if ("rate" in flow) == ("amount" in flow):
        raise ProblemError(
            f"{place}: give either a rate, for each member of its source, or an amount."
        )
    if not (flow.get("from") or "to" in flow):
        raise ProblemError(f"{place}: needs `from`, `to` or both.")
    if "rate" in flow and not flow.get("from"):
        raise ProblemError(f"{place}.rate: a flow without a source has no rate. Give an amount.")


def without_wildcards(flows: Mapping[str, Any], states: Sequence[str]) -> dict[str, Any]:
    """The same flows with a bare `*` spelt out, so that they leave any new state alone."""
    stems = list(dict.fromkeys(map(stem_of, states)))
    return {
        name: {**flow, "from": stems} if "*" in map(str.strip, sources_of(flow)) else flow
        for name, flow in flows.items()
    }

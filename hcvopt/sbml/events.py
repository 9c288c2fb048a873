"""Events that set parameters at fixed times. Each such parameter becomes a rule in time.

A date may be a formula of parameters, and follows them. The order of the events is that in the
file's own values, so wherever it matters a constant is added that is undefined in any other.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from hcvopt.errors import ProblemError
from hcvopt.model.expression import TIME
from hcvopt.sbml import terms
from hcvopt.sbml.equations import Equations
from hcvopt.sbml.terms import TRUE, ZERO, Term, apply, greater, number, symbol, within
from hcvopt.sbml.triggers import Firing, firings

MAX_EVENTS = 1_000
# The date of an event that does not fire. Infinity cannot be a parameter.
_NEVER = number(1e30)
# A rule that nests deeper is continued under another name, well before the limit of a formula.
_LONGEST_CHAIN = 20


class Event(NamedTuple):
    name: str
    trigger: Term
    true_before_start: bool
    delay: Term
    assignments: dict[str, Term]


def read_events(model: Any, read: Callable[[Any], Term]) -> Iterator[Event]:
    """The events that can change something. `read` turns MathML into a term."""
    if model.getNumEvents() > MAX_EVENTS:
        raise ProblemError(f"more than the limit of {MAX_EVENTS:,} events.")
    for i, event in enumerate(model.getListOfEvents(), 1):
        name, trigger, delay = event.getId() or f"event_{i}", event.getTrigger(), event.getDelay()
        stated = [each for each in event.getListOfEventAssignments() if each.isSetMath()]
        if not (stated and trigger and trigger.isSetMath()):
            continue
        with within(f"event '{name}'"):
            assignments = {each.getVariable(): read(each.getMath()) for each in stated}
            if len(assignments) < len(stated):
                raise ProblemError("it sets one parameter twice.")
            for target in assignments:
                _check_target(model, target)
            wait = read(delay.getMath()) if delay and delay.isSetMath() else ZERO
            condition = read(trigger.getMath())
        yield Event(name, condition, trigger.getInitialValue(), wait, assignments)


def _check_target(model: Any, name: str) -> None:
    if (parameter := model.getParameter(name)) is None:
        kind = "the species " if model.getSpecies(name) else ""
        kind = "the compartment " if model.getCompartment(name) else kind
        raise ProblemError(f"an event that sets {kind}'{name}' is not supported, only parameters.")
    if parameter.getConstant():
        raise ProblemError(f"it sets '{name}', which the model declares constant.")


def add_events(equations: Equations, events: list[Event]) -> None:
    if not events:
        return
    calendar = _Calendar(equations, events)
    dated = []
    for event in events:
        with within(f"event '{event.name}'"):
            dated += calendar.dates_of(event)
    for _, event, firing in sorted(dated, key=lambda entry: entry[0]):
        with within(f"event '{event.name}'"):
            calendar.fire(event, firing)
    calendar.finish()


class _Calendar:
    def __init__(self, equations: Equations, events: list[Event]) -> None:
        self.equations = equations
        # Each parameter that events set: its rule so far, and its value after the latest firing.
        self.courses: dict[str, Term] = {}
        self.known = {name: number(value) for name, value in equations.values_at_start().items()}
        for event in events:
            with within(f"event '{event.name}'"):
                for term in (event.trigger, event.delay, *event.assignments.values()):
                    equations.check(term)
                for name in event.assignments:
                    self._open(name)
        self.latest = dict(self.courses)
        self.varying = equations.reaching([TIME, *equations.rates, *self.courses], equations.rules)
        self.history: dict[str, list[tuple[Event, Firing]]] = defaultdict(list)
        self.guards: dict[str, list[Term]] = defaultdict(list)

    def _open(self, name: str) -> None:
        equations = self.equations
        if name not in self.courses:
            if name in equations.rates or name in equations.rules:
                raise ProblemError(
                    f"an event that sets '{name}', which has a rule, is not supported."
                )
            equations.check(symbol(name))
            self.courses[name] = equations.open_with(name, equations.starts[name])

    def dates_of(self, event: Event) -> list[tuple[float, Event, Firing]]:
        (delay,) = self._in_time([event.delay], "delay", allowed=())
        if self._value(delay) != 0:
            raise ProblemError("an event with a delay is not supported, unless the delay is 0.")
        if delay.names:
            self._guard(f"{event.name}_has_no_delay", apply("==", delay, ZERO), event)
        (trigger,) = self._in_time([event.trigger], "trigger", allowed=(TIME,))
        found = firings(trigger, event.true_before_start)
        return [(self._value(firing.date), event, firing) for firing in found]

    def fire(self, event: Event, firing: Firing) -> None:
        formulas = list(event.assignments.values())
        values = self._in_time(formulas, "assignment", allowed=(TIME, *self.courses))
        read = {name for value in values for name in value.names if name in self.courses}
        self._keep_order(event, firing, sorted(read.union(event.assignments)))
        before, date = self.latest | {TIME: firing.date}, firing.date
        if firing.condition != TRUE:
            date = apply("if", firing.condition, date, _NEVER)
            date = self._constant(f"{event.name}_time", f"when {event.name} fires", date, event)
        time = symbol(TIME)
        passed = greater(time, date) if firing.just_after else apply(">=", time, date)
        for name, value in zip(event.assignments, values, strict=True):
            value = terms.substitute(value, before)
            value = self._constant(f"{name}_after_{event.name}", "", value, event)
            self.latest[name] = apply("if", firing.condition, value, self.latest[name])
            self.courses[name] = apply("if", passed, value, self._shortened(name, event))

    def finish(self) -> None:
        for name, course in self.courses.items():
            del self.equations.starts[name]
            self.equations.rules[name] = apply("*", *self.guards[name], course)

    def _in_time(self, formulas: list[Term], part: str, allowed: tuple[str, ...]) -> list[Term]:
        """The formulas with the rules that vary written out. Only `allowed` names may vary."""
        rules = self.equations.rules
        found = self.equations.expand(
            formulas, lambda n: rules.get(n) if n in self.varying else None
        )
        used = {name for term in found for name in term.names}
        for name in sorted(used.intersection(self.varying).difference(allowed)):
            raise ProblemError(
                f"an event whose {part} depends on {self.equations.places.get(name, 'time')} is "
                "not supported. Events may only set parameters to fixed values at fixed times."
            )
        return found

    def _keep_order(self, event: Event, firing: Firing, names: list[str]) -> None:
        earlier = {id(entry[1]): entry for name in names for entry in self.history[name]}
        for other, before in earlier.values():
            ordered = greater(firing.date, before.date)
            if not self._value(ordered):
                both = apply("and", firing.condition, before.condition)
                ordered = apply("or", ordered, apply("not", both))
            if not self._value(ordered):
                raise ProblemError(
                    f"it fires together with the event '{other.name}' on the same parameter. "
                    "Simultaneous events and their priorities are not supported."
                )
            if ordered.names:
                self._guard(f"{event.name}_follows_{other.name}", ordered, event, other)
        for name in names:
            self.history[name].append((event, firing))

    def _guard(self, wish: str, condition: Term, *events: Event) -> None:
        """Make what the events set undefined, rather than wrong, unless the condition holds."""
        value = apply("if", condition, terms.ONE, terms.UNDEFINED)
        guard = self._constant(wish, "1, or undefined if that is not so", value, events[0])
        for name in {name for event in events for name in event.assignments}:
            self.guards[name].append(guard)

    def _shortened(self, name: str, event: Event) -> Term:
        if self.courses[name].depth < _LONGEST_CHAIN:
            return self.courses[name]
        part = self.equations.fresh(f"{name}_before_{event.name}", "", f"event '{event.name}'")
        self.equations.rules[part] = self.courses[name]
        return symbol(part)

    def _constant(self, wish: str, meaning: str, value: Term, event: Event) -> Term:
        name = self.equations.fresh(wish, meaning, f"event '{event.name}'")
        self.equations.starts[name] = value
        return symbol(name)

    def _value(self, term: Term) -> float:
        return (
            term.value
            if term.value is not None
            else self._value(terms.substitute(term, self.known))
        )

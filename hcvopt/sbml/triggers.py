"""When a trigger in time and constants turns from false to true."""

from collections.abc import Callable
from typing import NamedTuple, NoReturn

from hcvopt.errors import ProblemError
from hcvopt.model.expression import TIME
from hcvopt.sbml import terms
from hcvopt.sbml.terms import FALSE, ONE, TRUE, ZERO, Term, apply, greater, number

# Each date of a trigger is compared with every other.
MAX_DATES = 100
_BEFORE, _AT, _AFTER = -1, 0, 1


class Firing(NamedTuple):
    """An event fires at this date, or `just_after` it, if a condition on the constants holds."""

    date: Term
    just_after: bool
    condition: Term


def firings(trigger: Term, true_before_start: bool) -> list[Firing]:
    """A trigger can turn only at the start, or where one of its comparisons does."""
    dates: dict[Term, None] = {}

    def collect(operation: str, date: Term, slope: float) -> Term:
        dates[date] = None
        return TRUE

    _replaced(trigger, collect)
    if len(dates) > MAX_DATES:
        raise ProblemError(f"its trigger has more than the limit of {MAX_DATES} dates.")
    found = [] if true_before_start else [Firing(ZERO, False, _holds(trigger, ZERO, _AT))]
    for date in dates:
        before, at, after = (_holds(trigger, date, side) for side in (_BEFORE, _AT, _AFTER))
        if not true_before_start and len(dates) == 1 and (before, at) == (FALSE, TRUE):
            # The usual time >= date, which fires at the start if the date has passed.
            return [Firing(apply("if", apply(">=", date, ZERO), date, ZERO), False, TRUE)]
        rises_at = apply("and", greater(date, ZERO), apply("not", before), at)
        rises_after = apply("and", apply(">=", date, ZERO), apply("not", at), after)
        found += [Firing(date, False, rises_at), Firing(date, True, rises_after)]
    return [firing for firing in found if firing.condition != FALSE]


def _holds(trigger: Term, time: Term, side: int) -> Term:
    """The trigger at this time, or an instant to one side of it."""

    def compare(operation: str, date: Term, slope: float) -> Term:
        if operation == "==":
            return apply("==", time, date) if side == _AT else FALSE
        later, earlier = (time, date) if slope > 0 else (date, time)
        return greater(later, earlier) if side * slope < 0 else apply(">=", later, earlier)

    return terms.truth(_replaced(trigger, compare))


def _replaced(trigger: Term, compare: Callable[[str, Term, float], Term]) -> Term:
    """The trigger, with each comparison of slope*(time - date) and 0 replaced."""
    if TIME not in trigger.names:
        return trigger
    operation, parts = trigger.operation, trigger.arguments
    if operation == "name":
        _refuse()
    if operation not in (">=", "==") or not any(map(_is_clock, parts)):
        return apply(operation, *[_replaced(part, compare) for part in parts])
    slope, offset = _line(terms.difference(*parts))
    if not abs(slope) > 0:
        _refuse()
    date = apply("/", apply("negate", offset) if slope > 0 else offset, number(abs(slope)))
    return compare(operation, date, slope)


def _is_clock(term: Term) -> bool:
    """Whether time enters this term other than through a comparison."""
    if term.operation in terms.LOGIC:
        return False
    return term.name == TIME or any(TIME in p.names and _is_clock(p) for p in term.arguments)


def _line(term: Term) -> tuple[float, Term]:
    """The slope and the offset of a term that is linear in time."""
    operation, parts = term.operation, term.arguments
    if TIME not in term.names:
        return 0.0, term
    if operation == "name":
        return 1.0, ZERO
    if operation == "+":
        slopes, offsets = zip(*map(_line, parts), strict=True)
        return sum(slopes), apply("+", *offsets)
    if operation == "negate":
        slope, offset = _line(parts[0])
        return -slope, apply("negate", offset)
    if operation == "/":
        operation, parts = "*", (parts[0], apply("/", ONE, parts[1]))
    timed = [part for part in parts if part.names]
    if operation != "*" or len(timed) > 1:
        _refuse()
    factor = apply("*", *[part for part in parts if not part.names])
    slope, offset = _line(timed[0])
    return slope * (factor.value or 0), ZERO if offset == ZERO else apply("*", factor, offset)


def _refuse() -> NoReturn:
    raise ProblemError(
        "an event with this trigger is not supported. It must compare time with fixed dates."
    )

"""What deserves a warning in an answer, in the same words from every entry point."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hcvopt.errors import ModelWarning
from hcvopt.model.problem import Problem, derivation_of
from hcvopt.solvers.trajectories.curve import Curve
from hcvopt.solvers.trajectories.signs import below_zero, nodes_of

if TYPE_CHECKING:
    import pandas as pd

_MOST_STATES, _MOST_LISTED = 5, 10


class Remark(NamedTuple):
    fact: str
    advice: str

    def text(self, where: str = "") -> str:
        return f"{self.fact}{where}. {self.advice}"

    def about(self, rows: Sequence[Any]) -> str:
        listed, more = ", ".join(map(str, rows[:_MOST_LISTED])), len(rows) - _MOST_LISTED
        return self.text(
            f" in row{'s' * (len(rows) > 1)} {listed}" + f" and {more:,} more" * (more > 0)
        )


def negative_state(name: str) -> Remark:
    advice = "If it is a compartment, an outflow does not vanish as it empties."
    return Remark(f"The state '{name}' is negative", advice)


def infinite_slope(name: str) -> Remark:
    advice = "Look for a root, a logarithm or a power below 1 of something that is 0."
    return Remark(f"The derivative by '{name}' is infinite or undefined", advice)


def negative_compartments(problem: Problem, starts: np.ndarray, marks: Any) -> np.ndarray:
    """From the kernels' marks (...), the state that deserves a warning, or -1.

    Without an [epidemic] section, states count as compartments only if none starts below 0, and
    one that starts at 0 may well be a signed quantity.
    """
    counts = marks != 0 if problem.epidemic else (marks > 0) & _unsigned(problem, starts)
    return np.where(counts, np.abs(marks) - 1, -1).astype(int)


def _unsigned(problem: Problem, starts: np.ndarray) -> Any:
    """Whether no state starts below 0, nor is chosen by a decision that may be negative."""
    decided = derivation_of(problem).decided if problem.decisions else ()
    chosen = any(slot < len(problem.states) for slot in decided)
    signed = chosen and any(low < 0 for low, _ in problem.decisions.values())
    return (starts >= 0).all(axis=-1) & (not signed)


def warn_of_negatives(problem: Problem, outline: Curve, stacklevel: int) -> None:
    """Warn of each compartment that falls below 0. `stacklevel` is the caller's."""
    if not outline.coefficients.size:
        return
    times, states = outline.edges, nodes_of(outline, len(problem.states))
    if not (problem.epidemic or _unsigned(problem, states[0])):
        return
    below = below_zero(states) & (bool(problem.epidemic) or states[0] > 0)
    columns, digits = np.flatnonzero(below.any(axis=0)), 2 - int(np.log10(times[-1]) // 1)
    for column in columns[:_MOST_STATES]:
        last = np.flatnonzero(states[: below[:, column].argmax(), column] >= 0)[-1]
        crossing = np.interp(0.0, -states[last : last + 2, column], times[last : last + 2])
        when = f" from about t = {round(crossing, digits) + problem.start_time:.10g}"
        if column == columns[:_MOST_STATES][-1] and len(columns) > _MOST_STATES:
            when += f", and {len(columns) - _MOST_STATES:,} more states are too"
        text = negative_state(problem.graph.states[column]).text(when)
        warnings.warn(text, ModelWarning, stacklevel + 1)


def warn_of_rows(remarks: Mapping[Remark, np.ndarray], index: "pd.Index", stacklevel: int) -> None:
    """Warn of each remark's rows, given by position. The warning's `rows` has all their labels."""
    for remark, positions in remarks.items():
        warning = ModelWarning(remark.about(index[positions]))
        warning.rows = index[positions]
        warnings.warn(warning, stacklevel=stacklevel + 1)

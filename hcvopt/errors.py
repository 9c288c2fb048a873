"""The two errors and the one warning that hcvopt raises."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any

# Every status that a SolveError or a row of a batch can have.
STATUSES = (
    "converged",
    "unresolved",
    "not converged",
    "not finite",
    "not minimal",
    "infeasible",
    "unbounded",
    "stiff",
    "iteration limit",
    "time limit",
    "failed",
)


class ProblemError(ValueError):
    """Bad input: a problem, a table or an argument that cannot be used as given."""


class SolveError(RuntimeError):
    """A solve or a simulation that failed.

    `cause` says what happened and `advice` what to try. `status` is the cause in a word or
    two, as batches report it. `last_iterate` is the unconverged Solution, if there was one.
    """

    def __init__(
        self, cause: str, advice: str = "", status: str = "failed", last_iterate: Any = None
    ) -> None:
        super().__init__(cause, advice, status)
        self.cause = cause
        self.advice = advice
        self.status = status
        self.last_iterate = last_iterate

    def __str__(self) -> str:
        return f"{self.cause} {self.advice}".strip()


class ModelWarning(UserWarning):
    """Something in a model that is allowed but is probably a mistake.

    From a batch, `rows` holds the label of every row that it is about.
    """

    rows: Any = None


def suggestion(name: object, known: Iterable[str]) -> str:
    """' Did you mean ...?' for a misspelt name, or nothing when none is close."""
    by_folded = {option.casefold(): option for option in known}
    close = get_close_matches(str(name)[:100].casefold(), by_folded, n=1)
    return f" Did you mean '{by_folded[close[0]]}'?" if close else ""

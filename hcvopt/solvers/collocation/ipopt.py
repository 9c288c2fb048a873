"""Call IPOPT: its settings, its verdicts, and stopping it on time or on Ctrl-C."""

import signal
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from hcvopt.errors import SolveError

ALWAYS = {
    # By default IPOPT steps outside the bounds, where u^1.5 is NaN, and settles for less.
    "bound_relax_factor": 0.0,
    # A merely "acceptable" point has not met the tolerance.
    "acceptable_iter": 0,
    # The program comes scaled, so the limits below are relative.
    "nlp_scaling_method": "none",
    "constr_viol_tol": 1e-9,
    "diverging_iterates_tol": 1e15,
    "mu_min": 1e-14,
    "sb": "yes",
    # Or it would obey any ipopt.opt in the working folder.
    "option_file_name": "",
}
# The program is scaled already, and banded but for a few rows. Very short cells undo that.
QUICK = {
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_pivot_order": 6,  # QAMD, which sets dense rows aside
    "min_refinement_steps": 0,
    "fast_step_computation": "yes",
    "constr_mult_init_max": 0.0,
    # One more solve with the same factors saves a quarter of the iterations.
    "corrector_type": "affine",
}
# Stay at a start that is centred already.
WARM = {
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-8,
    "warm_start_bound_frac": 1e-8,
    "warm_start_slack_bound_push": 1e-4,
    "warm_start_slack_bound_frac": 1e-4,
    "warm_start_mult_bound_push": 1e-6,
}
# A dense program's factors cost little beside its derivatives, so they are made with care.
# 77 lets MUMPS choose its scaling.
DENSE = {"mumps_scaling": 77, "min_refinement_steps": 1, "fast_step_computation": "no"}
# Stay near a start that has no multipliers. The usual first barrier would forget it.
NEAR = {
    "mu_strategy": "monotone",
    "mu_init": 1e-5,
    "bound_push": 1e-4,
    "bound_frac": 1e-4,
    "slack_bound_push": 1e-4,
}
_FAILURES = {
    "Infeasible_Problem_Detected": ("IPOPT finds no feasible policy.", "infeasible"),
    "Not_Enough_Degrees_Of_Freedom": ("There are more equalities than controls.", "infeasible"),
    "Diverging_Iterates": ("IPOPT's iterates grow without bound.", "unbounded"),
    "Invalid_Number_Detected": ("IPOPT meets NaN or infinite values.", "not finite"),
}


class Outcome(NamedTuple):
    """IPOPT's last iterate, under the names that CasADi gives it."""

    f: float
    x: np.ndarray
    g: np.ndarray
    lam_x: np.ndarray
    lam_g: np.ndarray
    status: str
    iterations: int

    def failure(self) -> SolveError | None:
        if self.status == "Solve_Succeeded":
            return None
        unknown = f"IPOPT stops: {self.status.replace('_', ' ').lower()}.", "not converged"
        cause, word = _FAILURES.get(self.status, unknown)
        return SolveError(cause, "Give a `start`, or try the other method.", word)


class _Watch(ca.Callback):
    """IPOPT calls this at each iteration, and stops if it returns 1."""

    def __init__(self) -> None:
        super().__init__()
        self.deadline, self.calls = np.inf, 0
        self.interrupts: list[Any] = []
        self.construct("watch", {})

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, _: int) -> ca.Sparsity:
        return ca.Sparsity(0, 0)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, _: Any, results: Any) -> int:
        self.calls += 1
        results[0].cast("d")[0] = float(bool(self.interrupts) or time.monotonic() > self.deadline)
        return 0


_watch = _Watch()
# A solver holds the statistics of its last call, and MUMPS serves one thread at a time anyway.
_lock = threading.Lock()


def solver_of(
    problem: Mapping[str, ca.MX],
    derivatives: Mapping[str, ca.Function],
    settings: Mapping[str, Any],
) -> ca.Function:
    options = {f"ipopt.{key}": value for key, value in settings.items()}
    options |= dict.fromkeys(("calc_lam_p", "error_on_fail", "print_time"), False)
    options |= {"no_nlp_grad": True, "show_eval_warnings": False, "iteration_callback": _watch}
    return ca.nlpsol("collocation", "ipopt", problem, {**derivatives, **options})


def run(
    solver: ca.Function, arguments: Mapping[str, Any], deadline: float, interrupts: list[Any]
) -> Outcome:
    """Iterate until the monotonic clock passes `deadline`, or there are `interrupts`."""
    # CasADi's own conversions take as long as an iteration, so the numbers pass through buffers.
    given = [
        np.full(solver.nnz_in(i), arguments.get(name, solver.default_in(i)), float)
        for i, name in enumerate(solver.name_in())
    ]
    found = {name: np.zeros(solver.nnz_out(name)) for name in solver.name_out()}
    with _lock:
        _watch.deadline, _watch.interrupts, _watch.calls = deadline, interrupts, 0
        buffer, solve = solver.buffer()
        for setter, arrays in (buffer.set_arg, given), (buffer.set_res, found.values()):
            for i, array in enumerate(arrays):
                if array.size:
                    setter(i, array.data)
        solve()
        stats = buffer.stats()
        # If IPOPT refuses a problem, its count is never set.
        iterations = stats["iter_count"] if _watch.calls else 0
    x, g, lam_x, lam_g = (found[name] for name in ("x", "g", "lam_x", "lam_g"))
    return Outcome(float(found["f"][0]), x, g, lam_x, lam_g, stats["return_status"], iterations)


@contextmanager
def deferred_interrupts() -> Iterator[list[Any]]:
    """Collect Ctrl-C in a list, and act on it at the end. Raised within CasADi, it can be lost."""
    interrupts: list[Any] = []
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield interrupts
        return
    signal.signal(signal.SIGINT, lambda *arguments: interrupts.append(arguments))
    try:
        yield interrupts
    finally:
        signal.signal(signal.SIGINT, handler)
        if interrupts:
            handler(*interrupts[0])

"""A rival in a process of its own, which may have other versions of libraries, or hang."""

import os
import pickle
import pkgutil
import select
import subprocess
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from bench.tuning import Setting, Solver
from hcvopt import Problem

ROOT = Path(__file__).parents[2]
_PATIENCE = 10.0


class Apart:
    """The rival `module:name`, run by this Python. Only its latest solver is alive.

    The pipe adds some tens of microseconds to a solve. The process ends when the pipe closes.
    """

    def __init__(self, rival: str, python: Path | str = sys.executable) -> None:
        self._command = [python, "-m", __name__, rival]
        self._start()

    def __call__(self, problem: Problem, setting: Setting) -> Solver:
        if self._process.poll() is not None:
            self._start()
        self._ask((problem, setting), patience=None)
        return self._solve

    def _solve(self, values: np.ndarray) -> float:
        return self._ask(values, _PATIENCE) if self._process.poll() is None else np.nan

    def _start(self) -> None:
        pipe = subprocess.PIPE
        self._process = subprocess.Popen(self._command, stdin=pipe, stdout=pipe, cwd=ROOT)
        pickle.load(self._process.stdout)  # Its imports are no part of a build's time.

    def _ask(self, request: Any, patience: float | None) -> float:
        process = self._process
        pickle.dump(request, process.stdin)
        process.stdin.flush()
        if select.select([process.stdout], [], [], patience)[0]:
            return pickle.load(process.stdout)
        process.kill()
        process.wait()
        return np.nan


def _serve(name: str) -> None:
    warnings.simplefilter("ignore")  # The search tries meshes that are far too coarse.
    replies = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(2, 1)
    rival = pkgutil.resolve_name(name)
    pickle.dump("ready", replies)
    while sys.stdin.buffer.peek():
        request, reply = pickle.load(sys.stdin.buffer), np.nan
        if isinstance(request, tuple):
            solver = rival(*request)
        else:
            reply = solver(request)
        pickle.dump(reply, replies)


if __name__ == "__main__":
    _serve(sys.argv[1])

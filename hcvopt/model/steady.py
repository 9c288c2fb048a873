"""A steady start: the states at which the model settles with its controls at rest."""

from functools import cached_property

import casadi as ca
import numpy as np

from hcvopt.errors import ProblemError
from hcvopt.model.autonomous import Autonomous, Jacobians, Solver
from hcvopt.model.graph import Graph, per_graph
from hcvopt.model.pointwise import SYMBOLIC_LOCK, Pointwise
from hcvopt.model.settle import settle

# A change is followed to rest by this many implicit Euler steps, each this many times as long as
# the fastest rate's time. Longer steps would magnify the rounding error of a conserved total.
_STEPS, _STEP_LENGTH = 6, 1e8
# Beyond this many states only the slowest modes, this many of them, are tested for stability.
_ALL_MODES_UP_TO, _SLOWEST_MODES = 300, 12
# Below this share of the fastest rate a mode stands still, and of its own size it is undamped.
_NEGLIGIBLE = 1e-9
# The share of the way to rest that may be left along a line of equilibria, by rounding.
_DRIFT = 1e-5
# The chord method takes at most so many steps, until one is this share of each state. It needs a
# slowest mode that is this much faster than a conserved total seems to be.
_CHORD_STEPS, _CHORD_DONE, _ISOLATED = 40, 1e-12, 1e2
# A state that has died out is seeded again with this share of the largest, to see if it returns.
_RESEEDED = 1e-6
_ADVICE = "Give the initial states as numbers or formulas, and drop steady_start."


class SteadyStart:
    """A stage of a Derivation, on value vectors along the last axis. Tallies keep their values."""

    def __init__(self, graph: Graph) -> None:
        self._graph, self._n, self._size = graph, len(graph.states), len(graph.slot_names)
        self._model = Autonomous(graph.x, graph.p, graph.resting_rates)
        self._live = _feeding_back(graph)

    def apply(self, values: np.ndarray) -> np.ndarray:
        """One vector that never settles raises ProblemError. Among several, it turns to NaN."""
        found = np.array(values, dtype=float).reshape(-1, values.shape[-1])
        seeds, held = found[:, : self._n].copy(), found[:, self._n : self._size]
        x, at_rest = settle(self._model, seeds, held, self._live)
        faults = self._faults(seeds[at_rest], x[at_rest], held[at_rest])
        at_rest[at_rest.copy()] = [not fault for fault in faults]
        if values.ndim < 2 and not at_rest[0]:
            fault = faults[0] if faults else self._runaway(seeds[0], x[0], held[0])
            raise ProblemError(f"steady_start: with controls at rest, the model {fault}. {_ADVICE}")
        found[:, : self._n] = np.where(at_rest[:, None], x, np.nan)
        return found.reshape(values.shape)

    def push_forward(self, values: np.ndarray, change: np.ndarray) -> np.ndarray:
        x, held, found = self._rows(values, change)
        states, constants = found[:, : self._n], found[:, self._n : self._size]
        push = self._products[0](x, held, constants)[0][:, self._live]
        solve, dt = _long_steps(self._jacobians(x, held))
        for _ in range(_STEPS):
            states[:, self._live] = solve(states[:, self._live] / dt + push)
        return found.reshape((*np.broadcast_shapes(values.shape[:-1], change.shape[:-1]), -1))

    def pull_back(self, values: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        x, held, found = self._rows(values, gradient)
        states, weights = found[:, : self._n], np.zeros_like(x)
        solve, dt = _long_steps(self._jacobians(x, held).transposed())
        for _ in range(_STEPS):
            step = solve(states[:, self._live])
            weights[:, self._live] += step
            states[:, self._live] = step / dt
        found[:, self._n : self._size] += self._products[1](x, held, weights)[0]
        return found.reshape((*np.broadcast_shapes(values.shape[:-1], gradient.shape[:-1]), -1))

    def _rows(self, values: np.ndarray, seed: np.ndarray) -> tuple[np.ndarray, ...]:
        shape = np.broadcast_shapes(values.shape[:-1], seed.shape[:-1])
        rows, seeds = (
            np.array(np.broadcast_to(a, (*shape, a.shape[-1])), float).reshape(-1, a.shape[-1])
            for a in (values, seed)
        )
        return rows[:, : self._n], rows[:, self._n : self._size], seeds

    def _jacobians(self, x: np.ndarray, held: np.ndarray) -> Jacobians:
        return self._model.linearised(x, held)[1].among(self._live)

    @cached_property
    def _products(self) -> tuple[Pointwise, Pointwise]:
        """The rates' Jacobian in `p` times a vector, and its transpose times one."""
        graph = self._graph
        with SYMBOLIC_LOCK:
            seeds = ca.SX.sym("seed", graph.p.numel()), ca.SX.sym("seed", self._n)
            forward, reverse = (
                Pointwise([graph.x, graph.p, s], [ca.jtimes(graph.resting_rates, graph.p, s, back)])
                for s, back in zip(seeds, (False, True), strict=True)
            )
        return forward, reverse

    def _runaway(self, seed: np.ndarray, x: np.ndarray, held: np.ndarray) -> str:
        """Why a start that did not come to rest failed."""
        rates, names = self._model.rates(x, held) * self._live, self._graph.states
        if not np.isfinite(rates).all():
            return f"never settles: the rate of {names[np.isfinite(rates).argmin()]} is undefined"
        i = np.abs(x - seed).argmax()
        if abs(x[i]) > _STEP_LENGTH * np.abs(seed).max():
            return f"never settles: {names[i]} grows without bound"
        return f"never settles: {names[np.abs(rates).argmax()]} keeps changing"

    def _faults(self, seeds: np.ndarray, x: np.ndarray, held: np.ndarray) -> list[str]:
        """Implicit steps can end where the model would not. For each row: how, or else ""."""
        if not len(x):
            return []
        names, jacobians = np.array(self._graph.states)[self._live], self._jacobians(x, held)
        way = (seeds - x)[:, self._live]
        left, (solve, dt) = way, _long_steps(jacobians)
        for _ in range(_STEPS):
            left = solve(left / dt)
        faults = []
        for row, distance in enumerate(np.abs(way).max(axis=1)):
            # A state that stays at 0, as the infected do if there are none, is never disturbed.
            stirred = (way[row] != 0) | (x[row, self._live] != 0)
            moved = distance > _DRIFT * np.abs(x[row]).max()
            if moved and not _attracts(jacobians.of(np.array([row])).among(stirred)):
                faults.append(f"never settles: {names[np.abs(way[row]).argmax()]} keeps cycling")
            elif moved and np.abs(left[row]).max() > _DRIFT * distance:
                faults.append(
                    f"has no steady state of its own: where {names[np.abs(left[row]).argmax()]} "
                    "ends depends on the way there, as when an epidemic burns out"
                )
            else:
                faults.append("")
        return faults


class NearbyStart(SteadyStart):
    """The same start, found far sooner for values near those of one `settled` vector.

    The chord method is Newton's with that vector's Jacobian. Where it converges, the Jacobian is
    much the same, so this is the same stable branch. Other rows settle as usual. Where a model
    has two stable branches, this keeps to one even if a row's seeds would lead to the other.
    """

    def __init__(self, usual: SteadyStart, settled: np.ndarray) -> None:
        self.__dict__.update(usual.__dict__)
        self._anchor = settled[: self._n]
        jacobian = self._jacobians(self._anchor[None], settled[None, self._n : self._size])
        (dt,) = _long_steps(jacobian)[1][0]
        self._inverse = np.linalg.inv(np.eye(jacobian.size) / dt - jacobian.dense()[0]).T
        # Where a total is conserved, the place of rest depends on the seeds, which this ignores.
        self._steps = _CHORD_STEPS * bool(_ISOLATED * np.abs(self._inverse).max() < dt)

    @np.errstate(all="ignore")
    def apply(self, values: np.ndarray) -> np.ndarray:
        found = np.array(values, dtype=float).reshape(-1, values.shape[-1])
        x = np.where(self._live, self._anchor, found[:, : self._n])
        held, anchor = found[:, self._n : self._size], self._anchor[self._live]
        limits = _CHORD_DONE * (np.abs(anchor) + 1e-3 * np.abs(anchor).max())
        # No infection is at rest at any R0, so a start right on it would hide that it repels.
        extinct = self._live & (self._anchor == 0)
        x[extinct & (found[:, : self._n] != 0)] = _RESEEDED * np.abs(anchor).max() or _RESEEDED
        moving = np.ones(len(x), bool)
        for _ in range(self._steps):
            step = self._model.rates(x[moving], held[moving])[:, self._live] @ self._inverse
            x[np.ix_(moving, self._live)] += step
            moving[moving] = ~(np.abs(step) <= limits).all(axis=1)
            if not moving.any():
                break
        x[extinct & (np.abs(x) < _CHORD_DONE * np.abs(anchor).max())] = 0
        moving |= (x[:, self._live] < 0).any(axis=1) & (anchor >= 0).all()
        found[~moving, : self._n] = x[~moving]
        if moving.any():
            found[moving] = super().apply(found[moving])
        return found.reshape(values.shape)


def _feeding_back(graph: Graph) -> np.ndarray:
    """The states that are no tallies. One that only tallies read is a tally too."""
    states, live = [x.element_hash() for x in graph.x.elements()], np.ones(len(graph.states), bool)
    while True:
        rates = graph.resting_rates[np.flatnonzero(live).tolist(), 0]
        read = np.isin(states, [symbol.element_hash() for symbol in ca.symvar(rates)])
        if not read.any() or (read == live).all():
            return live
        live = read


def _long_steps(jacobians: Jacobians) -> tuple[Solver, np.ndarray]:
    speed = np.abs(jacobians.entries).max(axis=1, initial=0)
    fastest = np.abs(jacobians.diagonal()).max(axis=1)
    dt = _STEP_LENGTH / np.where(fastest > 0, fastest, np.where(speed > 0, speed, 1))
    return jacobians.implicit_euler(dt), dt[:, None]


def _attracts(jacobian: Jacobians) -> bool:
    """Whether every mode dies away, but for those that stand still."""
    fastest = np.abs(jacobian.diagonal()).max() or 1.0
    if jacobian.size <= _ALL_MODES_UP_TO:
        modes = np.linalg.eigvals(jacobian.dense()[0])
    else:
        from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

        shift = _DRIFT * fastest
        solve = jacobian.implicit_euler(np.array([1 / shift]))
        inverse = LinearOperator(
            (jacobian.size,) * 2, lambda v: solve(v.reshape(1, -1))[0], dtype=float
        )
        start = np.random.default_rng(0).random(jacobian.size)
        try:
            found = eigs(inverse, _SLOWEST_MODES, v0=start, tol=_DRIFT, maxiter=20)[0]
        except ArpackNoConvergence as partial:
            found = partial.eigenvalues
        modes = shift - 1 / found
    moving = modes[np.abs(modes) > _NEGLIGIBLE * fastest]
    return bool((moving.real < -_NEGLIGIBLE * np.abs(moving)).all())


@per_graph
def steady_start(graph: Graph) -> SteadyStart:
    return SteadyStart(graph)

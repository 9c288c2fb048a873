"""Search the non-negative orthant for the zeros of a model's rates, one face at a time.

A face is a set of states that can be positive while all others stay at 0. Newton's method on the
rates finds the same few boundary points again and again. On the rates per head it is repelled by
the boundary, and finds endemic points however small their prevalence. Both are used.
"""

import warnings

import numpy as np

from hcvopt.analysis.frozen import Frozen, tallies
from hcvopt.errors import ModelWarning
from hcvopt.model.autonomous import solve_each

MAX_FACES = 1024
# Strata multiply the faces, so a stratified model with more states is searched along lines.
MAX_CELLS = 24
_MAX_ITERATIONS = 70
_ENTRIES_AT_ONCE = 4_000_000


class RootSearch:
    """For one case of a model. `totals` has an orthonormal row for each conserved sum of states."""

    def __init__(self, model: Frozen, hints: np.ndarray) -> None:
        self.model, self.random = model, np.random.default_rng(0)
        self.live = ~tallies(model.problem.graph)
        self.start = model.start[0]
        ends, at_rest = model.settled(model.start, np.ones_like(self.live))
        self.hints = np.vstack([hints, ends[at_rest]])
        self.size = np.abs(np.vstack([self.start, self.hints]))[:, self.live].max() or 1.0
        self.totals = self.conserved(self.live)

    def conserved(self, among: np.ndarray) -> np.ndarray:
        """The weighted sums of these states that never change."""
        points = self.size * self.random.uniform(0.05, 1, (2 * len(among) + 20, len(among)))
        rates = self.model.rates(points)[:, among]
        rates = rates[np.isfinite(rates).all(axis=1)]
        if len(rates) < among.sum():
            return np.empty((0, len(among)))
        norms = np.linalg.norm(rates, axis=0)
        norms[norms == 0] = 1
        _, spread, directions = np.linalg.svd(rates / norms, full_matrices=False)
        weights = directions[spread < 1e-12]
        weights = np.where(np.abs(weights) < 1e-9, 0, weights) / norms
        totals = np.zeros((len(weights), len(among)))
        totals[:, among] = np.linalg.qr(weights.T)[0].T
        return totals

    def roots(self) -> np.ndarray:
        """Zeros with the conserved totals of the initial state, the hints first. Many repeat."""
        lines = self.model.problem.indices and len(self.start) > MAX_CELLS
        with np.errstate(all="ignore"):
            found = np.vstack([self.hints, *(self._along_lines() if lines else self._by_faces())])
            cleaned = np.where(self.live & (np.abs(found) < 1e-11 * self.size), 0, found)
            found = np.where(self.are_roots(cleaned)[:, None], cleaned, found)
            return found[self.are_roots(found) & (found[:, self.live] >= 0).all(axis=1)]

    def _along_lines(self) -> list[np.ndarray]:
        """Where lighter and heavier starts settle, and the saddles that lie between those."""
        message = (
            f"With more than {MAX_CELLS} states in strata, equilibria are sought only from lighter "
            "and heavier versions of the initial state, so some may be missing."
        )
        warnings.warn(message, ModelWarning, stacklevel=5)
        base = self.hints[0] if len(self.hints) else 0 * self.start
        way = self.start - base
        farthest = np.min(-base[way < 0] / way[way < 0], initial=1e3)
        starts = base + np.array([[1e-4], [1e-2], [0.5 * farthest], [0.99 * farthest]]) * way
        ends, at_rest = self.model.repeated(len(starts)).settled(starts, np.ones_like(self.live))
        known = np.vstack([base, self.hints, ends[at_rest]])
        remotest = known[np.abs(known - base)[:, self.live].sum(axis=1).argmax()]
        between = base + np.array([[0.01], [0.1], [0.3], [0.6]]) * (remotest - base)
        faces = self.live & (between > 0)
        return [ends[at_rest], self._newton(between, faces, np.zeros(len(between), bool))]

    def _by_faces(self) -> list[np.ndarray]:
        faces = self._faces()
        faces = np.repeat(faces, np.clip(2048 // max(1, len(faces)), 12, 48), axis=0)
        decades = self.random.choice([1, 3, 8], (len(faces), 1))
        starts = self.size * 10 ** (0.3 - decades * self.random.random(faces.shape))
        # States may be of very different kinds, so some starts keep to each one's own size.
        own = np.abs(np.vstack([self.start, self.hints])).max(axis=0)
        starts[::3] *= np.where(own > 0, own / self.size, 1)
        # The initial state may be a mere seed, far below where the model ends.
        starts[1::3] *= 10 ** (6 * self.random.random((len(starts[1::3]), 1)) ** 2)
        starts = np.where(self.live, starts * faces, self.start)
        per_head = self.random.random(len(faces)) < 0.7
        parts = np.array_split(np.arange(len(faces)), 1 + faces.size * len(own) // _ENTRIES_AT_ONCE)
        return [self._newton(starts[rows], faces[rows], per_head[rows]) for rows in parts]

    def are_roots(self, x: np.ndarray) -> np.ndarray:
        """Whether each rate is negligible beside the flows that make it up."""
        rates, jacobian = self.model.linearised(x)
        flows = np.einsum("rij,rj->ri", np.abs(np.nan_to_num(jacobian)), np.abs(x))
        floor = 1e-15 * flows[:, self.live].max(axis=1, keepdims=True)
        still = (np.abs(rates) <= 1e-10 * flows + floor)[:, self.live].all(axis=1)
        drift = np.abs((x - self.start) @ self.totals.T)
        bounded = np.abs(x[:, self.live]).max(axis=1) < 1e10 * self.size
        return still & bounded & (drift <= 1e-9 * self.size).all(axis=1)

    def _faces(self) -> np.ndarray:
        """The faces that may hold a zero, found by adding one state at a time to the smallest."""
        generic = self.size * self.random.uniform(0.05, 0.3, len(self.live))

        def closures(present: np.ndarray) -> dict[bytes, np.ndarray]:
            while True:
                rates = self.model.rates(np.where(present, generic, 1e-100 * generic))
                filling = self.live & ~present & (rates > 1e-40 * self.size)
                if not filling.any():
                    return {face.tobytes(): face for face in present}
                present = present | filling

        known = closures(np.zeros((1, len(self.live)), dtype=bool))
        faces, one_more = list(known.values()), np.eye(len(self.live), dtype=bool)
        seeds = self._seeds(faces[0])
        for face in faces:
            wider = closures(face | one_more[seeds & ~face])
            faces += [new for key, new in wider.items() if key not in known]
            known |= wider
            if len(faces) > MAX_FACES:
                message = (
                    f"More than {MAX_FACES} sets of states can be absent together. Not all were "
                    "searched, so equilibria may be missing."
                )
                warnings.warn(message, ModelWarning, stacklevel=6)
                faces = [*faces[:MAX_FACES], self.live]
                break
        possible = self._can_hold_totals(np.array(faces))
        return np.array(faces)[possible & [not self._only_drains(face) for face in faces]]

    def _seeds(self, always: np.ndarray) -> np.ndarray:
        """The states that might keep themselves going. The rest are present only if fed."""
        jacobian = self._across_scales(self.live)[2]
        helps = np.any(~(jacobian <= 0), axis=0)
        own = np.diagonal(jacobian, axis1=1, axis2=2)
        decays = np.all((own < 0) & (own == own[0]), axis=0)
        seeds = self.live & ~always
        while (idle := seeds & decays & ~helps[seeds].any(axis=0)).any():
            seeds = seeds & ~idle
        return seeds

    def _only_drains(self, face: np.ndarray) -> bool:
        """Whether some state has no inflow on this face, and a loss that the others only raise."""
        points, rates, jacobian = self._across_scales(face)
        linear = np.isclose(rates, points * np.diagonal(jacobian, axis1=1, axis2=2), atol=0)
        falling = linear & (rates < 0) & (jacobian[:, :, face] <= 0).all(axis=2)
        return bool(falling[:, face].all(axis=0).any())

    def _across_scales(self, face: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Points on this face from tiny to huge, with the rates and their Jacobian."""
        scales = self.size * np.logspace(-9, 6, 31)[:, None]
        points = scales * self.random.uniform(0.1, 1, (len(scales), len(face))) * face
        return points, *self.model.linearised(points)

    def _can_hold_totals(self, faces: np.ndarray) -> np.ndarray:
        wanted = self.totals @ self.start
        if not len(wanted):
            return np.ones(len(faces), dtype=bool)
        within = self.totals * faces[:, None]
        nearest = within @ np.linalg.pinv(within, rtol=1e-9) @ wanted
        return np.abs(nearest - wanted).max(axis=1) <= 1e-9 * self.size

    def _newton(self, x: np.ndarray, faces: np.ndarray, per_head: np.ndarray) -> np.ndarray:
        """The points at which the iterations stop moving."""
        rows, stopped = np.arange(len(x)), np.zeros(len(x), dtype=bool)
        identity, pull = np.eye(x.shape[1]), self.totals.T @ self.totals
        for _ in range(_MAX_ITERATIONS):
            here, face = x[rows], faces[rows]
            rates, jacobian = self.model.linearised(here)
            jacobian = np.where(face[:, :, None] & face[:, None], jacobian, 0)
            speed = np.abs(np.diagonal(jacobian, axis1=1, axis2=2)).max(axis=1)
            speed = np.where(speed > 0, speed, 1)[:, None]
            # The rates have no part along the totals, so one square system can ask for both.
            residual = np.where(face, rates - speed * (here - self.start) @ pull, 0)
            deflation = np.where(face & per_head[rows, None], residual / here, 0)
            matrix = jacobian - speed[..., None] * pull
            matrix -= identity * (deflation + 1e-14 * speed)[:, None]
            matrix = np.where(face[:, :, None] & face[:, None], matrix, identity)
            step = -solve_each(matrix, residual)
            # No state may fall below a hundredth or, per head, rise past a hundredfold.
            ceiling = np.where(per_head[rows, None], 100 * here, np.inf)
            x[rows] = np.where(face, np.clip(here + step, 0.01 * here, ceiling), here)
            change = np.abs(x[rows] - here)
            stopped[rows] = (change <= 1e-11 * np.abs(here) + 1e-17 * self.size).all(axis=1)
            rows = rows[~stopped[rows] & (np.abs(x[rows]).max(axis=1) < 1e12 * self.size)]
            if not rows.size:
                break
        stopped[rows] = True  # Convergence to a double root is slow; are_roots() will judge.
        return x[stopped]

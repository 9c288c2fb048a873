"""A mixture of Student's t distributions, from which the sampler proposes its jumps."""

import numpy as np

# Tails heavy enough to cover a skewed posterior, and light enough that most jumps are taken.
_FREEDOM = 5.0
_EM_STEPS = 8
# No component's weight falls below this share of an equal one, so that every mode is visited.
_LEAST_WEIGHT = 0.05


class Mixture:
    """`weights` (components,), `centres` (components, size), `scales` (components, size, size)."""

    def __init__(self, weights: np.ndarray, centres: np.ndarray, scales: np.ndarray) -> None:
        weights = np.maximum(weights / weights.sum(), _LEAST_WEIGHT / len(weights))
        self.weights, self.centres, self.scales = weights / weights.sum(), centres, scales
        self._roots = np.linalg.cholesky(scales * (1 + 1e-12 * np.eye(centres.shape[1])))
        self._inverses = np.linalg.inv(self._roots).swapaxes(1, 2)
        volumes = np.log(self._roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        self._heights = np.log(self.weights) - volumes

    def sample(self, random: np.random.Generator, count: int) -> np.ndarray:
        which = random.choice(len(self.weights), count, p=self.weights)
        normal = random.standard_normal((count, 1, self.centres.shape[1]))
        stretch = np.sqrt(_FREEDOM / random.chisquare(_FREEDOM, (count, 1)))
        return self.centres[which] + stretch * np.vecdot(self._roots[which], normal)

    def steps(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Normal steps, each shaped as some component is."""
        roots = self._roots[random.integers(len(self.weights), size=count)]
        return np.vecdot(roots, random.standard_normal((count, 1, roots.shape[1])))

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """But for a constant."""
        return np.logaddexp.reduce(self._by_component(points), axis=0)

    def fitted_to(self, points: np.ndarray) -> "Mixture":
        """By expectation and maximisation. This one counts as a few points, lest any collapse."""
        fitted, memory = self, points.shape[1] + 2
        for _ in range(_EM_STEPS):
            densities = fitted._by_component(points)
            shares = np.exp(densities - np.logaddexp.reduce(densities, axis=0))
            counts = shares.sum(axis=1) + memory
            centres = (shares @ points + memory * self.centres) / counts[:, None]
            apart = points - centres[:, None]
            scatter = (apart * shares[..., None]).swapaxes(1, 2) @ apart + memory * self.scales
            fitted = Mixture(counts, centres, scatter / counts[:, None, None])
        return fitted

    def split(self) -> "Mixture":
        """With its heaviest component cut across its longest axis, so that it can follow a bend."""
        heaviest = int(self.weights.argmax())
        lengths, axes = np.linalg.eigh(self.scales[heaviest])
        offset = 0.7 * np.sqrt(lengths[-1]) * axes[:, -1]
        order, pair = [*range(len(self.weights)), heaviest], [heaviest, -1]
        weights, centres, scales = self.weights[order], self.centres[order], self.scales[order]
        weights[pair] /= 2
        centres[pair] += [offset, -offset]
        scales[pair] -= np.outer(offset, offset)
        return Mixture(weights, centres, scales)

    def _by_component(self, points: np.ndarray) -> np.ndarray:
        standard = (points - self.centres[:, None]) @ self._inverses
        falls = np.log1p(np.vecdot(standard, standard) / _FREEDOM)
        return self._heights[:, None] - (_FREEDOM + points.shape[1]) / 2 * falls

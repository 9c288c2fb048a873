"""Whether Markov chains have mixed: rank-normalised split R-hat, and the bulk effective size.

Vehtari, Gelman, Simpson, Carpenter and Bürkner, Bayesian Analysis 16 (2021). Each function takes
the draws of one quantity, (chains, length).
"""

import numpy as np
from scipy import special


def r_hat(draws: np.ndarray) -> float:
    """The worse of those for the location and for the spread."""
    halves = _split(draws)
    folded = np.abs(halves - np.median(halves))
    return max(_variance_ratio(_normal_scores(each)) for each in (halves, folded)) ** 0.5


def effective_size(draws: np.ndarray) -> float:
    scores = _normal_scores(_split(draws))
    length = scores.shape[1]
    spectrum = np.fft.rfft(scores - scores.mean(axis=1, keepdims=True), 2 * length)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2).mean(axis=0)[:length] / length
    total = covariances[0] + scores.mean(axis=1).var(ddof=1)
    if total == 0:
        return 1.0
    correlations = 1 - (covariances[0] * length / (length - 1) - covariances) / total
    correlations[0] = 1
    # Geyer's rule: sums of neighbouring pairs count for as long as they are positive and falling.
    pairs = np.minimum.accumulate(correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1))
    return float(scores.size / max(2 * pairs[pairs > 0].sum() - 1, 1 / np.log10(scores.size)))


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    _, which, counts = np.unique(draws.ravel(), return_inverse=True, return_counts=True)
    ranks = (counts.cumsum() - (counts - 1) / 2)[which].reshape(draws.shape)
    return special.ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))


def _variance_ratio(scores: np.ndarray) -> float:
    within, length = scores.var(axis=1, ddof=1).mean(), scores.shape[1]
    between = scores.mean(axis=1).var(ddof=1)
    return float((length - 1) / length + between / within) if within > 0 else np.inf

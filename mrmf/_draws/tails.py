"""The runs that a sample is likely to have missed: those beyond its largest."""

import numpy as np

_HEAVIEST = 0.5  # the largest tail index under which a variance exists


def row_sizes(rows: np.ndarray) -> np.ndarray:
    """Lengths, tempered so that their logarithms do not dwell on rows near the mean."""
    lengths = np.linalg.norm(rows, axis=1)
    return np.hypot(lengths, np.median(lengths) + 1e-6 * lengths.mean() + 1e-150)


def tail_inflation(
    sizes: np.ndarray, weights: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Factors on the rows' squares, by which one of the largest also stands for the tail.

    n runs cut the sizes into n + 1 intervals of equal chance, and the last lies beyond them all. It
    is a Pareto tail, whose index is drawn from the posterior of Hill's estimate on the largest
    square root of n.
    """
    inflation, top = np.ones(len(sizes)), _largest(sizes)
    if k := len(top) - 1:
        logs = np.log(sizes[top])
        index = min(np.sum(logs - logs[0]) / rng.gamma(k), _HEAVIEST)
        row, beyond = top[1 + rng.integers(k)], np.exp(logs[-1] + index * rng.exponential())
        inflation[row] += rng.exponential() / count / weights[row] * (beyond / sizes[row]) ** 2
    return inflation


def may_lack_a_variance(sizes: np.ndarray) -> bool:
    """Whether Hill's estimate exceeds the heaviest index by a standard error."""
    logs = np.log(sizes[_largest(sizes)])
    k = len(logs) - 1
    return bool(np.sum(logs - logs[0]) > _HEAVIEST * (k + np.sqrt(k)))


def _largest(sizes: np.ndarray) -> np.ndarray:
    """Their positions, rising, from the one that marks the edge of the tail."""
    k = min(max(int(len(sizes) ** 0.5), 3), len(sizes) - 1)
    top = np.argpartition(sizes, -k - 1)[-k - 1 :]
    return top[np.argsort(sizes[top])]

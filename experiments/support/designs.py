"""Ways to choose the fine runs from the coarse ones: `select`, and its simple rivals."""

import numpy as np

import mrmf


def all_of(lo: np.ndarray, n: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Return the n rows of `lo` that each design chooses, by the design's name."""
    standardised = (lo - lo.mean(axis=0)) / lo.std(axis=0)
    by_length = np.argsort(np.linalg.norm(standardised, axis=1))
    first = np.arange(2 * n // 3)
    return {
        "select": mrmf.select(lo, n, rng=rng),
        "random, then select": np.append(
            first, mrmf.select(lo, n - len(first), after=first, rng=rng)
        ),
        "random": np.arange(n),
        "maximin": _maximin(standardised, by_length[0], n),
        "extremes": by_length[-n:],
    }


def _maximin(points: np.ndarray, start: int, n: int) -> np.ndarray:
    """Return the rows of n points, each as far as possible from those before it."""
    rows, distances = [start], np.full(len(points), np.inf)
    while len(rows) < n:
        distances = np.minimum(distances, np.linalg.norm(points - points[rows[-1]], axis=1))
        distances[rows[-1]] = -1
        rows.append(int(distances.argmax()))
    return np.array(rows)

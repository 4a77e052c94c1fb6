"""The Bayesian bootstrap."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.linalg import colouring
from .samples import Sample

_HEAVIEST = 0.5  # the largest tail index under which a variance exists


class Axes(NamedTuple):
    """The coordinates of the draws, in which the estimate is the identity."""

    whitener: np.ndarray  # standardised rows times this are in the axes
    factor: np.ndarray  # and those times this are standardised rows again
    deviations: np.ndarray  # of the estimate's correlations along the axes
    units: np.ndarray  # a row's size is its length, once each axis is multiplied by its unit


@dataclass(frozen=True)
class BayesianBootstrap:
    """Rubin's, which gives the rows Dirichlet weights. It departs from that in two ways.

    The estimator's own covariance counts as one more row, as a conjugate prior would. That keeps
    every draw definite. And a sample misses the runs beyond its largest, which Rubin's method gives
    no weight. So one of the largest rows also stands for a Pareto tail, by `_tail_inflation`.
    """

    rows: np.ndarray  # in the axes
    sizes: np.ndarray  # of the rows
    prior: np.ndarray
    count: int  # of the rows that these stand for
    mean: np.ndarray  # of its covariances, apart from the tail

    @classmethod
    def of(cls, sample: Sample, axes: Axes) -> "BayesianBootstrap":
        n, prior = len(sample.weights), axes.whitener.T @ (sample.covariance @ axes.whitener)
        rows = sample.times(axes.whitener) * np.sqrt(n / max(n - 1, 1))
        if sample.count > n:  # the kept rows of a long table get the covariance of them all
            rows = rows @ colouring(rows.T @ rows / n, prior)
        mean = (rows.T @ rows + prior) / (n + 1)
        return cls(rows, _sizes(rows * axes.units), prior, sample.count, mean)

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The weights of the rows, which leave the prior its own, and the factors of the tail."""
        n = len(self.rows)
        gammas = rng.gamma(self.count / n, size=n + 1)
        weights = gammas[:n] / gammas.sum()
        return weights, _tail_inflation(self.sizes, weights, self.count, rng)

    def covariance(self, weights: np.ndarray, inflation: np.ndarray) -> np.ndarray:
        return self.rows.T * (weights * inflation) @ self.rows + (1 - weights.sum()) * self.prior


def _sizes(rows: np.ndarray) -> np.ndarray:
    """Lengths, tempered so that their logarithms do not dwell on rows near the mean."""
    lengths = np.linalg.norm(rows, axis=1)
    return np.hypot(lengths, np.median(lengths) + 1e-6 * lengths.mean() + 1e-150)


def _tail_inflation(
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


def _largest(sizes: np.ndarray) -> np.ndarray:
    """Their positions, rising, from the one that marks the edge of the tail."""
    k = min(max(int(len(sizes) ** 0.5), 3), len(sizes) - 1)
    top = np.argpartition(sizes, -k - 1)[-k - 1 :]
    return top[np.argsort(sizes[top])]

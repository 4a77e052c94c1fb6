"""Rubin's Bayesian bootstrap of one sample's covariance, with a Pareto tail beyond its rows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.linalg import colouring
from .samples import Sample

_HEAVIEST = 0.5  # the largest tail index under which a variance exists
_FEWEST_IN_TAIL = 3  # rows for Hill's estimate, which is little but noise with fewer


class Axes(NamedTuple):
    """The coordinates of the draws, in which the estimate is the identity.

    They lie along the principal axes of the estimate's correlation matrix, the largest first.
    """

    whitener: np.ndarray  # standardised rows times this are in the axes
    factor: np.ndarray  # rows in the axes times this are standardised rows again
    deviations: np.ndarray  # the square roots of the correlation matrix's eigenvalues
    units: np.ndarray  # each axis is multiplied by its unit when the size of a row is measured


@dataclass(frozen=True)
class BayesianBootstrap:
    """Draws the covariance of a sample, by giving its rows Dirichlet weights.

    With the rows z_i, their weights w_i and their inflations t_i, a draw is

        sum_i w_i t_i z_i' z_i + (1 - sum_i w_i) prior.

    That departs from Rubin's method in two ways. The estimator's covariance is a `prior` that
    counts as one more row, which keeps every draw definite. And Rubin's method gives no weight to
    runs beyond the largest of the sample, so one of the largest rows is inflated to stand for them.
    """

    rows: np.ndarray  # centred, and in the axes
    sizes: np.ndarray  # of the rows, by which the tail is judged
    prior: np.ndarray  # the estimator's covariance of this sample, in the axes
    count: int  # of the whole sample, of which `rows` may be only a part
    mean: np.ndarray  # of the drawn covariances, apart from the tail

    @classmethod
    def of(cls, sample: Sample, axes: Axes) -> "BayesianBootstrap":
        """Prepare the bootstrap of a sample, in these axes."""
        n = len(sample.weights)
        prior = axes.whitener.T @ (sample.covariance @ axes.whitener)
        rows = sample.times(axes.whitener) * np.sqrt(n / max(n - 1, 1))  # Bessel's correction
        if sample.count > n:  # the kept rows of a long table get the covariance of them all
            rows = rows @ colouring(rows.T @ rows / n, prior)
        mean = (rows.T @ rows + prior) / (n + 1)
        return cls(rows, _sizes(rows * axes.units), prior, sample.count, mean)

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draw the weights w and the inflations t of the rows. The prior has the rest of w."""
        n = len(self.rows)
        # Normalised gamma numbers are Dirichlet. Each kept row stands for count / n of the sample.
        gammas = rng.gamma(self.count / n, size=n + 1)
        weights = gammas[:n] / gammas.sum()
        return weights, _tail_inflation(self.sizes, weights, self.count, rng)

    def covariance(self, weights: np.ndarray, inflation: np.ndarray) -> np.ndarray:
        """The covariance that these weights and inflations give."""
        return self.rows.T * (weights * inflation) @ self.rows + (1 - weights.sum()) * self.prior


def _sizes(rows: np.ndarray) -> np.ndarray:
    """The size of each row: sqrt(length^2 + median length^2).

    The median keeps the logarithms of the sizes from dwelling on rows near the mean. The two tiny
    terms keep a size positive if most of the rows are zero, or all of them.
    """
    lengths = np.linalg.norm(rows, axis=1)
    return np.hypot(lengths, np.median(lengths) + 1e-6 * lengths.mean() + 1e-150)


def _tail_inflation(
    sizes: np.ndarray, weights: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw factors on the rows' squares, by which one large row also stands for the unseen tail.

    All the other factors are 1. n runs cut the sizes into n + 1 intervals of equal chance, and the
    last lies beyond them all. It is taken to be a Pareto tail, in which the logarithm of a size
    exceeds any threshold by an exponential amount. The mean of that amount is the tail's index.
    """
    inflation, largest = np.ones(len(sizes)), _largest_rows(sizes)
    k = len(largest) - 1
    if k == 0:
        return inflation

    # Hill's estimate of the index is the mean of the k excesses over the threshold. Under the prior
    # 1 / index, its posterior is their sum over a gamma number of shape k.
    logs = np.log(sizes[largest])
    index = min(np.sum(logs - logs[0]) / rng.gamma(k), _HEAVIEST)

    # The unseen run has the direction of one of those k rows, a size beyond the largest, and the
    # weight that the bootstrap gives any one run.
    row = largest[1 + rng.integers(k)]
    unseen_size = np.exp(logs[-1] + index * rng.exponential())
    unseen_weight = rng.exponential() / count
    inflation[row] += unseen_weight / weights[row] * (unseen_size / sizes[row]) ** 2
    return inflation


def _largest_rows(sizes: np.ndarray) -> np.ndarray:
    """The positions of the k + 1 largest of n rows, in rising order, where k is about sqrt(n).

    The first of them is the threshold of the tail.
    """
    k = min(max(int(len(sizes) ** 0.5), _FEWEST_IN_TAIL), len(sizes) - 1)
    largest = np.argpartition(sizes, -k - 1)[-k - 1 :]
    return largest[np.argsort(sizes[largest])]

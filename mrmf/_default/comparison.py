"""Compare a reference with the imputed covariance."""

from dataclasses import dataclass

import numpy as np

from .._base import wishart
from .._base.linalg import (
    ROUNDING,
    compose,
    congruence,
    factor_pair,
)
from .._weighting import root_weights, weighted_mean
from .basis import Basis, definite

# A reference's variances are held within a factor e^8 of the imputed ones. Ratios that span much
# more lose half the digits of the cost, and the solver stalls.
_LARGEST_LOG_RATIO = 8
_SWAPS = 64  # random ones, which fix the mean of the test's statistic to within about a tenth


@dataclass(frozen=True)
class ReferenceComparison:
    """Along the columns of `factor`, the imputed covariance is the identity, and the reference is
    diagonal with these `logs`."""

    reference: np.ndarray
    factor: np.ndarray
    logs: np.ndarray

    def norms(self, logs: np.ndarray) -> np.ndarray:
        """The squared intrinsic and Frobenius norms of such logarithms, on the first axis.

        The intrinsic norm counts every direction alike. The Frobenius norm, in standardised
        outputs, sees a bias in the few large variances that would be lost among many small ones.
        """
        loadings = self._loadings()
        frobenius = np.sum(logs @ (loadings.T @ loadings) ** 2 * logs, axis=-1)
        return np.array([np.sum(logs**2, axis=-1), frobenius]) + ROUNDING

    def errors_of_one_run(self, n: int) -> np.ndarray:
        """In both norms: n times the mean squared error of the covariance of n Gaussian runs."""
        loadings, k = self._loadings(), len(self.logs)
        frobenius = np.sum((loadings @ loadings.T) ** 2) + k**2
        return np.array([n * wishart.continued_mean_square(n, k), frobenius])

    def _loadings(self) -> np.ndarray:
        return self.factor / np.linalg.norm(self.factor, axis=1, keepdims=True)


def clip_ratios(ratios: np.ndarray) -> np.ndarray:
    return np.clip(ratios, np.exp(-_LARGEST_LOG_RATIO), np.exp(_LARGEST_LOG_RATIO))


def compare(basis: Basis, reference: np.ndarray) -> ReferenceComparison:
    root, whitener = factor_pair(basis.matrix)
    ratios, vectors = np.linalg.eigh(congruence(whitener, reference))
    factor, held = root @ vectors, clip_ratios(ratios)
    if (held != ratios).any():
        reference = definite(compose(factor, held))
    return ReferenceComparison(reference, factor, np.log(held))


def permutation_test(
    y: np.ndarray, x: np.ndarray, weights: np.ndarray, comparison: ReferenceComparison
) -> tuple[np.ndarray, np.ndarray]:
    """The squared norms of the log ratios of the two levels' variances in the coupled rows: as they
    are, and on average with the levels swapped in random rows.

    If the levels are alike, swapping leaves them about as large, whatever the tails.
    """
    y, x = (root_weights(weights) * (t - weighted_mean(t, weights)) for t in (y, x))
    along = [np.linalg.solve(comparison.factor, t.T).T for t in (y, x)]
    roots = root_weights(weights)
    swapped = np.random.default_rng(0).integers(2, size=(1 + _SWAPS, len(y)))
    swapped[0] = 0  # the rows as they are

    def swapped_logs(y: np.ndarray, x: np.ndarray, pseudo_row: np.ndarray) -> np.ndarray:
        def scatter(own: np.ndarray, other: np.ndarray) -> np.ndarray:
            sums = (1 - swapped) @ (roots * own) + swapped @ (roots * other)
            squares = (1 - swapped) @ own**2 + swapped @ other**2 - sums**2 / len(own)
            return np.maximum(squares, 0) + pseudo_row

        return np.log(scatter(y, x) / scatter(x, y))

    halfway = np.exp(comparison.logs / 2)  # between the two, so that no variance is zero
    norms = comparison.norms(swapped_logs(along[0], along[1], halfway))

    # In those norms, a heavy-tailed output, or many sound ones, can hide a plain bias in another.
    # So a third is that of the one output that differs most beyond its own chance. As in Westfall
    # and Young's test, the largest under each swap allows for its being picked.
    squares = swapped_logs(y, x, comparison.factor**2 @ halfway) ** 2 + ROUNDING
    chance = squares[1:].mean(axis=0)
    largest, worst = np.max(squares / chance, axis=1), np.argmax(squares[0] / chance)
    norms = np.vstack([norms, chance[worst] * largest / largest[1:].mean()])
    return norms[:, 0], norms[:, 1:].mean(axis=1)

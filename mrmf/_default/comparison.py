"""Step 5, continued. Measure how far a reference lies from the fine model's covariance.

`penalty` turns these distances into the weight of the reference.
"""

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
_SWAPS = 64  # random permutations, which fix the mean of the test's statistic to about a tenth


@dataclass(frozen=True)
class ReferenceComparison:
    """A reference and the imputed covariance, in directions that make both of them diagonal.

    With F the `factor`, the imputed covariance is F F', and the reference is F diag(exp(logs)) F'.
    """

    reference: np.ndarray  # in the basis of the regression
    factor: np.ndarray
    logs: np.ndarray  # of the ratios of the two matrices' variances, along those directions

    def norms(self, logs: np.ndarray) -> np.ndarray:
        """The squared intrinsic and Frobenius norms of log ratios, stacked on the first axis.

        The intrinsic norm is |logs|, which counts every direction alike. The Frobenius norm is that
        of A diag(logs) A', for the loadings A of the standardised outputs. It sees a bias in the
        few large variances that would be lost among many small ones.
        """
        loadings = self._loadings()
        frobenius = np.sum(logs @ (loadings.T @ loadings) ** 2 * logs, axis=-1)
        return np.array([np.sum(logs**2, axis=-1), frobenius]) + ROUNDING

    def errors_of_one_run(self, n: int) -> np.ndarray:
        """n times the mean squared error of the covariance of n Gaussian runs, in both norms.

        For k outputs with the correlation matrix R, the Frobenius one is |R|^2 + k^2.
        """
        loadings, k = self._loadings(), len(self.logs)
        frobenius = np.sum((loadings @ loadings.T) ** 2) + k**2
        return np.array([n * wishart.continued_mean_square(n, k), frobenius])

    def _loadings(self) -> np.ndarray:
        """The factor with rows of length 1, so that A A' is the imputed correlation matrix."""
        return self.factor / np.linalg.norm(self.factor, axis=1, keepdims=True)


def compare(basis: Basis, reference: np.ndarray) -> ReferenceComparison:
    """Compare a reference in the basis with the imputed covariance, and clip it if far off."""
    root, whitener = factor_pair(basis.matrix)
    ratios, vectors = np.linalg.eigh(congruence(whitener, reference))
    factor, clipped = root @ vectors, clip_ratios(ratios)
    if (clipped != ratios).any():
        reference = definite(compose(factor, clipped))
    return ReferenceComparison(reference, factor, np.log(clipped))


def clip_ratios(ratios: np.ndarray) -> np.ndarray:
    """Clip ratios of variances to the range that the solver can work with."""
    return np.clip(ratios, np.exp(-_LARGEST_LOG_RATIO), np.exp(_LARGEST_LOG_RATIO))


def permutation_test(
    y: np.ndarray, x: np.ndarray, weights: np.ndarray, comparison: ReferenceComparison
) -> tuple[np.ndarray, np.ndarray]:
    """How far apart two levels' variances are in the coupled runs, and how far by chance alone.

    y and x are the fine and the coarse rows of those runs, in the basis. The statistic is a squared
    norm of the log ratios of their variances. If the levels are alike, it stays about as large when
    the two rows of some runs are swapped, whatever the tails. No p-value is formed: the swaps only
    give the mean that the statistic has by chance. An "output" here is a column of y.

    Returns the statistic as observed, and its mean over random swaps. Each has three entries: the
    intrinsic norm, the Frobenius norm, and the squared log ratio of the worst single output.
    """
    roots = root_weights(weights)
    y = roots * (y - weighted_mean(y, weights))
    x = roots * (x - weighted_mean(x, weights))

    # Each permutation is a row, with a 1 for every run that it swaps. The first swaps none.
    swaps = np.random.default_rng(0).integers(2, size=(1 + _SWAPS, len(y)))
    swaps[0] = 0

    # So that no variance is zero, both levels get a pseudo-row of the covariance that lies halfway
    # between the imputed one and the reference.
    halfway_by_direction = np.exp(comparison.logs / 2)
    halfway_by_output = comparison.factor**2 @ halfway_by_direction

    y_along, x_along = (np.linalg.solve(comparison.factor, rows.T).T for rows in (y, x))
    by_direction = _log_variance_ratios(y_along, x_along, roots, swaps, halfway_by_direction)
    by_output = _log_variance_ratios(y, x, roots, swaps, halfway_by_output)

    statistics = np.vstack([comparison.norms(by_direction), _worst_output(by_output)])
    return statistics[:, 0], statistics[:, 1:].mean(axis=1)


def _log_variance_ratios(
    y: np.ndarray, x: np.ndarray, roots: np.ndarray, swaps: np.ndarray, pseudo_row: np.ndarray
) -> np.ndarray:
    """log(var y / var x) for each column, with one row for each permutation in `swaps`.

    The rows of y and x have been multiplied by `roots`, the square roots of their weights. Those
    weights have the mean 1.
    """

    def sum_of_squares(kept: np.ndarray, swapped_in: np.ndarray) -> np.ndarray:
        """The weighted sum of squares about the mean, of one level's table after each swap."""
        sums = (1 - swaps) @ (roots * kept) + swaps @ (roots * swapped_in)
        squares = (1 - swaps) @ kept**2 + swaps @ swapped_in**2
        return np.maximum(squares - sums**2 / len(kept), 0) + pseudo_row

    return np.log(sum_of_squares(y, x) / sum_of_squares(x, y))


def _worst_output(log_ratios: np.ndarray) -> np.ndarray:
    """For each permutation, the statistic of the one output that differs most beyond chance.

    In a norm over all the outputs, a heavy-tailed one, or many sound ones, can hide a plain bias in
    another. As in Westfall and Young's test, each permutation picks its worst output anew, which
    allows for the picking. The first row of `log_ratios` is the observed one.
    """
    squares = log_ratios**2 + ROUNDING
    by_chance = squares[1:].mean(axis=0)  # for each output
    over_chance = squares / by_chance
    largest = over_chance.max(axis=1)

    # Rescale so that the mean under the swaps is by_chance[worst]. The statistic is then in the
    # units of one squared log ratio.
    worst = np.argmax(over_chance[0])
    return by_chance[worst] * largest / largest[1:].mean()

"""The regression's penalty: how firmly to pull the estimate toward the coarse covariance.

That covariance has seen the rare, extreme runs that a few fine runs miss and no surrogate can
predict. But it is biased, unless the two levels are alike. If the imputed covariance has the mean
squared error V and the bias has the squared length D, the best point on the geodesic between them
lies V / (V + D) of the way along. A permutation test on the coupled rows measures D.

Both are measured in two norms, and the shorter step is taken. The intrinsic norm counts every
direction alike. The Frobenius norm, in standardised outputs, sees a bias in the few large variances
that would be lost among the many small ones.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._base.checks import is_positive_definite
from .._base.factored import Factored
from .._base.linalg import ROUNDING, compose, log_ratios, symmetrize
from .._data import Design
from . import wishart
from .basis import Basis
from .settings import Settings
from .strata import Stratum

# The imputed covariance's error over what Gaussian theory gives for its effective sample size. That
# theory leaves out heavy tails and the error of the surrogate itself.
_EXCESS_ERROR = 3
# The reference's variances are held within a factor e^8 of the imputed ones. Ratios that span much
# more than twice that are beyond double precision, and the solver stalls.
_LARGEST_LOG_RATIO = 8
_SWAPS = 64  # random ones, which fix the mean of the statistic to within about a tenth


@dataclass(frozen=True)
class Reference:
    """A coarse level's covariance in its own outputs, and its effective sample size."""

    covariance: Factored
    runs: float


@dataclass(frozen=True)
class Penalty:
    """The `reference` is in the basis. Its weight is `odds` times that of the regression's data."""

    reference: np.ndarray
    odds: float
    runs: float  # the reference's own effective sample size

    @property
    def share(self) -> float:
        """Of the way to the reference that the estimate moves."""
        return self.odds / (1 + self.odds)


def choose_penalty(
    design: Design,
    strata: Sequence[Stratum],
    basis: Basis,
    coarse: Mapping[int, Reference],
    runs: float,
    settings: Settings,
) -> Penalty | None:
    """Toward the first level that predicts the fine runs and has a `matched_covariance`.

    `runs` is the effective sample size of the imputed covariance.
    """
    fine, surrogate = basis.fine, strata[0].surrogate
    for level in surrogate.coarse.levels if surrogate and settings.penalise else ():
        reference = matched_covariance(basis, level, coarse[level].covariance)
        if reference is None:
            continue
        factor, logs = log_ratios(basis.restrict(basis.imputed), reference)
        if np.abs(logs).max() > _LARGEST_LOG_RATIO:
            logs = np.clip(logs, -_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO)
            reference = symmetrize(compose(factor, np.exp(logs)))

        coupled = design.having(0, level)
        y, x = coupled.rows(0)[:, fine.columns], coupled.rows(level)[:, fine.matches[level]]
        y, x = ((rows - rows[0]) / fine.scale @ basis.projection for rows in (y, x))
        biases = _squared_biases(y, x, factor, logs)

        # The two covariances share the coarse runs' own error, so that part does not count.
        n, coarse_runs = design.sizes[0], coarse[level].runs
        errors = _EXCESS_ERROR * _errors_of_one_run(factor, n) * max(1 / runs - 1 / coarse_runs, 0)
        return Penalty(reference, min(*(errors / biases), coarse_runs), coarse_runs)
    return None


def matched_covariance(basis: Basis, level: int, covariance: Factored) -> np.ndarray | None:
    """A coarse level's covariance in the basis, if it has every output and is definite there."""
    columns = basis.fine.matches[level]
    if not basis.fine.narrow or (columns < 0).any():
        return None
    matrix = basis.restrict(covariance.take(columns, 1 / basis.fine.scale))
    return matrix if is_positive_definite(matrix, 2 * ROUNDING) else None  # twice the ridge


def _errors_of_one_run(factor: np.ndarray, n: int) -> np.ndarray:
    """In both norms: n times the mean squared error of the covariance of n Gaussian runs."""
    loadings, k = _unit_rows(factor), len(factor)
    frobenius = np.sum((loadings @ loadings.T) ** 2) + k**2
    return np.array([n * wishart.continued_mean_square(n, k), frobenius])


def _squared_biases(
    y: np.ndarray, x: np.ndarray, factor: np.ndarray, logs: np.ndarray
) -> np.ndarray:
    """In both norms, from the levels' coupled rows, along the columns of `factor`. There the
    imputed covariance is the identity, and the reference is diagonal with these `logs`.

    The gaps are the log ratios of the levels' variances there. If the levels are alike, swapping
    them in any rows leaves the gaps about as large, whatever the tails. So the bias is the excess
    of the squared gaps over their mean under swaps.
    """
    y, x = (np.linalg.solve(factor, (rows - rows.mean(axis=0)).T).T for rows in (y, x))
    n, order = len(y), np.argsort(np.sum(y * y, axis=1))  # so that the order given has no say
    y, x = y[order], x[order]
    swapped = np.random.default_rng(0).integers(2, size=(1 + _SWAPS, n))
    swapped[0] = 0  # the rows as they are

    def scatter(own: np.ndarray, other: np.ndarray) -> np.ndarray:
        sums = (1 - swapped) @ own + swapped @ other
        squares = (1 - swapped) @ own**2 + swapped @ other**2 - sums**2 / n
        return np.maximum(squares, 0) + np.exp(logs / 2)  # one pseudo-row, halfway between the two

    gaps = np.log(scatter(y, x) / scatter(x, y))
    loadings = _unit_rows(factor)
    frobenius = np.sum(gaps @ (loadings.T @ loadings) ** 2 * gaps, axis=1)
    norms = np.array([np.sum(gaps**2, axis=1), frobenius]) + ROUNDING
    observed, by_chance = norms[:, 0], norms[:, 1:].mean(axis=1)

    # The test cannot show that the bias is zero, so one row's share of its noise stays. Levels that
    # plainly differ in the coupled rows tend to differ more in the rare runs that those missed, so
    # the excess is scaled by the ratio to chance.
    excess = np.maximum(observed - by_chance, 0) + by_chance / n
    return excess * observed / by_chance


def _unit_rows(factor: np.ndarray) -> np.ndarray:
    """From the factor of a covariance to that of its correlations."""
    return factor / np.linalg.norm(factor, axis=1, keepdims=True)

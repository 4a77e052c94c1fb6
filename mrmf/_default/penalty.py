"""Choose the penalty."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from .._base.linalg import (
    ROUNDING,
)
from .._base.low_rank import LowRank
from .basis import Basis
from .comparison import clip_ratios, compare, permutation_test
from .standardise import Tables
from .strata import Stratum

# Against the coarse covariance, the imputed one's error is taken as this many times what Gaussian
# theory gives, since that leaves out the rare runs and the surrogate's own error. It was chosen by
# simulation; from 2 to 8 it changes the mean error by a few percent.
_EXCESS_ERROR = 4
_MOST_SWELLING = 4  # ten Gaussian runs understate a variance by more about once in a hundred
_RARELY = 0.01  # that chance, which gives the same factor for fewer runs
_HEAVY = 2  # a kurtosis over the Gaussian's. With more, which is Laplace's, runs are rare and large
_LEVEL = 0.05  # the usual one of a test


@dataclass(frozen=True)
class CoarseCovariance:
    covariance: LowRank  # in the level's own outputs
    runs: float  # its effective sample size


@dataclass(frozen=True)
class Penalty:
    """Its weight is `odds` times that of the regression's data."""

    name: str  # the key in `Fit.reference_weights`
    reference: np.ndarray  # in the basis
    odds: float
    runs: float  # the reference's own effective sample size
    unseen_bias: float = 0.0  # its square, as a share of the imputed covariance's error


def toward_coarse(
    tables: Tables,
    strata: Sequence[Stratum],
    basis: Basis,
    coarse: Mapping[int, CoarseCovariance],
    runs: float,
) -> list[Penalty]:
    """One, toward the first level that predicts the fine runs and has a `matched_covariance`, or
    none. `runs` is the effective sample size of the imputed covariance."""
    design, fine, surrogate = tables.design, basis.fine, strata[0].surrogate
    if surrogate is None:
        return []
    for level in surrogate.coarse.levels:
        reference = basis.matched_covariance(level, coarse[level].covariance)
        if reference is None:
            continue
        comparison, coupled = compare(basis, reference), design.having(0, level)
        y, x = coupled.rows(0)[:, fine.columns], coupled.rows(level) @ fine.matches[level].matrix
        y, x = ((rows - rows[0]) / fine.scale @ basis.projection for rows in (y, x))
        observed, by_chance = permutation_test(y, x, coupled.weights(), comparison)

        # The two covariances share the coarse runs' own error, so that part does not count.
        own_runs = coarse[level].runs
        errors = np.append(comparison.errors_of_one_run(design.sizes[0]), 2)  # 2 for one variance
        errors *= max(1 / runs - 1 / own_runs, 0)
        # n runs can be swapped in 2^(n - 1) ways. Too few cannot single out one of k outputs.
        if 2 ** (len(y) - 1) < y.shape[1] / _LEVEL:
            errors, observed, by_chance = errors[:-1], observed[:-1], by_chance[:-1]
        odds = _odds(_EXCESS_ERROR * errors, observed, by_chance, len(y))
        swelling = comparison.reference.diagonal() / basis.matrix.diagonal()
        allowed = _most_swelling(len(y), tables, level)
        odds = min(odds, own_runs, _largest_odds(swelling.max(), allowed, surrogate.unexplained))
        return [Penalty("coarse covariance", comparison.reference, odds, own_runs)]
    return []


def toward_given(given: np.ndarray | None, basis: Basis, n: int, runs: float) -> list[Penalty]:
    """One, toward a user's standardised covariance or variances, or none. No rows lie behind it, so
    what chance would give is the error of the imputed covariance itself."""
    if given is None:
        return []
    imputed = basis.imputed
    if given.ndim == 1:  # it borrows the imputed correlations, so only the variances are tested
        ratios = clip_ratios(given / imputed.diagonal())
        rescaled = imputed.take(np.arange(len(given)), np.sqrt(ratios))
        comparison = compare(basis, basis.restrict(rescaled))
        observed = np.array([np.sum(np.log(ratios) ** 2) + ROUNDING])
        errors = np.array([2 * len(given) / runs])
    else:
        comparison = compare(basis, basis.restrict(given))
        observed, errors = comparison.norms(comparison.logs), comparison.errors_of_one_run(n) / runs
    # The test cannot see a bias of under about 2 / k of the error, so that much is assumed.
    unseen_bias, odds = 1 / (1 + len(comparison.logs) / 2), _odds(errors, observed, errors, n)
    return [Penalty("reference", comparison.reference, odds, np.inf, unseen_bias)]


def _odds(errors: np.ndarray, observed: np.ndarray, by_chance: np.ndarray, n: int) -> float:
    """V / D, in the norm where it is least.

    No test can show that the bias is zero, so one row's share of its noise stays. A reference that
    plainly differs in these rows tends to differ more in the rare runs that they missed, so the
    excess is scaled by the ratio to chance.
    """
    excess = np.maximum(observed - by_chance, 0) + by_chance / n
    return float(np.min(errors / (excess * observed / by_chance)))


def _most_swelling(n: int, tables: Tables, level: int) -> float:
    """The factor by which the pull may multiply a variance: as much as n Gaussian runs may have
    understated it by chance. A heavy-tailed coarse level gets no more than ten runs would allow."""
    by_chance = (n - 1) / chdtri(n - 1, 1 - _RARELY)
    if by_chance > _MOST_SWELLING and tables.kurtosis(level, tables.design.d) < _HEAVY:
        return float(by_chance)
    return _MOST_SWELLING


def _largest_odds(swelling: float, most_swelling: float, unexplained: float) -> float:
    """The odds at which the pull multiplies a variance by as much as it may.

    The test sees only the coupled runs. If a coarse model's rare, large runs are not among them, it
    passes, and the pull would carry those runs into the estimate. They are credible only as far as
    that model predicts the fine one.
    """
    needed = np.log(swelling) * min(unexplained, 1)
    allowed = np.log(most_swelling)
    return float(allowed / (needed - allowed)) if needed > allowed else np.inf

"""Step 5, continued. Choose how hard the regression's penalty pulls toward each reference.

The coarse covariance has seen the rare, extreme runs that a few fine runs miss, and a user's
reference may be better still. But each is biased, unless it describes the fine model.

Let the imputed covariance have the mean squared error V, and let the reference's bias have the
squared length D. The point a share t of the way along the geodesic between them has the error

    (1 - t)^2 V + t^2 D,

which is least where the odds t / (1 - t) are V / D. V comes from Gaussian theory. D is roughly the
amount by which an observed squared distance exceeds what chance would give, as `comparison`
measures it. `_odds` has the exact rule.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from .._base.linalg import ROUNDING
from .._base.low_rank import LowRank
from .basis import Basis
from .comparison import ReferenceComparison, clip_ratios, compare, permutation_test
from .standardise import Tables
from .strata import Stratum

# Against the coarse covariance, the imputed one's error is taken as this many times what Gaussian
# theory gives, since that leaves out the rare runs and the surrogate's own error. It was chosen by
# simulation; from 2 to 8 it changes the mean error by a few percent.
_EXCESS_ERROR = 4
# The pull may multiply a variance by as much as the fine runs understate it with the chance
# _RARELY. For ten Gaussian runs that is the factor _MOST_SWELLING, and more runs get no less.
_RARELY = 0.01
_MOST_SWELLING = 4
_HEAVY = 2  # a kurtosis over the Gaussian's. With more, which is Laplace's, runs are rare and large
_SIGNIFICANCE = 0.05  # the usual level of a test
_LOG_VARIANCE_ERROR = 2  # the log variance of n Gaussian runs has the mean squared error 2 / n


@dataclass(frozen=True)
class CoarseCovariance:
    """The estimated covariance of one coarse level."""

    covariance: LowRank  # in that level's outputs and units
    runs: float  # its effective sample size


@dataclass(frozen=True)
class Penalty:
    """A pull toward one reference, whose weight is `odds` times that of the regression's data."""

    name: str  # the key in `Fit.reference_weights`
    reference: np.ndarray  # in the basis
    odds: float
    runs: float  # the effective sample size of the reference
    # The squared bias that no test could have seen, as a share of the imputed covariance's error.
    unseen_bias: float = 0.0


def toward_coarse(
    tables: Tables,
    strata: Sequence[Stratum],
    basis: Basis,
    coarse: Mapping[int, CoarseCovariance],
    runs: float,
) -> list[Penalty]:
    """The penalty toward a coarse level's covariance, in a list that is empty if no level serves.

    The level is the first that predicts the fine runs and has a `matched_covariance`. `runs` is the
    effective sample size of the imputed covariance.
    """
    surrogate = strata[0].surrogate
    if surrogate is None:
        return []
    for level in surrogate.coarse.levels:
        reference = basis.matched_covariance(level, coarse[level].covariance)
        if reference is None:
            continue
        comparison, coarse_runs = compare(basis, reference), coarse[level].runs
        # The two covariances share the error of the coarse runs, so that part does not count.
        unshared_error = max(1 / runs - 1 / coarse_runs, 0)
        tested_odds = _odds_by_permutation(tables, level, basis, comparison, unshared_error)
        largest_odds = _largest_odds(tables, level, basis, comparison, surrogate.unexplained)
        odds = min(tested_odds, coarse_runs, largest_odds)
        return [Penalty("coarse covariance", comparison.reference, odds, coarse_runs)]
    return []


def toward_given(given: np.ndarray | None, basis: Basis, n: int, runs: float) -> list[Penalty]:
    """The penalty toward a user's reference, in a list that is empty if there is none.

    `given` is a standardised covariance, or its diagonal. n is the number of fine runs, and `runs`
    the effective sample size of the imputed covariance. No rows lie behind the reference, so the
    distance that chance would give is the error of the imputed covariance itself.
    """
    if given is None:
        return []
    if given.ndim == 1:  # it borrows the imputed correlations, so only the variances are tested
        ratios = clip_ratios(given / basis.imputed.diagonal())
        rescaled = basis.imputed.take(np.arange(len(given)), np.sqrt(ratios))
        comparison = compare(basis, basis.restrict(rescaled))
        observed = np.array([np.sum(np.log(ratios) ** 2) + ROUNDING])
        errors = np.array([_LOG_VARIANCE_ERROR * len(given) / runs])
    else:
        comparison = compare(basis, basis.restrict(given))
        observed = comparison.norms(comparison.logs)
        errors = comparison.errors_of_one_run(n) / runs
    odds = _odds(errors, observed, by_chance=errors, n=n)

    # In k directions the test cannot see a bias of under about 2 / k of the error, so that much is
    # assumed.
    unseen_bias = 1 / (1 + len(comparison.logs) / 2)
    return [Penalty("reference", comparison.reference, odds, np.inf, unseen_bias)]


def _odds_by_permutation(
    tables: Tables, level: int, basis: Basis, comparison: ReferenceComparison, unshared_error: float
) -> float:
    """The odds V / D of a coarse level's covariance, with D from a permutation test.

    `unshared_error` is the part of 1 / n_eff that this level's covariance does not share.
    """
    design, fine = tables.design, basis.fine
    coupled = design.having(0, level)
    y = coupled.rows(0)[:, fine.columns]
    x = coupled.rows(level) @ fine.matches[level].matrix
    # Taking off the first row keeps a large mean from costing digits. The test centres the rows.
    y, x = ((rows - rows[0]) / fine.scale @ basis.projection for rows in (y, x))
    observed, by_chance = permutation_test(y, x, coupled.weights(), comparison)

    # V in the test's three norms, of which the last is that of a single output.
    errors = np.append(comparison.errors_of_one_run(design.sizes[0]), _LOG_VARIANCE_ERROR)
    errors *= unshared_error

    # n runs can be swapped in 2^(n - 1) ways, since swapping them all changes no statistic. Too few
    # ways cannot single out one of k outputs.
    n, k = y.shape
    if 2 ** (n - 1) < k / _SIGNIFICANCE:
        errors, observed, by_chance = errors[:-1], observed[:-1], by_chance[:-1]
    return _odds(_EXCESS_ERROR * errors, observed, by_chance, n)


def _odds(errors: np.ndarray, observed: np.ndarray, by_chance: np.ndarray, n: int) -> float:
    """The odds V / D, in the norm where they are least. Each array has an entry for each norm.

    V is in `errors`. With o the observed squared distance and c what chance would give,

        D = (max(o - c, 0) + c / n) o / c.

    No test can show that the bias is zero, so one row's share c / n of its noise stays. The factor
    o / c comes from simulations: a reference that plainly differs in these n rows tends to differ
    more in the rare runs that they missed.
    """
    excess = np.maximum(observed - by_chance, 0) + by_chance / n
    squared_biases = excess * observed / by_chance
    return float(np.min(errors / squared_biases))


def _largest_odds(
    tables: Tables, level: int, basis: Basis, comparison: ReferenceComparison, unexplained: float
) -> float:
    """The odds at which the pull toward a coarse level multiplies a variance by as much as it may.

    The test sees only the coupled runs. If a coarse model's rare, large runs are not among them, it
    passes, and the pull would carry those runs into the estimate. They are credible only as far as
    that model predicts the fine one, so the `unexplained` share of the swelling is limited.
    """
    swelling = np.max(comparison.reference.diagonal() / basis.matrix.diagonal())
    at_full_pull = np.log(swelling) * min(unexplained, 1)
    allowed = np.log(_most_swelling(tables, level))
    # A pull of the share t adds about t * at_full_pull to the log variance. Solve for t / (1 - t).
    return float(allowed / (at_full_pull - allowed)) if at_full_pull > allowed else np.inf


def _most_swelling(tables: Tables, level: int) -> float:
    """The largest factor by which the pull toward a coarse level may multiply a variance.

    It is as much as the n coupled runs may have understated that variance by chance, if they are
    Gaussian. A heavy-tailed coarse level gets no more than ten runs would allow.
    """
    n = tables.design.having(0, level).size
    by_chance = (n - 1) / chdtri(n - 1, 1 - _RARELY)
    if by_chance > _MOST_SWELLING and tables.kurtosis(level, tables.design.d) < _HEAVY:
        return float(by_chance)
    return _MOST_SWELLING

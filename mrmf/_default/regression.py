"""Step 5. Pose the regression on the manifold, which combines all the estimates.

Its data are the fine runs and the imputed table. The imputed covariance leaves out the covariance
between predictions and residuals, which is zero only if the surrogate is well calibrated. The
paper's control variate puts it back: level 0's datum is the covariance of the fine runs, level 1's
is the same without that term, and level 1 is fixed at the imputed covariance.

Its penalty pulls toward a reference. The coarse covariance has seen the rare, extreme runs that a
few fine runs miss, and a user's reference may be better still. But each is biased, unless it
describes the fine model. If the imputed covariance has the mean squared error V and the bias has
the squared length D, the best point on the geodesic between them lies V / (V + D) of the way along.
D is the amount by which an observed squared distance exceeds what chance would give.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from .._base import wishart
from .._base.checks import is_positive_definite
from .._base.linalg import (
    ROUNDING,
    compose,
    congruence,
    factor_pair,
    log_ratios,
    parallel_rotation,
)
from .._base.low_rank import LowRank
from .._data import Design
from .._regression import Noise, Regression, TransportedGamma
from .._weighting import root_weights, weighted_mean
from .basis import ROWS_PER_DIRECTION, Basis, Outputs, definite
from .imputation import Imputed
from .standardise import Tables
from .strata import Stratum

# Against the coarse covariance, the imputed one's error is taken as this many times what Gaussian
# theory gives, since that leaves out the rare runs and the surrogate's own error. It was chosen by
# simulation; from 2 to 8 it changes the mean error by a few percent.
_EXCESS_ERROR = 4
# A reference's variances are held within a factor e^8 of the imputed ones. Ratios that span much
# more lose half the digits of the cost, and the solver stalls.
_LARGEST_LOG_RATIO = 8
_MOST_SWELLING = 4  # ten Gaussian runs understate a variance by more about once in a hundred
_RARELY = 0.01  # that chance, which gives the same factor for fewer runs
_HEAVY = 2  # a kurtosis over the Gaussian's. With more, which is Laplace's, runs are rare and large
_LEVEL = 0.05  # the usual one of a test
_SWAPS = 64  # random ones, which fix the mean of the test's statistic to within about a tenth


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


@dataclass(frozen=True)
class _Comparison:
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
        comparison, coupled = _compare(basis, reference), design.having(0, level)
        y, x = coupled.rows(0)[:, fine.columns], coupled.rows(level) @ fine.matches[level].matrix
        y, x = ((rows - rows[0]) / fine.scale @ basis.projection for rows in (y, x))
        observed, by_chance = _permutation_test(y, x, coupled.weights(), comparison)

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
        ratios = _held(given / imputed.diagonal())
        rescaled = imputed.take(np.arange(len(given)), np.sqrt(ratios))
        comparison = _compare(basis, basis.restrict(rescaled))
        observed = np.array([np.sum(np.log(ratios) ** 2) + ROUNDING])
        errors = np.array([2 * len(given) / runs])
    else:
        comparison = _compare(basis, basis.restrict(given))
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


def _held(ratios: np.ndarray) -> np.ndarray:
    return np.clip(ratios, np.exp(-_LARGEST_LOG_RATIO), np.exp(_LARGEST_LOG_RATIO))


def _compare(basis: Basis, reference: np.ndarray) -> _Comparison:
    root, whitener = factor_pair(basis.matrix)
    ratios, vectors = np.linalg.eigh(congruence(whitener, reference))
    factor, held = root @ vectors, _held(ratios)
    if (held != ratios).any():
        reference = definite(compose(factor, held))
    return _Comparison(reference, factor, np.log(held))


def _permutation_test(
    y: np.ndarray, x: np.ndarray, weights: np.ndarray, comparison: _Comparison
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


def pose_regression(
    design: Design,
    imputed: Imputed,
    basis: Basis,
    penalties: Sequence[Penalty],
    runs: float,
) -> Regression:
    """`runs` is the effective sample size of the imputed covariance."""
    covariance = basis.matrix
    roots = root_weights(imputed.weights)
    rows, residuals = (
        roots * (own @ basis.projection) for own in (imputed.rows, imputed.residuals)
    )
    (n, k), predictions = rows.shape, rows - residuals
    variance = 2 / runs  # of the logarithm of a variance from so many Gaussian runs
    is_alone = len(design.levels) == 1 and not penalties
    if is_alone and isinstance(basis, Outputs) and n > ROWS_PER_DIRECTION * k:
        # Enough fine runs by themselves get the textbook answer, less the bias of its logarithm.
        own = rows.T @ rows / (n - 1)
        if is_positive_definite(own, ROUNDING):
            return _of_one_datum(own, variance, wishart.bias(n - 1, k), 0, own)
    # With no other reference, the imputed covariance is one, with the weight of the data.
    odds, reference = _combined(penalties) if penalties else (1, covariance)
    if not imputed.samples[0].inner:  # nothing was predicted, so there is nothing to correct
        return _of_one_datum(covariance, variance, 0, odds / variance, reference)

    # Both data get pseudo-rows of the imputed covariance. k of them make the data definite, and n
    # more halve the correction, which is about as noisy as it is large. The penalty damps it again.
    pseudo, dof = (n + k) * covariance, n - 1 + n + k
    fine = definite((rows.T @ rows + pseudo) / dof)
    control = definite((predictions.T @ predictions + residuals.T @ residuals + pseudo) / dof)
    # The rotation that carries whitened matrices in parallel from one datum to the other.
    rotation = parallel_rotation(factor_pair(fine)[1], np.linalg.cholesky(control))
    # The fine residual is the coarse one, plus independent noise.
    precision = np.array([[1, -1], [-1, 1]]) / variance + np.diag([0, dof / 2])
    noise = Noise(
        TransportedGamma(((0, 1),), np.array([np.eye(k), rotation]), precision, np.zeros(2))
    )

    # Level 1 is fixed at the imputed covariance. It and its datum are written in the basis that
    # turns that into the reference, which alters no residual.
    change = np.linalg.cholesky(reference) @ factor_pair(covariance)[1]
    return Regression(
        [{0: fine, 1: definite(congruence(change, control))}],
        noise,
        penalty={0: odds / variance},
        reference={0: reference},
        fixed={1: reference},
    )


def _combined(penalties: Sequence[Penalty]) -> tuple[float, np.ndarray]:
    """Several pulls act as one, toward the weighted mean of their references along a geodesic."""
    odds, reference = penalties[0].odds, penalties[0].reference
    for penalty in penalties[1:]:
        odds += penalty.odds
        factor, logs = log_ratios(reference, penalty.reference)
        reference = definite(compose(factor, np.exp(logs * penalty.odds / odds)))
    return odds, reference


def _of_one_datum(
    datum: np.ndarray, variance: float, bias: float, weight: float, reference: np.ndarray
) -> Regression:
    """Its logarithm has this variance and bias."""
    rotations = np.eye(len(datum))[None]
    gamma = TransportedGamma(((0,),), rotations, np.array([[1 / variance]]), np.array([bias]))
    return Regression([{0: datum}], Noise(gamma), penalty={0: weight}, reference={0: reference})

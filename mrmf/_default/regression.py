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

from collections.abc import Sequence

import numpy as np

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
from .._data import Design
from .._regression import Noise, Regression, TransportedGamma
from .._weighting import root_weights
from .basis import ROWS_PER_DIRECTION, Basis, Outputs, definite
from .imputation import Imputed
from .penalty import Penalty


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

"""Step 5. Pose the regression on the manifold, which combines all the estimates.

Its data are the fine runs and the imputed table. The imputed covariance leaves out the covariance
between predictions and residuals, which is zero only if the surrogate is well calibrated. The
paper's control variate puts it back: level 0's datum is the covariance of the fine runs, level 1's
is the same without that term, and level 1 is fixed at the imputed covariance.

The regression also pulls toward the references, as hard as `penalty` has found it should.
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
    """The regression whose solution is the estimate, in the basis.

    `runs` is the effective sample size of the imputed covariance.
    """
    roots = root_weights(imputed.weights)
    rows = roots * (imputed.rows @ basis.projection)
    n, k = rows.shape
    variance = 2 / runs  # of the logarithm of a variance from so many Gaussian runs

    # Enough fine runs by themselves get the textbook answer, less the bias of its logarithm.
    is_alone = len(design.levels) == 1 and not penalties
    if is_alone and isinstance(basis, Outputs) and n > ROWS_PER_DIRECTION * k:
        sample_covariance = rows.T @ rows / (n - 1)
        if is_positive_definite(sample_covariance, ROUNDING):
            bias = wishart.bias(n - 1, k)
            return _of_one_datum(sample_covariance, variance, bias, 0, sample_covariance)

    # With no other reference, the imputed covariance is one, with the weight of the data.
    odds, reference = _combined(penalties) if penalties else (1, basis.matrix)
    weight = odds / variance
    if not imputed.samples[0].inner:  # nothing was predicted, so there is nothing to correct
        return _of_one_datum(basis.matrix, variance, 0, weight, reference)

    residuals = roots * (imputed.residuals @ basis.projection)
    return _with_control_variate(rows, residuals, basis.matrix, variance, weight, reference)


def _with_control_variate(
    rows: np.ndarray,
    residuals: np.ndarray,
    imputed_covariance: np.ndarray,
    variance: float,
    weight: float,
    reference: np.ndarray,
) -> Regression:
    """The regression on two data, which corrects the imputed covariance for cov(f, e).

    With the fine `rows` y, their `residuals` e, the predictions f = y - e and the imputed
    covariance C, all in k directions, the data are

        level 0:  (y'y + (n + k) C) / (2n + k - 1)
        level 1:  (f'f + e'e + (n + k) C) / (2n + k - 1).

    The penalty pulls level 0 toward the `reference` with this `weight`.
    """
    n, k = rows.shape
    predictions = rows - residuals

    # Both data get pseudo-rows of the imputed covariance. k of them make the data definite, and n
    # more halve the correction, which is about as noisy as it is large. The penalty damps it again.
    pseudo_rows, dof = (n + k) * imputed_covariance, n - 1 + n + k
    fine = definite((rows.T @ rows + pseudo_rows) / dof)
    control = definite((predictions.T @ predictions + residuals.T @ residuals + pseudo_rows) / dof)
    noise = _control_variate_noise(fine, control, variance, dof)

    # Level 1 is fixed at the imputed covariance. It and its datum are written in the basis that
    # turns that into the reference, which alters no residual.
    change = np.linalg.cholesky(reference) @ factor_pair(imputed_covariance)[1]
    return Regression(
        [{0: fine, 1: definite(congruence(change, control))}],
        noise,
        penalty={0: weight},
        reference={0: reference},
        fixed={1: reference},
    )


def _control_variate_noise(
    fine: np.ndarray, control: np.ndarray, variance: float, dof: int
) -> Noise:
    """The noise model under which the fine datum errs as the control does, plus independent noise.

    That noise has this `variance`, and the control's residual has the variance 2 / dof. So the two
    logarithmic residuals r_0 and r_1 have the squared Mahalanobis distance

        |r_0 - r_1|^2 / variance + |r_1|^2 dof / 2.
    """
    precision = np.array([[1, -1], [-1, 1]]) / variance + np.diag([0, dof / 2])
    # The residuals are at different points, so r_1 is first carried in parallel to the fine datum.
    rotation = parallel_rotation(factor_pair(fine)[1], np.linalg.cholesky(control))
    rotations = np.array([np.eye(len(fine)), rotation])
    return Noise(TransportedGamma(((0, 1),), rotations, precision, np.zeros(2)))


def _combined(penalties: Sequence[Penalty]) -> tuple[float, np.ndarray]:
    """The odds and the reference of one penalty that stands for several.

    The odds add, and the references are averaged by their odds along the geodesic between them.
    """
    odds, reference = penalties[0].odds, penalties[0].reference
    for penalty in penalties[1:]:
        odds += penalty.odds
        factor, logs = log_ratios(reference, penalty.reference)
        reference = definite(compose(factor, np.exp(logs * penalty.odds / odds)))
    return odds, reference


def _of_one_datum(
    datum: np.ndarray, variance: float, bias: float, weight: float, reference: np.ndarray
) -> Regression:
    """The regression on a single matrix, whose logarithm has this variance and bias.

    The penalty pulls toward the `reference` with this `weight`.
    """
    rotations = np.eye(len(datum))[None]
    gamma = TransportedGamma(((0,),), rotations, np.array([[1 / variance]]), np.array([bias]))
    return Regression([{0: datum}], Noise(gamma), penalty={0: weight}, reference={0: reference})

"""Turn the coarse residuals into control variates for the fine ones.

A whitened residual is defined only up to a rotation, so the two levels must first agree on one.
Then one gain, for all the entries, predicts a fine residual from its coarse partner.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from .._base.linalg import ROUNDING, TINY, congruence, triangle
from .curve import design_matrix, linear_regression

# Even for unrelated residuals, the best rotation lowers the sum of squares by about 2 noise
# variances for each of its angles. A fitted rotation must lower it by twice that.
_PRICE_OF_AN_ANGLE = 4
_LEAST_FREEDOM = 4  # with fewer degrees of freedom, a fitted gain adds more noise than it removes
_MOST_STEPS, _SETTLED = 100, 1e-8


class Link(NamedTuple):
    """How a coarse residual U predicts its fine partner: as ``gain * rotation @ U @ rotation.T``.

    `fitted_numbers` counts the parameters that were fitted to find it.
    """

    rotation: np.ndarray
    gain: float
    fitted_numbers: int


def link_levels(
    covariates: np.ndarray, fine: np.ndarray, coarse: np.ndarray, parallel: np.ndarray
) -> Link:
    """The link between the paired residuals of the two levels.

    The rotation of `parallel` transport is the right one if the levels have the same outputs. If
    the coarse one mixes them, the rotation has to be fitted. That takes d (d - 1) / 2 angles, so it
    is kept only if it lowers the sum of squares by more than they would by chance.
    """
    fine, coarse = _detrended(covariates, fine), _detrended(covariates, coarse)
    d = len(parallel)
    freedom = (len(fine) - 1 - covariates.shape[1]) * triangle(d)
    if freedom < _LEAST_FREEDOM or min(np.sum(fine**2), np.sum(coarse**2)) <= ROUNDING**2:
        return Link(parallel, 0.0, 0)

    gain, squares = _regress(fine, congruence(parallel, coarse))
    link, angles = Link(parallel, gain, 1), triangle(d - 1)
    if angles and freedom - angles >= _LEAST_FREEDOM:
        rotation = _procrustes(fine, coarse, parallel)
        new_gain, new_squares = _regress(fine, congruence(rotation, coarse))
        noise_variance = new_squares / (freedom - angles - 1)
        if squares - new_squares > _PRICE_OF_AN_ANGLE * angles * noise_variance:
            link, squares = Link(rotation, new_gain, angles + 1), new_squares

    # The gain loses the share of its square that is its own noise, so that an unrelated coarse
    # level does next to no harm.
    gain_variance = squares / (freedom - link.fitted_numbers) / np.sum(coarse**2)
    share = gain_variance / max(link.gain**2, gain_variance, TINY)
    return link._replace(gain=float(link.gain * (1 - share)))


def _detrended(covariates: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """The residuals less their linear fit, which the intercept and slopes will take up."""
    fitted = np.tensordot(design_matrix(covariates), linear_regression(covariates, residuals), 1)
    return residuals - fitted


def _regress(fine: np.ndarray, coarse: np.ndarray) -> tuple[float, float]:
    """The gain of least squares, and the sum of squares that it leaves."""
    gain = float(np.vdot(fine, coarse) / np.vdot(coarse, coarse))
    return gain, float(np.sum((fine - gain * coarse) ** 2))


def _procrustes(fine: np.ndarray, coarse: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """The orthogonal Q that maximises the sum of <R_i, Q U_i Q'>, over fine R and coarse U.

    That sum is <Q, L(Q)>, for the linear map L(Q) = sum of R_i Q U_i. If R_i = Q U_i Q' exactly,
    Q is the orthogonal factor of L's leading eigenvector. That is one start, and the guess is the
    other. Each is improved by taking the orthogonal factor of L(Q), again and again.
    """
    d = len(guess)
    fine, coarse = _traceless(fine), _traceless(coarse)  # no rotation changes a trace

    def linear_map(flat: np.ndarray) -> np.ndarray:
        return np.sum(fine @ flat.reshape(d, d) @ coarse, axis=0).ravel()

    if np.sum(linear_map(guess) ** 2) <= ROUNDING**2:
        return guess
    operator = LinearOperator((d * d, d * d), linear_map, dtype=float)
    leading = eigsh(operator, k=1, which="LA", v0=guess.ravel())[1]
    best, best_match = guess, np.vdot(guess, linear_map(guess))
    for start in (guess, leading):
        rotation, last_match = _orthogonal_factor(start.reshape(d, d)), -np.inf
        for _ in range(_MOST_STEPS):
            image = linear_map(rotation).reshape(d, d)
            match = np.vdot(rotation, image)
            if match > best_match:
                best, best_match = rotation, match
            if match - last_match < _SETTLED * abs(match):
                break
            rotation, last_match = _orthogonal_factor(image), match
    return best


def _traceless(matrices: np.ndarray) -> np.ndarray:
    d = matrices.shape[-1]
    return matrices - np.trace(matrices, axis1=1, axis2=2)[:, None, None] * np.eye(d) / d


def _orthogonal_factor(matrix: np.ndarray) -> np.ndarray:
    """The orthogonal matrix that is nearest to this one."""
    left, _, right = np.linalg.svd(matrix)
    return left @ right

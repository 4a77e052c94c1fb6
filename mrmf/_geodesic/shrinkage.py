"""Choose the penalty's references and weights, by a rule like that of James and Stein.

The coarse fit has little noise, but may be biased. So the fine fit moves toward it by the share of
their squared difference that its own noise explains. The coarse level may have another overall
scale, and may see a trend more weakly. Those are no bias: a reference follows the fine fit in its
scale and in the size of its slopes.
"""

from typing import NamedTuple

import numpy as np

from .._base.linalg import TINY, symmetrize, unvec, vec

_LARGEST_SHARE = 0.99  # so that a weight is finite
# A smaller share would gain under 1%, and its reference may be too far away for floating point.
_SMALLEST_SHARE = 0.01


class Pull(NamedTuple):
    """A move of whitened coefficients, by a share of the way to their reference. The penalty that
    makes this move has the given weight."""

    reference: np.ndarray
    share: float
    weight: float


def pull_on_intercept(
    frame: np.ndarray, toward_coarse: np.ndarray, log_unit_ratios: np.ndarray, noise: np.ndarray
) -> Pull:
    """The pull on the fine fit at the mean covariates of the paired rows, where it has this frame.

    `toward_coarse` is the whitened tangent from there to the coarse fit, and the reference is such
    a tangent too. In `toward_coarse` each level has its own scales; `log_unit_ratios` restores
    their difference. `noise` has a row for each pair, and ``noise.T @ noise`` is the covariance of
    one vectorised error.

    The difference has two parts, each with a share of its own: the outputs' relative scales, and
    the rest. So coarse outputs in other units lose only the first.
    """
    count, d = len(noise), len(frame)
    # Rescaling output k by exp(t) moves A A' along the whitened tangent t (A^-1 e_k e_k' A + its
    # transpose). The sum of these tangents changes only the overall scale.
    rescalings = 2 * vec(symmetrize(np.linalg.inv(frame).T[:, :, None] * frame[:, None, :]))
    basis = np.linalg.qr(np.vstack([rescalings.sum(axis=0), rescalings[1:]]).T)[0]
    of_scales = basis[:, 1:]

    in_scales = (vec(toward_coarse) + log_unit_ratios @ rescalings) @ of_scales @ of_scales.T
    scales_share = _share(np.sum((noise @ of_scales) ** 2) / count, in_scales, d - 1)
    in_rest = vec(toward_coarse) - vec(toward_coarse) @ basis @ basis.T
    rest_variance = (np.sum(noise**2) - np.sum((noise @ basis) ** 2)) / count
    rest_share = _share(rest_variance, in_rest, len(in_rest) - d)

    # The penalty has one weight, which is that of the larger share.
    share = max(scales_share, rest_share)
    reference = (scales_share * in_scales + rest_share * in_rest) / (share + TINY)
    return Pull(unvec(reference), share, share / (1 - share) * count)


def pull_on_slopes(
    fine: np.ndarray, coarse: np.ndarray, noise: np.ndarray, centred_covariates: np.ndarray
) -> Pull:
    """The pull on the fine slopes, toward the multiple of the coarse ones that is nearest."""
    if not len(fine):
        return Pull(fine, 0.0, 0.0)
    direction = coarse / (np.linalg.norm(coarse) + TINY)
    reference = direction * np.vdot(fine, direction)

    # The slopes' covariance is the Kronecker product of this matrix and the errors' covariance.
    inverse_gram = np.linalg.inv(centred_covariates.T @ centred_covariates)
    along = noise @ vec(direction).T
    total_variance = np.trace(inverse_gram) * np.sum(noise**2)
    remaining_variance = total_variance - np.vdot(along @ inverse_gram, along)

    share = _share(remaining_variance, fine - reference, vec(fine).size - 1)
    precision = float(1 / np.mean(inverse_gram.diagonal()))
    return Pull(reference, share, share / (1 - share) * precision)


def _share(variance: float, difference: np.ndarray, dimensions: int) -> float:
    """The share of a squared difference that its total variance explains.

    A penalty of the weight w moves an estimate whose precision is k by the share w / (w + k). So
    the weight is k share / (1 - share). A difference in one dimension gets no share: it says so
    little of the bias that a pull could add a quarter to the squared error.
    """
    square = np.sum(difference**2)
    if dimensions < 2 or variance <= _SMALLEST_SHARE * square:
        return 0.0
    return float(variance / max(square, variance / _LARGEST_SHARE))

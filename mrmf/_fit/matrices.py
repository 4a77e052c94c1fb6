"""What is asked of a covariance, in whichever form it is held."""

import numpy as np
from scipy.linalg import pinvh

from .._base import checks
from .._base.linalg import factor_pair, symmetrize
from .._base.low_rank import LowRank
from .._draws import ScaledLowRank

Matrix = np.ndarray | LowRank | ScaledLowRank


def dense(matrix: Matrix) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.dense()


def inverse(covariance: np.ndarray) -> np.ndarray:
    """A generalised one, if need be."""
    with np.errstate(over="ignore", invalid="ignore"):
        if checks.is_positive_definite(covariance, margin=1e-13):
            whitener = factor_pair(covariance)[1]
            result = whitener.T @ whitener
        else:
            scale = np.sqrt(np.abs(covariance.diagonal()))
            scale = np.outer(*[np.where(scale > 0, scale, 1)] * 2)
            result = symmetrize(pinvh(covariance / scale, rtol=1e-13) / scale)
    if not np.isfinite(result).all():
        raise ValueError("The variances are so small that their inverses overflow. Rescale.")
    return result

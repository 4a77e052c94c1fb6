"""The Bures-Wasserstein geometry: optimal transport between Gaussians with these covariances.

Write A = CC'. Of all the factors D with B = DD', one lies nearest C. The geodesic from A to B is
the straight line from C to that D, and the distance is its length (Bhatia, Jain and Lim, "On the
Bures-Wasserstein distance between positive definite matrices"). Working with factors avoids the
root of AB, whose condition number is the product of theirs.
"""

from typing import Any

import autograd.numpy as anp
import numpy as np

from .._base.linalg import symmetrize, transpose
from .._base.messages import warn
from .primitives import nearest_rotation

CONDITION_LIMIT = 1e14  # here rounding has left two digits of the smallest variance's residual

_MEAN_TOLERANCE = 1e-11
_MEAN_ITERATIONS = 500


def log(base: Any, point: Any) -> Any:
    """The tangent vector from the base A to the point B: (AB)^(1/2) + (BA)^(1/2) - 2A."""
    factor = anp.linalg.cholesky(base)
    return 2 * symmetrize(_step(factor, point) @ transpose(factor))


def squared_distance(a: Any, b: Any) -> Any:
    """The squared distance between A and B, which is the trace of A + B - 2 (AB)^(1/2)."""
    return anp.sum(_step(anp.linalg.cholesky(a), b) ** 2, axis=(-2, -1))


def mean(points: np.ndarray) -> np.ndarray:
    """The barycentre of the points. Its factor is the average of their factors nearest it."""
    factor, previous = np.linalg.cholesky(points.mean(axis=0)), np.inf
    for _ in range(_MEAN_ITERATIONS):
        step = _step(factor, points).mean(axis=0)
        length = float(np.linalg.norm(np.linalg.solve(factor, step)))
        if length < _MEAN_TOLERANCE or previous <= length < 1e-6:  # the latter is rounding error
            break
        factor, previous = factor + step, length
    else:
        warn(f"The barycentre did not converge; it may be off by {length:.1e}. Pass means.")
    return symmetrize(factor @ factor.T)


def _step(factor: Any, point: Any) -> Any:
    """The step D - C, from the base's factor C to the point's factor D that lies nearest it."""
    point_factor = anp.linalg.cholesky(point)
    return point_factor @ nearest_rotation(transpose(point_factor) @ factor) - factor

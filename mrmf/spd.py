"""The affine-invariant geometry of symmetric positive definite (SPD) matrices.

Every function takes stacks of shape ``(..., d, d)`` and broadcasts over the leading axes. Points
are SPD matrices; tangent vectors are symmetric matrices.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from ._base import checks, linalg
from ._base.linalg import compose, congruence, eigh_spd, factor_pair, symmetrize
from ._base.warning import warn

__all__ = [
    "distance",
    "exp",
    "frechet_mean",
    "geodesic",
    "inner",
    "log",
    "transport",
    "unvectorize",
    "vectorize",
]

_MEAN_TOLERANCE = 1e-11
_MEAN_ITERATIONS = 500


def log(base: ArrayLike, point: ArrayLike) -> np.ndarray:
    r"""The tangent vector at `base` that points to `point`.

    $\log_A B = A^{1/2} \log(A^{-1/2} B A^{-1/2}) A^{1/2}$.

    Parameters
    ----------
    base, point : array_like, shape (..., d, d)
        SPD matrices $A$ and $B$.

    Returns
    -------
    ndarray, shape (..., d, d)

    References
    ----------
    Maurais, Alsup, Peherstorfer and Marzouk, "Multifidelity Covariance Estimation via Regression on
    the Manifold of Symmetric Positive Definite Matrices", equation (2.2).

    Examples
    --------
    >>> import numpy as np
    >>> import mrmf
    >>> mrmf.spd.log(np.eye(2), np.diag([np.e, 1]))
    array([[1., 0.],
           [0., 0.]])
    """
    frame, values = _joint_frame(base, point, "base", "point")
    return symmetrize(compose(frame, np.log(values)))


def exp(base: ArrayLike, tangent: ArrayLike) -> np.ndarray:
    r"""The point reached from `base` along `tangent`; the inverse of `log`.

    $\exp_A U = A^{1/2} \exp(A^{-1/2} U A^{-1/2}) A^{1/2}$.

    Parameters
    ----------
    base : array_like, shape (..., d, d)
        SPD matrices $A$.
    tangent : array_like, shape (..., d, d)
        Symmetric matrices $U$.

    Returns
    -------
    ndarray, shape (..., d, d)

    References
    ----------
    Maurais, Alsup, Peherstorfer and Marzouk, "Multifidelity Covariance Estimation via Regression on
    the Manifold of Symmetric Positive Definite Matrices", equation (2.3).

    Examples
    --------
    >>> import numpy as np
    >>> import mrmf
    >>> mrmf.spd.exp(np.eye(2), np.diag([np.log(2), 0]))
    array([[2., 0.],
           [0., 1.]])
    """
    factor, whitener = factor_pair(checks.positive_definite(base, "base"))
    values, vectors = np.linalg.eigh(_whitened(whitener, tangent, "tangent"))
    if np.abs(values).max() > 700:
        raise ValueError("tangent is so long that its exponential is out of range. Shorten it.")
    return symmetrize(compose(factor @ vectors, np.exp(values)))


def geodesic(start: ArrayLike, end: ArrayLike, t: ArrayLike) -> np.ndarray:
    r"""The point a fraction `t` along the shortest path from `start` to `end`.

    $\gamma(t) = A^{1/2} (A^{-1/2} B A^{-1/2})^t A^{1/2}$.

    Parameters
    ----------
    start, end : array_like, shape (..., d, d)
        SPD matrices $A$ and $B$.
    t : float or array_like, shape (...)
        Broadcast against the leading axes. Values outside [0, 1] extend the path.

    Returns
    -------
    ndarray, shape (..., d, d)

    References
    ----------
    Maurais, Alsup, Peherstorfer and Marzouk, "Multifidelity Covariance Estimation via Regression on
    the Manifold of Symmetric Positive Definite Matrices", equation (2.4).

    Examples
    --------
    >>> import numpy as np
    >>> import mrmf
    >>> mrmf.spd.geodesic(np.eye(2), np.diag([4, 9]), 0.5)
    array([[2., 0.],
           [0., 3.]])
    """
    frame, values = _joint_frame(start, end, "start", "end")
    return symmetrize(compose(frame, values ** checks.real_array(t, "t")[..., None]))


def distance(a: ArrayLike, b: ArrayLike) -> np.ndarray:
    r"""The intrinsic distance, $\lVert \log(A^{-1/2} B A^{-1/2}) \rVert_F$.

    Parameters
    ----------
    a, b : array_like, shape (..., d, d)
        SPD matrices.

    Returns
    -------
    float or ndarray, shape (...)

    References
    ----------
    Maurais, Alsup, Peherstorfer and Marzouk, "Multifidelity Covariance Estimation via Regression on
    the Manifold of Symmetric Positive Definite Matrices", equation (2.5).

    Examples
    --------
    >>> import numpy as np
    >>> import mrmf
    >>> print(mrmf.spd.distance(np.eye(2), np.diag(np.exp([3, -4]))).round(6))
    5.0
    """
    return np.linalg.norm(np.log(_joint_frame(a, b, "a", "b")[1]), axis=-1)


def inner(base: ArrayLike, u: ArrayLike, v: ArrayLike) -> np.ndarray:
    r"""The inner product of two tangent vectors, $\operatorname{tr}(A^{-1} U A^{-1} V)$.

    Parameters
    ----------
    base : array_like, shape (..., d, d)
        SPD matrices $A$.
    u, v : array_like, shape (..., d, d)
        Symmetric matrices.

    Returns
    -------
    float or ndarray, shape (...)

    References
    ----------
    Maurais, Alsup, Peherstorfer and Marzouk, "Multifidelity Covariance Estimation via Regression on
    the Manifold of Symmetric Positive Definite Matrices", equation (2.1).

    Examples
    --------
    >>> import numpy as np
    >>> import mrmf
    >>> print(mrmf.spd.inner(4 * np.eye(2), np.eye(2), np.eye(2)))
    0.125
    """
    whitener = factor_pair(checks.positive_definite(base, "base"))[1]
    return np.sum(_whitened(whitener, u, "u") * _whitened(whitener, v, "v"), axis=(-2, -1))


def transport(start: ArrayLike, end: ArrayLike, tangent: ArrayLike) -> np.ndarray:
    r"""Carry a tangent vector in parallel along the geodesic from `start` to `end`.

    The result is $E U E^T$ with $E = (B A^{-1})^{1/2}$.

    Parameters
    ----------
    start, end : array_like, shape (..., d, d)
        SPD matrices $A$ and $B$.
    tangent : array_like, shape (..., d, d)
        Symmetric matrices $U$, tangent at `start`.

    Returns
    -------
    ndarray, shape (..., d, d)

    Examples
    --------
    >>> import numpy as np
    >>> import mrmf
    >>> mrmf.spd.transport(np.eye(2), np.diag([4, 9]), np.ones((2, 2)))
    array([[4., 6.],
           [6., 9.]])
    """
    factor, whitener = factor_pair(checks.positive_definite(start, "start"))
    values, vectors = eigh_spd(_whitened(whitener, end, "end", definite=True))
    carrier = factor @ compose(vectors, np.sqrt(values))
    return symmetrize(congruence(carrier, _whitened(whitener, tangent, "tangent")))


def frechet_mean(points: ArrayLike, weights: ArrayLike | None = None) -> np.ndarray:
    r"""The matrix that minimises the mean squared distance to `points`.

    Parameters
    ----------
    points : array_like, shape (count, ..., d, d)
        SPD matrices, averaged over the first axis.
    weights : array_like, shape (count,), optional
        Not negative. Equal by default.

    Returns
    -------
    ndarray, shape (..., d, d)

    Warns
    -----
    MRMFWarning
        If the iteration does not converge.

    References
    ----------
    Maurais, Alsup, Peherstorfer and Marzouk, "Multifidelity Covariance Estimation via Regression on
    the Manifold of Symmetric Positive Definite Matrices", equation (2.6).

    Examples
    --------
    >>> import mrmf
    >>> mrmf.spd.frechet_mean([[[1.0]], [[100.0]]])
    array([[10.]])
    """
    stack = checks.positive_definite(points, "points")
    if stack.ndim < 3:
        raise ValueError(f"points must be a stack of shape (count, d, d), not {stack.shape}.")
    shares = np.ones(len(stack)) if weights is None else checks.real_array(weights, "weights")
    if shares.shape != stack.shape[:1] or shares.min() < 0 or not shares.any():
        raise ValueError(f"weights must be {len(stack)} numbers, none negative and not all zero.")
    shares = shares / shares.sum()

    factor, whitener = factor_pair(np.tensordot(shares, stack, 1))
    stack, mean, previous = congruence(whitener, stack), np.eye(stack.shape[-1]), np.inf
    for _ in range(_MEAN_ITERATIONS):
        local, local_whitener = factor_pair(mean)
        values, vectors = eigh_spd(congruence(local_whitener, stack))
        direction = np.tensordot(shares, compose(vectors, np.log(values)), 1)
        length = np.linalg.norm(direction, axis=(-2, -1)).max()
        if length < _MEAN_TOLERANCE or previous <= length < 1e-6:  # the latter is rounding error
            break
        # The Hessian lies between 1 and the mean of x coth x; step by the inverse of their middle.
        x = np.maximum(0.5 * np.log(values[..., -1] / values[..., 0]), 1e-8)
        step = 2 / (1 + np.tensordot(shares, x / np.tanh(x), 1))
        mean = congruence(local, linalg.apply(np.exp, step[..., None, None] * direction))
        previous = length
    else:
        warn(f"The Fréchet mean did not converge; it may be off by a distance of {length:.1e}.")
    return symmetrize(congruence(factor, mean))


def vectorize(matrix: ArrayLike) -> np.ndarray:
    r"""The upper triangle by rows, with off-diagonal entries times $\sqrt 2$.

    Dot products of the vectors equal Frobenius inner products of the matrices.

    Parameters
    ----------
    matrix : array_like, shape (..., d, d)
        Symmetric matrices.

    Returns
    -------
    ndarray, shape (..., d(d+1)/2)

    Examples
    --------
    >>> import mrmf
    >>> mrmf.spd.vectorize([[1, 2], [2, 3]]).round(3)
    array([1.   , 2.828, 3.   ])
    """
    return linalg.vec(checks.symmetric(matrix, "matrix"))


def unvectorize(vector: ArrayLike) -> np.ndarray:
    """The inverse of `vectorize`.

    Parameters
    ----------
    vector : array_like, shape (..., d(d+1)/2)

    Returns
    -------
    ndarray, shape (..., d, d)

    Examples
    --------
    >>> import mrmf
    >>> mrmf.spd.unvectorize([1, 2 * 2**0.5, 3])
    array([[1., 2.],
           [2., 3.]])
    """
    array = checks.real_array(vector, "vector")
    length = array.shape[-1] if array.ndim else 0
    if not length or linalg.triangle(math.isqrt(2 * length)) != length:
        raise ValueError(f"vector has length {length}, which is not d(d+1)/2 for any d.")
    return linalg.unvec(array)


def _whitened(
    whitener: np.ndarray, value: ArrayLike, name: str, definite: bool = False
) -> np.ndarray:
    check = checks.positive_definite if definite else checks.symmetric
    array = check(value, name, d=whitener.shape[-1])
    try:
        return congruence(whitener, array)
    except ValueError as error:
        raise ValueError(
            f"{name} has shape {array.shape}, which does not broadcast with {whitener.shape}."
        ) from error


def _joint_frame(
    a: ArrayLike, b: ArrayLike, name_a: str, name_b: str
) -> tuple[np.ndarray, np.ndarray]:
    """F and w with ``a = F F'`` and ``b = F diag(w) F'``."""
    factor, whitener = factor_pair(checks.positive_definite(a, name_a))
    values, vectors = eigh_spd(_whitened(whitener, b, name_b, definite=True))
    return factor @ vectors, values

"""The affine-invariant geometry of symmetric positive definite (SPD) matrices.

Every function takes stacks of shape ``(..., d, d)`` and broadcasts over the leading axes. Points
are SPD matrices; tangent vectors are symmetric matrices. Data frames and xarray's arrays are
matched by their labels, and a result is a plain array in the order of the first that has any.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from ._base import checks, linalg
from ._base.labels import in_one_order
from ._base.linalg import (
    compose,
    congruence,
    factor_pair,
    log_ratios,
    parallel_rotation,
    svd_of_product,
    symmetrize,
    transpose,
)
from ._base.messages import listing, warn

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
    "to_tangent",
    "from_tangent",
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
    frame, logs = log_ratios(*_read({"base": base, "point": point}))
    return symmetrize(compose(frame, logs))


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
    base, tangent = _read({"base": base}, {"tangent": tangent})
    factor, whitener = factor_pair(base)
    return _exp(factor, congruence(whitener, tangent), "tangent")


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
    frame, logs = log_ratios(*_read({"start": start, "end": end}))
    return symmetrize(compose(frame, np.exp(logs * checks.real_array(t, "t")[..., None])))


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
    return np.linalg.norm(log_ratios(*_read({"a": a, "b": b}))[1], axis=-1)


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
    base, u, v = _read({"base": base}, {"u": u, "v": v})
    whitener = factor_pair(base)[1]
    return np.sum(congruence(whitener, u) * congruence(whitener, v), axis=(-2, -1))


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
    start, end, tangent = _read({"start": start, "end": end}, {"tangent": tangent})
    whitener, factor = factor_pair(start)[1], np.linalg.cholesky(end)
    carrier = factor @ transpose(parallel_rotation(whitener, factor))
    return symmetrize(congruence(carrier, congruence(whitener, tangent)))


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
    (stack,) = _read({"points": points})
    if stack.ndim < 3:
        raise ValueError(f"points must be a stack of shape (count, d, d), not {stack.shape}.")
    shares = np.ones(len(stack)) if weights is None else checks.real_array(weights, "weights")
    if shares.shape != stack.shape[:1] or shares.min() < 0 or not shares.any():
        raise ValueError(f"weights must be {len(stack)} numbers, none negative and not all zero.")
    shares = shares / shares.sum()

    # The start has the geometric means of the variances, and the mean of the correlations.
    scales = np.sqrt(stack.diagonal(0, -1, -2))[..., None]
    factor = np.linalg.cholesky(np.tensordot(shares, stack / scales / transpose(scales), 1))
    factor *= np.exp(np.tensordot(shares, np.log(scales), 1))
    factors, previous = np.linalg.cholesky(stack), np.inf
    for _ in range(_MEAN_ITERATIONS):
        vectors, roots, _ = svd_of_product(linalg.invert_factor(factor), factors)
        direction = np.tensordot(shares, compose(vectors, 2 * np.log(roots)), 1)
        length = np.linalg.norm(direction, axis=(-2, -1)).max()
        if length < _MEAN_TOLERANCE or previous <= length < 1e-6:  # the latter is rounding error
            break
        # The Hessian lies between 1 and the mean of x coth x; step by the inverse of their middle.
        x = np.maximum(np.log(roots[..., 0] / roots[..., -1]), 1e-8)
        step = 2 / (1 + np.tensordot(shares, x / np.tanh(x), 1))
        factor = factor @ np.linalg.cholesky(
            linalg.apply(np.exp, step[..., None, None] * direction)
        )
        previous = length
    else:
        warn(f"The Fréchet mean did not converge; it may be off by a distance of {length:.1e}.")
    return symmetrize(factor @ transpose(factor))


def to_tangent(base: ArrayLike, points: ArrayLike) -> np.ndarray:
    r"""Matrices as vectors, on which any Euclidean method can work.

    A point $B$ becomes $\log(A^{-1/2} B A^{-1/2})$, in the layout of `vectorize`. The length of
    that vector is the distance from $A$ to $B$.

    Parameters
    ----------
    base, points : array_like, shape (..., d, d)
        SPD matrices $A$ and $B$. A good base is the `frechet_mean` of the points.

    Returns
    -------
    ndarray, shape (..., d(d+1)/2)

    Examples
    --------
    >>> import numpy as np
    >>> import mrmf
    >>> mrmf.spd.to_tangent(4 * np.eye(2), np.diag([4 * np.e, 4]))
    array([1., 0., 0.])
    """
    base, points = _read({"base": base, "points": points})
    factor, whitener = factor_pair(base)
    vectors, roots, _ = svd_of_product(whitener, np.linalg.cholesky(points))
    return linalg.vec(compose(_polar(factor) @ vectors, 2 * np.log(roots)))


def from_tangent(base: ArrayLike, vectors: ArrayLike) -> np.ndarray:
    """The inverse of `to_tangent`.

    Parameters
    ----------
    base : array_like, shape (..., d, d)
        SPD matrices.
    vectors : array_like, shape (..., d(d+1)/2)

    Returns
    -------
    ndarray, shape (..., d, d)

    Examples
    --------
    >>> import numpy as np
    >>> import mrmf
    >>> mrmf.spd.from_tangent(4 * np.eye(2), [np.log(2), 0, 0])
    array([[8., 0.],
           [0., 4.]])
    """
    (base,), matrices = _read({"base": base}), unvectorize(vectors)
    if matrices.shape[-1] != (d := base.shape[-1]):
        raise ValueError(
            f"vectors has shape {np.shape(vectors)}, but a base of {d} x {d} needs "
            f"{linalg.triangle(d)} entries in each."
        )
    _check_broadcast("vectors, as matrices,", matrices.shape, [base.shape])
    factor = np.linalg.cholesky(base)
    return _exp(factor @ transpose(_polar(factor)), matrices, "vectors")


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
    return linalg.vec(*_read({}, {"matrix": matrix}))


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


def _polar(factor: np.ndarray) -> np.ndarray:
    """The rotation Q for which a factor of A is the symmetric root of A times Q."""
    return parallel_rotation(np.eye(factor.shape[-1]), factor)


def _exp(factor: np.ndarray, whitened: np.ndarray, name: str) -> np.ndarray:
    values, vectors = np.linalg.eigh(whitened)
    if np.abs(values).max() > 700:
        raise ValueError(f"{name} is so long that its exponential is out of range. Shorten it.")
    return symmetrize(compose(factor @ vectors, np.exp(values)))


def _read(
    points: dict[str, ArrayLike], tangents: dict[str, ArrayLike] | None = None
) -> list[np.ndarray]:
    """The arguments, by their names, as stacks that broadcast."""
    arrays: list[np.ndarray] = []
    for name, value in in_one_order(points | (tangents or {}))[0].items():
        check = checks.positive_definite if name in points else checks.symmetric
        arrays.append(check(value, name, d=arrays[0].shape[-1] if arrays else None))
        _check_broadcast(name, arrays[-1].shape, [array.shape for array in arrays[:-1]])
    return arrays


def _check_broadcast(name: str, shape: tuple[int, ...], others: list[tuple[int, ...]]) -> None:
    try:
        np.broadcast_shapes(shape, *others)
    except ValueError as error:
        raise ValueError(
            f"{name} has shape {shape}, which does not broadcast with {listing(others)}."
        ) from error

"""The affine-invariant geometry of symmetric positive definite (SPD) matrices.

Every function takes stacks of shape ``(..., d, d)`` and broadcasts over the leading axes. Points
are SPD matrices; tangent vectors are symmetric matrices. The memory is that of the arguments and
the result, plus a block of about 10 MB, or 60 MB for a mean.

Data frames and xarray's arrays are matched by their labels, both those of the outputs and those
along a stack. A result is a plain array in the order of the first argument that has any. The tall
frame that pandas' ``groupby``, ``rolling`` or ``ewm`` makes of many covariances is read as a stack.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ._base import checks, frechet, linalg
from ._base.labels import along_stacks, in_one_order
from ._base.linalg import (
    compose,
    congruence,
    factor_pair,
    geodesic_frame,
    parallel_rotation,
    symmetrize,
    transpose,
    whitened_logs,
)
from ._base.messages import listing
from ._base.stacks import blockwise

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

# The kinds of argument. An item of the last two has one axis, or none.
_POINT, _TANGENT, _VECTOR, _NUMBER = "point", "tangent", "vector", "number"
_ITEM_AXES = {_POINT: 2, _TANGENT: 2, _VECTOR: 1, _NUMBER: 0}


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

    def kernel(base: np.ndarray, point: np.ndarray) -> np.ndarray:
        return symmetrize(compose(*geodesic_frame(base, point)))

    return _apply(kernel, base=(base, _POINT), point=(point, _POINT))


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

    def kernel(base: np.ndarray, tangent: np.ndarray) -> np.ndarray:
        factor, whitener = factor_pair(base)
        logs, vectors = np.linalg.eigh(_finite(congruence(whitener, tangent)))
        return _point(factor @ vectors, logs, "tangent is so long")

    return _apply(kernel, base=(base, _POINT), tangent=(tangent, _TANGENT))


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

    def kernel(start: np.ndarray, end: np.ndarray, t: np.ndarray) -> np.ndarray:
        frame, logs = geodesic_frame(start, end)
        return _point(frame, logs * t[..., None], "t, which is 1 at the end, is so large")

    return _apply(kernel, start=(start, _POINT), end=(end, _POINT), t=(t, _NUMBER))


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

    def kernel(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        fewer, more = sorted((a, b), key=np.size)
        logs = whitened_logs(factor_pair(fewer)[1], more, with_vectors=False)[0]
        return np.linalg.norm(logs, axis=-1)

    return _apply(kernel, a=(a, _POINT), b=(b, _POINT))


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

    def kernel(base: np.ndarray, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        whitener = factor_pair(base)[1]
        return np.sum(congruence(whitener, u) * congruence(whitener, v), axis=(-2, -1))

    return _apply(kernel, base=(base, _POINT), u=(u, _TANGENT), v=(v, _TANGENT))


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

    def kernel(start: np.ndarray, end: np.ndarray, tangent: np.ndarray) -> np.ndarray:
        whitener, factor = factor_pair(start)[1], np.linalg.cholesky(end)
        carrier = factor @ transpose(parallel_rotation(whitener, factor))
        return symmetrize(congruence(carrier, congruence(whitener, tangent)))

    return _apply(kernel, start=(start, _POINT), end=(end, _POINT), tangent=(tangent, _TANGENT))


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
    (stack,) = _read({"points": (points, _POINT)})
    if stack.ndim < 3:
        raise ValueError(f"points must be a stack of shape (count, d, d), not {stack.shape}.")
    shares = np.ones(len(stack)) if weights is None else checks.real_array(weights, "weights")
    if shares.shape != stack.shape[:1] or shares.min() < 0 or not shares.any():
        raise ValueError(f"weights must be {len(stack)} numbers, none negative and not all zero.")
    given = {"points": points, "weights": weights}
    shares = along_stacks(given, [stack, shares], [stack.ndim - 1, 0])[1] / shares.max()
    kernel = partial(frechet.frechet_mean, shares=shares / shares.sum())
    return blockwise(kernel, [np.moveaxis(stack, 0, -3)], [3])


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

    def kernel(base: np.ndarray, points: np.ndarray) -> np.ndarray:
        factor, whitener = factor_pair(base)
        logs, vectors = whitened_logs(_polar(factor) @ whitener, points)
        return linalg.vec(compose(vectors, logs))

    return _apply(kernel, base=(base, _POINT), points=(points, _POINT))


def from_tangent(base: ArrayLike, vectors: ArrayLike) -> np.ndarray:
    """The SPD matrices that these vectors stand for; the inverse of `to_tangent`.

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

    def kernel(base: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        factor = np.linalg.cholesky(base)
        logs, axes = np.linalg.eigh(linalg.unvec(vectors))
        return _point(factor @ transpose(_polar(factor)) @ axes, logs, "vectors is so long")

    return _apply(kernel, base=(base, _POINT), vectors=(vectors, _VECTOR))


def vectorize(matrix: ArrayLike) -> np.ndarray:
    r"""A symmetric matrix as a vector: its upper triangle by rows.

    The off-diagonal entries are multiplied by $\sqrt 2$.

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
    return _apply(linalg.vec, matrix=(matrix, _TANGENT))


def unvectorize(vector: ArrayLike) -> np.ndarray:
    """The symmetric matrices that these vectors stand for; the inverse of `vectorize`.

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
    return _apply(linalg.unvec, vector=(vector, _VECTOR))


def _polar(factor: np.ndarray) -> np.ndarray:
    """The rotation Q for which a factor of A is the symmetric root of A times Q."""
    return parallel_rotation(np.eye(factor.shape[-1]), factor)


def _point(frame: np.ndarray, logs: np.ndarray, cause: str) -> np.ndarray:
    """The matrix ``frame @ diag(exp(logs)) @ frame.T``, unless floats cannot hold it as SPD."""
    point = symmetrize(compose(frame, np.exp(logs)))
    if not (np.isfinite(point).all() and checks.is_positive_definite(point, margin=0)):
        raise ValueError(
            f"{cause} that the result is out of range: it overflows, or rounding leaves it no "
            "longer positive definite. Check its units, and shorten it."
        )
    return point


def _finite(result: np.ndarray) -> np.ndarray:
    """The result itself, unless it has overflowed."""
    if not np.isfinite(result).all():
        raise ValueError("The result is out of range. Bring the arguments to a similar scale.")
    return result


def _apply(kernel: Callable[..., np.ndarray], **arguments: tuple[ArrayLike, str]) -> np.ndarray:
    """Read the arguments, which come with their kinds, and apply the kernel block by block."""
    kinds = [kind for _, kind in arguments.values()]

    @np.errstate(over="ignore", invalid="ignore")
    def on_floats(*blocks: np.ndarray) -> np.ndarray:
        floats = [block.astype(float, copy=False) for block in blocks]
        exact = [
            symmetrize(x) if _ITEM_AXES[k] == 2 else x for x, k in zip(floats, kinds, strict=True)
        ]
        return _finite(kernel(*exact))

    return blockwise(on_floats, _read(arguments), [_ITEM_AXES[kind] for kind in kinds])


def _read(arguments: dict[str, tuple[ArrayLike, str]]) -> list[np.ndarray]:
    """The arguments as checked stacks that broadcast, with their labels in one order."""
    given = {name: value for name, (value, _) in arguments.items()}
    item_axes = {name: _ITEM_AXES[kind] for name, (_, kind) in arguments.items()}
    ordered = in_one_order({name: given[name] for name in given if item_axes[name] == 2})[0]
    arrays: list[np.ndarray] = []
    for name, (value, kind) in arguments.items():
        d = arrays[0].shape[-1] if arrays else None
        if name in ordered:
            arrays.append(checks.matrices(ordered[name], name, kind == _POINT, d=d))
        else:
            arrays.append(checks.real_array(value, name))
        if kind == _VECTOR:
            _check_vectors(arrays[-1], name, d)

    arrays = along_stacks(given, arrays, list(item_axes.values()))
    shapes: list[tuple[int, ...]] = []
    for name, array in zip(given, arrays, strict=True):
        shapes.append(array.shape[: array.ndim - item_axes[name]])
        try:
            np.broadcast_shapes(*shapes)
        except ValueError as error:
            raise ValueError(
                f"{name} has shape {array.shape}, whose stack does not broadcast with "
                f"{listing(shapes[:-1])}."
            ) from error
    return arrays


def _check_vectors(vectors: np.ndarray, name: str, d: int | None) -> None:
    """Refuse vectors whose length is not d(d+1)/2, for the base's d if there is a base."""
    length = vectors.shape[-1] if vectors.ndim else 0
    if not length or linalg.triangle(math.isqrt(2 * length)) != length:
        raise ValueError(f"{name} has length {length}, which is not d(d+1)/2 for any d.")
    if d is not None and length != linalg.triangle(d):
        raise ValueError(
            f"{name} has shape {vectors.shape}, but a base of {d} x {d} needs {linalg.triangle(d)} "
            "entries in each."
        )

"""Matrix functions that autograd can differentiate twice, also where eigenvalues repeat.

autograd differentiates ``eigh`` and ``svd`` by dividing by gaps between eigenvalues. That gives NaN
at the identity, where whitening puts the start.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from autograd.extend import defvjp, primitive

from .._base import linalg
from .._base.linalg import congruence, eigh_spd, symmetrize, transpose


def _first_difference(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The divided difference (log a - log b) / (a - b), computed without cancellation."""
    low, gap = np.minimum(a, b), np.abs(a - b)
    return np.divide(np.log1p(gap / low), gap, out=1 / low, where=gap > 0)


def _second_difference(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """The second divided difference of log, or its limit -1 / 2m^2 if all three are near m."""
    low, middle, high = np.sort(np.broadcast_arrays(a, b, c), axis=0)
    rise = _first_difference(middle, high) - _first_difference(low, middle)
    limit = -4.5 / (low + middle + high) ** 2
    return np.divide(rise, high - low, out=limit, where=high - low > 1e-5 * high)


def _first_derivative(m: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The derivative of the matrix logarithm at M along U, by Daleckii and Krein's formula."""
    values, vectors = eigh_spd(m)
    kernel = _first_difference(values[..., :, None], values[..., None, :])
    return congruence(vectors, kernel * congruence(transpose(vectors), symmetrize(u)))


def _second_derivative(m: np.ndarray, u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """The second derivative of the matrix logarithm at M, along U and V."""
    values, vectors = eigh_spd(m)
    kernel = _second_difference(
        values[..., :, None, None], values[..., None, :, None], values[..., None, None, :]
    )
    u, v = (congruence(transpose(vectors), symmetrize(w)) for w in (u, v))
    return congruence(vectors, 2 * symmetrize(np.einsum("...abc,...ab,...bc->...ac", kernel, u, v)))


def _apply_precision(
    solve: Callable[[np.ndarray], np.ndarray], residuals: np.ndarray
) -> np.ndarray:
    return solve(symmetrize(residuals))


# `defvjp` tells autograd how a gradient g of a result is carried back to each argument. These
# derivatives are all symmetric maps, so each carries g as it would carry a change of its argument.
logm = primitive(linalg.logm)
_dlogm = primitive(_first_derivative)
weigh = primitive(_apply_precision)
defvjp(logm, lambda _, m: lambda g: _dlogm(m, g))
defvjp(
    _dlogm,
    lambda _, m, u: lambda g: _second_derivative(m, u, g),
    lambda _, m, u: lambda g: _dlogm(m, g),
)
defvjp(weigh, lambda _, solve, r: lambda g: weigh(solve, g), argnums=(1,))


@primitive
def nearest_rotation(a: np.ndarray) -> np.ndarray:
    """The orthogonal Q for which P = Q'A is positive definite."""
    left, _, right = np.linalg.svd(a)
    return left @ right


@primitive
def _lyapunov(p: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The Y for which PY + YP = X."""
    values, vectors = np.linalg.eigh(symmetrize(p))
    sums = values[..., :, None] + values[..., None, :]
    return congruence(vectors, congruence(transpose(vectors), x) / sums)


def _rotation_adjoint(q: Any, a: Any, g: Any) -> Any:
    """The gradient in A, given the gradient G in its nearest rotation Q."""
    z = _lyapunov(transpose(q) @ a, transpose(q) @ g)
    return q @ (z - transpose(z))


def _lyapunov_adjoint(y: Any, p: Any, g: Any) -> Any:
    """The gradient in P, given the gradient G in the solution Y of PY + YP = X."""
    z = _lyapunov(p, g)
    return -symmetrize(z @ transpose(y) + transpose(y) @ z)


defvjp(nearest_rotation, lambda q, a: lambda g: _rotation_adjoint(q, a, g))
defvjp(
    _lyapunov,
    lambda y, p, x: lambda g: _lyapunov_adjoint(y, p, g),
    lambda y, p, x: lambda g: _lyapunov(p, g),
)

"""The Fréchet mean of SPD matrices, by Newton's method.

Whiten the points by the current mean, and let each then be V diag(exp(l)) V'. The gradient of half
the mean squared distance is minus the mean of V diag(l) V'. In the basis V, a point's Hessian
multiplies entry (j, k) of a tangent by x coth x, where x = (l_j - l_k) / 2.
"""

import numpy as np

from .linalg import (
    TINY,
    apply,
    compose,
    congruence,
    invert_factor,
    symmetrize,
    transpose,
    whitened_logs,
)
from .messages import warn
from .stacks import block_keys

_TOLERANCE, _MOST_STEPS = 1e-11, 200
_ROUNDING = 1e-6  # a gradient this short that has stopped shrinking is rounding error
_LONGEST = 15  # the exponential of a longer step may lose its small eigenvalues to rounding
_KEPT = 2**20  # if the points have more numbers than this, a sample of them gives the Hessian
_MOST_PRODUCTS = 20  # Hessian products in one step. Its condition number is seldom above 10


def frechet_mean(points: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The weighted Fréchet mean of points of shape ``(..., count, d, d)``.

    The `shares` are their weights, and sum to 1.
    """
    factor = last_factor = _start(points, shares)
    step, last_length = np.zeros_like(factor), np.full(_inner(factor, factor).shape, np.inf)
    sample = _sample(shares, max(_KEPT // points[..., 0, :, :].size, 1))
    for _ in range(_MOST_STEPS):
        downhill, logs, vectors = _survey(points, shares, invert_factor(factor), sample > 0)
        length = np.sqrt(_inner(downhill, downhill))
        has_overshot = (length >= last_length) & (length > _ROUNDING)
        # The next length, if it shrinks by the same factor as this one did.
        expected = length * np.where(np.isinf(last_length), 1, length / (last_length + TINY))
        is_done = ~has_overshot & ((expected < _TOLERANCE) | (length >= last_length))

        # A mean that has overshot goes back and takes half its step. The others take Newton's.
        newton = _newton_step(downhill, logs, vectors, sample[sample > 0])
        newton *= _LONGEST / np.maximum(np.sqrt(_inner(newton, newton)), _LONGEST)
        step = np.where(has_overshot, step / 2, newton)
        last_factor = np.where(has_overshot, last_factor, factor)
        last_length = np.where(is_done, 0, np.where(has_overshot, last_length, length))
        factor = last_factor @ np.linalg.cholesky(apply(np.exp, step))
        if is_done.all():
            break
    else:
        warn(f"The Fréchet mean did not converge; it may be off by {length.max():.1e}.")
    return symmetrize(factor @ transpose(factor))


def _blocks(points: np.ndarray) -> list[slice]:
    """Slices that cut the points into blocks of bounded memory."""
    return [key for (key,) in block_keys(points.shape[-3:-2], points[..., 0, :, :].size)]


def _weighted_sum(weights: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return np.tensordot(weights, matrices, (0, -3))


def _inner(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The Frobenius inner product of each pair of matrices, shaped to broadcast with them."""
    return np.sum(a * b, axis=(-2, -1), keepdims=True)


def _start(points: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The Cholesky factor of the arithmetic mean, from which the iteration starts."""
    total = sum(_weighted_sum(shares[part], _block(points, part)) for part in _blocks(points))
    return np.linalg.cholesky(total)


def _block(points: np.ndarray, part: slice) -> np.ndarray:
    """One block of the points, as exactly symmetric floats."""
    return symmetrize(points[..., part, :, :].astype(float, copy=False))


def _sample(shares: np.ndarray, size: int) -> np.ndarray:
    """The shares of at most `size` points that stand for all, by systematic sampling."""
    if len(shares) <= size:
        return shares
    picks = np.searchsorted(np.cumsum(shares), (np.arange(size) + 0.5) / size)
    return np.bincount(picks, minlength=len(shares)) / size


def _survey(
    points: np.ndarray, shares: np.ndarray, whitener: np.ndarray, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Minus the gradient, and the log eigenvalues l and eigenvectors V of the `kept` points."""
    downhill, kept_logs, kept_vectors = np.zeros_like(whitener), [], []
    for part in _blocks(points):
        logs, vectors = whitened_logs(whitener[..., None, :, :], _block(points, part))
        downhill += _weighted_sum(shares[part], compose(vectors, logs))
        kept_logs.append(logs[..., kept[part], :])
        kept_vectors.append(vectors[..., kept[part], :, :])
    return downhill, np.concatenate(kept_logs, axis=-2), np.concatenate(kept_vectors, axis=-3)


def _newton_step(
    downhill: np.ndarray, logs: np.ndarray, vectors: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """The Newton step, which solves Hessian(step) = `downhill` by conjugate gradients.

    Its relative error is as small as the gradient is short.
    """
    x = np.maximum(np.abs(logs[..., :, None] - logs[..., None, :]) / 2, 1e-8)
    curvatures = x / np.tanh(x)

    def hessian(tangent: np.ndarray) -> np.ndarray:
        entries = congruence(transpose(vectors), tangent[..., None, :, :])
        return _weighted_sum(shares, congruence(vectors, curvatures * entries))

    step, residual, direction = np.zeros_like(downhill), downhill, downhill
    square = _inner(residual, residual)
    goal = np.maximum(square * np.minimum(square, 0.1**2) / 10**2, _TOLERANCE**2)
    for _ in range(_MOST_PRODUCTS):
        if (square <= goal).all():
            break
        product = hessian(direction)
        size = square / (_inner(direction, product) + TINY)
        step, residual = step + size * direction, residual - size * product
        previous, square = square, _inner(residual, residual)
        direction = residual + square / (previous + TINY) * direction
    return step

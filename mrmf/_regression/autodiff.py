"""The cost written in ``autograd.numpy``: the reference for the hand-derived derivatives.

autograd differentiates ``eigh`` by dividing by eigenvalue gaps, which gives NaN at the identity,
where whitening puts the start. So the matrix logarithm is a primitive here, twice differentiable.
This module must not import `_derivatives`: agreement between the two is then evidence.
"""

from collections.abc import Callable, Sequence
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp, primitive

from .._base import linalg
from .._base.linalg import congruence, eigh_spd, symmetrize, transpose
from .gamma import Gamma
from .terms import Terms

ExtraCost = Callable[[Sequence[Any]], Any]


def _first_difference(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """(log a - log b) / (a - b), without cancellation."""
    low, gap = np.minimum(a, b), np.abs(a - b)
    return np.divide(np.log1p(gap / low), gap, out=1 / low, where=gap > 0)


def _second_difference(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    low, middle, high = np.sort(np.broadcast_arrays(a, b, c), axis=0)
    rise = _first_difference(middle, high) - _first_difference(low, middle)
    limit = -4.5 / (low + middle + high) ** 2
    return np.divide(rise, high - low, out=limit, where=high - low > 1e-5 * high)


def _first_derivative(m: np.ndarray, u: np.ndarray) -> np.ndarray:
    values, vectors = eigh_spd(m)
    kernel = _first_difference(values[..., :, None], values[..., None, :])
    return congruence(vectors, kernel * congruence(transpose(vectors), symmetrize(u)))


def _second_derivative(m: np.ndarray, u: np.ndarray, v: np.ndarray) -> np.ndarray:
    values, vectors = eigh_spd(m)
    kernel = _second_difference(
        values[..., :, None, None], values[..., None, :, None], values[..., None, None, :]
    )
    u, v = (congruence(transpose(vectors), symmetrize(w)) for w in (u, v))
    return congruence(vectors, 2 * symmetrize(np.einsum("...abc,...ab,...bc->...ac", kernel, u, v)))


def _apply_precision(gamma: Gamma, residuals: np.ndarray) -> np.ndarray:
    return gamma.solve(symmetrize(residuals))


_logm, _dlogm, _weigh = map(primitive, (linalg.logm, _first_derivative, _apply_precision))
defvjp(_logm, lambda _, m: lambda g: _dlogm(m, g))
defvjp(
    _dlogm,
    lambda _, m, u: lambda g: _second_derivative(m, u, g),
    lambda _, m, u: lambda g: _dlogm(m, g),
)
defvjp(_weigh, lambda _, gamma, r: lambda g: _weigh(gamma, g), argnums=(1,))


def autograd_cost(terms: Terms, extra: ExtraCost | None) -> Callable[[Any], Any]:
    """The cost as a differentiable function of a point of shape ``(free levels, d, d)``."""
    data = len(terms.moving)
    selection = np.eye(len(terms.offsets))[:, terms.moving]

    def cost(point: Any) -> Any:
        point = 0.5 * (point + anp.swapaxes(point, -1, -2))
        whitened = terms.whiteners @ point[terms.slots] @ transpose(terms.whiteners)
        logs = _logm(whitened)
        parts = whitened[:data] @ logs[:data] if terms.ambient else logs[:data]
        parts = terms.frames[:data] @ parts @ transpose(terms.frames[:data])
        residuals = terms.offsets - anp.tensordot(selection, parts, 1)
        total = anp.sum(residuals * _weigh(terms.gamma, residuals))
        total = total + anp.sum(terms.penalties * logs[data:] ** 2)
        total = total + terms.constant
        if extra is None:
            return total
        free = terms.scales @ point @ transpose(terms.scales)
        matrices = {**terms.fixed, **{level: free[i] for i, level in enumerate(terms.free)}}
        return total + extra([matrices[level] for level in range(terms.count)])

    return cost

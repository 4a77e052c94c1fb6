"""The fast form of the cost in ``autograd.numpy``: the reference for the hand-derived derivatives.

This module must not import `derivatives`: agreement between the two is then evidence.
"""

from collections.abc import Callable
from typing import Any

import autograd.numpy as anp
import numpy as np

from .._base.linalg import transpose
from .primitives import logm, weigh
from .terms import Terms


def autograd_cost(terms: Terms) -> Callable[[Any], Any]:
    """The cost as a differentiable function of a point of shape ``(free levels, d, d)``."""
    data = slice(terms.data_count)
    penalties = slice(terms.data_count, None)
    placement = np.eye(len(terms.offsets))[:, terms.moving]  # autograd cannot assign to entries

    def cost(point: Any) -> Any:
        point = 0.5 * (point + anp.swapaxes(point, -1, -2))
        whitened = terms.whiteners @ point[terms.slots] @ transpose(terms.whiteners)  # M
        logs = logm(whitened)
        minus_phi = whitened[data] @ logs[data] if terms.gamma.ambient else logs[data]
        framed = terms.frames[data] @ minus_phi @ transpose(terms.frames[data])
        residuals = terms.offsets - anp.tensordot(placement, framed, 1)
        mahalanobis = anp.sum(residuals * weigh(terms.gamma.solve, residuals))
        penalty = anp.sum(terms.penalties * logs[penalties] ** 2)
        return mahalanobis + penalty + terms.constant

    return cost

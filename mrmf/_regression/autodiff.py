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
    data = len(terms.moving)
    selection = np.eye(len(terms.offsets))[:, terms.moving]

    def cost(point: Any) -> Any:
        point = 0.5 * (point + anp.swapaxes(point, -1, -2))
        whitened = terms.whiteners @ point[terms.slots] @ transpose(terms.whiteners)
        logs = logm(whitened)
        parts = whitened[:data] @ logs[:data] if terms.ambient else logs[:data]
        parts = terms.frames[:data] @ parts @ transpose(terms.frames[:data])
        residuals = terms.offsets - anp.tensordot(selection, parts, 1)
        total = anp.sum(residuals * weigh(terms.gamma.solve, residuals))
        total = total + anp.sum(terms.penalties * logs[data:] ** 2)
        return total + terms.constant

    return cost

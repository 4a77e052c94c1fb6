"""A start in the basin of the minimiser that lies near the data."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import lambertw

from .._base import linalg
from .._base.linalg import congruence, unvec, vec
from .derivatives import Expansion
from .terms import Terms


def initial_point(terms: Terms, residuals: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Linearise at each level's most precise datum, solve, and invert that datum's residual."""
    anchors = np.zeros((len(terms.free), 1, 1)) + np.eye(terms.d)
    precision = terms.gamma.precision
    if precision is None:
        step = -0.5 * Expansion(terms, anchors).gradient / terms.stiffness[:, None, None]
        return linalg.apply(lambda u: np.exp(np.clip(u, -15, 15)), step)

    # To first order log_Sigma S = S - Sigma, which leaves generalised least squares. The penalties
    # stay out: linearised at a datum, they would hold back the directions that have far to go.
    data, free = len(terms.moving), len(terms.free)
    design = np.zeros((free, len(terms.offsets)))
    design[:, terms.moving] = terms.membership[:, :data]
    rows = (design @ precision.reshape(design.shape[1], -1)).reshape(-1, len(precision))
    normal = (design @ rows.reshape(len(rows), design.shape[1], -1)).reshape(len(rows), -1)
    change = np.linalg.solve(normal, rows @ vec(residuals(anchors)).ravel())
    unframe = np.linalg.inv(terms.anchor_frames)
    return linalg.apply(_lambert, congruence(unframe, unvec(change.reshape(free, -1))))


def _lambert(u: np.ndarray) -> np.ndarray:
    """The root of m log m = u that is nearer 1. There is none below u = -1/e; stop short."""
    return np.exp(lambertw(np.maximum(u, -0.95 / math.e)).real)

"""A start in the basin of the minimiser that lies near the data."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import lambertw

from .._base import linalg
from .._base.linalg import congruence
from .derivatives import Expansion
from .terms import Terms


def initial_point(terms: Terms, residuals: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Linearise at each level's most precise datum, solve, and invert that datum's residual."""
    anchors = np.zeros((len(terms.free), 1, 1)) + np.eye(terms.d)
    unframe = np.linalg.inv(terms.anchor_frames)
    if not terms.ambient:
        descent = congruence(terms.anchor_frames, -0.5 * Expansion(terms, anchors).gradient)
        step = congruence(unframe, terms.normal_equations(terms.ridge).solve(descent))
        return linalg.apply(lambda u: np.exp(np.clip(u, -15, 15)), step)

    # To first order log_Sigma S = S - Sigma, which leaves generalised least squares. The penalties
    # stay out: linearised at a datum, they would hold back the directions that have far to go.
    right = np.einsum("ld,dij->lij", terms.design, terms.gamma.solve(residuals(anchors)))
    change = terms.normal_equations(0 * terms.ridge).solve(right)
    return linalg.apply(_lambert, congruence(unframe, change))


def _lambert(u: np.ndarray) -> np.ndarray:
    """The root of m log m = u that is nearer 1. There is none below u = -1/e; stop short."""
    return np.exp(lambertw(np.maximum(u, -0.95 / math.e)).real)

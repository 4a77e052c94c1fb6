"""Kernel ridge regression on principal components, with left-out errors in closed form."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from .._base.factored import COMPONENTS
from .._base.linalg import evenly


class Kernel(NamedTuple):
    """Components are scaled to the `power` of their standard deviations: 1 leaves them as they
    are, and 0 whitens them. A `length` adds a Matérn 5/2 term to the linear one."""

    power: float
    length: float | None


KERNELS = (Kernel(1, None), Kernel(0, None), Kernel(1, 2), Kernel(0.5, 6))
# For each row. They run from interpolation to no fit at all, about one for each factor of ten.
RIDGES = np.append(np.geomspace(1e-7, 30, 9), np.inf)
_FAINT = 1e-3  # components with under this share of the leading deviation are not whitened up


class Ridge:
    """One kernel on the coupled rows, for every ridge and any targets, with a free constant."""

    def __init__(self, kernel: Kernel, scores: np.ndarray, variances: np.ndarray) -> None:
        self.length, n = kernel.length, len(scores)
        deviations = np.sqrt(variances)
        scale = deviations**kernel.power / np.hypot(deviations, _FAINT * deviations.max(initial=0))
        self._scale = scale / np.linalg.norm(scale * deviations)
        features = scores * self._scale
        if self.length:
            self._landmarks = features[evenly(n, COMPONENTS)]  # so that time is linear in the rest
            gram = self._matern(self._landmarks, self.length)
            self._root = np.linalg.cholesky(gram + RIDGES[0] * np.eye(len(gram)))
            bumps = solve_triangular(self._root, self._matern(features, self.length).T, lower=True)
            features = np.hstack([features, bumps.T])
        left, singular, right = np.linalg.svd(features - features.mean(axis=0), full_matrices=False)
        self._left, self._right = left, right
        self._inverses = singular / (singular**2 + n * RIDGES[:, None])
        self._fitted = singular * self._inverses
        self._free = 1 - 1 / n - self._fitted @ (left * left).T  # one less the leverage

    def left_out(self, targets: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """For each ridge, the error in each of these rows of a fit to all the others."""
        centred = targets - targets.mean(axis=0)
        errors = self._left[rows] @ (self._fitted[:, :, None] * (self._left.T @ centred))
        np.subtract(centred[rows], errors, out=errors)
        errors /= self._free[:, rows, None]
        return errors

    def coefficients(self, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Of the fit that gives each ridge a weight in each target: one row a feature."""
        centred = targets - targets.mean(axis=0)
        return self._right.T @ (self._inverses.T @ weights * (self._left.T @ centred))

    def slopes(self, coefficients: np.ndarray) -> np.ndarray:
        """The linear part of a fit, as a matrix that multiplies scores."""
        return self._scale[:, None] * coefficients[: len(self._scale)]

    def heights(self, coefficients: np.ndarray) -> np.ndarray:
        """The rest of a fit, as a matrix that multiplies `bumps`."""
        return solve_triangular(self._root.T, coefficients[len(self._scale) :])

    def bumps(self, scores: np.ndarray) -> np.ndarray:
        assert self.length
        return self._matern(scores * self._scale, self.length)

    def _matern(self, points: np.ndarray, length: float) -> np.ndarray:
        """Between points and landmarks. Its factor makes it bend about as the linear term rises."""
        squares = points @ (-2 * self._landmarks.T)
        squares += np.einsum("ij,ij->i", points, points)[:, None]
        squares += np.einsum("ij,ij->i", self._landmarks, self._landmarks)
        r = np.sqrt(np.abs(squares) * (5 / length**2))
        return (1 + r * (1 + r / 3)) * np.exp(np.log(length**2 / 2) - r)

"""The model of geodesic regression: a matrix for each value of the covariates.

At the covariates z it is A exp(W) A', where W is the sum of z_j B_j. The matrix A A' is the
intercept, and the B_j are the slopes, whitened by A. The factor A exp(W / 2) of that matrix is
called its frame. It is A, carried in parallel along the geodesic from the intercept. So residuals
that are whitened by their own frames can be compared and averaged as they stand.
"""

from typing import NamedTuple

import numpy as np

from .._base.linalg import apply, compose, symmetrize, transpose, whitened_logs


class Curve(NamedTuple):
    """A geodesic through the intercept, or a fan of them if there are several covariates."""

    frame: np.ndarray  # A, of shape (d, d)
    slopes: np.ndarray  # B, of shape (p, d, d)

    def tangents(self, covariates: np.ndarray) -> np.ndarray:
        """The whitened tangent W from the intercept to the fit, for each row of covariates."""
        return np.tensordot(covariates, self.slopes, 1)

    def frames(self, covariates: np.ndarray) -> np.ndarray:
        """The frame A exp(W / 2), for each row of covariates."""
        return self.frame @ apply(np.exp, self.tangents(covariates) / 2)

    def matrices(self, covariates: np.ndarray) -> np.ndarray:
        """The fitted matrix A exp(W) A', for each row of covariates."""
        frames = self.frames(covariates)
        return symmetrize(frames @ transpose(frames))

    def residuals(self, covariates: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        """The logarithm of each matrix, once it is whitened by the frame at its covariates. The
        Frobenius norm of a residual is the intrinsic distance from the curve to that matrix."""
        whiteners = apply(np.exp, -self.tangents(covariates) / 2) @ np.linalg.inv(self.frame)
        logs, vectors = whitened_logs(whiteners, matrices)
        return compose(vectors, logs)

    def moved(self, step: np.ndarray, place: np.ndarray) -> "Curve":
        """The curve whose matrix at the covariates `place` has moved by the whitened tangent
        ``step[0]``, and whose slopes have had ``step[1:]`` added."""
        frame_there = self.frames(place) @ apply(np.exp, step[0] / 2)
        based_there = Curve(frame_there, self.slopes + step[1:])
        return Curve(based_there.frames(-place), based_there.slopes)


def design_matrix(covariates: np.ndarray) -> np.ndarray:
    """The covariates behind a column of ones, as in linear regression."""
    return np.column_stack([np.ones(len(covariates)), covariates])


def linear_regression(covariates: np.ndarray, tangents: np.ndarray) -> np.ndarray:
    """The intercept and slopes of ordinary least squares on a stack of tangent vectors."""
    return np.tensordot(np.linalg.pinv(design_matrix(covariates)), tangents, 1)

"""Pose the default's regression, from a completed table.

The completed covariance leaves out the covariance between predictions and residuals, which is zero
only if the predictions are well calibrated. The paper's control variate puts it back: its coarse
datum is the fine runs' covariance without that term, and the fixed level is the completed
covariance. The penalty, toward the same, keeps the correction's own noise in check.
"""

import numpy as np

from .._base.checks import is_positive_definite
from .._base.linalg import compose, congruence, factor_pair, symmetrize
from .._regression import Noise, Regression, TransportedGamma
from . import wishart
from .penalty import Lean

# Both covariances of the fine runs get this many pseudo-rows for each direction, so that they can
# be whitened by, and their small eigenvalues do not pass for information.
_PSEUDO_ROWS = 1
_PULL = 0.5  # the reference's share with no lean: it is trusted as much as the data


class Sample:
    """The centred fine `rows`, their left-out `residuals` and the `completed` covariance, all in
    the frame of the regression."""

    def __init__(self, rows: np.ndarray, residuals: np.ndarray, completed: np.ndarray) -> None:
        self.rows, self.residuals, self.completed = rows, residuals, completed
        self._whitener = factor_pair(completed)[1]
        self.unexplained = min(self.share(residuals), 1.0)

    def share(self, centred: np.ndarray) -> float:
        """The variance of some rows over the completed one, on average over the directions."""
        whitened = centred @ self._whitener.T
        return float(np.vdot(whitened, whitened)) / whitened[1:].size

    def kurtosis(self) -> float:
        """Over the Gaussian value."""
        squares, k = np.sum((self.rows @ self._whitener.T) ** 2, axis=1), len(self.completed)
        return max(float(np.mean((squares / squares.mean()) ** 2)) * k / (k + 2), 1.0)

    def alone(self) -> Regression | None:
        """With no other level there is nothing to pull toward, unless the rows are too few."""
        (n, k), covariance = self.rows.shape, self.rows.T @ self.rows / (len(self.rows) - 1)
        if n <= k or not is_positive_definite(covariance, 1e-14):
            return None
        gamma = TransportedGamma(np.empty((0, k, k)), 2 / (n - 1), n - 1, wishart.bias(n - 1, k))
        datum = {0: covariance}
        return Regression([datum], Noise(gamma), penalty={0: 0}, reference=datum)

    def regression(self, linked: bool, lean: Lean | None) -> tuple[Regression, dict[str, float]]:
        """With the share of each part of its reference. Level 1 is there if a level is `linked`."""
        (n, k), predictions = self.rows.shape, self.rows - self.residuals
        pseudo, dof = _PSEUDO_ROWS * k * self.completed, n - 1 + _PSEUDO_ROWS * k
        fine = (self.rows.T @ self.rows + pseudo) / dof
        control = (predictions.T @ predictions + self.residuals.T @ self.residuals + pseudo) / dof
        # The rotation that carries whitened matrices in parallel from one datum to the other.
        left, _, right = np.linalg.svd(factor_pair(fine)[1] @ np.linalg.cholesky(control))
        variance = 2 / dof * max(1 - (1 - self.unexplained) ** 2, 1e-4)

        pull, reference, target, leant = _PULL, self.completed, self.completed, 0.0
        if lean:
            pull += (1 - pull) * lean.shares.max()
            reference = compose(lean.basis, np.exp(lean.logs * lean.shares / pull))
            leant = float(lean.shares.mean() / pull)
            # A triangular change of basis alters no residual, and makes level 1 the coarse level.
            target = lean.coarse
            control = symmetrize(congruence(np.linalg.cholesky(target) @ self._whitener, control))
        gamma = TransportedGamma((left @ right)[None][: int(linked)], variance, dof, 0)
        regression = Regression(
            [{0: fine, 1: control} if linked else {0: fine}],
            Noise(gamma),
            penalty={0: pull / (1 - pull) / variance},
            reference={0: reference},
            fixed={1: target} if linked else None,
        )
        return regression, {"completed table": 1 - leant, "coarse covariance": leant}

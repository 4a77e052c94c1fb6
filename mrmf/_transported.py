"""The noise model that needs no pilot: Gamma is carried along with the point.

A datum's residual is -log(L^-1 Sigma L^-T) - b I, with S = LL': the logarithm, transported to S and
whitened, less its bias. The fine residual is C r C' plus independent, isotropic noise, where r is
the coarse residual and C a rotation. That takes O(d^2) numbers.
"""

import numpy as np

from ._linalg import congruence, transpose
from ._noise import Noise


class TransportedNoise(Noise):
    """Gamma for one group: a fine datum with this `bias`, whose own noise has `variance`, and for
    each of the `rotations` a coarse datum with `dof` degrees of freedom."""

    _ambient = False

    def __init__(self, rotations: np.ndarray, variance: float, dof: float, bias: float) -> None:
        count = len(rotations)
        self.levels, self.dimension = (tuple(range(1 + count)),), rotations.shape[-1]
        self._rotations = rotations
        self._biases = np.array([bias, *[0] * count])
        self._own = np.array([1 / variance, *[dof / 2] * count])
        self._weights = self._own + np.array([0, *[1 / variance] * count])

    def __repr__(self) -> str:
        return f"<pilot-free noise model: d = {self.dimension}, levels {self.levels[0]}>"

    def _frames(self, factors: np.ndarray) -> np.ndarray:
        return np.broadcast_to(np.eye(self.dimension), factors.shape)

    def _weigh(self, residuals: np.ndarray) -> np.ndarray:
        weighed = self._own[:, None, None] * residuals
        weighed[0] -= self._own[0] * congruence(self._rotations, residuals[1:]).sum(axis=0)
        weighed[1:] -= congruence(transpose(self._rotations), weighed[0])
        return weighed

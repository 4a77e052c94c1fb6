"""The noise model that needs no pilot: Gamma is carried along with the point.

A datum's residual is -log(L^-1 Sigma L^-T) - b I, with S = LL': the logarithm, transported to S and
whitened, less its bias. For Gaussian rows the fine residual is C r C' plus independent noise, where
r is the coarse residual and C the whitened cross-covariance. That takes O(d^2) numbers.
"""

from dataclasses import dataclass

import numpy as np

from . import _linalg
from ._linalg import congruence, factor_pair, logm, symmetrize, transpose
from ._noise import Noise


@dataclass(frozen=True)
class Control:
    """A coarse level as a control variate."""

    datum: np.ndarray  # its covariance on the coupled rows
    target: np.ndarray  # its covariance from all its rows
    gain: np.ndarray  # C
    bias: float
    dof: float


@dataclass(frozen=True)
class Evidence:
    """The data of one level's regression."""

    datum: np.ndarray
    bias: float
    dof: float
    controls: tuple[Control, ...]

    def minimiser(self) -> np.ndarray:
        """The unpenalised estimate, with each coarse level fixed at its target."""
        exponent = -self.bias * np.eye(len(self.datum))
        for control in self.controls:
            residual = logm(congruence(factor_pair(control.datum)[1], control.target))
            exponent += congruence(control.gain, residual + control.bias * np.eye(len(residual)))
        return symmetrize(
            congruence(np.linalg.cholesky(self.datum), _linalg.apply(np.exp, exponent))
        )


class TransportedNoise(Noise):
    """Gamma for one group: a fine datum, whose own noise has `variance`, and its controls."""

    _ambient = False

    def __init__(self, evidence: Evidence, variance: float) -> None:
        d, controls = len(evidence.datum), evidence.controls
        self.levels, self.dimension = (tuple(range(1 + len(controls))),), d
        self._gains = np.array([control.gain for control in controls]).reshape(-1, d, d)
        self._biases = np.array([evidence.bias, *(control.bias for control in controls)])
        self._own = np.array([1 / variance, *(control.dof / 2 for control in controls)])
        passed_on = (np.sum(self._gains**2, axis=(1, 2)) / d) ** 2 / variance
        self._weights = self._own + np.append(0, passed_on)

    def __repr__(self) -> str:
        return f"<pilot-free noise model: d = {self.dimension}, levels {self.levels[0]}>"

    def _frames(self, factors: np.ndarray) -> np.ndarray:
        return np.broadcast_to(np.eye(self.dimension), factors.shape)

    def _weigh(self, residuals: np.ndarray) -> np.ndarray:
        weighed = self._own[:, None, None] * residuals
        weighed[0] -= self._own[0] * congruence(self._gains, residuals[1:]).sum(axis=0)
        weighed[1:] -= congruence(transpose(self._gains), weighed[0])
        return weighed

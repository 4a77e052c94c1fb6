"""Gamma, the covariance of a regression's residuals, as the cost and its derivatives use it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from .. import spd
from .._base.linalg import congruence, factor_pair, transpose, unvec, vec
from .geometry import AFFINE


class Gamma(ABC):
    """It acts on one residual per datum: log_Sigma S, in coordinates of its own choosing.

    With S = LL' and M = L^-1 Sigma L^-T, the affine-invariant residual equals E phi(M) E' - bias I,
    which is the form that is differentiated by hand. phi(m) is -m log m if Gamma is `ambient`, and
    otherwise -log m.
    """

    levels: tuple[tuple[int, ...], ...]
    dimension: int
    geometry = AFFINE
    ambient: bool
    biases: np.ndarray
    weights: np.ndarray  # the mean precision of each datum's residual
    precision: np.ndarray | None = None  # the inverse of Gamma, if it is ever formed

    @abstractmethod
    def coordinates(self, logs: np.ndarray, means: np.ndarray, data: np.ndarray) -> np.ndarray:
        """The residuals, given the tangent vectors from the means to the data."""

    @abstractmethod
    def solve(self, residuals: np.ndarray) -> np.ndarray:
        """Apply the inverse of Gamma, which is symmetric."""

    @abstractmethod
    def frames(self, factors: np.ndarray) -> np.ndarray:
        """E for each datum, given its L."""


class DenseGamma(Gamma):
    """The paper's: one block per group, whatever the point.

    The `blocks` are whitened by the Cholesky factors of the `means`, which removes the units.
    """

    ambient = True
    precision: np.ndarray

    def __init__(
        self,
        levels: tuple[tuple[int, ...], ...],
        means: np.ndarray,
        blocks: Sequence[np.ndarray],
        geometry: str = AFFINE,
    ) -> None:
        self.levels, self.dimension, self.geometry = levels, means.shape[-1], geometry
        self.means, self.blocks = means, tuple(blocks)
        self._whiteners = factor_pair(means)[1][[level for group in levels for level in group]]
        roots = (factor_pair(block)[1] for block in blocks)
        self.precision = block_diag(*(root.T @ root for root in roots))
        self.biases = np.zeros(len(self._whiteners))
        self.weights = self.precision.diagonal().reshape(len(self._whiteners), -1).mean(axis=1)

    def coordinates(self, logs: np.ndarray, means: np.ndarray, data: np.ndarray) -> np.ndarray:
        return congruence(self._whiteners, logs)

    def solve(self, residuals: np.ndarray) -> np.ndarray:
        return unvec((self.precision @ vec(residuals).ravel()).reshape(len(residuals), -1))

    def frames(self, factors: np.ndarray) -> np.ndarray:
        return self._whiteners @ factors


class TransportedGamma(Gamma):
    """The default's: it is carried along with the point, needs no pilot and takes O(d^2) numbers.

    There is one group: a fine datum with this `bias`, and for each of the `rotations` a coarse
    datum with `dof` degrees of freedom. The fine residual is C r C', where r is the coarse residual
    and C its rotation, plus independent, isotropic noise of this `variance`.
    """

    ambient = False

    def __init__(self, rotations: np.ndarray, variance: float, dof: float, bias: float) -> None:
        count = len(rotations)
        self.levels, self.dimension = (tuple(range(1 + count)),), rotations.shape[-1]
        self._rotations = rotations
        self.biases = np.array([bias, *[0] * count])
        self._own = np.array([1 / variance, *[dof / 2] * count])
        self.weights = self._own + np.array([0, *[1 / variance] * count])

    def coordinates(self, logs: np.ndarray, means: np.ndarray, data: np.ndarray) -> np.ndarray:
        whitened = congruence(factor_pair(data)[1], spd.transport(means, data, logs))
        return whitened - self.biases[:, None, None] * np.eye(self.dimension)

    def solve(self, residuals: np.ndarray) -> np.ndarray:
        weighed = self._own[:, None, None] * residuals
        weighed[0] -= self._own[0] * congruence(self._rotations, residuals[1:]).sum(axis=0)
        weighed[1:] -= congruence(transpose(self._rotations), weighed[0])
        return weighed

    def frames(self, factors: np.ndarray) -> np.ndarray:
        return np.broadcast_to(np.eye(self.dimension), factors.shape)

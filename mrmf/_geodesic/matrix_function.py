"""The logarithm and the exponential of symmetric matrices, with their first two derivatives.

With M = V diag(m) V' and U written in the basis V, the derivative of f(M) along U has the entries
f[m_a, m_b] U_ab. Here f[., .] is a divided difference, which is f' where its arguments are equal
(Daleckii and Krein). The derivative is its own adjoint, so it also carries a gradient back.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy.special import exprel

from .._base.linalg import compose, congruence, transpose

# Eigenvalues this close count as equal in second divided differences. That is near the root of the
# rounding error, so that rounding above the threshold and truncation below it are both small.
_CLOSE = 1e-7


class MatrixFunction(ABC):
    """A function f of a stack of symmetric matrices M, where f is log or exp.

    Both are built from the `logs`, which are the eigenvalues of log(M) for the one and of M itself
    for the other, and from the eigenvectors V.
    """

    def __init__(self, logs: np.ndarray, vectors: np.ndarray) -> None:
        self.logs, self.vectors = logs, vectors

    @property
    @abstractmethod
    def eigenvalues(self) -> np.ndarray:
        """The eigenvalues m of each matrix M."""

    @property
    @abstractmethod
    def differences(self) -> np.ndarray:
        """The divided difference f[m_a, m_b], for each pair of eigenvalues."""

    @property
    @abstractmethod
    def curvatures(self) -> np.ndarray:
        """The second derivative f''(m), at each eigenvalue."""

    @property
    def gaps(self) -> np.ndarray:
        """The difference logs_a - logs_b, for each pair of eigenvalues."""
        return self.logs[:, :, None] - self.logs[:, None, :]

    def into_basis(self, matrices: np.ndarray) -> np.ndarray:
        return congruence(transpose(self.vectors), matrices)

    def out_of_basis(self, matrices: np.ndarray) -> np.ndarray:
        return congruence(self.vectors, matrices)

    def derivative(self, direction: np.ndarray) -> np.ndarray:
        """The derivative of f(M) along a direction. Neither is in the basis V."""
        return self.out_of_basis(self.differences * self.into_basis(direction))

    def second_derivative(self, u: np.ndarray, g: np.ndarray) -> np.ndarray:
        """The second derivative of f(M) along U and G. All three are in the basis V.

        It is the sum over c of f[a, b, c] U_ac G_cb, plus its transpose. Since f[a, b, c] =
        (f[a, c] - f[b, c]) / (m_a - m_b), that takes two matrix products and a division. Where m_a
        is close to m_b, f[a, a, c] stands in.
        """
        is_close, reciprocals, repeated = self._second_differences
        apart = ((self.differences * u) @ g - u @ (self.differences * g)) * reciprocals
        half = np.where(is_close, (repeated * u) @ g, apart)
        return half + transpose(half)

    @cached_property
    def _second_differences(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The three factors of the second derivative, for each pair of eigenvalues.

        They are: whether m_a is close to m_c; 1 / (m_a - m_c), or 0 if it is; and f[m_a, m_a, m_c].
        """
        is_close = np.abs(self.gaps) < _CLOSE
        m = self.eigenvalues[:, :, None]
        reciprocals = 1 / np.where(is_close, np.inf, m - transpose(m))
        slopes = self.differences.diagonal(0, 1, 2)[:, :, None]
        apart = (slopes - self.differences) * reciprocals
        return is_close, reciprocals, np.where(is_close, self.curvatures[:, :, None] / 2, apart)


class Logarithm(MatrixFunction):
    """The matrix logarithm of M = V diag(exp(logs)) V'."""

    @cached_property
    def value(self) -> np.ndarray:
        return compose(self.vectors, self.logs)

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        return np.exp(self.logs)

    @cached_property
    def differences(self) -> np.ndarray:
        return 1 / (self.eigenvalues[:, None, :] * exprel(self.gaps))

    @property
    def curvatures(self) -> np.ndarray:
        return -1 / self.eigenvalues**2


class Exponential(MatrixFunction):
    """The matrix exponential of M = V diag(logs) V'."""

    @cached_property
    def value(self) -> np.ndarray:
        return compose(self.vectors, np.exp(self.logs))

    @property
    def inverse(self) -> np.ndarray:
        return compose(self.vectors, np.exp(-self.logs))

    @property
    def eigenvalues(self) -> np.ndarray:
        return self.logs

    @cached_property
    def differences(self) -> np.ndarray:
        return np.exp(self.logs)[:, None, :] * exprel(self.gaps)

    @property
    def curvatures(self) -> np.ndarray:
        return np.exp(self.logs)

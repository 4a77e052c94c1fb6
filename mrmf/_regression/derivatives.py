"""The hand-derived gradient and exact Hessian, from one eigendecomposition per term.

Each term's residual is E phi(M) E', as `terms` explains. With M = V diag(m) V' and U written in the
basis V, the derivative of phi(M) along U is phi[m_a, m_b] U_ab, a divided difference (Daleckii and
Krein). The Hessian needs the second divided differences phi[m_a, m_b, m_c]. They are applied as
matrix products and never stored, so memory is O(d^2).
"""

from functools import cached_property

import numpy as np

from .._base.linalg import compose, congruence, eigh_spd, symmetrize, transpose
from .terms import Terms

# Eigenvalues this close in their logarithm count as equal in second divided differences. Rounding
# error above the threshold and truncation error below it are both near 1e-11.
_CLOSE = 1e-5


class Expansion:
    """The cost at one point, and its derivatives as they are asked for."""

    def __init__(self, terms: Terms, point: np.ndarray) -> None:
        self._terms, self.point = terms, point
        self._at_terms = point[terms.slots]
        self.values, vectors = eigh_spd(self._at_terms, terms.whiteners)  # m and V of each term
        self.logs = np.log(self.values)
        self.inward = transpose(vectors) @ terms.whiteners  # a tangent vector into the basis V
        self.outward = terms.frames @ vectors  # the basis V into a residual

        phi = -self.logs
        phi[: terms.ambient_count] *= self.values[: terms.ambient_count]
        framed = compose(self.outward, phi)  # E phi(M) E'
        of_data, of_penalties = framed[: terms.data_count], framed[terms.data_count :]
        self.residuals = terms.offsets.copy()
        self.residuals[terms.moving] += of_data

        weighed, pulls = terms.gamma.solve(self.residuals), terms.penalties * of_penalties
        self.mahalanobis = float(np.vdot(self.residuals, weighed))
        self.cost = self.mahalanobis + float(np.vdot(of_penalties, pulls)) + terms.constant
        self._weighed = (weighed[terms.moving], pulls)

    @cached_property
    def _log_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """The gaps log m_a - log m_b, and the divided differences log[m_a, m_b]."""
        gaps = self.logs[:, :, None] - self.logs[:, None, :]
        nonzero = gaps + 1e-300
        return gaps, nonzero / np.expm1(nonzero) / self.values[:, None, :]

    @cached_property
    def slopes(self) -> np.ndarray:
        """The divided differences phi[m_a, m_b] = (phi(m_a) - phi(m_b)) / (m_a - m_b)."""
        slopes, k = -self._log_slopes[1], self._terms.ambient_count
        slopes[:k] *= self.values[:k, :, None]  # the product rule, for m times log m
        slopes[:k] -= self.logs[:k, None, :]
        return slopes

    @cached_property
    def _adjoint(self) -> np.ndarray:
        """The derivative of the cost in each phi(M), in the basis V."""
        return 2 * congruence(transpose(self.outward), np.concatenate(self._weighed))

    @cached_property
    def _lift(self) -> np.ndarray:
        """The matrices that turn a derivative in the basis V into a Riemannian gradient.

        They act by congruence, and there is one for each term.
        """
        return self._at_terms @ transpose(self.inward)

    @cached_property
    def gradient(self) -> np.ndarray:
        """The Riemannian gradient, with one matrix for each free level."""
        parts = congruence(self._lift, self.slopes * self._adjoint)
        return symmetrize(self._terms.by_level(parts))

    @cached_property
    def _curvature(self) -> tuple[np.ndarray, ...]:
        """The factors of the second-order term, which `hessian` explains."""
        gaps, log_slopes = self._log_slopes
        k, m = self._terms.ambient_count, self.values[:, :, None]
        close = np.abs(gaps) < _CLOSE
        reciprocal = ~close / (m - transpose(m) + close * m)
        # phi[m_a, m_a, m_c]; the series covers m_c near m_a.
        repeated = (log_slopes - 1 / m) * reciprocal + close * (0.5 + gaps / 3) / (m * m)
        repeated[:k] = m[:k] * repeated[:k] - log_slopes[:k]
        kernels = np.array([self.slopes, repeated])
        return kernels, kernels * self._adjoint, np.array([2 * reciprocal, close]), 1 / transpose(m)

    def hessian(self, tangent: np.ndarray) -> np.ndarray:
        """The Riemannian Hessian, applied to a tangent vector.

        With G the adjoint, the second-order term is the sum over c of
        phi[a, b, c] (U_ac G_cb + G_ac U_cb). Since phi[a, b, c] = (phi[a, c] - phi[b, c]) /
        (m_a - m_b), that is two matrix products and a division by the gap; for a small gap,
        phi[a, a, c] stands in. Each piece is symmetrised once, at the end.
        """
        kernels, right, selectors, connection = self._curvature
        u = congruence(self.inward, tangent[self._terms.slots])
        left = kernels * u
        change = self._terms.weigh(congruence(self.outward, left[0]))
        products = right @ u
        second = (left @ self._adjoint + products) * selectors
        parts = 2 * self.slopes * congruence(transpose(self.outward), change)
        parts += second[0] + second[1] + products[0] * connection
        return symmetrize(self._terms.by_level(congruence(self._lift, parts)))

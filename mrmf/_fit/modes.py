"""The leading eigenpairs of a covariance, in an inner product with a weight for each output."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.linalg import eigh
from scipy.sparse.linalg import LinearOperator, eigsh

from .._base.linalg import ROUNDING, TINY
from .._base.low_rank import Matrix, dense
from .._base.progress import progress_bar
from .._draws import Bootstrap

_DECOMPOSED_WHOLE = 200  # outputs; with more, Lanczos's iteration is quicker
_LIGHT = 1e-8  # an output's weighted variance, as a share of a mode's


def leading_modes(matrix: Matrix, k: int, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the k largest variances of a covariance C, and their modes as rows.

    With W = diag(weights), a mode v of variance lambda solves ``C W v = lambda v``. The modes are
    orthonormal in the inner product ``u' W v``, and the largest entry of each is positive.
    """
    counted = np.flatnonzero(weights)
    if k > len(counted):
        raise ValueError(f"k is {k}, but only {len(counted)} outputs have a weight above zero.")
    # C W is not symmetric, but W^1/2 C W^1/2 is. It has the same eigenvalues, and vectors W^1/2 v.
    values, vectors = _eigenpairs(matrix, k, counted, np.sqrt(weights[counted]))
    modes: np.ndarray = np.zeros((k, len(weights)))
    modes[:, counted] = vectors / np.sqrt(weights[counted])
    # That division magnifies rounding error where an output has little weight, or none. So take
    # such an output's entry from v = C W v / lambda, which gives it in terms of the others.
    is_light = weights * matrix.diagonal() < _LIGHT * values[:, None]
    if is_light.any():
        inverses = np.divide(1, values, out=np.zeros(k), where=values > ROUNDING * values[0])
        recomputed = (matrix @ (modes * weights).T * inverses).T
        modes = np.where(is_light & (inverses > 0)[:, None], recomputed, modes)
    signs = np.sign(modes[np.arange(k), np.abs(modes).argmax(axis=1)])
    return values, signs[:, None] * modes


def _eigenpairs(
    matrix: Matrix, k: int, columns: np.ndarray, roots: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the k largest eigenvalues of ``R C R``, and their eigenvectors as rows.

    C is the block of `matrix` in these `columns`, and R is ``diag(roots)``.
    """
    d, largest = len(columns), np.abs(matrix.diagonal()[columns] * roots**2).max()
    if not largest:
        return np.zeros(k), np.eye(k, d)
    roots = roots / np.sqrt(largest + TINY)  # the tolerance of the iteration is partly absolute

    def product(vector: np.ndarray, advance: Callable[[], object]) -> np.ndarray:
        whole = np.zeros(len(matrix))
        whole[columns] = roots * vector
        advance()
        return roots * (matrix @ whole)[columns]

    if isinstance(matrix, np.ndarray) or len(matrix) <= _DECOMPOSED_WHOLE or 2 * k >= d:
        block = dense(matrix)[np.ix_(columns, columns)] * roots * roots[:, None]
        values, vectors = eigh(block, subset_by_index=(d - k, d - 1))
        if len(values) < k:  # LAPACK's search for a few can lose them among equal eigenvalues
            values, vectors = np.linalg.eigh(block)
            values, vectors = values[-k:], vectors[:, -k:]
    else:
        start = np.random.default_rng(0).standard_normal(d)
        with progress_bar("modes", None, "product") as advance:
            operator = LinearOperator((d, d), partial(product, advance=advance), dtype=float)
            values, vectors = eigsh(operator, k, which="LA", v0=start)
    return values[::-1] * (largest + TINY), vectors.T[::-1]


@dataclass(frozen=True, eq=False)
class Origin:
    """What the draws of a fit need to know of that fit. They all share one such record."""

    covariance: Matrix
    bootstrap: Bootstrap | None  # if the fit keeps rows

    def aligned(self, modes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return a draw's modes, each with the sign that agrees with the same mode of the fit."""
        key = len(modes), weights.tobytes()
        if key not in self._modes:
            if len(self._modes) > 3:  # weights that differ from draw to draw must not pile up
                self._modes.clear()
            self._modes[key] = leading_modes(self.covariance, len(modes), weights)[1]
        overlaps = np.einsum("kj,j,kj->k", modes, weights, self._modes[key])
        return np.where(overlaps < 0, -1, 1)[:, None] * modes

    @cached_property
    def _modes(self) -> dict[tuple[int, bytes], np.ndarray]:
        """A cache of the fit's modes, by their number and their weights."""
        return {}

"""Find constant and linearly dependent outputs, and the columns that span the rest."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import qr

from ._design import Design
from ._linalg import congruence, symmetrize
from ._table import listing

_NULL = 1e-13  # an eigenvalue of a correlation matrix below this, times the largest, is zero


@dataclass(frozen=True)
class Spectrum:
    """One level's sample moments, with the null space of its correlation matrix."""

    size: int
    mean: np.ndarray
    covariance: np.ndarray
    scale: np.ndarray  # standard deviations; 0 for a constant column
    null: np.ndarray  # orthonormal columns, in standardised outputs; constant columns not included
    whitener: np.ndarray  # (d, rank): centred rows times this have identity covariance
    tolerance: float
    few: bool  # whether the rank is limited by the number of distinct rows

    @property
    def rank(self) -> int:
        return self.whitener.shape[1]


def spectrum(design: Design, level: int) -> Spectrum:
    mean, covariance = design.moments(level)
    scale = np.sqrt(covariance.diagonal())
    rounding = design.layouts[level].epsilon * np.abs(mean)
    scale = np.where(scale > 0.5 * rounding, scale, 0)
    inverse = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
    # A constant column gets eigenvalue -1, which keeps it apart from the dependent ones.
    values, vectors = np.linalg.eigh(covariance * inverse * inverse[:, None] - np.diag(scale == 0))
    stored = design.layouts[level].epsilon ** 2 + np.max(rounding * inverse) ** 2
    tolerance = max(_NULL * values[-1], min(4 * stored, 1e-6))
    varies = values > tolerance
    whitener = inverse[:, None] * vectors[:, varies] / np.sqrt(values[varies])
    null = vectors[:, ~varies & (values > -0.5)]
    few = bool(null.size) and not _has_distinct_rows(design, level, int(varies.sum()) + 2)
    return Spectrum(
        design.having(level).size, mean, covariance, scale, null, whitener, tolerance, few
    )


def kurtosis(design: Design, level: int, moments: Spectrum) -> float:
    """Mardia's multivariate kurtosis, over its value for Gaussian rows."""
    total = 0.0
    for block in design.blocks(level):
        whitened = (block - moments.mean) @ moments.whitener
        total += float(np.sum(np.einsum("ij,ij->i", whitened, whitened) ** 2))
    n, rank = moments.size, max(moments.rank, 1)
    return max(total * n * (n + 1) / (n - 1) ** 3 / (rank * (rank + 2)), 1.0)


@dataclass(frozen=True)
class Subspace:
    """All the outputs, centred, are ``basis @ outputs[columns]``."""

    columns: np.ndarray
    basis: np.ndarray
    constant: np.ndarray
    dependent: np.ndarray

    def restrict(self, matrix: np.ndarray) -> np.ndarray:
        return matrix[self.columns[:, None], self.columns]

    def extend(self, matrix: np.ndarray) -> np.ndarray:
        return (
            matrix if len(matrix) == len(self.basis) else symmetrize(congruence(self.basis, matrix))
        )

    def describe(self, names: tuple[Any, ...] | None) -> str | None:
        """What a user should be told, if anything."""
        labels = names or range(len(self.basis))
        findings = [
            f"columns {listing(labels[i] for i in indices)} {finding}"
            for indices, finding in (
                (self.constant, "are constant"),
                (self.dependent, "depend linearly on each other"),
            )
            if len(indices)
        ]
        if not findings:
            return None
        return (
            f"In the fine runs, {' and '.join(findings)}. The estimate is semidefinite, of rank "
            f"{len(self.columns)}; drop the redundant columns for a definite one."
        )


def varying_subspace(own: Spectrum, witness: Spectrum) -> Subspace:
    """The subspace in which a level varies.

    With few rows every sample is singular, and the level alone cannot show a dependence. It then
    inherits those of `witness`, the level with most rows, that its own rows obey too.
    """
    null = own.null if not own.few else _inherited(own, witness)
    dropped = qr(null.T, mode="r", pivoting=True)[1][: null.shape[1]] if null.size else []
    kept = own.scale > 0
    kept[dropped] = False
    columns = np.flatnonzero(kept)
    basis = np.eye(len(kept))[:, columns]
    if null.size:
        relation = -np.linalg.solve(null[dropped].T, null[columns].T)
        basis[dropped] = relation * own.scale[dropped, None] / own.scale[columns]
    dependent = np.flatnonzero(np.linalg.norm(null, axis=1) > 1e-4)
    return Subspace(columns, basis, np.flatnonzero(own.scale == 0), dependent)


def _inherited(own: Spectrum, witness: Spectrum) -> np.ndarray:
    none = np.empty((len(own.scale), 0))
    if witness.few or not witness.null.size:
        return none
    ratio = np.divide(
        own.scale, witness.scale, out=np.zeros_like(own.scale), where=witness.scale > 0
    )
    vectors, singular, _ = np.linalg.svd(ratio[:, None] * witness.null, full_matrices=False)
    candidates = vectors[:, singular > 1e-6 * singular[0]]
    raw = candidates / np.where(own.scale > 0, own.scale, 1)[:, None]
    values, rotation = np.linalg.eigh(raw.T @ own.covariance @ raw)
    obeyed = values <= own.tolerance
    # If the rows span all that they can among the candidates, the rest is zero by counting alone.
    return candidates @ rotation[:, obeyed] if (~obeyed).sum() < own.rank else none


def _has_distinct_rows(design: Design, level: int, count: int) -> bool:
    seen: set[bytes] = set()
    for block in design.blocks(level):
        for row in block:
            seen.add(row.tobytes())
            if len(seen) >= count:
                return True
    return False
